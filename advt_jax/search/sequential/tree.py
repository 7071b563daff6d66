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
from advt_jax.model.observations import discrete_entries
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Space
from advt_jax.xla.kernel import FIRST, NONE, Table

T = TypeVar("T")

ROOT = FIRST
LOST_TRAIL = 2
"""So many real steps since the previous search, or more, leave nothing of its tree."""

_NONE: Any = np.int32(NONE)
_ZERO: Any = np.int32(0)
_REAL_ZERO: Any = 0.0
_INFINITY: Any = np.inf


class Node(NamedTuple):
    """A belief b. Fields marked (A), (N), (P) or (S) index the actions, nodes, particles or seats."""

    observation: Array  # On the edge from the parent.
    parent: Array = _NONE  # (A)
    sibling: Array = _NONE  # (N) The parent's next older child.
    generated: Array = _ZERO  # How often the model produced `observation`; kept only under widening.
    visits: Array = _ZERO  # N(b)
    estimate: Array = _REAL_ZERO  # The heuristic's value when the node was added.
    action_count: Array = _ZERO
    first: Array = _NONE  # (A) The oldest action.
    newest: Array = _NONE  # (A)
    last_played: Array = _NONE  # (A)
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
    seat: Array = _NONE  # (S)
    # The Voronoi tree. A split, and the wall that it draws, go by the index of the action that it adds.
    origin: Array = _NONE  # (A) The action whose cell was split to add this one.
    wall: Array = _NONE  # (A) The latest split of this action's cell.
    previous_wall: Array = _NONE  # (A) The split of the origin's cell before the one that added this action.
    first_split: Array = _NONE  # (A) The first split of this action's own cell.
    next_split: Array = _NONE  # (A) The split of the origin's cell after the one that added this action.


class Seat(NamedTuple):
    """One side of a match in a node's tournament (see ranking.py). It summarises all the actions below it."""

    up: Array = _NONE  # (S) The seat that the match's winner takes. Only a left seat has it.
    below: Array = _NONE  # (S) The left seat of the match that decides this one, or NONE for a lone action.
    leader: Array = _NONE  # (A) The action with the highest bound,
    offset: Array = -_INFINITY  # and its line.
    slope: Array = _REAL_ZERO
    expiry: Array = _INFINITY
    best: Array = _NONE  # (A) The action with the highest value.
    best_value: Array = -_INFINITY


class Relocation(NamedTuple):
    """Where a record goes when its subtree is kept (see reuse.py)."""

    target: Array = _NONE


class Trail(NamedTuple):
    """The real steps since the tree was last searched: how many, and the latest."""

    steps: Array
    action: Array
    observation: Array


class Particle(NamedTuple):
    """A weighted state of one node, under observation widening (see particles.py)."""

    state: State
    node: Array = _NONE  # (N)
    log_total: Array = -_INFINITY  # The log of the weight of this particle and all older ones.
    place: Array = _ZERO  # In the node's list, from 1 for the oldest.
    older: Array = _NONE  # (P)
    jump: Array = _NONE  # (P)


class Tree(NamedTuple):
    """Everything that the search has learned. Before the first search it is all zeros."""

    nodes: Table[Node]
    actions: Table[Action]
    seats: Table[Seat]
    particles: Table[Particle]
    relocations: tuple[
        Table[Relocation], ...
    ]  # For the nodes, actions and particles. Kept, since clearing them would cost.
    trail: Trail
    delta: Array  # The distance within which continuous observations last shared an edge.
    exact: Array | None  # Which entries must then be equal, if the observation mixes integers and floats.


def empty_tree(problem: Problem, capacity: int, particle_capacity: int) -> Tree:
    state, observation = jax.tree.map(jnp.zeros_like, calls.shapes(problem))
    action = jnp.asarray(problem.action_space.low)
    return Tree(
        nodes=Table.empty(Node(observation), capacity),
        actions=Table.empty(Action(action), capacity),
        seats=Table.empty(Seat(), 2 * capacity + 1),
        particles=Table.empty(Particle(state), particle_capacity),
        relocations=tuple(Table.empty(Relocation(), count) for count in (capacity, capacity, particle_capacity)),
        trail=Trail(jnp.int32(0), action, observation),
        delta=jnp.zeros(()),
        exact=jnp.asarray(exact) if 0 < (exact := discrete_entries(problem)).sum() < exact.size else None,
    )


def standings(tree: Tree, node: Array) -> Seat:
    """Returns the top of a node's tournament."""
    return tree.seats[2 * tree.nodes[node].first]


def fold_chain(start: Array, follow: Callable[[Array], Array], visit: Callable[[T, Array], T], carry: T) -> T:
    """Runs `carry = visit(carry, index)` along the records that `follow` links together."""
    return jax.lax.while_loop(
        lambda loop: loop[0] != NONE, lambda loop: (follow(loop[0]), visit(loop[1], loop[0])), (start, carry)
    )[1]


@dataclasses.dataclass(frozen=True)
class NodeView:
    """A view gives an action rule what it may read of the node that it is asked about."""

    space: Space
    _tree: Tree
    _index: Array
    suggestion: Array | None = None  # What the rule's `suggest` returned,
    suggested: Array | bool = False  # if this is the visit that is meant to add it.

    @property
    def is_root(self) -> Array:
        """Tells whether the node is the root."""
        return self._index == ROOT

    @property
    def visits(self) -> Array:
        """Returns N(b), which is how many simulations have passed through the node."""
        return self._node.visits

    @property
    def action_count(self) -> Array:
        """Returns how many actions the node has."""
        return self._node.action_count

    @property
    def best(self) -> Array:
        """Returns the index of the action with the highest value."""
        return standings(self._tree, self._index).best

    @property
    def newest(self) -> Array:
        """Returns the index of the action that was added last."""
        return self._node.newest

    @property
    def last_played(self) -> Array:
        """Returns the index of the action of the previous visit."""
        return self._node.last_played

    def __getitem__(self, index: Array) -> Action:
        """Returns the `action`, `visits`, `value` and `diameter` at an index."""
        return self._tree.actions[index]

    def fold(self, visit: Callable[[T, Array], T], start: T) -> T:
        """Runs `carry = visit(carry, index)` over the node's actions, oldest first."""
        return fold_chain(self._node.first, lambda index: self[index].next, visit, start)

    def walls(self, index: Array) -> Walls:
        """Returns the walls of an action's Voronoi-tree cell, newest first."""

        def read(cursor: tuple[Array, Array]) -> tuple[Array, Array, tuple[Array, Array]]:
            wall, own = cursor
            origin = self[wall].origin
            other = jnp.where(own == wall, origin, wall)
            # Above a wall, both of its sides belonged to the origin.
            return self[own].action, self[other].action, (self[wall].previous_wall, origin)

        return Walls((self[index].wall, index), lambda cursor: cursor[0] != NONE, read)

    def locate(self, action: Array) -> Array:
        """Returns the index of the action whose Voronoi-tree cell holds `action`."""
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
