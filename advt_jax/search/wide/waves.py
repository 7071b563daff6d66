"""ADVT in waves. A wave selects, steps and backs up thousands of simulations, and every few waves all nodes refine."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.problem import Problem
from advt_jax.search.wide import cells
from advt_jax.search.wide.backup import back_up
from advt_jax.search.wide.base import Faults
from advt_jax.search.wide.cells import Cells
from advt_jax.search.wide.refinement import refine
from advt_jax.search.wide.selection import select_candidates
from advt_jax.search.wide.shape import Shape
from advt_jax.search.wide.simulation import Policies, Simulator

WAVES_PER_ROUND = 4
FORGETTING = 4
"""Wave n has the weight n to this power, less one. So about the latest fifth of the waves counts."""


class Tree(NamedTuple):
    cells: Cells
    root_values: Array  # [cells] The mean returns of the greedy candidates, with old waves fading.
    faults: Faults


@dataclasses.dataclass(frozen=True)
class Waves:
    """The search of one step. `WideSolver` describes `spread` and `lipschitz`."""

    problem: Problem
    shape: Shape
    spread: float
    lipschitz: float
    key: Array

    def first_tree(self) -> Tree:
        space, shape = self.problem.action_space, self.shape
        first = cells.first_cells(jax.random.fold_in(self.key, 0), space, shape.cells, shape.nodes, self.spread)
        return Tree(first, jnp.zeros(shape.cells), Faults.none(space, shape.candidates))

    def rounds(self, simulator: Simulator, start: Array, stop: Array, tree: Tree) -> Tree:
        searched: Tree = jax.lax.fori_loop(start, stop, functools.partial(self.round, simulator), tree)
        return searched

    def round(self, simulator: Simulator, number: Array, tree: Tree) -> Tree:
        first = number * WAVES_PER_ROUND
        if self.shape.cells > 1 and not self.shape.enumerates(self.problem.action_space):
            tree = self.refine(jax.random.fold_in(self.key, 2 * first + 2), tree)
        return jax.lax.fori_loop(0, WAVES_PER_ROUND, lambda wave, tree: self.wave(simulator, first + wave, tree), tree)

    def wave(self, simulator: Simulator, number: Array, tree: Tree) -> Tree:
        space, shape, key = self.problem.action_space, self.shape, jax.random.fold_in(self.key, 2 * number + 1)
        candidates = select_candidates(key, space, shape, tree.cells, self.lipschitz)
        policies = Policies.of(candidates.actions, shape.branches, candidates.groups % shape.cells)
        rollouts = simulator.play(number, policies)
        statistics, returns = back_up(self.problem, shape, candidates, rollouts, simulator.risk)

        decay = self._decay(number)
        rate = jnp.where(tree.cells.weights[:, 0] > 0, 1 - decay, 1)
        return Tree(
            cells.update(space, tree.cells, statistics, decay),
            tree.root_values + rate * (returns[: shape.cells] - tree.root_values),
            tree.faults.merged(rollouts.faults, candidates.actions[:, 0]),
        )

    def refine(self, key: Array, tree: Tree) -> Tree:
        space = self.problem.action_space
        return tree._replace(cells=refine(key, space, self.shape, tree.cells, self.lipschitz, self.spread))

    def _decay(self, number: Array) -> Array:
        """All waves count alike if no site can move and no later action can change."""
        stationary = self.shape.levels == 1 and self.shape.enumerates(self.problem.action_space)
        return (number / (number + 1)) ** (1 if stationary else FORGETTING)
