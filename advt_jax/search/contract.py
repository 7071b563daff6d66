"""`Planner`: the contract between any planning algorithm and the filter, agents, evaluation, sweeps and tuning."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from advt_jax.errors import InputError, canonical, lookup
from advt_jax.model.calls import Fault
from advt_jax.model.horizon import steps_to_horizon
from advt_jax.model.parameters import LABEL, Parameters, coerce, require, settable
from advt_jax.model.problem import Problem, State
from advt_jax.search.leaves import play_actions
from advt_jax.xla.devices import BATCHING

Memory = Any
"""A pytree of fixed shapes: what a planner keeps from one call to the next, such as a plan or a tree."""

MOST = 2**29
"""Records are indexed by 32-bit integers."""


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
        """Returns the info of a planner that does not search."""
        zero = np.int32(0)
        return cls(np.asarray(np.nan, action.dtype), zero, zero, zero, np.False_, zero, action)  # type: ignore[arg-type]

    @property
    def over_limit(self) -> Array:
        """Tells whether no plan was found that keeps the problem's `cost_limit`, so that the action spends least."""
        return (self.fault & Fault.OVER_LIMIT.value) != 0


class Planner(Parameters):
    """All solvers are planners. Yours writes `act` and, if it remembers anything, `initial_memory` and `observe`.

    Those are pure JAX functions. Annotated class attributes are parameters, as a problem's are, and one called
    `simulations` is the budget that results show. Every planner also has these:

    Attributes:
      particles: The size of the belief.
      refresh_below: The filter rebuilds the belief when its particles are worth fewer independent draws.
      batching: Whether the episodes of a batch take turns ("serial") or advance in "lockstep". "auto" is the
        first on a CPU and the second elsewhere.
      name: The label of results.
    """

    only_mean_reward: ClassVar[bool] = False
    """Whether it can maximise nothing but an expected reward of states, and so refuses any other objective."""

    particles: int = 2000
    refresh_below: float = 400.0
    batching: str = "auto"

    def act(self, problem: Problem, memory: Memory, situation: Situation) -> tuple[Array, Memory]:
        """Returns an action, which is then clipped to the space, and the new memory."""
        raise NotImplementedError

    def initial_memory(self, problem: Problem) -> Memory:
        """Returns the memory at an episode's start: any pytree of arrays, whose shapes and types then stay."""
        return ()

    def observe(self, problem: Problem, memory: Memory, action: Array, observation: Any, seen: Array) -> Memory:
        """Returns the memory after a real step, whose action need not be the one that `act` gave.

        `seen` is false if no reading came or the action was refused, and then the observation means nothing.
        """
        return memory

    @staticmethod
    def rollout(problem: Problem, key: Array, state: State, actions: Array, step: Any = 0) -> Array:
        """Returns the discounted return of playing `actions` [steps, size] from `state`, at this `step`.

        It clips the actions, leaves the state as it is on a forbidden one, and stops at a terminal state or the
        horizon. If the problem has a heuristic of its own, that values the state after the last action. It counts no
        reward on the belief, and no `constraint_cost`.
        """
        return play_actions(problem, key, state, actions, steps_to_horizon(problem, step))

    @property
    def name(self) -> str:
        """Returns the planner's label in results."""
        return vars(self).get(LABEL, type(self).__name__)

    @property
    def budget(self) -> int:
        """Returns the simulations of one step, for results. By default that is the parameter `simulations`, or 0."""
        return getattr(self, "simulations", 0)

    def check(self, problem: Problem) -> None:
        """Raises `InputError` if the solver can't plan this problem."""

    def leaf_values(self, problem: Problem) -> str:
        """Says in a few words, for results, what values the states where the search stops."""
        return "none"

    def working_bytes(self, problem: Problem) -> int:
        """Returns roughly what a decision needs beside the memory, so that a batch too large is refused early."""
        return 0

    def validate(self) -> None:
        require_size("particles", self.particles)
        require("refresh_below", self.refresh_below, 0)
        vars(self)["batching"] = lookup("batching", self.batching, BATCHING)

    def _assign(self, values: dict[str, Any]) -> None:
        vars(self)[LABEL] = coerce("name", values.pop("name", self.name), "str")
        if values.pop("guide", None) is not None:
            raise InputError(f"{self.name} does not search a tree, so it can't use a guide")
        super()._assign(self._by_own_names(values))

    def _by_own_names(self, values: dict[str, Any]) -> dict[str, Any]:
        known = settable(self)
        if "risk" in map(canonical, values) and "risk" not in known:
            require_objective(self, ["risk"])
        return {lookup(f"{self.name} parameter", name, known): value for name, value in values.items()}


def require_objective(planner: Planner, names: list[str]) -> None:
    """Raises `InputError` if the planner can't honour these parts of an objective."""
    if names and planner.only_mean_reward:
        raise InputError(f"{planner.name} can't honour {' or '.join(names)}; use advt-wide")


def require_size(name: str, value: int | None) -> None:
    require(name, value, 1)
    if (value or 0) > MOST:
        raise InputError(f"{name}={value:,} can't fit in memory")
