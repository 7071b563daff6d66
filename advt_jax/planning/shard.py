"""Runs a stream of episodes through the lanes of one device, refilling each lane as its episode ends."""

import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.belief.filter import BeliefStatus
from advt_jax.errors import ModelError
from advt_jax.model.calls import fault_error
from advt_jax.model.problem import Problem
from advt_jax.planning.episode import Event, Ticket
from advt_jax.planning.programs import Programs
from advt_jax.planning.results import EPISODE
from advt_jax.search.solver import Solver, capacities
from advt_jax.search.tree import empty_tree
from advt_jax.xla.kernel import is_serial

_COUNTED = {
    BeliefStatus.REFRESHED: "refreshes",
    BeliefStatus.RECOVERED: "recoveries",
    BeliefStatus.LOST: "losses",
    BeliefStatus.ENDED: "losses",
}


class Job(NamedTuple):
    """One episode to run. Jobs of one batch may differ in real-valued parameters, but not in sizes."""

    problem: Problem
    solver: Solver
    seed: int
    episode: int
    tag: Any = None


Finished = tuple[Job, np.ndarray | ModelError]


@dataclasses.dataclass
class _Lane:
    job: Job
    record: np.ndarray
    weight: float = 1.0  # The discount so far.


class Shard:
    """The `size` lanes of one device, of which at most `most_live` run at once."""

    def __init__(self, programs: Programs, problem: Problem, solver: Solver, size: int, most_live: int) -> None:
        self._programs, self._pair, self.size, self._most_live = programs, (problem, solver), size, most_live
        self.rounds = self.live_steps = 0

    def run(self, next_job: Callable[[], Job | None], stop: threading.Event) -> Iterator[Finished]:
        """Yields each job as it finishes, until there are no more or `stop` is set."""
        self._reset()
        while not stop.is_set():
            idle = [index for index in range(self._most_live) if self._lanes[index] is None]
            if fresh := dict(zip(idle, iter(next_job, None), strict=False)):
                yield from self._begin(fresh)
            elif not any(self._lanes):
                return
            if any(self._lanes):
                yield from self._step()

    def _reset(self) -> None:
        programs, (problem, solver) = self._programs, self._pair
        self._lanes: list[_Lane | None] = [None] * self.size
        self._actions = np.tile(problem.action_space.low, (self.size, 1))
        self._observations = np.zeros(programs.observations.shape, programs.observations.dtype)
        self._parameters = jax.tree.map(
            lambda leaf: np.stack([np.asarray(leaf, jax.typeof(leaf).dtype)] * self.size), self._pair
        )
        self._on_device = jax.device_put(self._parameters, programs.sharding)
        blank = jax.device_get(jax.jit(empty_tree, static_argnums=(1, 2))(problem, *capacities(solver)))
        self._trees, self._worlds = jax.device_put(
            (
                jax.tree.map(lambda leaf: np.stack([leaf] * self.size), blank),
                jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), programs.worlds),
            ),
            programs.sharding,
        )
        if not is_serial(solver.batching):  # Idle lanes run too, so they need real states.
            self._worlds, _ = programs.begin(
                np.ones(self.size, bool), self._worlds, self._on_device[0], self._tickets()
            )

    def _tickets(self) -> Ticket:
        """The lanes' next steps, stacked."""
        steps = [
            (lane.job.seed, lane.job.episode, int(lane.record["steps"])) if lane else (0, 0, 0) for lane in self._lanes
        ]
        return Ticket(*map(np.stack, zip(*itertools.starmap(Ticket.issue, steps), strict=True)))

    def _begin(self, fresh: dict[int, Job]) -> Iterator[Finished]:
        changed = False
        for index, job in fresh.items():
            self._lanes[index] = lane = _Lane(job, np.zeros((), EPISODE))
            lane.record["episode"] = job.episode
            for column, value in zip(jax.tree.leaves(self._parameters), jax.tree.leaves(job[:2]), strict=True):
                changed |= bool(np.any(column[index] != np.asarray(value, column.dtype)))
                column[index] = value
        if changed:
            self._on_device = jax.device_put(jax.tree.map(np.copy, self._parameters), self._programs.sharding)
        starting = np.isin(np.arange(self.size), list(fresh))
        self._worlds, events = self._programs.begin(starting, self._worlds, self._on_device[0], self._tickets())
        events = jax.device_get(events)
        for index in fresh:
            yield from self._close_if_over(index, events, None)

    def _step(self) -> Iterator[Finished]:
        programs, (problems, solvers) = self._programs, self._on_device
        live = np.array([lane is not None for lane in self._lanes])
        tickets, started = self._tickets(), time.perf_counter()
        self._trees, decisions = programs.decide(
            live,
            self._trees,
            problems,
            solvers,
            self._worlds.belief.particles,
            tickets,
            self._actions,
            self._observations,
        )
        self._actions, info = jax.device_get(decisions)
        decided = time.perf_counter()
        self._worlds, events = programs.act(live, self._worlds, problems, solvers.refresh_below, tickets, self._actions)
        events = jax.device_get(events)
        share = 1 / live.sum()
        search_seconds, update_seconds = (decided - started) * share, (time.perf_counter() - decided) * share
        self._observations = events.observation
        self.rounds, self.live_steps = self.rounds + 1, self.live_steps + int(live.sum())

        for index, lane in enumerate(self._lanes):
            if lane is None:
                continue
            record = lane.record
            record["return"] += lane.weight * float(events.reward[index])
            lane.weight *= float(lane.job.problem.discount)
            record["steps"] += 1
            record["filled"] |= info.filled[index]
            record["search_seconds"] += search_seconds
            record["update_seconds"] += update_seconds
            if events.status[index] in _COUNTED:
                record[_COUNTED[events.status[index]]] += 1
            yield from self._close_if_over(index, events, fault_error(info.fault[index], info.fault_action[index]))

    def _close_if_over(self, index: int, events: Event, error: ModelError | None) -> Iterator[Finished]:
        lane = self._lanes[index]
        error = error or fault_error(events.fault[index], self._actions[index])
        if lane and (error or events.ended[index]):
            lane.record["success"] = events.success[index]
            self._lanes[index] = None
            yield lane.job, error or lane.record
