"""Action rules that refine a partition of the action space: Algorithm 4 of the paper, and its relatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.geometry.cell import Cell
from advt_jax.geometry.cross_entropy import Score, cross_entropy
from advt_jax.geometry.diameter import relative_diameter
from advt_jax.geometry.rectangles import halve
from advt_jax.geometry.sampling import hit_and_run, pull_toward, random_directions
from advt_jax.model.parameters import require
from advt_jax.model.spaces import Space
from advt_jax.search.sequential.action_rules import ActionRule, Split, fresh_action
from advt_jax.search.sequential.tree import NodeView
from advt_jax.xla.control import when
from advt_jax.xla.kernel import NONE


class Partition(ActionRule):
    """Gives each combination of choices a whole cell, then splits a cell when C_r·N(b, a)·diam² ≥ 1.

    The paper splits right after the backup. A new action has an infinite bound and is played next in any
    case, so splitting on the node's next visit is the same search, without the splits that are never used.

    Attributes:
      refinement: C_r. The greater it is, the sooner cells are split.
    """

    refinement: float = 2.0

    def widens(self, key: Array, node: NodeView) -> Array:
        return (node.action_count < node.space.choice_count) | self._due(node)

    def propose(self, key: Array, node: NodeView) -> Split:
        divisible = node.space.continuous.any()
        whole = Split(self._first(key, node), jnp.asarray(float(divisible)), jnp.int32(NONE), jnp.zeros(()))
        if not divisible:
            return whole
        return when(node.action_count >= node.space.choice_count, lambda: self._split(key, node), whole)

    def _due(self, node: NodeView) -> Array:
        played = node[node.last_played]
        return self.refinement * played.visits * played.diameter**2 >= 1

    def _first(self, key: Array, node: NodeView) -> Array:
        return fresh_action(key, node)

    def _split(self, key: Array, node: NodeView) -> Split:
        raise NotImplementedError

    def validate(self) -> None:
        require("refinement", self.refinement, 0)


class Rectangles(Partition):
    """Halves a cell along its longest side, and draws the new action from the empty half."""

    def _split(self, key: Array, node: NodeView) -> Split:
        origin = node.last_played
        halvings = node.walls(origin).fold(lambda count, *_: count + 1, jnp.int32(0))
        action, diameter = halve(key, node.space, node[origin].action, halvings)
        return Split(action, diameter, origin, diameter)


class VoronoiTree(Partition):
    """Draws the new action from the cell by hit-and-run, and splits the cell midway between the two.

    Attributes:
      boundary_points: How many points of a cell's boundary estimate its diameter.
      walk_steps: The length of the hit-and-run walk.
      bisect: Finds boundaries by bisection even where there is a closed form.
      pull: Moves each new action toward `rest_action`, inside its cell, by a uniform share of the way between
        0 and 2·`pull` or, above a half, between 2·`pull` − 1 and 1. It is off at 0.
      rest_action: By default the action nearest to zero.
    """

    boundary_points: int = 12
    walk_steps: int = 10
    bisect: bool = False
    pull: float = 0.0
    rest_action: np.ndarray | None = None

    def _first(self, key: Array, node: NodeView) -> Array:
        return self._pulled(key, Cell(node.space), fresh_action(key, node))

    def _split(self, key: Array, node: NodeView) -> Split:
        origin, action, cell = self._site(jax.random.fold_in(key, 1), node)
        old = node[origin].action
        chords = 1 if node.space.continuous.sum() == 1 else (self.boundary_points + 1) // 2
        directions = random_directions(jax.random.fold_in(key, 2), node.space, chords)
        diameters = jax.vmap(lambda own, other: relative_diameter(cell.with_wall(own, other), own, directions))(
            jnp.stack([action, old]), jnp.stack([old, action])
        )
        return Split(action, diameters[0], origin, diameters[1])

    def _site(self, key: Array, node: NodeView) -> tuple[Array, Array, Cell]:
        """Returns the action whose cell to split, the new action, and that cell."""
        cell = self._cell(node, node.last_played)
        return node.last_played, self._sample(key, cell, node[node.last_played].action), cell

    def _cell(self, node: NodeView, index: Array) -> Cell:
        return Cell(node.space, node.walls(index), self.bisect).gathered()

    def _sample(self, key: Array, cell: Cell, start: Array) -> Array:
        return self._pulled(key, cell, hit_and_run(key, cell, start, self.walk_steps))

    def _pulled(self, key: Array, cell: Cell, action: Array) -> Array:
        def pull() -> Array:
            least, most = jnp.maximum(2 * self.pull - 1, 0), jnp.minimum(2 * self.pull, 1)
            share = least + (most - least) * jax.random.uniform(jax.random.fold_in(key, 3))
            rest = jnp.zeros(cell.space.size) if self.rest_action is None else self.rest_action
            return pull_toward(cell, action, cell.space.clip(rest), share)

        return when(jnp.asarray(self.pull > 0), pull, action)

    def check_space(self, space: Space) -> None:
        if self.rest_action is not None and np.shape(self.rest_action) != (space.size,):
            raise InputError(f"rest_action needs {space.size} entries, not shape {np.shape(self.rest_action)}")

    def validate(self) -> None:
        super().validate()
        require("boundary_points", self.boundary_points, 2, 4096)
        require("walk_steps", self.walk_steps, 1, 4096)
        require("pull", self.pull, 0, 1)


class FocusedVoronoiTree(VoronoiTree):
    """This Voronoi tree also splits, on some visits, wherever a random step from the best action lands.

    Attributes:
      focus: The share of visits that do so. Each new action claims visits of its own, so a high share needs
        a low `exploration`, or nothing is searched in depth.
      largest_step: The step's deviation is log-uniform up to this share of each range,
      smallest_step: and down to this one.
      rounds: Also splits the root's cells once at the action that so many cross-entropy rounds find.
      population: How many actions a round scores, each one step ahead on one bundle of scenarios.
    """

    focus: float = 0.03
    largest_step: float = 0.3
    smallest_step: float = 0.01
    rounds: int = 0
    population: int = 64

    def widens(self, key: Array, node: NodeView) -> Array:
        focused = (jax.random.uniform(key) < self.focus) & node.space.continuous.any()
        return super().widens(key, node) | focused | node.suggested

    def suggest(self, key: Array, space: Space, score: Score) -> Array | None:
        if not self.rounds or not space.continuous.any():
            return None
        first_key, key = jax.random.split(key)
        first = jax.vmap(lambda key: self._pulled(key, Cell(space), space.sample(key)))(
            jax.random.split(first_key, self.population)
        )
        return cross_entropy(key, space, score, first, self.rounds)

    def _site(self, key: Array, node: NodeView) -> tuple[Array, Array, Cell]:
        def near_best() -> tuple[Array, Array]:
            size_key, step_key = jax.random.split(key)
            size = self.largest_step * (self.smallest_step / self.largest_step) ** jax.random.uniform(size_key)
            step = size * jax.random.normal(step_key, (node.space.size,)) * node.space.width
            action = node.space.clip(node[node.best].action + step)
            if node.suggestion is not None:
                action = jnp.where(node.suggested, node.suggestion, action)
            return node.locate(action), action

        due = self._due(node) & jnp.logical_not(node.suggested)
        origin, action = when(~due, near_best, (node.last_played, node[node.last_played].action))
        cell = self._cell(node, origin)
        return origin, when(due, lambda: self._sample(key, cell, action), action), cell

    def validate(self) -> None:
        super().validate()
        require("focus", self.focus, 0, 1)
        require("rounds", self.rounds, 0, 4096)
        require("population", self.population, 2, 4096)
        require("largest_step", self.largest_step, 1e-6)
        require("smallest_step", self.smallest_step, 1e-6)
