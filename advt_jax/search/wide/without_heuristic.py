"""Lets the long plans take the place of a heuristic."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.search.wide.backup import lambda_returns
from advt_jax.search.wide.cells import lower_bounds
from advt_jax.search.wide.lookahead import Lookahead, LookaheadMemory
from advt_jax.search.wide.plans import Plans
from advt_jax.search.wide.simulation import Simulator
from advt_jax.search.wide.waves import Tree

PLANNED_WEIGHT = 1e-3
"""It puts a cell ahead of the untried ones, and counts for nothing beside a candidate."""


class PlanLookahead(Lookahead):
    """The shortest plan gives the tree its first sites, and values its leaves.

    The tree adds what feedback and information are worth over its levels.
    """

    def first_tree(self, plans: Plans) -> Tree:
        """Each node starts with the shortest plan's action as its best. A combination of choices keeps its cell."""
        space, shape, tree = self.waves.problem.action_space, self.waves.shape, self.waves.first_tree()
        planned = plans.actions[0][np.repeat(shape.row_levels, shape.cells)].T
        cells = np.arange(shape.cells)
        if space.choice_count <= shape.cells:
            moves = space.continuous[:, None] & (cells < space.choice_count)
        else:
            moves = cells == 0
        sites = jnp.where(moves[..., None], planned[:, None], tree.cells.sites)
        is_planned = diagram.same_choices(space, sites, planned[:, None]) & (cells < space.choice_count)[:, None]
        below_root = np.arange(shape.nodes) >= shape.cells
        return tree._replace(cells=tree.cells._replace(sites=sites, weights=PLANNED_WEIGHT * (is_planned & below_root)))

    def following(self, plans: Plans, levels: int) -> Simulator:
        return dataclasses.replace(self.simulator, levels=levels, tail=plans.actions[0][levels:])

    def rounds(self, start: Array, stop: Array, memory: LookaheadMemory) -> LookaheadMemory:
        def round_(number: Array, memory: LookaheadMemory) -> LookaheadMemory:
            plans = self._plan_round(number, memory.plans)
            tree = self.waves.round(self.following(plans, self.waves.shape.levels), number, memory.tree)
            return memory._replace(tree=tree, plans=plans)

        searched: LookaheadMemory = jax.lax.fori_loop(start, stop, round_, memory)
        return searched

    def judged(self, memory: LookaheadMemory) -> LookaheadMemory:
        memory = memory._replace(ranking=lower_bounds(memory.tree.cells)[:, 0])
        actions, cells = self._best_policy(memory)
        planned = memory.plans.actions[0][self.waves.shape.row_levels].T
        rollouts = self._try(memory.plans, jnp.stack([actions, planned], axis=-1), cells)
        of_tree, of_plan = lambda_returns(self.waves.problem, rollouts, self.simulator.risk)[0]
        gain = jnp.mean(of_tree - of_plan)
        # A tie goes to the plan, which wanders where the tree would repeat its first choice for ever.
        verdict = self._best_plan(memory.plans, jnp.where(gain > 0, gain, 0))
        return memory._replace(verdict=verdict, tree_won=verdict.is_shortest & (gain > 0))
