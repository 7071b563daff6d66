"""Spreads a stream of episodes over all cores or accelerators, each of which runs a shard of the batch.

Every shard runs the same one-device programs from a thread of its own. So none waits for another, and results
don't depend on the number of devices, as they would under `shard_map`, whose programs round differently.
"""

import concurrent.futures
import math
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.preflight import Setup, preflight, require_memory
from advt_jax.planning.programs import Programs
from advt_jax.planning.shard import Finished, Job, Lane, Shard
from advt_jax.search.contract import Planner
from advt_jax.xla.compiling import OutOfMemoryError
from advt_jax.xla.devices import backend, device_memory, is_serial, workers
from advt_jax.xla.settings import JaxSettings

LOCKSTEP_LANES = 1024
MEMORY_SHARE = 0.5
"""What a default batch may fill. The rest is for the belief's rebuild, and for the user's own arrays."""


def lane_count(problem: Problem, solver: Planner, episodes: int, batch_size: int | None) -> tuple[int, list[Any]]:
    """How many lanes each shard runs, and the device of each shard, by an estimate that compiles nothing."""
    needed, serial = preflight(problem, solver), is_serial(solver.batching)
    devices = workers(serial)
    if batch_size is None:
        wanted = 1 if serial else min(LOCKSTEP_LANES, math.ceil(episodes / len(devices)))
        batch_size = min(_fitting(needed, devices), len(devices) * wanted)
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
    """The greatest default batch for these devices together."""
    return max(int(MEMORY_SHARE * device_memory() / lane_bytes), 1) * _memories(devices)


def _require_room(lane_bytes: float, lanes: int, devices: list[Any]) -> None:
    size = lanes * len(devices)
    require_memory(lane_bytes * size / _memories(devices), f"a batch of {size:,} episodes")


def _compile_to_fit(setup: Setup, episodes: int, batch_size: int | None) -> tuple[Programs, list[Any]]:
    """The first device's programs, and the devices. A default batch shrinks until XLA says that it fits.

    The estimate knows nothing of the model's own work, such as a network's activations.
    """
    lanes, devices = lane_count(setup.problem, setup.solver, episodes, batch_size)
    while True:
        try:
            programs = Programs(setup, lanes, devices[0])
        except OutOfMemoryError:
            if batch_size is not None or lanes == 1:
                raise
            lanes = max(lanes // 4, 1)
            continue
        lane_bytes = programs.memory_bytes() / lanes
        fitting = _fitting(lane_bytes, devices)
        if batch_size is not None or lanes * len(devices) <= fitting:
            _require_room(lane_bytes, lanes, devices)
            return programs, devices
        lanes, devices = _spread(fitting, devices)


class Batch:
    """A batch for about `episodes` jobs of the structure of `setup`. Making it compiles."""

    def __init__(self, setup: Setup, episodes: int, batch_size: int | None = None) -> None:
        first, devices = _compile_to_fit(setup, episodes, batch_size)
        self.devices, self.size = len(devices), first.lanes * len(devices)
        self._settings = JaxSettings.current()
        self._programs = {devices[0]: first}
        for device in devices:
            if device not in self._programs:
                self._programs[device] = Programs(setup, first.lanes, device)
        fair_share = min(first.lanes, math.ceil(episodes / self.devices))
        self._shards = [Shard(self._programs[device], fair_share) for device in devices]

    @property
    def compile_seconds(self) -> float:
        """So far. The belief's rebuild is compiled when an episode first needs it."""
        at_first = sum(each.compile_seconds for each in self._programs.values())
        return at_first + max(shard.compile_seconds for shard in self._shards)

    @property
    def live_share(self) -> float:
        """The share of the lanes' steps so far that belonged to running episodes."""
        rounds = sum(shard.rounds for shard in self._shards)
        return sum(shard.live_steps for shard in self._shards) / max(rounds * self.size // self.devices, 1)

    def run(self, jobs: Iterable[Job], watch: Callable[[Lane], None] | None = None) -> Iterator[Finished]:
        """Yields each job as it finishes, with its record or with the fault of its model. See `Shard` for `watch`."""
        jobs, lock, stop = iter(jobs), threading.Lock(), threading.Event()
        finished: queue.SimpleQueue[Finished | concurrent.futures.Future[None]] = queue.SimpleQueue()

        def next_job() -> Job | None:
            with lock:
                return next(jobs, None)

        def work(shard: Shard) -> None:
            shard.watch = watch
            with self._settings.applied():
                for item in shard.run(next_job, stop):
                    finished.put(item)

        with concurrent.futures.ThreadPoolExecutor(len(self._shards)) as pool:
            try:
                for shard in self._shards:
                    pool.submit(work, shard).add_done_callback(finished.put)
                for _ in self._shards:
                    while not isinstance(item := finished.get(), concurrent.futures.Future):
                        yield item
                    item.result()
            finally:
                stop.set()
