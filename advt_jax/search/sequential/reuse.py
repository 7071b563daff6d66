"""Keeps the subtree below a real step, and reclaims the rest of the tree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.spaces import Space
from advt_jax.search.sequential.observation_rules import matching_child
from advt_jax.search.sequential.ranking import Bound, enter, rerank
from advt_jax.search.sequential.tree import ROOT, NodeView, Relocation, Tree
from advt_jax.xla.control import barrier
from advt_jax.xla.kernel import FIRST, NONE, Table, while_any

Relocations = Table[Relocation]


def current_node(space: Space, tree: Tree) -> Array:
    """Returns the node that the real steps lead to, or NONE if the search never took them."""
    trail = tree.trail
    root = NodeView(space, tree, jnp.where(trail.steps == 1, ROOT, NONE).astype(jnp.int32))

    def match(found: Array, index: Array) -> Array:
        same = jnp.all(root[index].action == trail.action) & (root[index].visits > root[found].visits)
        return jnp.where(same, index, found)

    child = matching_child(tree, root.fold(match, jnp.int32(NONE)), trail.observation)
    return jnp.where((trail.steps == 0) & (tree.nodes.end > ROOT), ROOT, child)


def clear(tree: Tree, enabled: Array) -> Tree:
    """Leaves only a blank root, if `enabled`."""
    return tree._replace(
        nodes=tree.nodes.cleared(enabled).append(enabled),
        actions=tree.actions.cleared(enabled),
        seats=tree.seats.cleared(enabled),
        particles=tree.particles.cleared(enabled),
    )


def keep_subtree(tree: Tree, bound: Bound, root: Array) -> Tree:
    """Moves the subtree of `root`, unless that is NONE, to the front of the tables, and ranks it under `bound`.

    A record is younger than its parent, so one pass in order finds the subtree, and a second moves it in place.
    """
    enabled = root != NONE
    nodes, actions, particles = tree.relocations

    def below_root(index: Array, relocations: Relocations) -> Array:
        return (index == root) | (relocations[tree.actions[tree.nodes[index].parent].node].target != NONE)

    nodes = _number(tree.nodes, enabled, nodes, below_root)
    actions = _number(tree.actions, enabled, actions, lambda index, _: nodes[tree.actions[index].node].target != NONE)
    if tree.particles.capacity:
        held = tree.particles
        particles = _number(held, enabled, particles, lambda index, _: nodes[held[index].node].target != NONE)
        links = {"node": nodes, "older": particles, "jump": particles}
        tree = tree._replace(particles=_move(held, enabled, particles, links))

    node_links = {"sibling": nodes, "particle": particles, "parent": actions, "last_played": actions}
    action_links = dict.fromkeys(("origin", "wall", "previous_wall", "first_split", "next_split"), actions)
    tree = tree._replace(
        nodes=_move(tree.nodes, enabled, nodes, node_links, action_count=0, newest=NONE),
        actions=_move(tree.actions, enabled, actions, {"node": nodes, "child": nodes} | action_links),
    )

    def rank(index: Array, tree: Tree) -> Tree:
        tree = enter(tree, index)
        visits, first = barrier(lambda: ((node := tree.nodes[tree.actions[index].node]).visits, node.first))
        return rerank(tree, bound, visits, first, index, jnp.int32(NONE))

    return _each(tree.actions, enabled, rank, tree._replace(relocations=()))._replace(
        relocations=(nodes, actions, particles)
    )


def _each(table: Table, enabled: Array, visit: Callable[[Array, Any], Any], start: Any) -> Any:
    """Visits every record's index in order. A lane that is disabled or has finished visits NONE."""
    end = jnp.where(enabled, table.end, FIRST)
    return while_any(
        lambda loop: loop[0] < end,
        lambda loop: (loop[0] + 1, visit(jnp.where(loop[0] < end, loop[0], NONE), loop[1])),
        (jnp.int32(FIRST), start),
    )[1]


def _number(
    table: Table, enabled: Array, relocations: Relocations, stays: Callable[[Array, Relocations], Array]
) -> Relocations:
    """Numbers the records that stay. The result's `end` is the table's end once they have moved."""

    def visit(index: Array, relocations: Relocations) -> Relocations:
        kept = barrier(lambda: stays(index, relocations) & (index != NONE))
        return relocations.set(index, target=jnp.where(kept, relocations.end, NONE)).cut(relocations.end + kept)

    return _each(table, enabled, visit, relocations.cut(FIRST))


def _move(
    table: Table, enabled: Array, relocations: Relocations, links: dict[str, Relocations], **reset: float
) -> Table:
    def next_kept(index: Array) -> Array:
        return jax.lax.while_loop(lambda i: (i < end) & (relocations[i].target == NONE), lambda i: i + 1, index)

    def move(loop: tuple[Array, Table]) -> tuple[Array, Table]:
        index, table = loop

        def read() -> tuple[Array, dict[str, Array], dict[str, Array]]:
            relinked = {name: to[getattr(table[index], name)].target for name, to in links.items()}
            return jnp.where(index < end, relocations[index].target, NONE), table.raw(index), relinked

        place, row, relinked = barrier(read)
        return next_kept(index + 1), table.put(place, True, row).set(place, **relinked, **reset)

    end = jnp.where(enabled, table.end, FIRST)
    table = while_any(lambda loop: loop[0] < end, move, (next_kept(jnp.int32(FIRST)), table))[1]
    return table.cut(jnp.where(enabled, relocations.end, table.end))
