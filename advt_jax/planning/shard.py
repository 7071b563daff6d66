"""Runs a stream of episodes through the lanes of one device, refilling each lane as its episode ends.

The device plays on by itself until an episode ends or needs its belief rebuilt, or some 50 ms have passed.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.errors import ModelError
from advt_jax.model.calls import fault_error
from advt_jax.model.problem import State
from advt_jax.planning.episode import Outcome
from advt_jax.planning.lanes import MOST_ROUNDS, Episode, Models, Order, Report, Row, Search
from advt_jax.planning.ledger import Ledger
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs, models_of
from advt_jax.search.contract import PlanInfo
from advt_jax.xla.compiling import on_host

CALL_SECONDS = 0.05
"""About the longest that a call of many rounds lasts, and how often a round's halves are timed apart."""


class Job(NamedTuple):
    """One episode to run. Jobs of one batch may differ in real-valued parameters, but not in sizes."""

    setup: Setup
    seed: int
    episode: int
    tag: Any = None


Finished = tuple[Job, np.ndarray | ModelError]


@dataclasses.dataclass
class Lane:
    """An episode and its latest step, as a watcher sees them. Setting `live` to false ends the episode."""

    job: Job
    steps: int
    total: float  # The return so far.
    state: State  # The true one.
    action: np.ndarray
    outcome: Outcome
    info: PlanInfo  # Like the action, it means nothing before the first step.
    live: bool = True


class Shard:
    """The lanes of one device, of which at most `most_live` run at once.

    Attributes:
      episodes: What the device holds of the lanes, beside the `searches`.
      watch: Is called with a lane at the start of its episode and after each step. Each call then plays one round.
      compile_seconds: What compiling the belief's rebuild has taken.
    """

    episodes: Episode
    searches: Search
    _ledger: Ledger
    _models: Models

    def __init__(self, programs: Programs, most_live: int, watch: Callable[[Lane], None] | None = None) -> None:
        self._programs, self._most_live, self.watch = programs, most_live, watch
        self.rounds = self.live_steps = 0
        self.compile_seconds = 0.0
        self._timed = np.zeros(2)  # The seconds of search and of update, summed over the rounds that were timed so.
        self._round_seconds, self._untimed_seconds = np.inf, 0.0

    def run(self, next_job: Callable[[], Job | None], stop: threading.Event) -> Iterator[Finished]:
        """Yields each job as it finishes, until there are no more or `stop` is set."""
        self._jobs: list[Job] = []
        self._live = np.zeros(self._programs.lanes, bool)
        self._seeds = np.zeros((self._programs.lanes, 2), np.uint32)
        while not stop.is_set():
            idle = np.flatnonzero(~self._live[: self._most_live]).tolist()
            if fresh := dict(zip(idle, iter(next_job, None), strict=False)):
                yield from self._begin(fresh)
            elif not self._live.any():
                return
            if self._live.any():
                yield from self._play()

    def _begin(self, fresh: dict[int, Job]) -> Iterator[Finished]:
        programs, is_first = self._programs, not self._jobs
        if is_first:
            self._fill(fresh[0])
        changed = {lane: job.setup for lane, job in fresh.items() if job.setup is not self._jobs[lane].setup}
        if changed or is_first:
            self._load(changed)
        lanes, jobs = list(fresh), fresh.values()
        for lane, job in fresh.items():
            self._jobs[lane] = job
        self._seeds[lanes], self._live[lanes] = [(job.seed, job.episode) for job in jobs], True
        self._ledger.open(lanes, (job.episode for job in jobs), (float(job.setup.world.discount) for job in jobs))

        begun = self._marked(lanes)
        chosen = [begun | is_first] if programs.lanes > 1 else []  # Idle lanes run too, so they need real states.
        self.episodes, report = programs.begin(self.episodes, self._models.models, self._sent(self._seeds), *chosen)
        report = self._received(report)
        reading = begun & ~report.ended & ~report.failed
        if fresh[lanes[0]].setup.problem.observes_start and reading.any():
            _, report, seconds = self._advance(reading, rounds=1, searches=0, updates=1)
            self._ledger.add_seconds(np.flatnonzero(reading), 0, seconds)
        yield from self._attend(begun, report)

    def _fill(self, job: Job) -> None:
        count = self._programs.lanes
        self.episodes, self.searches = self._programs.blank()
        self._jobs, self._ledger = [job] * count, Ledger(count, job.setup.world)
        self._parameters = jax.tree.map(
            lambda leaf: np.full((count, *np.shape(leaf)), leaf, jax.typeof(leaf).dtype), models_of(job.setup)
        )

    def _load(self, changed: dict[int, Setup]) -> None:
        """Gives these lanes their setups' parameters."""
        for setup in {id(setup): setup for setup in changed.values()}.values():
            lanes = [lane for lane, other in changed.items() if other is setup]
            for table, leaf in zip(*map(jax.tree.leaves, (self._parameters, models_of(setup))), strict=True):
                table[lanes] = leaf
        self._models = jax.device_put(on_host(self._sent(self._parameters)), self._programs.sharding)

    def _play(self) -> Iterator[Finished]:
        live, lanes = self._live, np.flatnonzero(self._live)
        rounds = min(int(CALL_SECONDS / self._round_seconds), MOST_ROUNDS)
        if self.watch or rounds < 2 or self._untimed_seconds > CALL_SECONDS:
            search_seconds = self._advance(live, rounds=1, searches=1, updates=0)[2]
            rows, report, update_seconds = self._advance(live, rounds=1, searches=0, updates=1)
            self._timed += search_seconds, update_seconds
            self._untimed_seconds = 0
        else:
            rows, report, seconds = self._advance(live, rounds, searches=1, updates=1)
            search_seconds, update_seconds = seconds * self._timed / self._timed.sum()
            self._untimed_seconds += seconds
        played = len(rows.reward)
        self._round_seconds = (search_seconds + update_seconds) / played
        self.rounds, self.live_steps = self.rounds + played, self.live_steps + played * len(lanes)
        self._ledger.add_rounds(lanes, jax.tree.map(lambda leaf: leaf[:, lanes], rows))
        self._ledger.add_seconds(lanes, search_seconds, update_seconds)
        yield from self._attend(live.copy(), report)

    def _advance(self, live: np.ndarray, rounds: int, searches: int, updates: int) -> tuple[Row, Report, float]:
        order, started = Order(*np.array([rounds, searches, updates], np.int32)), time.perf_counter()
        carried = self.episodes, self.searches
        (self.episodes, self.searches), outputs = self._programs.advance(carried, self._models, self._sent(live), order)
        played = int(outputs[0])
        seconds = time.perf_counter() - started
        rows = jax.tree.map(lambda leaf: np.asarray(leaf)[:played], outputs[1])
        if self._programs.lanes == 1:
            rows = jax.tree.map(lambda leaf: leaf[:, None], rows)
        return rows, self._received(outputs[2]), seconds

    def _attend(self, played: np.ndarray, report: Report) -> Iterator[Finished]:
        """Rebuilds the beliefs of the lanes that need it, and yields the episodes that are over."""
        self._rebuild(np.flatnonzero(played & report.thin & ~report.failed))
        over = played & (report.ended | report.failed)
        if self.watch:
            for lane, view in self._views(np.flatnonzero(played & ~report.failed)):
                self.watch(view)
                over[lane] |= not view.live
        if not over.any():
            return
        self._live[over] = False
        errors = {lane: _error_of(view) for lane, view in self._views(np.flatnonzero(over & report.failed))}
        lanes = np.flatnonzero(over)
        counts, successes = self._received((self.episodes.counts, self.episodes.outcome.success))
        records = self._ledger.closed(lanes, counts[lanes], successes[lanes])
        for row, lane in enumerate(lanes.tolist()):
            yield self._jobs[lane], errors.get(lane) or records[row, ...]

    def _rebuild(self, thin: np.ndarray) -> None:
        program, count = self._programs.rebuild, self._programs.rebuilt_lanes
        for some in (thin[first : first + count] for first in range(0, len(thin), count)):
            self.compile_seconds += program.wait()
            started = time.perf_counter()
            listed = [np.resize(some, count).astype(np.int32)] if self._programs.lanes > 1 else []
            self.episodes = program(self.episodes, self._models.models, *listed)[0]
            self.episodes.counts.block_until_ready()
            self._ledger.add_seconds(some, 0, time.perf_counter() - started)

    def _views(self, lanes: np.ndarray) -> Iterator[tuple[int, Lane]]:
        if not len(lanes):
            return
        parts = self.episodes.world.state, self.searches.action, self.episodes.outcome, self.searches.info
        leaves, structure = jax.tree.flatten(self._received(parts))
        for lane in lanes.tolist():
            record, own = self._ledger.records[lane], jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])
            yield lane, Lane(self._jobs[lane], int(record["steps"]), float(record["return"]), *own)

    def _marked(self, lanes: list[int]) -> np.ndarray:
        marks = np.zeros(self._programs.lanes, bool)
        marks[lanes] = True
        return marks

    def _sent(self, values: Any) -> Any:
        """The host always has an axis of lanes, and the device has none for a single lane."""
        return values if self._programs.lanes > 1 else jax.tree.map(lambda leaf: leaf[0], values)

    def _received(self, values: Any) -> Any:
        values = on_host(values)
        return values if self._programs.lanes > 1 else jax.tree.map(lambda leaf: leaf[None], values)


def _error_of(lane: Lane) -> ModelError | None:
    """The search's fault comes first, since it may explain the world's."""
    of_search = fault_error(lane.info.fault, lane.info.fault_action) if lane.steps else None
    return of_search or fault_error(lane.outcome.update.fault, lane.action)
