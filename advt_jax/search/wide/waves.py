"""ADVT in waves. A wave selects, steps and backs up thousands of simulations, and every few waves all nodes split."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.problem import Problem
from advt_jax.search.wide import cells as nodes
from advt_jax.search.wide.backup import back_up
from advt_jax.search.wide.base import Faults
from advt_jax.search.wide.cells import Cells
from advt_jax.search.wide.playout import Player, Policies
from advt_jax.search.wide.selection import select
from advt_jax.search.wide.shape import Shape

if TYPE_CHECKING:
    from advt_jax.search.wide.solver import WideSolver

WAVES_PER_ROUND = 4


class Forest(NamedTuple):
    cells: Cells
    values: Array  # [cells] The mean returns of the probes, with old waves fading.
    faults: Faults


@dataclasses.dataclass(frozen=True)
class Waves:
    problem: Problem
    solver: "WideSolver"
    shape: Shape
    key: Array

    def plant(self) -> Forest:
        space, shape = self.problem.action_space, self.shape
        cells = nodes.first_cells(jax.random.fold_in(self.key, 0), space, shape.cells, shape.nodes, self.solver.spread)
        return Forest(cells, jnp.zeros(shape.cells), Faults.none(space, shape.candidates))

    def round(self, player: Player, number: Array, forest: Forest) -> Forest:
        space, first = self.problem.action_space, number * WAVES_PER_ROUND
        if self.shape.cells > 1 and not self.shape.lists(space):
            forest = forest._replace(cells=self.split(jax.random.fold_in(self.key, 2 * first + 2), forest.cells))
        return jax.lax.fori_loop(
            0, WAVES_PER_ROUND, lambda wave, forest: self.wave(player, first + wave, forest), forest
        )

    def wave(self, player: Player, number: Array, forest: Forest) -> Forest:
        space, shape = self.problem.action_space, self.shape
        candidates = select(
            jax.random.fold_in(self.key, 2 * number + 1), space, shape, forest.cells, self.solver.lipschitz
        )
        playout = player.play(number, Policies.of(candidates.actions, candidates.groups % shape.cells, shape.branches))
        lesson, returns = back_up(self.problem, shape, candidates, playout)
        # About the latest fifth of the waves counts, unless no site can move and no later action can change.
        fade = (number / (number + 1)) ** (1 if shape.levels == 1 and shape.lists(space) else 4)
        share = jnp.where(forest.cells.weights[:, 0] > 0, 1 - fade, 1)
        return Forest(
            nodes.learn(space, forest.cells, lesson, fade),
            forest.values + share * (returns[: shape.cells] - forest.values),
            forest.faults.merged(playout.faults, candidates.actions[:, 0]),
        )

    def split(self, key: Array, cells: Cells) -> Cells:
        """Splits all nodes. A new cell of the root starts with the subtree of the cell that it was split from."""
        cells, new, origin = nodes.split(
            key, self.problem.action_space, cells, self.solver.lipschitz, self.solver.spread
        )
        indices = np.arange(self.shape.nodes)
        subtree, below = indices % self.shape.cells, indices >= self.shape.cells
        copied = new[subtree, 0] & below
        sources = jnp.where(copied, indices - subtree + jnp.argmax(origin[:, 0]), indices)
        widest = cells.deviations[:, jnp.argmax(new[:, 0]), 0, None, None]
        cells = jax.tree.map(lambda leaf: jnp.take(leaf, sources, -1, mode="clip"), cells)
        return cells._replace(deviations=jnp.where(copied, jnp.maximum(cells.deviations, widest), cells.deviations))
