"""A planner for one real system or outside simulator."""

import copy
import time
import warnings
from typing import Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from advt_jax.archives import File
from advt_jax.belief.filter import Belief, BeliefStatus, needs_rebuild
from advt_jax.belief.history import Counted
from advt_jax.belief.spending import Spending, cost_left
from advt_jax.errors import AdvtWarning, InputError, ModelError
from advt_jax.locks import FairLock
from advt_jax.model import calls, objective
from advt_jax.model.layout import layout, require_layout
from advt_jax.model.parameters import LAST_SEED, coerce, whole_number
from advt_jax.model.problem import NO_HORIZON, Problem, State, defines
from advt_jax.planning import inputs, saving
from advt_jax.planning.agent_programs import AgentPrograms
from advt_jax.planning.episode import Request, StepKeys
from advt_jax.planning.pacing import Pace
from advt_jax.search.contract import PlanInfo, Planner
from advt_jax.search.engine import Event, engine
from advt_jax.search.explanation import Explanation
from advt_jax.xla.compiling import on_host, signature, zeros

_TROUBLES = {
    BeliefStatus.LOST: "no state was found that explains the observations so far, so the belief ignores one",
    BeliefStatus.ENDED: "every state of the belief ends the episode on this action, or forbids it, so the belief "
    "ignores the step",
    BeliefStatus.UNRELIABLE: "the filter could not follow this reading, so the belief may be off or too narrow; the "
    "reading is far from what the model expects, or the state has too many dimensions for particles",
}
MOST_COUNTED = 2**31 - 1
_COUNTERS = {
    "_seed": "seed",
    "_calls": "calls",
    "_step": "step",
    "_pending": "unseen",
    "simulations": "simulations",
    "recoveries": "recoveries",
}
"""The attributes that a saved agent holds, and their names there."""


class Agent:
    """Keeps a belief and the planner's memory, such as its tree, from step to step.

    Any thread may use it. Calls take turns, and reading an attribute never waits.

    Attributes:
      problem: Assigning another, such as one with a new goal, keeps the belief. A new float compiles nothing.
      solver: Likewise.
      info: The `PlanInfo` of the latest `act`, or None.
      simulations: How many simulations that took.
      status: The `BeliefStatus` of the latest `observe`.
      recoveries: How often no particle explained an observation, and the belief was rebuilt.
    """

    def __init__(
        self, problem: Problem, solver: Planner, *, seed: int = 0, known: Any = None, observation: Any = None
    ) -> None:
        """The `seed` fixes the random draws, and `known` and `observation` are as in `reset`."""
        self._seed, self._calls, self._step = whole_number("seed", seed, 0, LAST_SEED), 0, 0
        self._lock, self._pace, self._warned_of_deadline = FairLock(), Pace(), False
        self._programs = programs = AgentPrograms(problem, solver)
        self._memory = programs.put(zeros(programs.memory))
        self._latest = programs.action, programs.observation
        programs.start(None if known is None else inputs.as_known(problem, known))
        self.reset(known=known, observation=observation)

    @property
    def problem(self) -> Problem:
        """Returns the model that the agent plans with. You may assign another."""
        return self._programs.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        with self._lock:
            programs = AgentPrograms(problem, self.solver)
            if signature(problem) != signature(self.problem):
                require_layout(layout(self.problem), problem, "the agent's belief doesn't suit the new problem")
            self._switch(programs, keeps_history=False)  # The earlier steps were not taken under the new parameters.

    @property
    def solver(self) -> Planner:
        """Returns the agent's planner. You may assign another."""
        return self._programs.solver

    @solver.setter
    def solver(self, solver: Planner) -> None:
        with self._lock:
            programs = AgentPrograms(self.problem, solver)
            self._switch(programs, keeps_history=solver.particles == self.solver.particles)

    @property
    def particles(self) -> State:
        """Returns the belief, as equally weighted states, stacked along the first axis."""
        return on_host(self._belief.particles)

    @property
    def cost_left(self) -> np.ndarray | None:
        """Returns what is left of the problem's `cost_limit`, discounted to the coming step, or None without one."""
        left = cost_left(self.problem, self._belief.spending)
        return None if left is None else np.asarray(left).reshape(objective.limit_shape(self.problem))

    def compile(self) -> None:
        """Compiles all that the agent may ever need, so that a control loop never stalls."""
        with self._lock:
            programs = self._current_programs()
        needed = [
            programs.decide,
            programs.rebuild,
            programs.filter,
            programs.follow,
            programs.adopt,
            programs.begin(None),
        ]
        if defines(self.problem, "known_at_start"):
            needed.append(programs.begin(calls.known_shapes(self.problem)))
        for program in needed:
            program.start()
        for program in needed:
            program.wait()

    def reset(self, *, particles: State = None, known: Any = None, observation: Any = None) -> None:
        """Starts a new episode, with new random draws.

        Args:
          particles: The belief to start from, in place of the problem's own: any number of equally likely states,
            stacked as `agent.particles` is. Later rebuilds start from these.
          known: What the problem's `known_at_start` would give for the true state.
          observation: The reading before the first action, for a problem that `observes_start`.
        """
        with self._lock:
            programs = self._current_programs()
            if particles is not None and known is not None:
                raise InputError("give reset particles or what is known, not both")
            if observation is not None:
                inputs.require_start_reading(self.problem)
                observation = inputs.as_observation(programs.own_observation, observation)
            if particles is None:
                known = None if known is None else inputs.as_known(self.problem, known)
                belief, usable = programs.begin(known)(programs.size, programs.model, self._step_keys(), known)
                if not usable:
                    raise ModelError(
                        "every state that initial_state drew is terminal or NaN, so there is nothing to plan"
                    )
            else:
                belief = programs.belief_from(inputs.as_states(self.problem, particles), self._step_keys)
            status = BeliefStatus.FILTERED
            if observation is not None:
                belief, _, status = self._filtered(belief, self.problem.action_space.rest, observation, Counted.START)
            self._belief, self._step, self._pending = belief, 0, Event.RESET
            self.info: PlanInfo | None = None
            self.simulations = self.recoveries = 0
            self._report(status)

    def act(self, *, simulations: int | None = None, seconds: float | None = None) -> np.ndarray:
        """Searches for the solver's budget, or the one given, and returns the best action.

        `seconds` is a deadline, and the agent warns once if it can't keep it. It leaves out any wait for the compiler.
        """
        started = time.perf_counter()
        if seconds is not None and simulations is not None:
            raise InputError("give act a budget in simulations or in seconds, not both")
        if seconds is not None and (seconds := coerce("seconds", seconds, "float")) <= 0:
            raise InputError(f"seconds must be positive, not {seconds}")
        with self._lock:
            solver = self.solver
            budget = solver.budget if simulations is None else whole_number("simulations", simulations, 1, MOST_COUNTED)
            if solver.budget and not engine(solver).anytime and (seconds is not None or budget != solver.budget):
                raise InputError(f"{solver.name} has a fixed budget; assign agent.solver one with other simulations")
            started += self._current_programs().decide.wait()
            self.simulations = 0
            if seconds is None or not solver.budget:
                action, info = self._search(self._step_keys(), budget)
            else:
                action, info = self._search_for(self._step_keys(), started, seconds)
            self.info = info
            self._check_search(action, info)
            if seconds is not None:
                self._check_deadline(time.perf_counter() - started, seconds)
        return action

    def observe(self, action: ArrayLike, observation: Any) -> None:
        """Takes in a real step. The action may be any of the space, and the observation None if no reading came."""
        with self._lock:
            programs, action, seen = (
                self._current_programs(),
                inputs.as_action(self.problem, action),
                observation is not None,
            )
            observation = inputs.as_observation(programs.own_observation, observation) if seen else programs.observation
            use = Counted.WHOLE if seen else Counted.ACTION_ONLY
            self._belief, action, status = self._filtered(self._belief, action, observation, use)
            if self._pending != Event.NOTHING:  # No `act` has told the planner of it.
                self._memory = programs.follow(
                    self._memory, programs.pair, Request(np.int32(self._pending), *self._latest)
                )
            self._step, self._latest, self.info = min(self._step + 1, NO_HORIZON), (action, observation), None
            self._pending = Event.STEP if seen else Event.BLIND_STEP
            self._report(status)

    def explain(self, levels: int = 1) -> Explanation:
        """Returns the candidates behind the latest action and, with more `levels`, those after each observation."""
        with self._lock:
            if self.info is None:
                raise InputError("there is nothing to explain until act has been called for this step")
            levels = whole_number("levels", levels, 1)
            found = engine(self.solver).explain(self.problem, self._memory, self.info, levels)
            return found.named(self.problem.value_names)

    def copy(self) -> Self:
        """Returns an agent that would act as this one would, and shares nothing with it that can change."""
        twin = object.__new__(type(self))
        with self._lock:
            vars(twin).update(vars(self), _memory=self._programs.put(self._memory), _pace=copy.deepcopy(self._pace))
        twin._lock = FairLock()
        return twin

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()

    def save(self, path: File) -> None:
        """Writes the belief, the tree, the solver's settings and the state of the random draws to an .npz file."""
        twin = self.copy()  # So that a control loop on another thread doesn't wait for the disk.
        counters = {stored: getattr(twin, name) for name, stored in _COUNTERS.items()}
        counters |= {"status": twin.status.name, "rate": twin._pace.rate}
        saving.save(path, twin.problem, twin.solver, counters, twin._memory, belief=twin._belief, latest=twin._latest)

    @classmethod
    def load(cls, path: File, problem: Problem, solver: Planner | None = None) -> Self:
        """Returns an agent that acts as the saved one would. Only a solver with code of your own must be given."""
        saved, agent = saving.load(path, problem, solver), object.__new__(cls)
        agent._programs = programs = AgentPrograms(problem, saved.solver)
        vars(agent).update({name: saved.counters[stored] for name, stored in _COUNTERS.items()})
        agent._lock, agent._pace, agent._warned_of_deadline = FairLock(), Pace(saved.counters["rate"]), False
        agent.info, agent.status = None, BeliefStatus[saved.counters["status"]]
        agent._latest = saved.restore("latest", (programs.action, programs.observation))
        if saved.changes:
            message = f"{path} was saved under another model, and only its particles are kept: "
            warnings.warn(message + "; ".join(saved.changes), AdvtWarning, stacklevel=2)
            belief = programs.adopt(programs.model, saved.restore("belief.particles", programs.belief.particles))[0]
            agent._belief = _with_spending(belief, saved.spending)
        else:
            agent._belief = programs.put(saved.restore("belief", programs.belief))
            if not saved.same_search:
                message = f"{path} was saved by another release or solver, so its search tree is not reused"
                warnings.warn(message, AdvtWarning, stacklevel=2)
        reuses = saved.same_search and not saved.changes
        agent._memory = programs.put(saved.restore("memory", programs.memory) if reuses else zeros(programs.memory))
        agent._pending = agent._pending if reuses else Event.RESET
        return agent

    def _filtered(
        self, belief: Belief, action: np.ndarray, observation: np.ndarray, use: Counted
    ) -> tuple[Belief, np.ndarray, BeliefStatus]:
        """Returns the updated belief, the action as it lies in the space, and how the update went."""
        programs, step_keys = self._programs, self._step_keys()
        belief, outputs = programs.filter(
            belief, programs.model, programs.refresh_below, step_keys, action, observation, np.int32(use)
        )
        action, info = on_host(outputs)
        calls.raise_fault(info.fault, action)
        if needs_rebuild(info):
            belief, info = programs.rebuild(belief, programs.model, step_keys, info)
        return belief, action, BeliefStatus(int(info.status))

    def _report(self, status: BeliefStatus) -> None:
        self.status = status
        self.recoveries += status == BeliefStatus.RECOVERED
        if status in _TROUBLES:
            warnings.warn(_TROUBLES[status], AdvtWarning, stacklevel=3)

    def _current_programs(self) -> AgentPrograms:
        self._programs = self._programs.under_current_settings()
        return self._programs

    def _switch(self, programs: AgentPrograms, keeps_history: bool) -> None:
        if not keeps_history:
            rows = np.arange(programs.solver.particles) * self.solver.particles // programs.solver.particles
            belief = programs.adopt(programs.model, jax.tree.map(lambda leaf: leaf[rows], self.particles))[0]
            belief = _with_spending(belief, self._belief.spending)
            size = self._belief.effective_size  # It is 0 for an unreliable belief, which stays so.
            self._belief = belief if size else belief._replace(effective_size=size)
        if signature(programs.memory) != signature(self._programs.memory):
            self._memory = programs.put(zeros(programs.memory))
        if programs.decide is not self._programs.decide:
            self._pace = Pace()
        self._programs, self._pending, self.info = programs, Event.RESET, None

    def _search(self, step_keys: StepKeys, count: int) -> tuple[np.ndarray, PlanInfo]:
        """Adds `count` simulations to this step's search."""
        programs, stop = self._programs, min(self.simulations + engine(self.solver).rounded(count), MOST_COUNTED)
        request = Request(np.int32(self._pending), *self._latest, np.array([self.simulations, stop], np.int32))
        particles, spending = self._belief.particles, self._belief.spending
        self._memory, outputs = programs.decide(self._memory, programs.pair, particles, step_keys, request, spending)
        (action, info), self._pending = on_host(outputs), Event.NOTHING
        # A later slice may yet find an allowed action.
        if error := calls.fault_error(info.fault & ~calls.Fault.NO_ACTION.value, info.fault_action):
            self.info, self._pending = None, Event.RESET  # The tree's values are spoilt.
            raise error
        self.simulations = stop
        return action, info

    def _search_for(self, step_keys: StepKeys, started: float, seconds: float) -> tuple[np.ndarray, PlanInfo]:
        deadline, now, earlier = started + seconds, time.perf_counter(), None
        while True:
            before, then = self.simulations, now
            action, info = self._search(step_keys, self._pace.next_slice(deadline - now, is_first=not before))
            if earlier is not None:
                info = info._replace(depth=max(info.depth, earlier.depth), filled=info.filled | earlier.filled)
            now, earlier = time.perf_counter(), info
            self._pace.note_slice(self.simulations - before, now - then)
            if not self._pace.has_room(deadline - now, seconds):
                return action, info

    def _check_search(self, action: np.ndarray, info: PlanInfo) -> None:
        if info.filled:
            warnings.warn("the search tree filled up; a greater capacity would help", AdvtWarning, stacklevel=3)
        calls.raise_fault(info.fault, action)
        if info.over_limit:
            message = "no plan was found that keeps the cost_limit, so the agent spends as little as it can"
            warnings.warn(message, AdvtWarning, stacklevel=3)

    def _check_deadline(self, taken: float, seconds: float) -> None:
        if (cause := self._pace.note_call(taken, seconds)) and not self._warned_of_deadline:
            self._warned_of_deadline = True
            warnings.warn(f"act can't keep a deadline of {1e3 * seconds:.3g} ms: {cause}", AdvtWarning, stacklevel=3)

    def _step_keys(self) -> StepKeys:
        self._calls += 1
        return StepKeys.of(self._seed, self._calls, self._step)


def _with_spending(belief: Belief, earlier: Spending | None) -> Belief:
    """Keeps what has been spent under another model, if that has as many costs."""
    if earlier is None or belief.spending is None or earlier.balance.shape != belief.spending.balance.shape:
        return belief
    return belief._replace(spending=on_host(earlier))
