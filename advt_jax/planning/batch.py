"""Spreads a stream of episodes over all devices, each of which runs a shard of the batch.

Every device runs the same one-device program from a thread of its own. So none waits for another, and results
don't depend on the number of devices, as they would under `shard_map`, whose programs round differently.
"""

import concurrent.futures
import math
import queue
import threading
from collections.abc import Iterable, Iterator

import jax

from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.preflight import device_memory, preflight, require_memory
from advt_jax.planning.programs import compile_programs
from advt_jax.planning.shard import Finished, Job, Shard
from advt_jax.search.solver import Solver
from advt_jax.xla.kernel import is_serial

SERIAL_LANES, CALL_SIMULATIONS = 12, 80_000
"""The most lanes of a CPU core, and the most simulations that several may make in one call.

They take turns, and only spread the cost of a call from Python, which holds the GIL. Each turn copies its tree in
and out, which a single lane is spared.
"""
LOCKSTEP_LANES = 1024


def lane_count(problem: Problem, solver: Solver, episodes: int, batch_size: int | None) -> tuple[int, int]:
    """How many lanes each device runs, and how many devices do."""
    needed, devices = preflight(problem, solver), jax.local_device_count()
    shared = jax.default_backend() == "cpu"  # CPU devices share the machine's memory.
    if batch_size is None:
        fitting = max(device_memory() // 2 // needed, 1) * (1 if shared else devices)
        if is_serial(solver.batching):
            wanted = min(SERIAL_LANES, max(CALL_SIMULATIONS // solver.simulations, 1))
        else:
            wanted = min(LOCKSTEP_LANES, math.ceil(episodes / devices))
        batch_size = min(fitting, devices * wanted)
    batch_size = whole_number("batch_size", batch_size, 1)
    devices = min(devices, batch_size)
    lanes = batch_size // devices
    require_memory(needed * lanes * (devices if shared else 1), f"a batch of {lanes * devices:,} episodes")
    return lanes, min(devices, episodes)


class Batch:
    """A batch for about `episodes` jobs of the structure of `problem` and `solver`. Making it compiles."""

    def __init__(self, problem: Problem, solver: Solver, episodes: int, batch_size: int | None = None) -> None:
        lanes, self.devices = lane_count(problem, solver, episodes, batch_size)
        self.size = lanes * self.devices
        devices = jax.local_devices()[: self.devices]
        if jax.default_backend() == "cpu" and is_serial(solver.batching):
            # Calls from different threads run on different cores, so one compiled program serves them all.
            devices = devices[:1] * self.devices
        programs = {device: compile_programs(problem, solver, lanes, device) for device in dict.fromkeys(devices)}
        self.compile_seconds = sum(each.compile_seconds for each in programs.values())
        fair_share = min(lanes, math.ceil(episodes / self.devices))
        self._shards = [Shard(programs[device], problem, solver, lanes, fair_share) for device in devices]

    @property
    def live_share(self) -> float:
        """The share of the lanes' steps so far that belonged to running episodes."""
        rounds = max(shard.rounds for shard in self._shards)
        return sum(shard.live_steps for shard in self._shards) / max(rounds * self.size, 1)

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
