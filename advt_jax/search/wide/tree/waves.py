"""ADVT in waves. A wave selects, steps and backs up thousands of simulations, and every few waves all nodes refine."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.problem import Problem
from advt_jax.search.wide.base import Faults
from advt_jax.search.wide.tree import cells
from advt_jax.search.wide.tree.backup import back_up
from advt_jax.search.wide.tree.cells import Cells
from advt_jax.search.wide.tree.codebook import Codebook
from advt_jax.search.wide.tree.refinement import refine
from advt_jax.search.wide.tree.selection import ending_with_plan, select_candidates
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.simulation import Policies, Rollouts, Simulator

WAVES_PER_ROUND = 4
FORGETTING = 2
"""Wave n has the weight n to this power, less one. Early waves must fade, and a rare loss must not."""


class Tree(NamedTuple):
    cells: Cells
    root_values: Array  # [cells] The mean returns of the greedy candidates, with old waves fading.
    gains: Array  # [cells] Likewise, less the return of any plan that the leaves follow. It is what feedback adds.
    faults: Faults
    codebook: Codebook | None
    latest: Rollouts | None  # Of the greedy candidates, over the last round's scenarios, if the search keeps them.


@dataclasses.dataclass(frozen=True)
class Waves:
    """The search of one step. `WideSolver` describes `spread` and `lipschitz`."""

    problem: Problem
    shape: Shape
    spread: float
    lipschitz: float
    key: Array
    keeps_latest: bool = False

    def first_tree(self) -> Tree:
        space, shape, latest = self.problem.action_space, self.shape, None
        cell_key, codebook_key = jax.random.split(jax.random.fold_in(self.key, 0))
        first = cells.first_cells(cell_key, space, shape.cells, shape.nodes, self.spread)
        codebook = Codebook.empty(codebook_key, self.problem, shape.levels, shape.branches)
        if self.keeps_latest:
            zeros = jnp.zeros((shape.levels, shape.cells, WAVES_PER_ROUND * shape.scenarios))
            latest = Rollouts(None, zeros, zeros, zeros > 0, None)
        values = jnp.zeros(shape.cells)
        return Tree(first, values, values, Faults.none(space, shape.candidates), codebook, latest)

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
        if simulator.plan is not None:
            candidates = ending_with_plan(shape, candidates, simulator.plan)
        policies = Policies.of(candidates.actions, shape.branches, candidates.groups % shape.cells)
        rollouts, faults, codebook = simulator.play(number, policies, tree.codebook)
        statistics, returns = back_up(self.problem, shape, candidates, rollouts, simulator.risk)

        decay = self._decay(number)
        rate = jnp.where(tree.cells.weights[:, 0] > 0, 1 - decay, 1)
        return Tree(
            cells.update(space, tree.cells, statistics, decay),
            tree.root_values + rate * (returns[: shape.cells] - tree.root_values),
            tree.gains + rate * (returns[: shape.cells] - returns[-1] - tree.gains),
            tree.faults.merged(faults, policies.first),
            codebook,
            tree.latest and self._with_latest(tree.latest, number, rollouts),
        )

    def _with_latest(self, latest: Rollouts, number: Array, rollouts: Rollouts) -> Rollouts:
        def written(kept: Array, new: Array) -> Array:
            start = number % WAVES_PER_ROUND * self.shape.scenarios
            return jax.lax.dynamic_update_slice_in_dim(kept, new[:, : kept.shape[1]], start, axis=2)

        changed: Rollouts = jax.tree.map(written, latest, rollouts._replace(branches=None, forbidden=None))
        return changed

    def refine(self, key: Array, tree: Tree) -> Tree:
        space = self.problem.action_space
        return tree._replace(cells=refine(key, space, self.shape, tree.cells, self.lipschitz, self.spread))

    def _decay(self, number: Array) -> Array:
        """Returns the share of their weight that earlier waves keep. The first wave leaves a plan's cells their lead.

        All waves count alike if no site can move and no later action can change.
        """
        stationary = self.shape.levels == 1 and self.shape.enumerates(self.problem.action_space)
        return (jnp.maximum(number, 1) / (number + 1)) ** (1 if stationary else FORGETTING)
