"""Runs a stream of episodes through the lanes of one device, refilling each lane as its episode ends."""

import collections
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.belief.filter import BeliefStatus, needs_rebuild
from advt_jax.errors import ModelError
from advt_jax.model.calls import fault_error
from advt_jax.model.objective import plain_limit
from advt_jax.model.problem import State
from advt_jax.planning.episode import FIRST_READING, Outcome, Request, StepKeys
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs
from advt_jax.planning.results import episode_type
from advt_jax.search.contract import Event, PlanInfo
from advt_jax.xla.compiling import Packed, on_host

_COUNTED = {
    BeliefStatus.REFRESHED: "refreshes",
    BeliefStatus.RECOVERED: "recoveries",
    BeliefStatus.LOST: "losses",
    BeliefStatus.ENDED: "losses",
    BeliefStatus.UNRELIABLE: "doubts",
}


class Job(NamedTuple):
    """One episode to run. Jobs of one batch may differ in real-valued parameters, but not in sizes."""

    setup: Setup
    seed: int
    episode: int
    tag: Any = None


Finished = tuple[Job, np.ndarray | ModelError]


@dataclasses.dataclass
class Lane:
    """An episode, and its latest step."""

    job: Job
    action: np.ndarray
    outcome: Outcome
    info: PlanInfo | None = None
    live: bool = True
    steps: int = 0
    weight: float = 1.0  # The discount so far.
    totals: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    costs: Any = 0.0  # Discounted, so far.

    def record(self) -> np.ndarray:
        dtype = episode_type(plain_limit(self.job.setup.world))
        values = {**self.totals, "episode": self.job.episode, "steps": self.steps, "success": self.outcome.success}
        if "cost" in (dtype.names or ()):
            values["cost"] = np.resize(self.costs, dtype["cost"].shape)
        return np.array(tuple(values.get(name, 0) for name in dtype.names or ()), dtype)

    def request(self) -> Request:
        event = Event.BLIND_STEP if self.outcome.refused else Event.STEP
        return Request(np.int32(event if self.steps else Event.RESET), self.action, self.outcome.observation)


class Shard:
    """The lanes of one device, of which at most `most_live` run at once.

    Attributes:
      watch: Is called with a lane at the start of its episode and after each step. It may end the episode, by
        setting `live` to false.
      compile_seconds: What compiling the belief's rebuild has taken.
    """

    def __init__(self, programs: Programs, most_live: int, watch: Callable[[Lane], None] | None = None) -> None:
        self._programs, self._most_live, self.watch = programs, most_live, watch
        self.rounds = self.live_steps = 0
        self.compile_seconds = 0.0
        self._lanes: list[Lane] = []

    def run(self, next_job: Callable[[], Job | None], stop: threading.Event) -> Iterator[Finished]:
        """Yields each job as it finishes, until there are no more or `stop` is set."""
        self._lanes = []
        while not stop.is_set():
            idle = [index for index in range(self._most_live) if not (self._lanes and self._lanes[index].live)]
            if fresh := dict(zip(idle, iter(next_job, None), strict=False)):
                yield from self._begin(fresh)
            elif len(idle) == self._most_live:
                return
            if any(lane.live for lane in self._lanes):
                yield from self._step()

    def true_state(self, lane: Lane) -> State:
        index = next(index for index, other in enumerate(self._lanes) if other is lane)
        return self._of_lanes(on_host(self.worlds.state), [index])[0]

    def _begin(self, fresh: dict[int, Job]) -> Iterator[Finished]:
        programs, starting = self._programs, list(fresh)
        changed = not self._lanes
        if changed:  # Idle lanes run too, so they need real states.
            self.worlds, self.memories = programs.blank()
            self._lanes = [Lane(fresh[0], programs.action, programs.outcome, live=False)] * programs.lanes
            starting = list(range(programs.lanes))
        for index, job in fresh.items():
            changed |= job.setup is not self._lanes[index].job.setup
            self._lanes[index] = Lane(job, programs.action, programs.outcome)
        if changed:
            self._load_parameters()
        self.worlds, outcomes = self._call(programs.begin, starting, self.worlds, self._models, self._step_keys())
        for index, outcome in zip(fresh, self._of_lanes(outcomes, list(fresh)), strict=True):
            self._lanes[index].outcome = outcome
        if self._lanes[0].job.setup.problem.observes_start:
            self._read_start([index for index in fresh if not _is_over(self._lanes[index].outcome)])
        for index in fresh:
            yield from self._close_if_over(self._lanes[index])

    def _read_start(self, indices: list[int]) -> None:
        if not indices:
            return
        for index in indices:
            self._lanes[index].action = self._lanes[index].job.setup.problem.action_space.rest
        step_keys = self._stacked(StepKeys.of(lane.job.seed, lane.job.episode, FIRST_READING) for lane in self._lanes)
        self._act(indices, step_keys, self._stacked(lane.action for lane in self._lanes))

    def _act(self, indices: list[int], step_keys: StepKeys, actions: np.ndarray) -> None:
        """Plays the actions in these lanes' worlds, and updates their beliefs."""
        started = time.perf_counter()
        self.worlds, outcomes = self._call(
            self._programs.act, indices, self.worlds, self._models, self._refresh_below, step_keys, actions
        )
        seconds = (time.perf_counter() - started) / len(indices)
        for index, outcome in zip(indices, self._of_lanes(outcomes, indices), strict=True):
            self._lanes[index].outcome = outcome
            self._lanes[index].totals.update({"update_seconds": seconds})
        self._rebuild(
            [index for index in indices if needs_rebuild(self._lanes[index].outcome.update)], step_keys, outcomes
        )
        for lane in (self._lanes[index] for index in indices):
            if counted := _COUNTED.get(BeliefStatus(int(lane.outcome.update.status))):
                lane.totals[counted] += 1

    def _step(self) -> Iterator[Finished]:
        programs, live = self._programs, [index for index, lane in enumerate(self._lanes) if lane.live]
        step_keys = self._step_keys()
        requests = self._stacked(lane.request() for lane in self._lanes)
        started, belief = time.perf_counter(), self.worlds.belief
        self.memories, decisions = self._call(
            programs.decide, live, self.memories, self._pair, belief.particles, step_keys, requests, belief.spending
        )
        seconds = (time.perf_counter() - started) / len(live)
        for index, (action, info) in zip(live, self._of_lanes(decisions, live), strict=True):
            self._lanes[index].action, self._lanes[index].info = action, info
        self._act(live, step_keys, decisions[0])
        self.rounds, self.live_steps = self.rounds + 1, self.live_steps + len(live)

        for lane in (self._lanes[index] for index in live):
            assert lane.info is not None
            gains = {
                "search_seconds": seconds,
                "return": lane.weight * float(lane.outcome.reward),
                "filled": int(lane.info.filled),
                "refusals": int(lane.outcome.refused),
            }
            lane.totals.update(gains)
            if lane.outcome.costs is not None:
                lane.costs = lane.costs + lane.weight * lane.outcome.costs.astype(float)
                lane.totals["over_limit"] += int(lane.info.over_limit)
            lane.steps, lane.weight = lane.steps + 1, lane.weight * float(lane.job.setup.world.discount)
            yield from self._close_if_over(lane)

    def _rebuild(self, thin: list[int], step_keys: StepKeys, outcomes: Outcome) -> None:
        program, count = self._programs.rebuild, self._programs.rebuilt_lanes
        for some in (thin[first : first + count] for first in range(0, len(thin), count)):
            self.compile_seconds += program.wait()
            started = time.perf_counter()
            listed = [np.resize(np.array(some, np.int32), count)] if self._programs.lanes > 1 else []
            belief, updates = program(self.worlds.belief, self._model, step_keys, outcomes.update, *listed)
            self.worlds = self.worlds._replace(belief=belief)
            for index, update in zip(some, self._of_lanes(on_host(updates), list(range(len(some)))), strict=True):
                lane = self._lanes[index]
                lane.outcome = lane.outcome._replace(update=update)
                lane.totals.update({"update_seconds": (time.perf_counter() - started) / len(some)})

    def _close_if_over(self, lane: Lane) -> Iterator[Finished]:
        error = lane.info and fault_error(lane.info.fault, lane.info.fault_action)
        error = error or fault_error(lane.outcome.update.fault, lane.action)
        if self.watch and not error:
            self.watch(lane)
        if error or lane.outcome.ended or not lane.live:
            lane.live = False
            yield lane.job, error or lane.record()

    def _load_parameters(self) -> None:
        rows: dict[int, Any] = {}
        for setup in (lane.job.setup for lane in self._lanes):
            if id(setup) not in rows:
                problem, solver, world = setup
                row = *map(Packed.of, ((problem, solver), problem, (problem, world))), solver.refresh_below
                rows[id(setup)] = jax.tree.map(lambda leaf: np.asarray(leaf, jax.typeof(leaf).dtype), row)
        stacked = self._stacked(rows[id(lane.job.setup)] for lane in self._lanes)
        self._pair, self._model, self._models, self._refresh_below = jax.device_put(stacked, self._programs.sharding)

    def _step_keys(self) -> StepKeys:
        return self._stacked(StepKeys.of(lane.job.seed, lane.job.episode, lane.steps) for lane in self._lanes)

    def _call(self, program: Callable[..., Any], indices: list[int], *arguments: Any) -> tuple[Any, Any]:
        chosen = [np.isin(np.arange(len(self._lanes)), indices)] if self._programs.lanes > 1 else []
        carried, outputs = program(*arguments, *chosen)
        return carried, on_host(outputs)

    def _stacked(self, rows: Iterator[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows) if self._programs.lanes > 1 else next(rows)

    def _of_lanes(self, values: Any, indices: list[int]) -> list[Any]:
        if self._programs.lanes == 1:
            return [values]
        leaves, structure = jax.tree.flatten(values)
        return [jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in indices]


def _is_over(outcome: Outcome) -> bool:
    return bool(outcome.ended or outcome.update.fault)
