"""Checks a heuristic against the long plans, so that a rough one can't blind the search."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.objective import risk_premium
from advt_jax.search.wide import information
from advt_jax.search.wide.backup import lambda_returns
from advt_jax.search.wide.cells import lower_bounds
from advt_jax.search.wide.horizons import median
from advt_jax.search.wide.lookahead import Lookahead, LookaheadMemory
from advt_jax.search.wide.plans import Plans
from advt_jax.search.wide.simulation import Simulator
from advt_jax.search.wide.waves import Tree

TREE_ROUNDS_PER_PLAN_ROUND = 4
DEVIATIONS = 1.0
"""By how many deviations of its own return a plan must beat the tree. Where that return varies much,
feedback may be worth much, and a plan has none."""


class HeuristicLookahead(Lookahead):
    """A heuristic values the tree's leaves, and the end of each plan.

    The plans are a check on it. Under a true value, a step's reward and the next state's value add up to the last
    state's. What the tree's last step falls short by is the heuristic's *slip*, and the tree is charged with that at
    every later step. So a plan wins where the heuristic promises more than the tree can get.
    Near a goal a rough heuristic slips little and still misleads, so the plans keep their lead until it is used up.
    """

    def first_tree(self, plans: Plans) -> Tree:
        return self.waves.first_tree()

    def following(self, plans: Plans, levels: int) -> Simulator:
        return dataclasses.replace(self.simulator, levels=levels)

    def rounds(self, start: Array, stop: Array, memory: LookaheadMemory) -> LookaheadMemory:
        tree = self.waves.rounds(self.simulator, start, stop, memory.tree)
        first, last = (-(-number // TREE_ROUNDS_PER_PLAN_ROUND) for number in (start, stop))
        return memory._replace(tree=tree, plans=jax.lax.fori_loop(first, last, self._plan_round, memory.plans))

    def judged(self, memory: LookaheadMemory) -> LookaheadMemory:
        cells = memory.tree.cells
        bonuses = information.bonuses(self.simulator, self.waves.shape, cells)
        memory = memory._replace(ranking=lower_bounds(cells)[:, 0] + bonuses)
        verdict = self._best_plan(memory.plans, jnp.zeros(()))
        margin = verdict.credited - DEVIATIONS * verdict.deviation - self._value_after_slips(memory)
        plan_won = memory.lead + margin > 0
        verdict = verdict._replace(horizon=jnp.where(plan_won, verdict.horizon, self.waves.shape.levels))
        return memory._replace(verdict=verdict, tree_won=~plan_won, margin=margin)

    def _value_after_slips(self, memory: LookaheadMemory) -> Array:
        """Of the tree's best policy, up to the longest plan's horizon. At worst it stalls where it has got to."""
        actions, cells = self._best_policy(memory)
        rollouts = self._try(memory.plans, actions[..., None], cells)
        steps, discount = rollouts.steps, self.waves.problem.discount
        assert steps.estimates is not None
        rewards, estimates = steps.rewards[:, 0].mean(axis=1), steps.estimates[:, 0].mean(axis=1)
        levels, longest = len(rewards), len(memory.plans.stakes)
        later = np.arange(levels, longest + 1)
        weights = discount**later * (later < self.simulator.steps_left)

        promised = discount**levels * estimates[-1]
        slip = estimates[-2] - (rewards[-1] + discount * estimates[-1])
        slipping = promised - slip * weights[:-1].sum()
        stalled = median(steps.rewards[-1, 0]) * weights[:-1].sum() + weights[-1] * estimates[-1]
        earned = jnp.sum(discount ** np.arange(levels) * rewards)
        if self.simulator.risk is not None:
            earned -= risk_premium(lambda_returns(self.waves.problem, rollouts)[0][0], self.simulator.risk)
        return earned + jnp.minimum(promised, jnp.maximum(slipping, stalled))
