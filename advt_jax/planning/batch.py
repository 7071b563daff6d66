"""Spreads a stream of episodes over all cores or accelerators, each of which runs a shard of the batch.

Every shard runs the same one-device programs from a thread of its own. So none waits for another, and results
don't depend on the number of devices, as they would under `shard_map`, whose programs round differently.
"""

import concurrent.futures
import math
import queue
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.preflight import Setup, preflight, require_memory
from advt_jax.planning.programs import Programs
from advt_jax.planning.shard import Finished, Job, Shard
from advt_jax.search.contract import Planner
from advt_jax.xla.devices import device_memory, workers
from advt_jax.xla.kernel import is_serial

LOCKSTEP_LANES = 1024


def lane_count(problem: Problem, solver: Planner, episodes: int, batch_size: int | None) -> tuple[int, list[Any]]:
    """How many lanes each shard runs, and the device of each shard."""
    needed, serial = preflight(problem, solver), is_serial(solver.batching)
    devices = workers(serial)
    shared = jax.default_backend() == "cpu"  # CPU devices share the machine's memory.
    if batch_size is None:
        fitting = max(device_memory() // 2 // needed, 1) * (1 if shared else len(devices))
        wanted = 1 if serial else min(LOCKSTEP_LANES, math.ceil(episodes / len(devices)))
        batch_size = min(fitting, len(devices) * wanted)
    batch_size = whole_number("batch_size", batch_size, 1)
    devices = devices[:batch_size]
    lanes = batch_size // len(devices)
    require_memory(needed * lanes * (len(devices) if shared else 1), f"a batch of {lanes * len(devices):,} episodes")
    return 1 if serial else lanes, devices[:episodes]


class Batch:
    """A batch for about `episodes` jobs of the structure of `setup`. Making it compiles."""

    def __init__(self, setup: Setup, episodes: int, batch_size: int | None = None) -> None:
        lanes, devices = lane_count(setup.problem, setup.solver, episodes, batch_size)
        self.devices, self.size = len(devices), lanes * len(devices)
        self._programs = {device: Programs(setup, lanes, device) for device in dict.fromkeys(devices)}
        fair_share = min(lanes, math.ceil(episodes / self.devices))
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

    def run(self, jobs: Iterable[Job]) -> Iterator[Finished]:
        """Yields each job as it finishes, with its record or with the fault of its model."""
        jobs, lock, stop = iter(jobs), threading.Lock(), threading.Event()
        finished: queue.SimpleQueue[Finished | concurrent.futures.Future[None]] = queue.SimpleQueue()
        float64 = jax.config.read("jax_enable_x64")

        def next_job() -> Job | None:
            with lock:
                return next(jobs, None)

        def work(shard: Shard) -> None:
            with jax.enable_x64(float64):  # The setting may be the calling thread's own.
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
