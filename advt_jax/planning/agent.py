"""A planner for one real system or outside simulator."""

import functools
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from advt_jax.belief.filter import BeliefStatus, update_belief
from advt_jax.errors import AdvtWarning, InputError, ModelError
from advt_jax.model import calls
from advt_jax.model.parameters import coerce, whole_number
from advt_jax.model.problem import Problem, State
from advt_jax.planning.evaluation import LAST_SEED
from advt_jax.planning.planner import init
from advt_jax.planning.preflight import preflight, record_bytes
from advt_jax.search.explanation import Explanation, explain
from advt_jax.search.reuse import take_step
from advt_jax.search.search import PlanInfo, search
from advt_jax.search.solver import Solver, capacities, keeps_particles
from advt_jax.search.tree import Tree

ROOMY_BYTES = 2**25
"""The size of an agent's tree unless the solver sets a capacity: a budget in seconds can't be foreseen."""

SMALLEST_SLICE = 16

_PROBLEMS = {
    BeliefStatus.LOST: "no state was found that explains the observations so far, so the belief ignores one",
    BeliefStatus.ENDED: "every state of the belief ends the episode on this action, so the belief ignores the step",
}


class Agent:
    """Keeps a belief and a search tree from step to step.

    Attributes:
      info: What the latest `act` found, or None.
      simulations: How many simulations that took.
      status: How the latest `observe` went.
      recoveries: How many updates have rebuilt a depleted belief.
    """

    def __init__(self, problem: Problem, solver: Solver, *, seed: int = 0) -> None:
        seed = whole_number("seed", seed, 0, LAST_SEED)
        preflight(problem, solver)
        if solver.capacity is None:
            record, particle = record_bytes(problem)
            roomy = ROOMY_BYTES // (record + particle * solver.max_depth * keeps_particles(solver))
            solver = solver.replace(capacity=max(capacities(solver)[0], roomy))
        self.problem, self.solver = problem, solver
        self._model = jax.device_put((problem, solver))
        self._observation = calls.shapes(problem)[1]
        self._key, self._calls = jax.random.key(seed), 0
        self._rate, self._compiled = 0.0, False
        self.reset()

    def reset(self) -> None:
        """Starts a new episode, with new random draws."""
        self._belief, self._tree, _ = init(self.problem, self.solver, jax.random.fold_in(self._key, self._tick()))
        self._step = 0
        self.info: PlanInfo | None = None
        self.simulations = self.recoveries = 0
        self.status = BeliefStatus.FILTERED
        first = jax.tree.map(lambda leaf: leaf[0], self._belief.particles)
        if not calls.is_finite(first) or calls.terminal(self.problem, first):
            raise ModelError("every state that initial_state drew is terminal or NaN, so there is nothing to plan")

    @property
    def particles(self) -> State:
        """The belief: equally weighted states, stacked along the first axis."""
        return jax.device_get(self._belief.particles)

    def act(self, *, simulations: int | None = None, seconds: float | None = None) -> np.ndarray:
        """Searches for the solver's budget, or the one given, and returns the best action.

        The first call compiles, which `seconds` leaves out.
        """
        if seconds is not None and simulations is not None:
            raise InputError("give act a budget in simulations or in seconds, not both")
        if seconds is not None and coerce("seconds", seconds, "float") <= 0:
            raise InputError(f"seconds must be positive, not {seconds}")
        budget = whole_number(
            "simulations", self.solver.simulations if simulations is None else simulations, 1, 2**31 - 1
        )
        tick = self._tick()
        self.info, self.simulations = None, 0
        action = self._search(tick, budget) if seconds is None else self._search_for(tick, seconds)
        if self.info is not None and self.info.filled:
            warnings.warn("the search tree filled up; a greater capacity would help", AdvtWarning, stacklevel=2)
        return action

    def observe(self, action: ArrayLike, observation: ArrayLike) -> None:
        """Takes in a real step. The action may be any of the space, whether or not `act` chose it."""
        space = self.problem.action_space
        action = _as_array("action", action, (space.size,), space.low.dtype)
        slack = 1e-6 * np.maximum(np.abs(space.low), np.abs(space.high))  # For rounding, as from float64.
        clipped = np.asarray(_clip(space, action))
        if np.any((np.abs(clipped - action) > slack) & ~space.wraps):
            raise InputError(f"the action {action.tolist()} is outside the action space")
        observation = _as_array("observation", observation, self._observation.shape, self._observation.dtype)
        belief, root, info = _observe(
            *self._model, self._belief, self._tree, self._key, self._tick(), clipped, observation
        )
        info = jax.device_get(info)
        if error := calls.fault_error(info.fault, action):
            raise error
        self._belief, self._tree, self._step = belief, self._tree._replace(root=root), self._step + 1
        self.info, self.status = None, BeliefStatus(int(info.status))
        self.recoveries += self.status == BeliefStatus.RECOVERED
        if self.status in _PROBLEMS:
            warnings.warn(_PROBLEMS[self.status], AdvtWarning, stacklevel=2)

    def explain(self) -> Explanation:
        """Returns the candidates behind the latest action."""
        if self.info is None:
            raise InputError("there is nothing to explain until act has been called for this step")
        return explain(self.problem, self.solver, self._tree, self.info)

    def _search(self, tick: np.uint32, count: int) -> np.ndarray:
        """Adds `count` simulations to this step's search."""
        span = np.int32(self.simulations), np.int32(self.simulations + count)
        action, self._tree, info = _search(
            *self._model, self._tree, self._belief.particles, np.int32(self._step), self._key, tick, *span
        )
        action, info = jax.device_get((action, info))
        self._compiled = True
        if error := calls.fault_error(info.fault, info.fault_action):
            self._tree = self._tree._replace(root=jnp.zeros_like(self._tree.root))  # Its values are spoilt.
            raise error
        if self.info is not None:
            info = info._replace(depth=max(info.depth, self.info.depth), filled=info.filled | self.info.filled)
        self.info, self.simulations = info, self.simulations + count
        return np.array(action)

    def _search_for(self, tick: np.uint32, seconds: float) -> np.ndarray:
        """Searches in slices, each meant to take half of the time that is left.

        The first aims at less, because its rate was measured on the previous step's tree.
        """
        if not self._compiled:
            self._search(tick, 1)
        deadline, shortest, share = time.perf_counter() + seconds, seconds / 5, 0.2
        while True:
            started = time.perf_counter()
            count = max(int(self._rate * (deadline - started) * share), SMALLEST_SLICE)
            action = self._search(tick, count)
            now = time.perf_counter()
            self._rate, shortest, share = count / (now - started), min(shortest, now - started), 0.5
            if deadline - now < max(0.02 * seconds, shortest / 2):
                return action

    def _tick(self) -> np.uint32:
        self._calls += 1
        return np.uint32(self._calls % 2**32)


@functools.partial(jax.jit, donate_argnums=2)
def _search(
    problem: Problem, solver: Solver, tree: Tree, particles: State, step: Array, key: Array, tick: Array, *span: Array
) -> Any:
    return search(problem, solver, tree, particles, step, jax.random.fold_in(key, tick), *span)


@jax.jit
def _observe(
    problem: Problem,
    solver: Solver,
    belief: Any,
    tree: Tree,
    key: Array,
    tick: Array,
    action: Array,
    observation: Array,
) -> Any:
    """`update`, but it returns the tree's new root in place of a copy of the tree."""
    belief, info = update_belief(
        problem, belief, jax.random.fold_in(key, tick), action, observation, solver.refresh_below
    )
    return belief, take_step(problem, solver, tree, action, observation).root, info


@functools.partial(jax.jit, static_argnums=0)
def _clip(space: Any, action: Array) -> Array:
    return space.clip(action)


def _as_array(what: str, value: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be an array of numbers, not {value!r}") from None
    if array.shape != shape and not (array.size == 1 and np.prod(shape) == 1):
        raise InputError(f"the {what} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"the {what} holds NaN or infinity: {array.tolist()}")
    if np.issubdtype(dtype, np.integer) and np.any(array != array.round()):
        raise InputError(f"the problem's observations are integers, and this one is {array.tolist()}")
    return array.astype(dtype).reshape(shape)
