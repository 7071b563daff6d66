"""Measures one row of `gpu_benchmark.py`, which is given as JSON, in a process of its own.

Each kind of row is a generator. It compiles and yields what that took, waits for its turn, and yields its figures.
"""

import contextlib
import copy
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any

import checkout

ROW: dict[str, Any] = json.loads(sys.argv[1])
if ROW.get("cores") and hasattr(os, "sched_setaffinity"):  # Before JAX starts its threads.
    available = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {available[(int(sys.argv[2]) + each) % len(available)] for each in range(ROW["cores"])})

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.extend.core import jaxprs_in_params  # noqa: E402

import advt_jax as aj  # noqa: E402
from advt_jax.cli.runtime import configure_jax  # noqa: E402
from advt_jax.model import calls  # noqa: E402
from advt_jax.model.horizon import step_limit  # noqa: E402
from advt_jax.planning.batch import Batch  # noqa: E402
from advt_jax.planning.intervals import half_width  # noqa: E402
from advt_jax.planning.preflight import Setup  # noqa: E402
from advt_jax.planning.shard import Job  # noqa: E402
from advt_jax.sweeps.specifying.specification import read_specification  # noqa: E402
from advt_jax.xla import jaxprs  # noqa: E402
from advt_jax.xla.devices import usable_cores  # noqa: E402

Figures = dict[str, Any]
BARE_STEPS = 64
SMALL_SOLVER: dict[str, Any] = {"simulations": 256, "particles": 64, "refresh_below": 0}


def make_problem() -> aj.Problem:
    problem = aj.make_problem(checkout.PROBLEMS[ROW["problem"]])
    return problem.replace(horizon=2) if ROW["small"] else problem


def make_solver(problem: aj.Problem) -> aj.Planner:
    batching = "auto" if ROW.get("cores") else "lockstep"
    solver: aj.Planner = aj.make_solver(
        ROW["solver"], problem, batching=batching, **SMALL_SOLVER if ROW["small"] else {}
    )
    return solver


def episodes() -> Iterator[Figures]:
    """Keeps every lane busy until a whole number of batches has ended, and takes the return from those."""
    problem = make_problem()
    setup, size = Setup.checked(problem, make_solver(problem)), ROW["batch"]
    batch = warm_batch(setup, size)
    model_steps = model_steps_of_a_search(problem, setup.solver)
    yield {"compile_seconds": batch.compile_seconds, "device": batch.device}

    records: dict[int, np.ndarray] = {}
    figures: Figures = {}
    steps_before, started, ended = batch.steps, time.perf_counter(), 0
    with watching_the_device(figures):
        for job, record in batch.run(Job(setup, 0, number) for number in itertools.count()):
            if isinstance(record, Exception):
                raise record
            records[job.episode] = record
            while ended in records:
                ended += 1
            if ended >= max(size, 2) and (seconds := time.perf_counter() - started) >= ROW["seconds"]:
                figures["rate"] = (batch.steps - steps_before) / seconds
                break
    counted = np.stack([records[number] for number in range(ended // size * size)])
    figures["model_step_seconds"] = counted["search_seconds"].sum() / counted["steps"].sum() / model_steps
    yield figures | mean_return(counted["return"]) | {"bytes": peak_bytes(batch)}


def bare() -> Iterator[Figures]:
    """The model alone, under `vmap`: a transition, a reading, a reward and the test for an end."""
    problem, started = make_problem(), time.perf_counter()
    keys = jax.random.split(calls.model_key(problem, jax.random.key(0)), ROW["batch"])
    inputs = keys, jax.vmap(problem.initial_state)(keys), jax.vmap(problem.action_space.sample)(keys)

    def step(number: jax.Array, key: jax.Array, state: Any, action: jax.Array) -> Any:
        move_key, reading_key = jax.random.split(jax.random.fold_in(key, number))
        moved = problem.transition(move_key, state, action)
        reading = problem.observe(reading_key, state, action, moved)
        return moved, reading, problem.reward(state, action, moved), problem.terminal(moved)

    one_step = jax.jit(jax.vmap(step, (None, 0, 0, 0)))
    jax.block_until_ready(one_step(0, *inputs))
    yield {"compile_seconds": time.perf_counter() - started, "device": jax.devices()[0].device_kind}

    turns = []
    for _ in range(5):
        started = time.perf_counter()
        for number in range(BARE_STEPS):
            outputs = one_step(number, *inputs)
        jax.block_until_ready(outputs)
        turns.append((time.perf_counter() - started) / BARE_STEPS / ROW["batch"])
    yield {"model_step_seconds": statistics.median(turns)}


def sweep() -> Iterator[Figures]:
    """The whole call is timed: making the cells, playing them, writing every episode, and reading them back."""
    problem, count = make_problem(), ROW["cells"] * ROW["batch"]
    grid = {"push_noise": np.linspace(0.05, 0.2, ROW["cells"]).tolist()}
    table = {"problems": [problem], "solvers": [make_solver(problem)], "episodes": ROW["batch"], "grid": grid}
    batch = warm_batch(read_specification(table).cells[0].runnable, None, count)
    yield {"compile_seconds": batch.compile_seconds, "device": batch.device}

    figures: Figures = {}
    with tempfile.TemporaryDirectory() as folder, watching_the_device(figures):
        started = time.perf_counter()
        records = np.concatenate([result.episodes for result in aj.sweep(table, folder, progress=False)])
        figures["rate"] = records["steps"].sum() / (time.perf_counter() - started)
    yield figures | mean_return(records["return"]) | {"bytes": peak_bytes(batch)}


def slopes() -> Iterator[Figures]:
    """The whole call is timed, and its rate is of the steps that its episodes play. They all last to the horizon."""
    problem, started = make_problem(), time.perf_counter()
    solver = make_solver(problem)
    aj.sensitivity(problem, solver, "sensor_noise", episodes=ROW["batch"], progress=False)
    yield {"compile_seconds": time.perf_counter() - started, "device": jax.devices()[0].device_kind}

    figures: Figures = {}
    with watching_the_device(figures):
        started = time.perf_counter()
        found = aj.sensitivity(problem, solver, "sensor_noise", episodes=ROW["batch"], seed=1, progress=False)
        figures["rate"] = found.played * step_limit(problem) / (time.perf_counter() - started)
    yield figures | {"return": found.mean_return, "ci95": found.return_ci95, "episodes": found.episodes}


def learning() -> Iterator[Figures]:
    """A first, short run compiles. The rate is of the steps that both stages play, over the second run's whole time."""
    problem, started = make_problem(), time.perf_counter()
    aj.learn(problem, minutes=1e-3, progress=False)
    yield {"compile_seconds": time.perf_counter() - started, "device": jax.devices()[0].device_kind}

    figures: Figures = {}
    with watching_the_device(figures):
        started = time.perf_counter()
        report = aj.learn(problem, minutes=ROW["seconds"] / 60, progress=False).report
        figures["rate"] = sum(report["steps"]) / (time.perf_counter() - started)
    mean, ci95 = report["trial"]["returns"]["with the guide"]
    yield figures | {"return": mean, "ci95": ci95, "episodes": report["trial"]["episodes"]}


def warm_batch(setup: Setup, size: int | None, episodes: int | None = None) -> Batch:
    """A batch that has played a step, and has nothing left to compile."""
    batch = Batch(setup, episodes or size or 1, size)
    rebuilds = batch.programs[0].rebuilds.values() if setup.solver.refresh_below else ()
    for program in rebuilds:
        program.wait()
    list(batch.run([Job(setup, 1, 0)], lambda lanes: lanes.steps > 0))
    return batch


def model_steps_of_a_search(problem: aj.Problem, solver: aj.Planner) -> int:
    """Counts the transitions in the traced search, by a mark on one entry of each next state."""

    def transition(self: aj.Problem, *inputs: Any) -> Any:
        (first, *rest), structure = jax.tree.flatten(type(problem).transition(self, *inputs))
        mark = jnp.cbrt(jnp.ravel(first)[0].astype(float))
        return jax.tree.unflatten(structure, [first + mark.astype(first.dtype), *rest])

    def marks(jaxpr: Any) -> int:
        total = 0
        for equation in jaxpr.eqns:
            total += jaxprs.size(equation.outvars[0]) if equation.primitive.name == "cbrt" else 0
            passes = equation.params["length"] if equation.primitive.name == "scan" else 1
            total += passes * sum(map(marks, jaxprs_in_params(equation.params)))
        return total

    marked, key = copy.copy(problem), jax.random.key(0)
    marked.__class__ = type("Marked", (type(problem),), {"transition": transition})
    state = jax.eval_shape(lambda key: aj.init(marked, solver, key), key)
    return marks(jaxprs.body(jax.make_jaxpr(aj.plan)(marked, solver, state, key)))


@contextlib.contextmanager
def watching_the_device(figures: Figures) -> Iterator[None]:
    """Notes the share of the time that the device is "busy": by the driver's samples, or on a CPU by the process's."""
    if jax.default_backend() != "gpu":
        wall, used = time.perf_counter(), time.process_time()
        yield
        figures["busy"] = (time.process_time() - used) / (time.perf_counter() - wall) / usable_cores()
        return
    query = ["nvidia-smi", "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits"]
    query.append(f"--id={os.environ['CUDA_VISIBLE_DEVICES']}")
    samples, stop = [], threading.Event()

    def sample() -> None:
        while not stop.wait(0.2):
            samples.append(float(subprocess.run(query, capture_output=True, check=True).stdout) / 100)

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
    if samples:
        figures["busy"] = statistics.mean(samples)


def peak_bytes(batch: Batch) -> int:
    """The most that the process has held on the device, or on a CPU XLA's figure for a step."""
    return int((jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", batch.programs[0].memory_bytes()))


def mean_return(returns: np.ndarray) -> Figures:
    return {"return": returns.mean(), "ci95": half_width(returns), "episodes": len(returns)}


def main() -> None:
    configure_jax()
    for figures in {kind.__name__: kind for kind in (episodes, bare, sweep, slopes, learning)}[ROW["kind"]]():
        print(json.dumps(figures), flush=True)
        if not sys.stdin.readline():
            return


if __name__ == "__main__":
    main()
