"""Runs a stream of episodes through the lanes of one device, refilling each lane as its episode ends.

The device plays on by itself until an episode ends or needs its belief rebuilt, or some 50 ms have passed.
"""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.belief.particles import take
from advt_jax.errors import ModelError
from advt_jax.model.calls import fault_error
from advt_jax.model.problem import State
from advt_jax.planning.episode import Outcome
from advt_jax.planning.lane_models import LaneModels
from advt_jax.planning.lanes import MOST_ROUNDS, Episode, Move, Order, Report, Row, Search, latest_move
from advt_jax.planning.ledger import Ledger
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs
from advt_jax.search.contract import PlanInfo
from advt_jax.xla.compiling import on_host
from advt_jax.xla.leaves import is_key

CALL_SECONDS = 0.05
"""About the longest that a call of many rounds lasts, and how often a round's halves are timed apart."""


class Job(NamedTuple):
    """One episode to run. `Batch` says in what the setups of its jobs may differ."""

    setup: Setup
    seed: int
    episode: int
    tag: Any = None


Finished = tuple[Job, np.ndarray | ModelError]


class Lanes(NamedTuple):
    """Some episodes and their latest steps, as a watcher sees them. Each array starts with an axis of episodes."""

    episodes: np.ndarray  # Their numbers.
    steps: np.ndarray
    totals: np.ndarray  # The returns so far.
    states: State  # The true ones.
    actions: np.ndarray
    outcomes: Outcome
    infos: PlanInfo  # Like the actions, they mean nothing before the first step.


Watch = Callable[[Lanes], np.ndarray | bool]
"""It sees the episodes that have just begun or taken a step, all at once, and marks those that are to end early."""


class Logged(NamedTuple):
    """Some steps of some episodes, along the first axis of each array. Step 0 is a start, with any first reading."""

    episodes: np.ndarray
    steps: np.ndarray
    moves: Move
    payoffs: np.ndarray  # The reward, and then any costs.


class Shard:
    """The lanes of one device.

    Attributes:
      episodes: What the device holds of the lanes, beside the `searches`.
      watch: If there is one, each call plays a single round.
      log: If there is one, every step is added to it, in no particular order.
      compile_seconds: How long it has waited for the belief's rebuild to compile.
    """

    episodes: Episode
    searches: Search
    _ledger: Ledger
    _models: LaneModels

    def __init__(self, programs: Programs, watch: Watch | None = None) -> None:
        self._programs, self.watch = programs, watch
        self.log: list[Logged] | None = None
        self.rounds = self.live_steps = 0
        self.compile_seconds = 0.0
        self._timed = np.zeros(2)  # The seconds of search and of update, summed over the rounds that were timed so.
        self._round_seconds, self._untimed_seconds = np.inf, 0.0

    def run(self, next_job: Callable[[], Job | None], stop: threading.Event) -> Iterator[Finished]:
        """Yields each job as it finishes, until there are no more or `stop` is set."""
        self._jobs: dict[int, Job] = {}
        self._live = np.zeros(self._programs.lanes, bool)
        self._seeds = np.zeros((self._programs.lanes, 2), np.uint32)
        while not stop.is_set():
            idle = np.flatnonzero(~self._live).tolist()
            if fresh := dict(zip(idle, iter(next_job, None), strict=False)):
                yield from self._begin(fresh)
            elif not self._live.any():
                return
            if self._live.any():
                yield from self._play()

    def _begin(self, fresh: dict[int, Job]) -> Iterator[Finished]:
        programs, is_first = self._programs, not self._jobs
        if is_first:
            self.episodes, self.searches = programs.blank()
            self._ledger = Ledger(programs.lanes, fresh[0].setup.world)
            self._models = LaneModels(fresh[0].setup, programs.models, programs.lanes, programs.sharding)
        self._models.assign({lane: job.setup for lane, job in fresh.items()})
        self._jobs |= fresh
        lanes, jobs = list(fresh), fresh.values()
        self._seeds[lanes], self._live[lanes] = [(job.seed, job.episode) for job in jobs], True
        self._ledger.open(lanes, (job.episode for job in jobs), (float(job.setup.world.discount) for job in jobs))

        begun, models = self._marked(lanes), self._models.on_device.models
        chosen = [begun | is_first] if programs.lanes > 1 else []  # Idle lanes run too, so they need real states.
        self.episodes, report = programs.begin(self.episodes, models, self._sent(self._seeds), *chosen)
        report = self._received(report)
        reading = begun & ~report.ended & ~report.failed
        if fresh[lanes[0]].setup.problem.observes_start and reading.any():
            _, report, seconds = self._advance(reading, rounds=1, searches=0, updates=1)
            self._ledger.add_seconds(np.flatnonzero(reading), 0, seconds)
        if self.log is not None:
            outcome = self.episodes.outcome
            moves, *payoffs = self._received((latest_move(self.episodes, self.searches), outcome.reward, outcome.costs))
            self._note(np.array(lanes), np.zeros((1, len(lanes)), int), *take((moves, *payoffs), np.array([lanes])))
        yield from self._attend(begun, report)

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
        rows = jax.tree.map(lambda leaf: leaf[:, lanes], rows)
        if rows.move is not None:
            steps = self._ledger.records["steps"][lanes] + np.arange(1, played + 1)[:, None]
            self._note(lanes, steps, rows.move, rows.reward, rows.costs)
        self._ledger.add_rounds(lanes, rows)
        self._ledger.add_seconds(lanes, search_seconds, update_seconds)
        yield from self._attend(live.copy(), report)

    def _advance(self, live: np.ndarray, rounds: int, searches: int, updates: int) -> tuple[Row, Report, float]:
        order, started = Order(*np.array([rounds, searches, updates], np.int32)), time.perf_counter()
        carried, models = (self.episodes, self.searches), self._models.on_device
        (self.episodes, self.searches), outputs = self._programs.play(carried, models, self._sent(live), order)
        played = int(outputs[0])
        seconds = time.perf_counter() - started
        wanted = outputs[1]._replace(move=None) if self.log is None else outputs[1]
        rows = jax.tree.map(lambda leaf: (leaf if is_key(leaf) else np.asarray(leaf))[:played], wanted)
        if self._programs.lanes == 1:
            rows = jax.tree.map(lambda leaf: leaf[:, None], rows)
        return rows, self._received(outputs[2]), seconds

    def _note(self, lanes: np.ndarray, steps: np.ndarray, moves: Move, rewards: Any, costs: Any) -> None:
        """Adds to the log. The other arguments start with the axes [rounds, these lanes]."""
        assert self.log is not None
        payoffs = np.dstack([rewards] if costs is None else [rewards, costs])
        episodes = np.broadcast_to(self._ledger.records["episode"][lanes], steps.shape)
        logged = Logged(episodes, steps, moves, payoffs)
        self.log.append(jax.tree.map(lambda leaf: leaf.reshape(steps.size, *leaf.shape[2:]).copy(), logged))

    def _attend(self, played: np.ndarray, report: Report) -> Iterator[Finished]:
        """Rebuilds the beliefs of the lanes that need it, and yields the episodes that are over."""
        self._rebuild(np.flatnonzero(played & report.thin & ~report.failed))
        over = played & (report.ended | report.failed)
        if self.watch and (watched := played & ~report.failed).any():
            over[watched] |= self.watch(self._view(watched))
        if not over.any():
            return
        self._live[over] = False
        lanes = np.flatnonzero(over)
        closing = self.episodes.counts, self.episodes.outcome.success, self.episodes.world.belief.spending
        records = self._ledger.closed(lanes, *take(self._received(closing), lanes))
        everything = self._view(slice(None)) if report.failed[lanes].any() else None
        for row, lane in enumerate(lanes.tolist()):
            error = _error_of(take(everything, lane)) if report.failed[lane] else None
            yield self._jobs[lane], error or records[row, ...]

    def _rebuild(self, thin: np.ndarray) -> None:
        """Rebuilds the beliefs of these lanes, in one call if the device's memory allows."""
        while len(thin):
            program, width, waited = self._programs.rebuild_for(len(thin))
            some, thin, started = thin[:width], thin[width:], time.perf_counter()
            self.compile_seconds += waited
            listed = []
            if self._programs.lanes > 1:
                listed = [np.pad(some.astype(np.int32), (0, width - len(some)), constant_values=-1)]
            self.episodes = program(self.episodes, self._models.on_device.models, *listed)[0]
            self.episodes.counts.block_until_ready()
            self._ledger.add_seconds(some, 0, time.perf_counter() - started)

    def _view(self, lanes: Any) -> Lanes:
        records = self._ledger.records
        parts = self.episodes.world.state, self.searches.action, self.episodes.outcome, self.searches.info
        view: Lanes = take(
            Lanes(records["episode"], records["steps"], records["return"], *self._received(parts)), lanes
        )
        return view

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


def _error_of(lane: Lanes) -> ModelError | None:
    """Returns the error of a single lane. The search's fault comes first, since it may explain the world's."""
    of_search = fault_error(lane.infos.fault, lane.infos.fault_action) if lane.steps else None
    return of_search or fault_error(lane.outcomes.update.fault, lane.actions)
