"""`advt-wide`: its settings, and which parts they put together for a search."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.errors import InputError, canonical
from advt_jax.guides.use import Use
from advt_jax.guides.values import Parts
from advt_jax.model import calls, objective
from advt_jax.model.horizon import step_limit, steps_to_horizon
from advt_jax.model.parameters import require
from advt_jax.model.problem import Problem
from advt_jax.search.contract import Memory, PlanInfo, Situation
from advt_jax.search.engine import Event
from advt_jax.search.explanation import Explanation
from advt_jax.search.leaves import LEFT_OUT, LONG_PLANS
from advt_jax.search.wide import belief_rewards, settings
from advt_jax.search.wide.base import WaveSolver
from advt_jax.search.wide.limits.constraints import ConstrainedMemory, Limits, run_within_limits
from advt_jax.search.wide.plans.blocks import horizons
from advt_jax.search.wide.plans.gradient import has_gradient
from advt_jax.search.wide.search import Search, SearchMemory
from advt_jax.search.wide.settings import Settings
from advt_jax.search.wide.tree.explaining import first_alone, read_tree, with_plan
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.waves import WAVES_PER_ROUND
from advt_jax.xla.control import select

DEPTH_BEFORE_HEURISTIC, DEPTH_BEFORE_ROLLOUT = 2, 5
SIMULATIONS_WITH_PLANS = 2**13
"""The default budget with long plans or rewards on beliefs, which make a simulation cost many more steps."""
_BUDGET_IS_FOR_PLANS = "_budget_is_for_plans"
LONGEST_PLAN = 2**10
"""The smooth moves of a plan take memory in the square of its steps."""


class WideSolver(WaveSolver):
    """ADVT with thousands of simulations in flight. Only the budget needs setting.

    Attributes:
      max_depth: The actions in a simulation. By default 2 before a heuristic, and otherwise 5.
        If it is given, there are no long plans, and the heuristic, the guide or a random rollout alone values the
        leaves.
      cells: The Voronoi cells of each node. By default 4, or more for choices. With 1, a node has one Gaussian.
      spread: The deviation that a cell's Gaussian starts with, as a share of each range.
      lipschitz: L, in units of how much the returns at a node differ.
      risk: If given, the search maximises the mean of this worst share of its returns, their CVaR.
    """

    max_depth: int | None = None
    cells: int | None = None
    spread: float = 0.1
    lipschitz: float = 1.0
    risk: float | None = None
    _optional: ClassVar[Mapping[str, Any]] = {"risk": None}

    @property
    def round_size(self) -> int:
        return WAVES_PER_ROUND * self._wave_size

    @property
    def learned(self) -> Parts | None:
        """Returns those of the guide's parts that are used."""
        if self.guide is None or self._use == Use.NOTHING:
            return None
        return self.guide.parts._replace(beliefs=None) if self._use == Use.PLANS else self.guide.parts

    def rounded(self, simulations: int) -> int:
        return 0 if self._use == Use.PROPOSALS else super().rounded(simulations)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if max(self.horizons(problem), default=0) > LONGEST_PLAN:
            raise InputError(
                f"rollout_steps={problem.rollout_steps:,} would make plans of over {LONGEST_PLAN:,} steps; "
                "lower it, or give the solver a max_depth"
            )

    def shape(self, problem: Problem) -> Shape:
        space, levels = problem.action_space, min(self.max_depth or self._default_depth(problem), step_limit(problem))
        shape = settings.plain_shape(space, self.simulations, levels, self.cells, guided=self._trusts_guide)
        if self.learned is None or not self._trusts_guide:
            return settings.with_room_to_explore(shape)
        return shape if self.learned.beliefs is None else settings.for_beliefs(space, shape, self.cells)

    def extent(self, problem: Problem) -> tuple[int, int]:
        return self._wave_size, self.shape(problem).levels

    def working_bytes(self, problem: Problem) -> int:
        weights = max(self.shape(problem).scenarios, belief_rewards.ROOT_PARTICLES) * objective.rewards_beliefs(problem)
        planned = 0
        if lengths := self.horizons(problem):
            planned = problem.action_space.size * len(lengths) * lengths[-1] * self.settings(problem).population[0]
        return super().working_bytes(problem) + 16 * (weights * self._wave_size + planned)

    def horizons(self, problem: Problem) -> tuple[int, ...]:
        """Returns the long plans' horizons.

        There are none if the settings give the leaves, or if nothing lies beyond them.
        """
        steps = Problem.rollout_steps if self._has_heuristic(problem) else problem.rollout_steps
        if not self._may_have_plans or not steps or step_limit(problem) <= self.shape(problem).levels:
            return ()
        return horizons(DEPTH_BEFORE_ROLLOUT + steps, step_limit(problem))

    def with_default_budget(self, problem: Problem) -> Self:
        """Takes the smaller budget if long plans will value the leaves. The budget follows any later change of that."""
        if not (self._plans_value_leaves(problem) or objective.rewards_beliefs(problem)):
            return self
        solver = self.replace(simulations=self._budget_with_plans)
        vars(solver)[_BUDGET_IS_FOR_PLANS] = True
        return solver

    def leaf_values(self, problem: Problem) -> str:
        if self._use == Use.PROPOSALS:
            return "a guide's proposals alone"
        if self._plans_value_leaves(problem):
            return LONG_PLANS + LEFT_OUT * self.leaves_guide_out
        return super().leaf_values(problem)

    def uses_gradients(self, problem: Problem) -> bool:
        leaves = self.leaves if self._has_heuristic(problem) else None
        return bool(self.horizons(problem)) and has_gradient(problem, leaves)

    def settings(self, problem: Problem) -> Settings:
        shape, lengths, has_heuristic = self.shape(problem), self.horizons(problem), self._has_heuristic(problem)
        return Settings(
            shape,
            self.round_size,
            self.spread,
            self.lipschitz,
            self.risk,
            self.leaves,
            has_heuristic,
            self._trusts_guide,
            lengths,
            self.uses_gradients(problem),
        )

    def memory(self, problem: Problem) -> Memory:
        return jax.eval_shape(_first_memory, problem, self)

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        if isinstance(memory, ConstrainedMemory):
            search = self.follow(problem, memory.search, event, action, observation)
            return memory._replace(search=search, limits=memory.limits.followed(problem, event, action))
        resolved = self.settings(problem)
        memory = select(event == Event.NOTHING, memory, memory.shifted(resolved))
        return select(event == Event.RESET, SearchMemory.first(problem, resolved)._replace(tree=memory.tree), memory)

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        key, steps_left = calls.model_key(problem, situation.key), steps_to_horizon(problem, situation.step)
        search = Search(problem, self.settings(problem), situation.particles, steps_left, key)
        if self._use == Use.PROPOSALS:
            return search.propose(memory)
        rounds = start // self.round_size, stop // self.round_size
        if not objective.is_constrained(problem):
            return search.run(memory, *rounds)
        left = objective.limits(problem) if situation.cost_left is None else situation.cost_left
        return run_within_limits(search, memory, left, *rounds)

    def explain(self, problem: Problem, memory: Memory, info: PlanInfo, levels: int = 1) -> Explanation:
        if isinstance(memory, ConstrainedMemory):
            priced = self.explain(problem, memory.search, info._replace(value=memory.priced_value), levels)
            explanation = dataclasses.replace(priced, values=priced.values + float(info.value - memory.priced_value))
            return with_plan(explanation, memory.limits.recovery[0], info) if memory.overruled else explanation
        explanation = read_tree(problem.action_space, self.shape(problem), memory.tree, info, levels)
        if self._use == Use.PROPOSALS:
            return first_alone(explanation)
        return with_plan(explanation, memory.verdict.action, info) if memory.verdict.plan_won else explanation

    def validate(self) -> None:
        super().validate()
        require("max_depth", self.max_depth, 1, 256)
        require("cells", self.cells, 1, settings.MOST_CELLS)
        require("spread", self.spread, 1e-4, 1)
        require("lipschitz", self.lipschitz, 0)
        objective.require_risk(self.risk)

    @property
    def _budget_with_plans(self) -> int:
        return SIMULATIONS_WITH_PLANS * (1 if self.risk is None else settings.RISK_FACTOR)

    @property
    def _wave_size(self) -> int:
        return math.prod(settings.wave(self.simulations))

    def _default_depth(self, problem: Problem) -> int:
        if self.learned is not None and self.learned.beliefs is not None:
            return 1
        if self._has_heuristic(problem):
            return DEPTH_BEFORE_HEURISTIC
        # Readings can be valued only where all scenarios act alike, so the plans then take over after one step.
        return 1 if objective.rewards_beliefs(problem) else DEPTH_BEFORE_ROLLOUT

    def _has_heuristic(self, problem: Problem) -> bool:
        """A guide counts as one."""
        return self.leaves.random_steps(problem) is None

    def _plans_value_leaves(self, problem: Problem) -> bool:
        return bool(self.horizons(problem)) and not self._has_heuristic(problem)

    @property
    def _may_have_plans(self) -> bool:
        return not self._trusts_guide and self.max_depth is None and self.random_rollout is None

    @property
    def _use(self) -> Use:
        """A given `max_depth` asks for a search on the guide's values, unless the guide is to be left out.

        The proposals alone serve neither a `risk`, since they were learned for the mean, nor a limit on cost, whose
        shield needs the next best actions.
        """
        if self.guide is None or self.guide.use.is_left_out:
            return Use.NOTHING
        needs_search = self.risk is not None or self.guide.parts.prices is not None
        if self.max_depth is not None or (needs_search and self.guide.use == Use.PROPOSALS):
            return Use.VALUES
        return self.guide.use

    @property
    def _trusts_guide(self) -> bool:
        """Tells whether the search does without screening and long plans."""
        return self._use in (Use.VALUES, Use.PROPOSALS)

    def _assign(self, values: dict[str, Any]) -> None:
        budget_given = any(canonical(name) == "simulations" for name in values)
        super()._assign(values)
        if budget_given:
            vars(self).pop(_BUDGET_IS_FOR_PLANS, None)
        elif vars(self).get(_BUDGET_IS_FOR_PLANS):
            has_plans = self._may_have_plans and not self.learned
            vars(self)["simulations"] = self._budget_with_plans if has_plans else WaveSolver.simulations


def _first_memory(problem: Problem, solver: WideSolver) -> Memory:
    memory = SearchMemory.first(problem, solver.settings(problem))
    if objective.is_constrained(problem):
        return ConstrainedMemory(memory, Limits.first(problem), jnp.bool_(False), jnp.zeros(()))
    return memory
