"""Spreads a stream of episodes over all cores or accelerators, each of which runs a shard of the batch.

Every shard runs the same one-device programs from a thread of its own. So none waits for another, as it would
under `shard_map`, whose programs also round differently for each number of devices.
"""

import concurrent.futures
import itertools
import math
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from advt_jax.model import calls
from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.lane_models import Varied
from advt_jax.planning.preflight import Setup, preflight, require_memory
from advt_jax.planning.programs import Programs, compile_side_by_side
from advt_jax.planning.shard import Finished, Job, Logged, Shard, Watch
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine
from advt_jax.xla.compiling import OutOfMemoryError
from advt_jax.xla.devices import backend, device_memory, is_serial, settings_for, usable_cores, workers

LOCKSTEP_LANES = 1024
MEMORY_SHARE = 0.5
"""What a default batch may fill. The rest is for the belief's rebuild, and for the user's own arrays."""


def full_batch(batching: str, is_sequential: bool) -> int:
    """Returns how many episodes fill this machine's devices under such a solver, if memory allows."""
    with settings_for(is_sequential).applied():
        serial = is_serial(batching)
        return len(workers(serial)) * (1 if serial else LOCKSTEP_LANES)


def lane_count(problem: Problem, solver: Planner, episodes: int, batch_size: int | None) -> tuple[int, list[Any]]:
    """Returns how many lanes each shard runs, and the device of each shard, by an estimate that compiles nothing.

    By default the lanes are a power of 2, so that runs of about the same size share their programs.
    """
    needed, serial = preflight(problem, solver), is_serial(solver.batching)
    devices = workers(serial)
    if batch_size is None:
        enough = len(devices) * 2 ** (math.ceil(episodes / len(devices)) - 1).bit_length()
        batch_size = min(_fitting(needed, devices), full_batch(solver.batching, engine(solver).uses_kernel), enough)
    lanes, devices = _spread(whole_number("batch_size", batch_size, 1), devices)
    _require_room(needed, lanes, devices)
    return 1 if serial else lanes, devices[:episodes]


def _spread(batch_size: int, devices: list[Any]) -> tuple[int, list[Any]]:
    devices = devices[:batch_size]
    return batch_size // len(devices), devices


def _memories(devices: list[Any]) -> int:
    """CPU devices share the machine's one memory."""
    return 1 if backend() == "cpu" else len(devices)


def _fitting(lane_bytes: float, devices: list[Any]) -> int:
    """Returns the greatest default batch for these devices together."""
    return max(int(MEMORY_SHARE * device_memory() / lane_bytes), 1) * _memories(devices)


def _require_room(lane_bytes: float, lanes: int, devices: list[Any]) -> None:
    size = lanes * len(devices)
    require_memory(lane_bytes * size / _memories(devices), f"a batch of {size:,} episodes")


def _expects_rebuilds(setup: Setup, in_halves: bool) -> bool:
    """Tells whether to compile the belief's rebuild before any episode asks for it."""
    if not setup.solver.refresh_below:
        return False
    if backend() != "cpu":  # Among many lanes some belief soon runs thin, and all would then wait for the compiler.
        return usable_cores() > 2
    # A core idles while a search is traced by itself, and real-valued states often run thin.
    return in_halves and any(map(calls.is_continuous, jax.tree.leaves(calls.shapes(setup.problem)[0])))


def _compile_to_fit(
    setup: Setup, episodes: int, batch_size: int | None, varied: Varied, in_halves: bool
) -> tuple[list[Programs], bool]:
    """Returns the programs of each shard, and whether any had to compile.

    A default batch shrinks until XLA says that it fits, since the estimate knows nothing of the model's own work.
    """
    lanes, devices = lane_count(setup.problem, setup.solver, episodes, batch_size)
    with_rebuilds = _expects_rebuilds(setup, in_halves)
    while True:
        programs = {device: Programs(setup, lanes, device, varied, in_halves) for device in dict.fromkeys(devices)}
        try:
            is_new = compile_side_by_side(list(programs.values()), with_rebuilds)
        except OutOfMemoryError:
            if batch_size is not None or lanes == 1:
                raise
            lanes = max(lanes // 4, 1)
            continue
        lane_bytes = programs[devices[0]].memory_bytes() / lanes
        fitting = _fitting(lane_bytes, devices)
        if batch_size is not None or lanes * len(devices) <= fitting:
            _require_room(lane_bytes, lanes, devices)
            return [programs[device] for device in devices], is_new
        lanes, devices = _spread(fitting, devices)


class Batch:
    """A batch for about `episodes` jobs. Making it compiles.

    Their setups have the structure of `setup`, and may differ from it in any number and in the `varied` arrays.
    `Programs` describes `in_halves`.

    Attributes:
      size: How many episodes run at once.
      devices: How many shards play them.
      device: What kind of device those run on, such as "cpu" or "NVIDIA H100 80GB HBM3".
      shards: They hold the lanes, and `programs` has the programs of each.
    """

    def __init__(
        self,
        setup: Setup,
        episodes: int,
        batch_size: int | None = None,
        varied: Varied = frozenset(),
        in_halves: bool = False,
    ) -> None:
        started, self._settings = time.perf_counter(), settings_for(engine(setup.solver).uses_kernel)
        with self._settings.applied():
            self.programs, is_new = _compile_to_fit(setup, episodes, batch_size, varied, in_halves)
        self._first_compile_seconds = time.perf_counter() - started if is_new else 0.0
        self.shards = list(map(Shard, self.programs))
        self.devices, self.size = len(self.programs), sum(each.lanes for each in self.programs)
        (device,) = self.programs[0].sharding.device_set
        self.device: str = device.device_kind

    @property
    def compile_seconds(self) -> float:
        """So far. An episode may yet have to wait for the belief's rebuild to compile."""
        return self._first_compile_seconds + max(shard.compile_seconds for shard in self.shards)

    @property
    def steps(self) -> int:
        """Returns how many steps its episodes have played so far."""
        return sum(shard.live_steps for shard in self.shards)

    @property
    def live_share(self) -> float:
        """The share of the lanes' steps so far that belonged to running episodes."""
        rounds = sum(shard.rounds for shard in self.shards)
        return self.steps / max(rounds * self.size // self.devices, 1)

    def run(
        self, jobs: Iterable[Job], watch: Watch | None = None, log: list[Logged] | None = None
    ) -> Iterator[Finished]:
        """Yields each job as it finishes, with its record or with the fault of its model."""
        lock, stop = threading.Lock(), threading.Event()
        finished: queue.SimpleQueue[Finished | concurrent.futures.Future[None]] = queue.SimpleQueue()

        def work(shard: Shard, own_jobs: Iterator[Job]) -> None:
            def next_job() -> Job | None:
                with lock:
                    return next(own_jobs, None)

            shard.watch, shard.log = watch, log
            with self._settings.applied():
                for item in shard.run(next_job, stop):
                    finished.put(item)

        with concurrent.futures.ThreadPoolExecutor(len(self.shards)) as pool:
            try:
                for shard, own_jobs in zip(self.shards, self._dealt(iter(jobs)), strict=True):
                    pool.submit(work, shard, own_jobs).add_done_callback(finished.put)
                for _ in self.shards:
                    while not isinstance(item := finished.get(), concurrent.futures.Future):
                        yield item
                    item.result()
            finally:
                stop.set()

    def _dealt(self, jobs: Iterator[Job]) -> list[Iterator[Job]]:
        """Returns the jobs of each shard. A core takes the next one whenever it is free.

        Lanes in lockstep get theirs in turn. Their neighbours decide which program rebuilds a belief, and so how that
        rounds, which must not depend on the clock.
        """
        if self.size == self.devices:
            return [jobs] * self.devices
        copies = itertools.tee(jobs, self.devices)
        return [itertools.islice(copy, first, None, self.devices) for first, copy in enumerate(copies)]
