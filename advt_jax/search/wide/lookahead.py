"""Joins the tree to the long plans, where no heuristic or guide values its leaves.

The shortest plan gives the tree its first sites, and values its leaves. The tree adds what feedback and information
are worth over its levels. Its action is played if it beats the plans in a trial.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.spaces import Space
from advt_jax.search.wide import horizons
from advt_jax.search.wide.backup import lambda_returns
from advt_jax.search.wide.cells import lower_bounds
from advt_jax.search.wide.horizons import Verdict
from advt_jax.search.wide.plans import Plans, PlanSearch
from advt_jax.search.wide.simulation import Policies, Simulator
from advt_jax.search.wide.waves import Tree, Waves

TRIAL_SCENARIOS = 256
TRIAL_WAVE = 2**30
"""A number that no wave of the search has, so that the trial's scenarios are fresh."""


class LookaheadMemory(NamedTuple):
    """Only the plans last from step to step."""

    tree: Tree
    plans: Plans
    verdict: Verdict
    tree_won: Array

    @classmethod
    def first(cls, space: Space, tree: Tree, lengths: tuple[int, ...]) -> "LookaheadMemory":
        no = jnp.bool_(False)
        verdict = Verdict(no, jnp.zeros(space.size), jnp.zeros(()), jnp.int32(0))
        return cls(tree, Plans.first(space, lengths), verdict, no)

    def begun(self, tree: Tree) -> "LookaheadMemory":
        """At the start of a step's search."""
        return self._replace(tree=tree, plans=self.plans._replace(stakes=jnp.zeros_like(self.plans.stakes)))


@dataclasses.dataclass(frozen=True)
class Lookahead:
    """The search of one step."""

    waves: Waves
    simulator: Simulator
    search: PlanSearch
    key: Array

    def seeded(self, tree: Tree, plans: Plans) -> Tree:
        """Moves each node's first sites to the shortest plan's action. A combination of choices keeps its cell."""
        space, shape = self.waves.problem.action_space, self.waves.shape
        planned = plans.actions[0][np.repeat(shape.row_levels, shape.cells)].T
        cells = np.arange(shape.cells)
        if space.choice_count <= shape.cells:
            moves = space.continuous[:, None] & (cells < space.choice_count)
        else:
            moves = cells == 0
        sites = jnp.where(moves[..., None], planned[:, None], tree.cells.sites)
        return tree._replace(cells=tree.cells._replace(sites=sites))

    def round(self, number: Array, memory: LookaheadMemory) -> LookaheadMemory:
        plans = self.search.round(jax.random.fold_in(self.key, number + 1), memory.plans)
        tree = self.waves.round(self.following(plans, self.waves.shape.levels), number, memory.tree)
        return memory._replace(tree=tree, plans=plans)

    def judged(self, memory: LookaheadMemory) -> LookaheadMemory:
        """With the outcome of the trials."""
        trial_key, gain = jax.random.fold_in(self.key, 0), self._gain_of_tree(memory)
        # A tie goes to the plan, which wanders where the tree would repeat its first choice for ever.
        verdict = horizons.best_plan(trial_key, self.search, memory.plans, jnp.where(gain > 0, gain, 0))
        return memory._replace(verdict=verdict, tree_won=verdict.is_shortest & (gain > 0))

    def following(self, plans: Plans, levels: int) -> Simulator:
        """A simulator that goes on with the shortest plan after so many levels."""
        return dataclasses.replace(self.simulator, levels=levels, tail=plans.actions[0][levels:])

    def _gain_of_tree(self, memory: LookaheadMemory) -> Array:
        """The mean return of the tree's best policy, less that of the shortest plan."""
        problem, shape, cells = self.waves.problem, self.waves.shape, memory.tree.cells
        best = jnp.argmax(lower_bounds(cells), axis=0)
        rows = np.arange(shape.rows)
        nodes = rows * shape.cells + jnp.where(rows > 0, best[0], 0)  # The root, and the subtree of its best cell.
        planned = memory.plans.actions[0][shape.row_levels].T
        actions = jnp.stack([cells.sites[:, best[nodes], nodes], planned], axis=-1)
        chosen = jnp.stack([best[nodes], best[nodes]], axis=-1)
        simulator = dataclasses.replace(self.following(memory.plans, shape.levels), scenarios=TRIAL_SCENARIOS)
        rollouts = simulator.play(jnp.int32(TRIAL_WAVE), Policies.of(actions, shape.branches, chosen))
        of_tree, of_plan = lambda_returns(problem, rollouts)[0]
        return jnp.mean(of_tree - of_plan)
