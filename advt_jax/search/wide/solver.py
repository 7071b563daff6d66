"""`advt-wide`: its settings, and which parts they put together for a search."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError, canonical
from advt_jax.guides import beliefs
from advt_jax.guides.use import Use
from advt_jax.guides.values import Parts
from advt_jax.model import calls, objective
from advt_jax.model.horizon import step_limit, steps_to_horizon
from advt_jax.model.parameters import require
from advt_jax.model.problem import Problem
from advt_jax.search.contract import Event, Memory, PlanInfo, Situation
from advt_jax.search.explanation import Explanation
from advt_jax.search.leaves import LEFT_OUT, LONG_PLANS
from advt_jax.search.wide import belief_rewards, sizing
from advt_jax.search.wide.base import WaveSolver
from advt_jax.search.wide.cells import with_proposals, with_site
from advt_jax.search.wide.choice import final_choice, proposed_choice, ranked_sites
from advt_jax.search.wide.constraints import ConstrainedMemory, Constraints, Limits
from advt_jax.search.wide.explaining import read_tree, with_plan
from advt_jax.search.wide.horizons import horizons
from advt_jax.search.wide.lookahead import Lookahead, LookaheadMemory
from advt_jax.search.wide.plans import PlanSearch, population
from advt_jax.search.wide.screening import screened
from advt_jax.search.wide.shape import Shape
from advt_jax.search.wide.simulation import Simulator
from advt_jax.search.wide.waves import WAVES_PER_ROUND, Tree, Waves
from advt_jax.search.wide.with_heuristic import HeuristicLookahead
from advt_jax.search.wide.without_heuristic import PlanLookahead
from advt_jax.xla.control import select, when

DEPTH_BEFORE_HEURISTIC, DEPTH_BEFORE_ROLLOUT = 2, 5
SIMULATIONS_WITH_PLANS = 2**13
"""The default budget with long plans or rewards on beliefs, which make a simulation cost many more steps."""
RISK_BUDGET_FACTOR = 4
"""That budget is so much greater with a risk, since only a share of the scenarios counts."""
_BUDGET_IS_FOR_PLANS = "_budget_is_for_plans"
WAVE_SHARE_WITH_HEURISTIC = 1 / 8
"""With a heuristic, plans are sized as they are beside so much narrower a wave without one."""
LONGEST_PLAN = 2**10
"""The smooth moves of a plan take memory in the square of its steps."""
PLAN_STREAM, CONSTRAINT_STREAM = 2**30, 2**30 + 1
"""Numbers that no wave folds into its key."""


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
        """Those of the guide's parts that are used."""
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
        shape = sizing.plain_shape(space, self.simulations, levels, self.cells, guided=self._trusts_guide)
        if self.learned is None or not self._trusts_guide:
            return sizing.with_room_to_explore(shape)
        return shape if self.learned.beliefs is None else sizing.for_beliefs(space, shape, self.cells)

    def extent(self, problem: Problem) -> tuple[int, int]:
        return self._wave_size, self.shape(problem).levels

    def working_bytes(self, problem: Problem) -> int:
        weights = max(self.shape(problem).scenarios, belief_rewards.ROOT_PARTICLES) * objective.rewards_beliefs(problem)
        return super().working_bytes(problem) + 16 * weights * self._wave_size

    def horizons(self, problem: Problem) -> tuple[int, ...]:
        """Of the long plans. There are none if the settings give the leaves, or if nothing lies beyond them."""
        steps = Problem.rollout_steps if self._has_heuristic(problem) else problem.rollout_steps
        if not self._may_have_plans or not steps or step_limit(problem) <= self.shape(problem).levels:
            return ()
        return horizons(DEPTH_BEFORE_ROLLOUT + steps, step_limit(problem))

    def with_default_budget(self, problem: Problem) -> Self:
        """The smaller one, if long plans will value the leaves. The budget follows any later change of that."""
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

    def memory(self, problem: Problem) -> Memory:
        return jax.eval_shape(_first_memory, problem, self)

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        if isinstance(memory, ConstrainedMemory):
            search = self.follow(problem, memory.search, event, action, observation)
            return memory._replace(search=search, limits=memory.limits.followed(problem, event, action))
        if not isinstance(memory, LookaheadMemory):
            return memory
        memory = select(event == Event.NOTHING, memory, memory.shifted())
        first = LookaheadMemory.first(problem.action_space, memory.tree, self.horizons(problem))
        return select(event == Event.RESET, first, memory)

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        search = self._search_within_limits if objective.is_constrained(problem) else self._search
        return search(problem, memory, situation, start, stop)

    def _search_within_limits(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        key = jax.random.fold_in(calls.model_key(problem, situation.key), CONSTRAINT_STREAM)
        left = objective.limits(problem) if situation.cost_left is None else situation.cost_left
        steps_left, learned = steps_to_horizon(problem, situation.step), self.learned and self.learned.prices
        constraints = Constraints(problem, situation.particles, steps_left, left, self.risk, key)
        limits = _at_start(start, lambda: constraints.begun(memory.limits, learned), memory.limits)
        priced = objective.priced(problem, limits.prices)
        wanted, search, info = self._search(priced, memory.search, situation, start, stop)
        limits, fault = constraints.shielded(limits, wanted, ranked_sites(search))
        action = limits.recovery[0]
        memory = ConstrainedMemory(search, limits, jnp.any(action != wanted), info.value)
        priced_steps = info.depth if learned is None else steps_left  # A guide's values hold the later costs.
        if learned is None and self._has_heuristic(problem) and isinstance(search, LookaheadMemory):
            priced_steps = jnp.where(search.tree_won, jnp.minimum(self.shape(problem).levels, steps_left), info.depth)
        value = info.value + constraints.charge(limits, priced_steps)
        return action, memory, info._replace(value=value, fault=info.fault | fault)

    def _search(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        key, scenario_key, choice_key = jax.random.split(calls.model_key(problem, situation.key), 3)
        shape, steps_left = self.shape(problem), steps_to_horizon(problem, situation.step)
        waves = Waves(problem, shape, self.spread, self.lipschitz, key)
        simulator = Simulator(
            problem,
            self.leaves,
            situation.particles,
            steps_left,
            scenario_key,
            shape.scenarios,
            shape.levels,
            estimates_every_level=self._has_heuristic(problem),
            risk=self.risk,
        ).with_codebook(shape.branches)
        if self._use == Use.PROPOSALS:
            return proposed_choice(choice_key, simulator, waves.first_tree())
        rounds = start // self.round_size, stop // self.round_size
        if isinstance(memory, LookaheadMemory):
            lookahead, last = self._lookahead(waves, simulator), memory
            one_step, first = lookahead.following(last.plans, levels=1), lookahead.first_tree(last.plans)
            memory = _at_start(start, lambda: last.begun(self._with_first_sites(choice_key, one_step, first)), last)
            memory = lookahead.judged(lookahead.rounds(*rounds, memory))
        else:
            memory = _at_start(start, lambda: self._with_first_sites(choice_key, simulator, waves.first_tree()), memory)
            memory = waves.rounds(simulator, *rounds, memory)
        action, info = final_choice(choice_key, simulator, memory)
        return action, memory, info

    def _lookahead(self, waves: Waves, simulator: Simulator) -> Lookahead:
        problem, key = waves.problem, jax.random.fold_in(waves.key, PLAN_STREAM)
        search = functools.partial(PlanSearch, problem, simulator.particles, simulator.steps_left, risk=self.risk)
        steps, wave = np.arange(self.horizons(problem)[-1]), self._wave_size
        if self._has_heuristic(problem):
            sizes = population(WAVE_SHARE_WITH_HEURISTIC * wave, self.risk)
            return HeuristicLookahead(waves, simulator, search(jnp.ones(len(steps)), *sizes, self.leaves), key)
        step_weights = jnp.where(steps >= waves.shape.levels, self.heuristic_weight, 1.0)
        return PlanLookahead(waves, simulator, search(step_weights, *population(wave, self.risk)), key)

    def _with_first_sites(self, key: Array, simulator: Simulator, tree: Tree) -> Tree:
        """Starts the root's cells at screened actions, and at the guide's proposals or else the first action."""
        problem, particles, steps_left = simulator.problem, simulator.particles, simulator.steps_left
        space = problem.action_space
        if self.shape(problem).enumerates(space):
            return tree
        if not self._trusts_guide:
            tree = screened(jax.random.fold_in(key, 2), simulator, tree, self.round_size)
        if self.learned is not None and self.learned.proposals is not None:
            actions, deviations = beliefs.proposed_actions(self.learned, problem, key, particles, steps_left)
            count = len(actions) if self._trusts_guide else 1
            return tree._replace(cells=with_proposals(space, tree.cells, actions[:count], deviations[:count]))
        if not self.leaves.tries_first_action(problem):
            return tree
        first, fault = calls.first_action(problem, key, particles)
        cells = with_site(space, tree.cells, first)
        return tree._replace(cells=cells, faults=tree.faults.merged(fault, first[:, None]))

    def explain(self, problem: Problem, memory: Memory, info: PlanInfo, levels: int = 1) -> Explanation:
        if isinstance(memory, ConstrainedMemory):
            priced = self.explain(problem, memory.search, info._replace(value=memory.priced_value), levels)
            explanation = dataclasses.replace(priced, values=priced.values + float(info.value - memory.priced_value))
            return with_plan(explanation, memory.limits.recovery[0], info) if memory.overruled else explanation
        space, shape = problem.action_space, self.shape(problem)
        if not isinstance(memory, LookaheadMemory):
            return read_tree(space, shape, memory, info, levels)
        explanation = read_tree(space, shape, memory.tree, info, levels)
        return explanation if memory.tree_won else with_plan(explanation, memory.verdict.action, info)

    def validate(self) -> None:
        super().validate()
        require("max_depth", self.max_depth, 1, 256)
        require("cells", self.cells, 1, sizing.MOST_CELLS)
        require("spread", self.spread, 1e-4, 1)
        require("lipschitz", self.lipschitz, 0)
        objective.require_risk(self.risk)

    @property
    def _budget_with_plans(self) -> int:
        return SIMULATIONS_WITH_PLANS * (1 if self.risk is None else RISK_BUDGET_FACTOR)

    @property
    def _wave_size(self) -> int:
        return math.prod(sizing.wave(self.simulations))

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
        if self.guide is None or self.guide.use == Use.NOTHING:
            return Use.NOTHING
        needs_search = self.risk is not None or self.guide.parts.prices is not None
        if self.max_depth is not None or (needs_search and self.guide.use == Use.PROPOSALS):
            return Use.VALUES
        return self.guide.use

    @property
    def _trusts_guide(self) -> bool:
        """Whether the search does without screening and long plans."""
        return self._use in (Use.VALUES, Use.PROPOSALS)

    def _assign(self, values: dict[str, Any]) -> None:
        budget_given = any(canonical(name) == "simulations" for name in values)
        super()._assign(values)
        if budget_given:
            vars(self).pop(_BUDGET_IS_FOR_PLANS, None)
        elif vars(self).get(_BUDGET_IS_FOR_PLANS):
            has_plans = self._may_have_plans and not self.learned
            vars(self)["simulations"] = self._budget_with_plans if has_plans else WaveSolver.simulations


def _at_start(start: Any, begin: Callable[[], Memory], memory: Memory) -> Memory:
    """The memory that a slice of a search goes on from. A whole search needs no branch."""
    if isinstance(start, int):
        return begin() if start == 0 else memory
    return when(start == 0, begin, memory)


def _first_memory(problem: Problem, solver: WideSolver) -> Memory:
    tree = Waves(problem, solver.shape(problem), solver.spread, solver.lipschitz, jax.random.key(0)).first_tree()
    lengths = solver.horizons(problem)
    memory = LookaheadMemory.first(problem.action_space, tree, lengths) if lengths else tree
    if objective.is_constrained(problem):
        return ConstrainedMemory(memory, Limits.first(problem), jnp.bool_(False), jnp.zeros(()))
    return memory
