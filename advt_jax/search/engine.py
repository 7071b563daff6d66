"""`Engine`: all that the library asks of a solver. A planner's author never meets it, and may use any of its names."""

import dataclasses
import enum
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.guides.guide import Guide
from advt_jax.guides.use import Use
from advt_jax.guides.values import Parts
from advt_jax.model import calls, objective
from advt_jax.model.calls import Fault
from advt_jax.model.layout import describe
from advt_jax.model.observations import unpack
from advt_jax.model.problem import Problem
from advt_jax.model.signatures import trace_method
from advt_jax.search.contract import Memory, PlanInfo, Planner, Situation
from advt_jax.search.explanation import Explanation
from advt_jax.search.policy import Policy
from advt_jax.xla.control import select

Code = dict[str, tuple[Any, ...]]
"""Functions by name, each followed by arguments to trace it on."""


class Event(enum.IntEnum):
    """What has happened since a planner was last called. Saved agents hold these numbers."""

    NOTHING = 0
    STEP = 1
    RESET = 2  # An episode has begun, or the problem or the planner has changed.
    BLIND_STEP = 3  # No reading came, or the true state refused the action.


class Engine:
    """A tree search is its own engine. `engine` makes one of any other planner."""

    anytime: ClassVar[bool] = False
    """Whether `plan` can stop at any budget and go on from there."""

    uses_kernel: ClassVar[bool] = False
    """Whether the search is sequential, and so runs as one machine-code function on a CPU."""

    def memory(self, problem: Problem) -> Memory:
        """Returns the shapes of the memory, which starts as zeros, and is then told of a `RESET`."""
        raise NotImplementedError

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        """Takes in an `Event`. If that is a step, this is its action and its packed observation."""
        raise NotImplementedError

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        """Runs the simulations from `start` to `stop`, and returns the best action.

        From 0 it begins a step's search. From later on it continues one that had the same situation.
        """
        raise NotImplementedError

    def explain(self, problem: Problem, memory: Memory, info: PlanInfo, levels: int = 1) -> Explanation:
        """Describes the search that has just been made, down to so many levels of actions."""
        raise NotImplementedError

    @property
    def guide(self) -> Guide | None:
        return None

    @property
    def controller(self) -> Planner | None:
        """Returns the user's own policy or planner, if the search improves on one."""
        return None

    @property
    def learned(self) -> Parts | None:
        """Returns the parts of the guide that are used, or None if there is no guide or it is left out."""
        return None if self.guide is None or self.guide.use.is_left_out else self.guide.parts

    @property
    def leaves_guide_out(self) -> bool:
        """Tells whether there is a guide that learning found to be no better than none."""
        return self.guide is not None and self.learned is None

    def require_controller(self) -> None:
        """Raises `InputError` if the guide needs a controller, and there is none."""
        if self.guide is not None and self.guide.use == Use.CONTROLLER and self.controller is None:
            raise InputError(
                "the guide did not beat the controller that it was learned from, and holds no code; "
                "give advt-wide that controller as its policy"
            )

    def rounded(self, simulations: int) -> int:
        """Returns how many simulations `plan` makes when it is asked for these."""
        return simulations

    def uses_gradients(self, problem: Problem) -> bool:
        """Says, for results, whether the search follows the gradient of the problem's model."""
        return False

    def users_code(self, problem: Problem) -> Code:
        """Returns each function in the solver that a user wrote. Results folders digest them."""
        return {}

    def check_code(self, problem: Problem) -> None:
        """Raises `InputError` if a user's functions don't keep to the contract."""

    def without_leftovers(self, memory: Memory) -> Memory:
        """Returns a memory of NumPy arrays, with zeros for what no search will read, so that it saves small."""
        return memory


def engine(solver: Planner) -> Engine:
    return solver if isinstance(solver, Engine) else _PlannerEngine(solver)


@dataclasses.dataclass(frozen=True)
class _PlannerEngine(Engine):
    """Runs a planner by its `act`, `initial_memory` and `observe`."""

    planner: Planner

    def memory(self, problem: Problem) -> Memory:
        return jax.eval_shape(initial_memory, self.planner, problem)

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        stepped = self.planner.observe(problem, memory, action, unpack(problem, observation), event == Event.STEP)
        memory = select(event == Event.NOTHING, memory, stepped)
        return select(event == Event.RESET, initial_memory(self.planner, problem), memory)

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        space, key = problem.action_space, calls.model_key(problem, situation.key)
        action, changed = self.planner.act(problem, memory, situation._replace(key=key))
        action = jnp.asarray(action, float).reshape(space.size)
        played = space.clip(jnp.nan_to_num(action))
        fault = Fault.NO_ACTION.unless(calls.all_allow(problem, situation.particles, played))
        fault = jnp.where(calls.is_finite(action), fault, jnp.int32(Fault.POLICY))
        info = jax.tree.map(jnp.asarray, PlanInfo.blank(action)._replace(fault=fault))
        return played, jax.tree.map(calls.strong, changed), info

    def explain(self, problem: Problem, memory: Memory, info: PlanInfo, levels: int = 1) -> Explanation:
        raise InputError(f"{self.planner.name} does not search a tree, so there is nothing to explain")

    def users_code(self, problem: Problem) -> Code:
        if isinstance(self.planner, Policy):
            return self.planner.users_code(problem)
        return {} if type(self.planner).__module__.startswith("advt_jax.") else self._methods(problem)

    def check_code(self, problem: Problem) -> None:
        planner, kind = self.planner, type(self.planner)
        if isinstance(planner, Policy):
            return
        if kind.act is Planner.act:
            raise InputError(f"{kind.__name__} lacks act(self, problem, memory, situation)")
        memory = describe(trace_method(planner, "initial_memory", initial_memory, problem))
        methods = self._methods(problem)
        acted = trace_method(planner, "act", kind.act, *methods["planner's act"][2:])
        observed = trace_method(planner, "observe", kind.observe, *methods["planner's observe"][2:])
        if not isinstance(acted, tuple) or len(acted) != 2:
            raise InputError(f"{planner.name}.act must return an action and the memory, not {describe(acted)}")
        shape, size = jax.eval_shape(jnp.asarray, acted[0]).shape, problem.action_space.size
        if shape != (size,) and (shape, size) != ((), 1):
            raise InputError(f"{planner.name}.act must return one action, of shape ({size},), not {shape}")
        for method, result in ("act", acted[1]), ("observe", observed):
            if describe(result) != memory:
                raise InputError(f"{planner.name}.{method} changes the memory from {memory} to {describe(result)}")

    def _methods(self, problem: Problem) -> Code:
        planner, kind, memory = self.planner, type(self.planner), self.memory(problem)
        particles = calls.as_belief(calls.shapes(problem)[0], planner.particles)
        left = jax.eval_shape(objective.limits, problem) if objective.is_constrained(problem) else None
        situation = Situation(particles, jax.eval_shape(jnp.int32, 0), cast(Array, calls.key_shape(problem)), left)
        step = problem.action_space.low, calls.own_observation(problem), np.True_
        return {
            "planner's initial_memory": (kind.initial_memory, planner, problem),
            "planner's act": (kind.act, planner, problem, memory, situation),
            "planner's observe": (kind.observe, planner, problem, memory, *step),
        }


def initial_memory(planner: Planner, problem: Problem) -> Memory:
    return jax.tree.map(calls.strong, planner.initial_memory(problem))
