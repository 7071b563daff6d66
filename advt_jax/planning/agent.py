"""A planner for one real system or outside simulator."""

import functools
import time
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from advt_jax.belief.filter import Belief, BeliefStatus, UpdateInfo, filter_belief, initial_belief, needs_rebuild
from advt_jax.errors import AdvtWarning, InputError, ModelError
from advt_jax.model import calls
from advt_jax.model.parameters import coerce, whole_number
from advt_jax.model.problem import Problem, State
from advt_jax.planning import episode
from advt_jax.planning.episode import Request, Ticket
from advt_jax.planning.evaluation import LAST_SEED
from advt_jax.planning.preflight import preflight
from advt_jax.search.contract import FORGET, PlanInfo, Planner
from advt_jax.search.explanation import Explanation
from advt_jax.xla.compiling import Packed, abstract, compiled, on_host, zeros
from advt_jax.xla.kernel import aside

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

    def __init__(self, problem: Problem, solver: Planner, *, seed: int = 0) -> None:
        self._seed, self._calls = whole_number("seed", seed, 0, LAST_SEED), 0
        preflight(problem, solver)
        self.problem, self.solver = problem, solver.open_ended(problem)
        problem, solver = abstract((problem, self.solver))
        self._pair, self._model = jax.device_put((Packed.of((self.problem, self.solver)), Packed.of(self.problem)))
        self._action, self._observation = problem.action_space.low, zeros(calls.shapes(problem)[1])
        self._memory = jax.device_put(zeros(solver.memory(problem)))
        self._step, self._rate = 0, 0.0
        size, ticket = np.empty((solver.particles, 0), bool), Ticket.issue(0, 0, 0)
        self._begin = functools.partial(begin := compiled(_begin, size, self._model, ticket), size)
        begin.start()
        belief = jax.eval_shape(lambda p: initial_belief(p, ticket.key(0), solver.particles), problem)
        request, info = Request.of(self._action, self._observation, 0, 0, 0), UpdateInfo(*np.zeros(3, np.int32))
        self._decide = compiled(
            episode.decide, self._memory, self._pair, belief.particles, ticket, request, donated=(0,)
        )
        self._filter = compiled(_filter, belief, self._model, solver.refresh_below, ticket, *request[:2])
        self._rebuild = compiled(episode.rebuild, belief, self._model, ticket, info, donated=(0,))
        self._decide.start()  # It compiles in the background, for the first `act`.
        self.reset()

    def compile(self) -> None:
        """Compiles all that `act` and `observe` may ever need, so that a control loop never stalls."""
        programs = self._decide, self._rebuild, self._filter
        for program in programs:
            program.start()
        for program in programs:
            program.wait()

    def reset(self) -> None:
        """Starts a new episode, with new random draws."""
        belief, usable = self._begin(self._model, self._ticket())
        if not usable:
            raise ModelError("every state that initial_state drew is terminal or NaN, so there is nothing to plan")
        self._belief, self._step, self._unseen = belief, 0, FORGET
        self.info: PlanInfo | None = None
        self.simulations = self.recoveries = 0
        self.status = BeliefStatus.FILTERED

    @property
    def particles(self) -> State:
        """The belief: equally weighted states, stacked along the first axis."""
        return on_host(self._belief.particles)

    def act(self, *, simulations: int | None = None, seconds: float | None = None) -> np.ndarray:
        """Searches for the solver's budget, or the one given, and returns the best action.

        The first call compiles, which `seconds` leaves out.
        """
        if seconds is not None and simulations is not None:
            raise InputError("give act a budget in simulations or in seconds, not both")
        if seconds is not None and coerce("seconds", seconds, "float") <= 0:
            raise InputError(f"seconds must be positive, not {seconds}")
        budget = whole_number("simulations", self.solver.budget if simulations is None else simulations, 1, 2**31 - 1)
        self._filter.start()  # It compiles alongside, since `observe` usually follows.
        self._decide.wait()
        ticket = self._ticket()
        self.info, self.simulations = None, 0
        action = self._search(ticket, budget) if seconds is None else self._search_for(ticket, seconds)
        if self.info is not None and self.info.filled:
            warnings.warn("the search tree filled up; a greater capacity would help", AdvtWarning, stacklevel=2)
        return action

    def observe(self, action: ArrayLike, observation: ArrayLike) -> None:
        """Takes in a real step. The action may be any of the space, whether or not `act` chose it."""
        space = self.problem.action_space
        action = _as_array("action", action, (space.size,), space.low.dtype)
        if not space.nearly_contains(action):
            raise InputError(f"the action {action.tolist()} is outside the action space")
        observation = _as_array("observation", observation, self._observation.shape, self._observation.dtype)
        ticket, refresh_below = self._ticket(), space.low.dtype.type(self.solver.refresh_below)
        belief, outputs = self._filter(self._belief, self._model, refresh_below, ticket, action, observation)
        action, info = on_host(outputs)
        if error := calls.fault_error(info.fault, action):
            raise error
        if needs_rebuild(info):
            belief, info = self._rebuild(belief, self._model, ticket, info)
        self._belief, self._step, self._unseen = belief, self._step + 1, min(self._unseen + 1, FORGET)
        self._action, self._observation = action, observation
        self.info, self.status = None, BeliefStatus(int(info.status))
        self.recoveries += self.status == BeliefStatus.RECOVERED
        if self.status in _PROBLEMS:
            warnings.warn(_PROBLEMS[self.status], AdvtWarning, stacklevel=2)

    def explain(self) -> Explanation:
        """Returns the candidates behind the latest action."""
        if self.info is None:
            raise InputError("there is nothing to explain until act has been called for this step")
        return self.solver.explain(self.problem, self._memory, self.info)

    def _search(self, ticket: Ticket, count: int) -> np.ndarray:
        """Adds `count` simulations to this step's search."""
        stop = min(self.simulations + count, 2**31 - 1)
        request = Request.of(self._action, self._observation, self._unseen, self.simulations, stop)
        self._memory, outputs = self._decide(self._memory, self._pair, self._belief.particles, ticket, request)
        (action, info), self._unseen = on_host(outputs), 0
        if error := calls.fault_error(info.fault, info.fault_action):
            self.info, self._unseen = None, FORGET  # The tree's values are spoilt.
            raise error
        if self.info is not None:
            info = info._replace(depth=max(info.depth, self.info.depth), filled=info.filled | self.info.filled)
        self.info, self.simulations = info, self.simulations + count
        return action

    def _search_for(self, ticket: Ticket, seconds: float) -> np.ndarray:
        """Searches in slices, each meant to take half of the time that is left.

        The first aims at less, because its rate was measured on the previous step's tree.
        """
        deadline, shortest, share = time.perf_counter() + seconds, seconds / 5, 0.2
        while True:
            started = time.perf_counter()
            count = max(int(self._rate * (deadline - started) * share), self.solver.smallest_slice)
            action = self._search(ticket, count)
            now = time.perf_counter()
            self._rate, shortest, share = count / (now - started), min(shortest, now - started), 0.5
            if deadline - now < max(0.02 * seconds, shortest / 2):
                return action

    def _ticket(self) -> Ticket:
        self._calls += 1
        return Ticket.issue(self._seed, self._calls, self._step)


def _begin(size: Array, model: Packed, ticket: Ticket) -> tuple[Belief, Array]:
    """A belief of as many particles as `size` is long, and whether they can be planned from."""

    def draw(problem: Problem, ticket: Ticket) -> tuple[Belief, Array]:
        belief = initial_belief(problem, ticket.key(episode.BELIEF), len(size))
        first = jax.tree.map(lambda leaf: leaf[0], belief.particles)
        return belief, calls.is_finite(first) & ~calls.terminal(problem, first)

    return aside(draw, model.open(), ticket)


def _filter(
    belief: Belief, model: Packed, refresh_below: Array, ticket: Ticket, action: Array, observation: Any
) -> tuple[Belief, tuple[Array, UpdateInfo]]:
    problem = model.open()
    action = problem.action_space.clip(action)
    belief, info = filter_belief(problem, belief, ticket.key(episode.FILTER), action, observation, refresh_below)
    return belief, (action, info)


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
