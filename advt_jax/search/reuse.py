"""Keeps the subtree below a real step, and reclaims the rest of the tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.problem import Problem
from advt_jax.search.observation_rules import matching_child
from advt_jax.search.ranking import Bound, rerank
from advt_jax.search.solver import Solver
from advt_jax.search.tree import NodeView, Tree
from advt_jax.xla.control import apart, while_any
from advt_jax.xla.kernel import kernel
from advt_jax.xla.table import FIRST, NONE, Table


class _Place(NamedTuple):
    target: Array  # Where a record goes, or NONE.


Places = Table[_Place]


def take_step(problem: Problem, solver: Solver, tree: Tree, action: Array, observation: Array) -> Tree:
    """Points `tree.root` at the node that a real step leads to, or at NONE if the search never took it."""
    if not solver.reuse:
        return tree._replace(root=jnp.int32(NONE))
    root = NodeView(problem.action_space, tree, tree.root)

    def match(found: Array, index: Array) -> Array:
        same = jnp.all(root[index].action == action) & (root[index].visits > root[found].visits)
        return jnp.where(same, index, found)

    child = kernel(lambda: matching_child(tree, root.fold(match, jnp.int32(NONE)), observation), solver.batching)
    return tree._replace(root=child)


def clear(tree: Tree, enabled: Array) -> Tree:
    """Leaves only a blank root, if `enabled`."""

    def emptied(table: Table) -> Table:
        return table.cut(jnp.where(enabled, FIRST, table.end))

    nodes = emptied(tree.nodes).append(enabled)
    return tree._replace(nodes=nodes, actions=emptied(tree.actions), particles=emptied(tree.particles))


def keep_subtree(tree: Tree, bound: Bound, enabled: Array) -> Tree:
    """Moves the subtree of `tree.root` to the front of the tables, and ranks its actions under `bound`.

    A record is younger than its parent, so one pass in order finds the subtree, and a second moves it in place.
    """
    nodes = _number(
        tree.nodes,
        enabled,
        lambda index, places: (
            (index == tree.root) | (places[tree.actions[tree.nodes[index].parent].node].target != NONE)
        ),
    )
    actions = _number(tree.actions, enabled, lambda index, _: nodes[tree.actions[index].node].target != NONE)
    particles = _number(tree.particles, enabled, lambda index, _: nodes[tree.particles[index].node].target != NONE)

    node_links = dict.fromkeys(("parent", "first", "newest", "last_played", "slot"), actions)
    action_links = dict.fromkeys(
        ("next", "up", "left", "right", "origin", "wall", "previous_wall", "first_split", "next_split"), actions
    )
    tree = tree._replace(
        nodes=_move(tree.nodes, enabled, nodes, {"sibling": nodes, "particle": particles} | node_links),
        actions=_move(tree.actions, enabled, actions, {"node": nodes, "child": nodes} | action_links, expiry=-jnp.inf),
    )
    if tree.particles.capacity:
        links = {"node": nodes, "older": particles, "jump": particles}
        tree = tree._replace(particles=_move(tree.particles, enabled, particles, links))

    def rank(index: Array, actions: Table) -> Table:
        return rerank(actions, bound, tree.nodes[index].visits, tree.nodes[index].first, jnp.int32(NONE))

    return tree._replace(actions=_each(tree.nodes, enabled, rank, tree.actions))


def _each(table: Table, enabled: Array, visit: Callable[[Array, Any], Any], start: Any) -> Any:
    """Visits every record's index in order. A lane that is disabled or has finished visits NONE."""
    end = jnp.where(enabled, table.end, FIRST)
    return while_any(
        lambda loop: loop[0] < end,
        lambda loop: (loop[0] + 1, visit(jnp.where(loop[0] < end, loop[0], NONE), loop[1])),
        (jnp.int32(FIRST), start),
    )[1]


def _number(table: Table, enabled: Array, stays: Callable[[Array, Places], Array]) -> Places:
    """Numbers the records that stay. The result's `end` is the table's end once they have moved."""

    def visit(index: Array, places: Places) -> Places:
        kept = apart(lambda: stays(index, places) & (index != NONE))
        return places.set(index, kept, target=places.end).cut(places.end + kept)

    return _each(table, enabled, visit, Table.empty(_Place(jnp.int32(NONE)), table.capacity))


def _move(table: Table, enabled: Array, places: Places, links: dict[str, Places], **reset: float) -> Table:
    def next_kept(index: Array) -> Array:
        return jax.lax.while_loop(lambda i: (i < end) & (places[i].target == NONE), lambda i: i + 1, index)

    def move(loop: tuple[Array, Table]) -> tuple[Array, Table]:
        index, table = loop

        def read() -> tuple[Array, dict[str, Array], dict[str, Array]]:
            relinked = {name: to[getattr(table[index], name)].target for name, to in links.items()}
            return jnp.where(index < end, places[index].target, NONE), table.raw(index), relinked

        place, row, relinked = apart(read)
        return next_kept(index + 1), table.put(place, True, row).set(place, **relinked, **reset)

    end = jnp.where(enabled, table.end, FIRST)
    table = while_any(lambda loop: loop[0] < end, move, (next_kept(jnp.int32(FIRST)), table))[1]
    return table.cut(jnp.where(enabled, places.end, table.end))
