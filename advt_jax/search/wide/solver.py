"""`advt-wide`: its settings, and which parts they put together for a search."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import AdvtWarning, canonical
from advt_jax.guides import beliefs
from advt_jax.guides.use import Use
from advt_jax.guides.values import Parts
from advt_jax.model import calls
from advt_jax.model.parameters import require
from advt_jax.model.problem import Problem
from advt_jax.search.contract import Event, Memory, PlanInfo, Situation
from advt_jax.search.explanation import Explanation
from advt_jax.search.leaves import LONG_PLANS, steps_to_horizon
from advt_jax.search.wide import sizing
from advt_jax.search.wide.base import WaveSolver
from advt_jax.search.wide.cells import with_proposals, with_site
from advt_jax.search.wide.choice import final_choice, proposed_choice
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
"""The default budget with long plans, which make a simulation cost many more steps."""
_BUDGET_IS_FOR_PLANS = "_budget_is_for_plans"
WAVE_SHARE_WITH_HEURISTIC = 1 / 8
"""With a heuristic, plans are sized as they are beside so much narrower a wave without one."""
PLAN_STREAM = 2**30
"""A number that no wave folds into its key."""


class WideSolver(WaveSolver):
    """ADVT with thousands of simulations in flight. Only the budget needs setting.

    Attributes:
      max_depth: The actions in a simulation. By default 2 before a heuristic, and otherwise 5.
        If it is given, there are no long plans, and the heuristic, the guide or a random rollout alone values the
        leaves.
      cells: The Voronoi cells of each node. By default 4, or more for choices. With 1, a node has one Gaussian.
      spread: The deviation that a cell's Gaussian starts with, as a share of each range.
      lipschitz: L, in units of how much the returns at a node differ.
    """

    max_depth: int | None = None
    cells: int | None = None
    spread: float = 0.1
    lipschitz: float = 1.0

    @property
    def round_size(self) -> int:
        return WAVES_PER_ROUND * self._wave_size

    @property
    def learned(self) -> Parts | None:
        """Those of the guide's parts that are used."""
        if self.guide is None or self._use == Use.NOTHING:
            return None
        return self.guide.parts._replace(beliefs=None) if self._use == Use.PLANS else self.guide.parts

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.guide is not None and self._use == Use.NOTHING:
            message = "advt-wide leaves the guide out, since learning found that it plans no worse without it"
            warnings.warn(message, AdvtWarning, stacklevel=1)

    def shape(self, problem: Problem) -> Shape:
        space, levels = problem.action_space, min(self.max_depth or self._default_depth(problem), problem.horizon)
        shape = sizing.plain_shape(space, self.simulations, levels, self.cells, guided=self._trusts_guide)
        if self.learned is None or not self._trusts_guide:
            return sizing.with_room_to_explore(shape)
        return shape if self.learned.beliefs is None else sizing.for_beliefs(space, shape, self.cells)

    def extent(self, problem: Problem) -> tuple[int, int]:
        return self._wave_size, self.shape(problem).levels

    def horizons(self, problem: Problem) -> tuple[int, ...]:
        """Of the long plans. There are none if the settings give the leaves, or if nothing lies beyond them."""
        steps = Problem.rollout_steps if self._has_heuristic(problem) else problem.rollout_steps
        if not self._may_have_plans or not steps or problem.horizon <= self.shape(problem).levels:
            return ()
        return horizons(DEPTH_BEFORE_ROLLOUT + steps, problem.horizon)

    def with_default_budget(self, problem: Problem) -> Self:
        """The smaller one, if long plans will value the leaves. A later change of that brings the greater back."""
        if not self._plans_value_leaves(problem):
            return self
        solver = self.replace(simulations=SIMULATIONS_WITH_PLANS)
        vars(solver)[_BUDGET_IS_FOR_PLANS] = True
        return solver

    def leaf_values(self, problem: Problem) -> str:
        if self._use == Use.PROPOSALS:
            return "a guide's proposals alone"
        source = LONG_PLANS if self._plans_value_leaves(problem) else super().leaf_values(problem)
        return source + ", with the guide left out" * (self.guide is not None and self._use == Use.NOTHING)

    def memory(self, problem: Problem) -> Memory:
        return jax.eval_shape(_first_memory, problem, self)

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        if not isinstance(memory, LookaheadMemory):
            return memory
        memory = select(event == Event.NOTHING, memory, memory.shifted())
        first = LookaheadMemory.first(problem.action_space, memory.tree, self.horizons(problem))
        return select(event == Event.RESET, first, memory)

    def plan(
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
        search = functools.partial(PlanSearch, problem, simulator.particles, simulator.steps_left)
        steps, wave = np.arange(self.horizons(problem)[-1]), self._wave_size
        if self._has_heuristic(problem):
            sizes = population(WAVE_SHARE_WITH_HEURISTIC * wave)
            return HeuristicLookahead(waves, simulator, search(jnp.ones(len(steps)), *sizes, self.leaves), key)
        step_weights = jnp.where(steps >= waves.shape.levels, self.heuristic_weight, 1.0)
        return PlanLookahead(waves, simulator, search(step_weights, *population(wave)), key)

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

    @property
    def _wave_size(self) -> int:
        return math.prod(sizing.wave(self.simulations))

    def _default_depth(self, problem: Problem) -> int:
        if self.learned is not None and self.learned.beliefs is not None:
            return 1
        return DEPTH_BEFORE_HEURISTIC if self._has_heuristic(problem) else DEPTH_BEFORE_ROLLOUT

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
        """A given `max_depth` asks for a search on the guide's values, whatever learning found."""
        if self.guide is None:
            return Use.NOTHING
        return self.guide.use if self.max_depth is None else Use.VALUES

    @property
    def _trusts_guide(self) -> bool:
        """Whether the search does without screening and long plans."""
        return self._use in (Use.VALUES, Use.PROPOSALS)

    def _assign(self, values: dict[str, Any]) -> None:
        budget_given = any(canonical(name) == "simulations" for name in values)
        super()._assign(values)
        if budget_given:
            vars(self).pop(_BUDGET_IS_FOR_PLANS, None)
        elif (self.learned or not self._may_have_plans) and vars(self).pop(_BUDGET_IS_FOR_PLANS, False):
            del vars(self)["simulations"]


def _at_start(start: Any, begin: Callable[[], Memory], memory: Memory) -> Memory:
    """The memory that a slice of a search goes on from. A whole search needs no branch."""
    if isinstance(start, int):
        return begin() if start == 0 else memory
    return when(start == 0, begin, memory)


def _first_memory(problem: Problem, solver: WideSolver) -> Memory:
    tree = Waves(problem, solver.shape(problem), solver.spread, solver.lipschitz, jax.random.key(0)).first_tree()
    lengths = solver.horizons(problem)
    return LookaheadMemory.first(problem.action_space, tree, lengths) if lengths else tree
