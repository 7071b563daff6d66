"""`Planner`: the contract between any planning algorithm and the filter, agents, evaluation, sweeps and tuning."""

import enum
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError, canonical, lookup
from advt_jax.guides.guide import Guide
from advt_jax.guides.use import Use
from advt_jax.guides.values import Parts
from advt_jax.model import calls, objective
from advt_jax.model.calls import Fault
from advt_jax.model.horizon import steps_to_horizon
from advt_jax.model.layout import describe
from advt_jax.model.observations import unpack
from advt_jax.model.parameters import LABEL, Parameters, coerce, require, settable
from advt_jax.model.problem import Problem, State
from advt_jax.model.signatures import trace_method
from advt_jax.search.explanation import Explanation
from advt_jax.search.leaves import play_actions
from advt_jax.xla.control import select
from advt_jax.xla.devices import BATCHING

Memory = Any
"""A pytree of fixed shapes: what a planner keeps from one call to the next, such as a plan or a tree."""

_GUIDE = "_guide"

MOST = 2**29
"""Records are indexed by 32-bit integers."""


class Event(enum.IntEnum):
    """What has happened since a planner was last called. Saved agents hold these numbers."""

    NOTHING = 0
    STEP = 1
    RESET = 2  # An episode has begun, or the problem or the planner has changed.
    BLIND_STEP = 3  # No reading came, or the true state refused the action.


class Situation(NamedTuple):
    """All that a planner is told about the episode. It never includes the true state.

    Attributes:
      particles: The belief, as equally weighted states, stacked along the first axis.
      step: How many real steps lie behind.
      key: For this decision's random draws.
      cost_left: If the problem limits its costs, the vector of what is left of each limit, discounted to this step.
    """

    particles: State
    step: Array
    key: Array
    cost_left: Array | None = None


class PlanInfo(NamedTuple):
    """What a search found, beside its action.

    Attributes:
      value: The estimated return of the chosen action. With `scenarios`, it is the gain over the heuristic.
      visits: How many simulations tried that action.
      depth: The most actions in one simulation.
      nodes: How many beliefs the tree holds afterwards.
      filled: Whether the tree lacked room for something. Its estimates still improved.
      fault: Not 0 if the model returned NaN or infinity, if no action is allowed, or if `over_limit`.
      fault_action: The action at which that first happened.
    """

    value: Array
    visits: Array
    depth: Array
    nodes: Array
    filled: Array
    fault: Array
    fault_action: Array

    @classmethod
    def blank(cls, action: Any) -> "PlanInfo":
        """Of no search."""
        zero = np.int32(0)
        return cls(np.asarray(np.nan, action.dtype), zero, zero, zero, np.False_, zero, action)  # type: ignore[arg-type]

    @property
    def over_limit(self) -> Array:
        """Whether no plan was found that keeps the problem's `cost_limit`, so that the action spends least."""
        return (self.fault & Fault.OVER_LIMIT.value) != 0


class Planner(Parameters):
    """Base of all solvers. A subclass writes `act` and, if it remembers anything, `initial_memory` and `observe`.

    Those are pure JAX functions. Annotated class attributes are parameters, as a problem's are, and one called
    `simulations` is the budget that results show. Every planner also has these:

    Attributes:
      particles: The size of the belief.
      refresh_below: The filter rebuilds the belief when its particles are worth fewer independent draws.
      batching: Whether the episodes of a batch take turns ("serial") or advance in "lockstep". "auto" is the
        first on a CPU and the second elsewhere.
      name: The label of results.
    """

    anytime: ClassVar[bool] = False
    """Whether `plan` can stop at any budget and go on from there, as the library's searches can."""

    uses_kernel: ClassVar[bool] = False
    """Whether the search is sequential, and so runs as one machine-code function on a CPU."""

    takes_guide: ClassVar[bool] = False

    only_mean_reward: ClassVar[bool] = False
    """Whether it can maximise nothing but an expected reward of states, and so refuses any other objective."""

    particles: int = 2000
    refresh_below: float = 400.0
    batching: str = "auto"

    def act(self, problem: Problem, memory: Memory, situation: Situation) -> tuple[Array, Memory]:
        """Returns an action, which is then clipped to the space, and the new memory."""
        raise NotImplementedError

    def initial_memory(self, problem: Problem) -> Memory:
        """What the planner remembers when an episode starts: any pytree of arrays, whose shapes and types then stay."""
        return ()

    def observe(self, problem: Problem, memory: Memory, action: Array, observation: Any, seen: Array) -> Memory:
        """Returns the memory after a real step, whose action need not be the one that `act` gave.

        `seen` is false if no reading came or the action was refused, and then the observation means nothing.
        """
        return memory

    @staticmethod
    def rollout(problem: Problem, key: Array, state: State, actions: Array, step: Any = 0) -> Array:
        """The discounted return of playing `actions` [steps, size] from `state`, at this step of an episode.

        It clips the actions, leaves the state as it is on a forbidden one, and stops at a terminal state or the
        horizon. If the problem has a heuristic of its own, that values the state after the last action. It counts no
        reward on the belief, and no `constraint_cost`.
        """
        return play_actions(problem, key, state, actions, steps_to_horizon(problem, step))

    # The library calls the methods below. Its own searches override them in place of those above.

    @property
    def name(self) -> str:
        return vars(self).get(LABEL, type(self).__name__ if self._writes("act") else "custom")

    @property
    def guide(self) -> Guide | None:
        """It is set as a parameter is, but is not among `parameters()`, which are plain values."""
        return vars(self).get(_GUIDE)

    @property
    def learned(self) -> Parts | None:
        """The parts of the guide that are used. One that learning found to be worse than none is left out."""
        return None if self.guide is None or self.guide.use == Use.NOTHING else self.guide.parts

    @property
    def leaves_guide_out(self) -> bool:
        return self.guide is not None and self.learned is None

    @property
    def budget(self) -> int:
        """The simulations of one step, for results. By default the parameter `simulations`, or 0 without one."""
        return getattr(self, "simulations", 0)

    def rounded(self, simulations: int) -> int:
        """How many simulations `plan` makes when it is asked for these."""
        return simulations

    def check(self, problem: Problem) -> None:
        """Raises `InputError` if the solver can't plan this problem."""
        if not self._writes("plan"):
            self._check_own_methods(problem)

    def require_objective(self, names: list[str]) -> None:
        """Raises `InputError` if it can't honour these parts of an objective."""
        if names and self.only_mean_reward:
            raise InputError(f"{self.name} can't honour {' or '.join(names)}; use advt-wide")

    def working_bytes(self, problem: Problem) -> int:
        """Roughly what a search needs while it runs, beside its memory."""
        return 0

    def open_ended(self, problem: Problem) -> Self:
        """This solver with room for any budget, since one in seconds can't be foreseen."""
        return self

    def leaf_values(self, problem: Problem) -> str:
        """Says in a few words, for results, what values the states where the search stops."""
        return "none"

    def uses_gradients(self, problem: Problem) -> bool:
        """Says, for results, whether the search follows the gradient of the problem's model."""
        return False

    def users_code(self, problem: Problem) -> dict[str, tuple[Any, ...]]:
        """Each function in the solver that a user wrote, with arguments to trace it on. Results folders digest them."""
        if not self._writes("act") or type(self).__module__.startswith("advt_jax."):
            return {}
        return self._own_methods(problem)

    def memory(self, problem: Problem) -> Memory:
        """The shapes of the memory, which starts as zeros, and is then told of a `RESET`."""
        return jax.eval_shape(_initial_memory, self, problem)

    def without_leftovers(self, memory: Memory) -> Memory:
        """A memory of NumPy arrays, with zeros for what no search will read, so that it saves small."""
        return memory

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        """Takes in an `Event`. If that is a step, this is its action and its packed observation."""
        if not self._writes("initial_memory"):
            return memory
        stepped = self.observe(problem, memory, action, unpack(problem, observation), event == Event.STEP)
        memory = select(event == Event.NOTHING, memory, stepped)
        return select(event == Event.RESET, _initial_memory(self, problem), memory)

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        """Runs the simulations from `start` to `stop`, and returns the best action.

        From 0 it begins a step's search. From later on it continues one that had the same situation.
        """
        space, key = problem.action_space, calls.model_key(problem, situation.key)
        action, changed = self.act(problem, memory, situation._replace(key=key))
        action = jnp.asarray(action, float).reshape(space.size)
        played = space.clip(jnp.nan_to_num(action))
        fault = Fault.NO_ACTION.unless(calls.all_allow(problem, situation.particles, played))
        fault = jnp.where(calls.is_finite(action), fault, jnp.int32(Fault.POLICY))
        info = jax.tree.map(jnp.asarray, PlanInfo.blank(action)._replace(fault=fault))
        return played, jax.tree.map(calls.strong, changed), info

    def explain(self, problem: Problem, memory: Memory, info: PlanInfo, levels: int = 1) -> Explanation:
        """Describes the search that has just been made, down to so many levels of actions."""
        raise InputError(f"{self.name} does not search a tree, so there is nothing to explain")

    def validate(self) -> None:
        require_size("particles", self.particles)
        require("refresh_below", self.refresh_below, 0)
        vars(self)["batching"] = lookup("batching", self.batching, BATCHING)
        if self.learned is not None and self.parameters().get("random_rollout") is not None:
            raise InputError("a guide and random_rollout would both value the leaves; give one of them")

    def _writes(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Planner, method)

    def _own_methods(self, problem: Problem) -> dict[str, tuple[Any, ...]]:
        """The three of the public contract, each with arguments to trace it on."""
        particles = calls.as_belief(calls.shapes(problem)[0], self.particles)
        left = jax.eval_shape(objective.limits, problem) if objective.is_constrained(problem) else None
        situation = Situation(particles, jax.eval_shape(jnp.int32, 0), cast(Array, calls.key_shape(problem)), left)
        step = problem.action_space.low, calls.own_observation(problem), np.True_
        kind, memory = type(self), self.memory(problem)
        return {
            "planner's initial_memory": (kind.initial_memory, self, problem),
            "planner's act": (kind.act, self, problem, memory, situation),
            "planner's observe": (kind.observe, self, problem, memory, *step),
        }

    def _check_own_methods(self, problem: Problem) -> None:
        if not self._writes("act"):
            raise InputError(f"{type(self).__name__} lacks act(self, problem, memory, situation)")
        memory = describe(trace_method(self, "initial_memory", _initial_memory, problem))
        methods = self._own_methods(problem)
        acted = trace_method(self, "act", type(self).act, *methods["planner's act"][2:])
        observed = trace_method(self, "observe", type(self).observe, *methods["planner's observe"][2:])
        if not isinstance(acted, tuple) or len(acted) != 2:
            raise InputError(f"{self.name}.act must return an action and the memory, not {describe(acted)}")
        shape, size = jax.eval_shape(jnp.asarray, acted[0]).shape, problem.action_space.size
        if shape != (size,) and (shape, size) != ((), 1):
            raise InputError(f"{self.name}.act must return one action, of shape ({size},), not {shape}")
        for method, result in ("act", acted[1]), ("observe", observed):
            if describe(result) != memory:
                raise InputError(f"{self.name}.{method} changes the memory from {memory} to {describe(result)}")

    def _take_guide(self, values: dict[str, Any]) -> None:
        """A guide that is used takes the place of any earlier `random_rollout`, such as a preset's."""
        guide = values.pop("guide", self.guide)
        if guide is None:
            vars(self).pop(_GUIDE, None)
        elif not isinstance(guide, Guide):
            raise InputError(f"guide must be what `learn` or `Guide.load(file, problem)` returns, not {guide!r}")
        elif not self.takes_guide:
            raise InputError(f"{self.name} does not search a tree, so it can't use a guide")
        elif guide is not self.guide:
            vars(self)[_GUIDE] = guide
            if "random_rollout" in self.parameters() and guide.use != Use.NOTHING:
                vars(self)["random_rollout"] = None

    def _assign(self, values: dict[str, Any]) -> None:
        vars(self)[LABEL] = coerce("name", values.pop("name", self.name), "str")
        self._take_guide(values)
        super()._assign(self._by_own_names(values))

    def _by_own_names(self, values: dict[str, Any]) -> dict[str, Any]:
        known = settable(self)
        if "risk" in map(canonical, values) and "risk" not in known:
            self.require_objective(["risk"])
        return {lookup(f"{self.name} parameter", name, known): value for name, value in values.items()}


def _initial_memory(planner: Planner, problem: Problem) -> Memory:
    return jax.tree.map(calls.strong, planner.initial_memory(problem))


def require_size(name: str, value: int | None) -> None:
    require(name, value, 1)
    if (value or 0) > MOST:
        raise InputError(f"{name}={value:,} can't fit in memory")
