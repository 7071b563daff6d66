"""The belief tree and its Voronoi trees, as tables of records that point at each other by index."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry.cell import Walls
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Space
from advt_jax.xla.table import FIRST, NONE, Table

T = TypeVar("T")

ROOT = FIRST

_NONE: Any = np.int32(NONE)
_ZERO: Any = np.int32(0)
_REAL_ZERO: Any = 0.0
_INFINITY: Any = np.inf


class Node(NamedTuple):
    """A belief b. Fields marked (A), (N) or (P) index the actions, nodes or particles."""

    observation: Array  # On the edge from the parent.
    parent: Array = _NONE  # (A)
    sibling: Array = _NONE  # (N) The parent's next older child.
    generated: Array = _ZERO  # How often the model produced `observation`; kept only under widening.
    visits: Array = _ZERO  # N(b)
    estimate: Array = _REAL_ZERO  # The heuristic's value when the node was added.
    action_count: Array = _ZERO
    first: Array = _NONE  # (A) The oldest action, which is also the top of the ranking.
    newest: Array = _NONE  # (A)
    last_played: Array = _NONE  # (A)
    slot: Array = _NONE  # (A) Where the next action joins the ranking.
    particle: Array = _NONE  # (P) The newest one.


class Action(NamedTuple):
    """A candidate action a at one node, with its cell and its place in the node's ranking."""

    action: Array
    node: Array = _NONE  # (N)
    visits: Array = _ZERO  # N(b, a)
    value: Array = _REAL_ZERO  # Q(b, a)
    diameter: Array = _REAL_ZERO  # Of its cell, as a share of the whole space's.
    child: Array = _NONE  # (N) The newest one.
    child_count: Array = _ZERO
    next: Array = _NONE  # (A) The node's next younger action.
    # The ranking (see ranking.py). `leader` and what follows summarise this action and all below it.
    up: Array = _NONE  # (A)
    left: Array = _NONE  # (A)
    right: Array = _NONE  # (A)
    leader: Array = _NONE  # (A) The action with the highest bound.
    leader_offset: Array = -_INFINITY
    leader_slope: Array = _REAL_ZERO
    expiry: Array = _INFINITY
    best: Array = _NONE  # (A) The action with the highest value.
    best_value: Array = -_INFINITY
    # The Voronoi tree. A split, and the wall that it draws, go by the index of the action that it adds.
    origin: Array = _NONE  # (A) The action whose cell was split to add this one.
    wall: Array = _NONE  # (A) The latest split of this action's cell.
    previous_wall: Array = _NONE  # (A) The split of the origin's cell before the one that added this action.
    first_split: Array = _NONE  # (A) The first split of this action's own cell.
    next_split: Array = _NONE  # (A) The split of the origin's cell after the one that added this action.


class Particle(NamedTuple):
    """A weighted state of one node, under observation widening (see particles.py)."""

    state: State
    node: Array = _NONE  # (N)
    log_total: Array = -_INFINITY  # The log of the weight of this particle and all older ones.
    place: Array = _ZERO  # In the node's list, from 1 for the oldest.
    older: Array = _NONE  # (P)
    jump: Array = _NONE  # (P)


class Tree(NamedTuple):
    """Everything that the search has learned."""

    nodes: Table[Node]
    actions: Table[Action]
    particles: Table[Particle]
    root: Array  # (N) The node of the current belief, or NONE. A search first moves it to ROOT.
    delta: Array  # The distance within which continuous observations last shared an edge.


def empty_tree(problem: Problem, capacity: int, particle_capacity: int) -> Tree:
    state, observation = jax.tree.map(jnp.zeros_like, calls.shapes(problem))
    return Tree(
        nodes=Table.empty(Node(observation), capacity),
        actions=Table.empty(Action(jnp.asarray(problem.action_space.low)), capacity),
        particles=Table.empty(Particle(state), particle_capacity),
        root=jnp.int32(NONE),
        delta=jnp.zeros(()),
    )


def fold_chain(start: Array, follow: Callable[[Array], Array], visit: Callable[[T, Array], T], carry: T) -> T:
    """Runs `carry = visit(carry, index)` along the records that `follow` links together."""
    return jax.lax.while_loop(
        lambda loop: loop[0] != NONE, lambda loop: (follow(loop[0]), visit(loop[1], loop[0])), (start, carry)
    )[1]


@dataclasses.dataclass(frozen=True)
class NodeView:
    """What an action rule may read of the node that it is asked about."""

    space: Space
    _tree: Tree
    _index: Array
    suggestion: Array | None = None  # What the rule's `suggest` returned,
    suggested: Array | bool = False  # if this is the visit that is meant to add it.

    @property
    def is_root(self) -> Array:
        return self._index == ROOT

    @property
    def visits(self) -> Array:
        """N(b)."""
        return self._node.visits

    @property
    def action_count(self) -> Array:
        return self._node.action_count

    @property
    def best(self) -> Array:
        """The index of the action with the highest value."""
        return self[self._node.first].best

    @property
    def newest(self) -> Array:
        """The index of the action that was added last."""
        return self._node.newest

    @property
    def last_played(self) -> Array:
        """The index of the action of the previous visit."""
        return self._node.last_played

    def __getitem__(self, index: Array) -> Action:
        """The `action`, `visits`, `value` and `diameter` at an index."""
        return self._tree.actions[index]

    def fold(self, visit: Callable[[T, Array], T], start: T) -> T:
        """Runs `carry = visit(carry, index)` over the node's actions, oldest first."""
        return fold_chain(self._node.first, lambda index: self[index].next, visit, start)

    def walls(self, index: Array) -> Walls:
        """The walls of an action's Voronoi-tree cell, newest first."""

        def read(cursor: tuple[Array, Array]) -> tuple[Array, Array, tuple[Array, Array]]:
            wall, own = cursor
            origin = self[wall].origin
            other = jnp.where(own == wall, origin, wall)
            # Above a wall, both of its sides belonged to the origin.
            return self[own].action, self[other].action, (self[wall].previous_wall, origin)

        return Walls((self[index].wall, index), lambda cursor: cursor[0] != NONE, read)

    def locate(self, action: Array) -> Array:
        """The index of the action whose Voronoi-tree cell holds `action`."""
        top = self._node.first
        if self.space.choice_count > 1:
            top = jax.lax.while_loop(
                lambda index: (index != NONE) & ~self.space.same_choices(self[index].action, action),
                lambda index: self[index].next,
                top,
            )

        def descend(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            split, owner, distance = loop
            rival = self.space.distance(action, self[split].action)
            crosses = rival < distance
            split_next = jnp.where(crosses, self[split].first_split, self[split].next_split)
            return split_next, jnp.where(crosses, split, owner), jnp.minimum(rival, distance)

        start = self[top].first_split, top, self.space.distance(action, self[top].action)
        return jax.lax.while_loop(lambda loop: loop[0] != NONE, descend, start)[1]

    @property
    def _node(self) -> Node:
        return self._tree.nodes[self._index]
