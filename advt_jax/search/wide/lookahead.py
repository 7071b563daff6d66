"""Joins the tree to the long plans. At the end of a search, a trial decides whose action is played."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.spaces import Space
from advt_jax.search.wide import horizons
from advt_jax.search.wide.backup import lambda_returns
from advt_jax.search.wide.cells import lower_bounds
from advt_jax.search.wide.horizons import Verdict
from advt_jax.search.wide.plans import Plans, PlanSearch
from advt_jax.search.wide.simulation import Policies, Rollouts, Simulator
from advt_jax.search.wide.waves import Tree, Waves

TRIAL_SCENARIOS = 256
TRIAL_WAVE = 2**30
"""A number that no wave of the search has, so that the trial's scenarios are fresh."""
PLANNED_WEIGHT = 1e-3
"""It puts a cell ahead of the untried ones, and counts for nothing beside a candidate."""


class LookaheadMemory(NamedTuple):
    """Only the plans and their lead last from step to step."""

    tree: Tree
    plans: Plans
    verdict: Verdict
    ranking: Array  # [cells] Of the root's cells.
    tree_won: Array
    margin: Array  # By how much the plans beat a tree with a heuristic, at this step.
    lead: Array  # The sum of the earlier margins, which starts afresh whenever it falls below 0.

    @classmethod
    def first(cls, space: Space, tree: Tree, lengths: tuple[int, ...]) -> "LookaheadMemory":
        no, zero = jnp.bool_(False), jnp.zeros(())
        verdict = Verdict(no, jnp.zeros(space.size), zero, zero, zero, jnp.int32(0))
        return cls(tree, Plans.first(space, lengths), verdict, tree.root_values, no, zero, zero)

    def shifted(self) -> "LookaheadMemory":
        """For the next step."""
        lead = self.lead + self.margin
        return self._replace(plans=self.plans.shifted(), margin=jnp.zeros(()), lead=jnp.where(lead > 0, lead, 0))

    def begun(self, tree: Tree) -> "LookaheadMemory":
        """At the start of a step's search."""
        return self._replace(tree=tree, plans=self.plans._replace(stakes=jnp.zeros_like(self.plans.stakes)))


@dataclasses.dataclass(frozen=True)
class Lookahead:
    """The search of one step, with no heuristic.

    The shortest plan gives the tree its first sites, and values its leaves. The tree adds what feedback and
    information are worth over its levels.
    """

    waves: Waves
    simulator: Simulator
    search: PlanSearch
    key: Array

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
        """A simulator that goes on with the shortest plan after so many levels."""
        return dataclasses.replace(self.simulator, levels=levels, tail=plans.actions[0][levels:])

    def rounds(self, start: Array, stop: Array, memory: LookaheadMemory) -> LookaheadMemory:
        def round_(number: Array, memory: LookaheadMemory) -> LookaheadMemory:
            plans = self._plan_round(number, memory.plans)
            tree = self.waves.round(self.following(plans, self.waves.shape.levels), number, memory.tree)
            return memory._replace(tree=tree, plans=plans)

        searched: LookaheadMemory = jax.lax.fori_loop(start, stop, round_, memory)
        return searched

    def judged(self, memory: LookaheadMemory) -> LookaheadMemory:
        """With the outcome of the trials."""
        memory = memory._replace(ranking=lower_bounds(memory.tree.cells)[:, 0])
        of_tree, of_plan = lambda_returns(self.waves.problem, self._try_tree(memory))[0]
        gain = jnp.mean(of_tree - of_plan)
        # A tie goes to the plan, which wanders where the tree would repeat its first choice for ever.
        verdict = self._best_plan(memory.plans, jnp.where(gain > 0, gain, 0))
        return memory._replace(verdict=verdict, tree_won=verdict.is_shortest & (gain > 0))

    def _plan_round(self, number: Array, plans: Plans) -> Plans:
        return self.search.round(jax.random.fold_in(self.key, number + 1), plans)

    def _best_plan(self, plans: Plans, feedback_gain: Array) -> Verdict:
        return horizons.best_plan(jax.random.fold_in(self.key, 0), self.search, plans, feedback_gain)

    def _try_tree(self, memory: LookaheadMemory) -> Rollouts:
        """Plays two candidates on fresh scenarios: the tree's best policy, and the shortest plan."""
        shape, cells = self.waves.shape, memory.tree.cells
        best = jnp.argmax(lower_bounds(cells), axis=0).at[0].set(jnp.argmax(memory.ranking))
        rows = np.arange(shape.rows)
        nodes = rows * shape.cells + jnp.where(rows > 0, best[0], 0)  # The root, and the subtree of its best cell.
        planned = memory.plans.actions[0][shape.row_levels].T
        actions = jnp.stack([cells.sites[:, best[nodes], nodes], planned], axis=-1)
        chosen = jnp.stack([best[nodes], best[nodes]], axis=-1)
        simulator = dataclasses.replace(self.following(memory.plans, shape.levels), scenarios=TRIAL_SCENARIOS)
        return simulator.play(jnp.int32(TRIAL_WAVE), Policies.of(actions, shape.branches, chosen))
