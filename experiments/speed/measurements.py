"""The measurements behind benchmark.py, which runs each in a process of its own.

    python measurements.py FUNCTION CORES ARGUMENTS

CORES is a count, or a range such as 1:2, and ARGUMENTS is a JSON object.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

STARTED = time.perf_counter()
if __name__ == "__main__" and hasattr(os, "sched_setaffinity"):  # Before JAX starts its threads.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[slice(*map(int, sys.argv[2].split(":")))])

import jax  # noqa: E402
import numpy as np  # noqa: E402

import advt_jax as aj  # noqa: E402
from advt_jax.cli.runtime import configure_jax  # noqa: E402
from advt_jax.planning.batch import Batch  # noqa: E402
from advt_jax.planning.preflight import Setup  # noqa: E402
from advt_jax.planning.shard import Job  # noqa: E402
from advt_jax.search.catalog import SOLVERS  # noqa: E402

Figures = dict[str, Any]


def _pair(problem: str, solver: str = "advt", **settings: Any) -> tuple[aj.Problem, aj.Solver]:
    model = aj.make_problem(problem)
    return model, aj.make_solver(solver, model, **settings)


def _peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class _Meter:
    """A compiled batch, to be timed on the episodes of any seed."""

    def __init__(self, problem: str, solver: str = "advt", **settings: Any) -> None:
        self.problem, self.solver = _pair(problem, solver, **settings)
        self.setup = Setup.checked(self.problem, self.solver)
        self.batch = Batch(self.setup, 2**20)

    def rate(self, seed: int, simulations: float, episodes: int = 4) -> float:
        """Simulations/s over whole episodes that fill the lanes, and reach both of these counts."""
        steps = seconds = 0.0

        def jobs() -> Any:
            episode = 0
            while episode < max(self.batch.size, episodes) or steps * self.solver.simulations < simulations:
                yield Job(self.setup, seed, episode)
                episode += 1

        for _, record in self.batch.run(jobs()):
            if isinstance(record, Exception):
                raise record
            steps, seconds = steps + float(record["steps"]), seconds + float(record["search_seconds"])
        return float(steps * self.solver.simulations * self.batch.devices / seconds)


def batched(problem: str, seed: int, **settings: Any) -> Figures:
    meter = _Meter(problem, **settings)
    return {
        "rate": meter.rate(seed, 3e5),
        "compile": meter.batch.compile_seconds,
        "peak_mib": _peak_mib(),
        "device": jax.devices()[0].device_kind,
    }


def start(problem: str, **settings: Any) -> Figures:
    """From the start of the process until the batch is ready, with its programs in the cache."""
    _Meter(problem, **settings)
    return {"seconds": time.perf_counter() - STARTED}


def agent(problem: str, **settings: Any) -> Figures:
    """One agent in an episode, with budgets in simulations and in seconds by turns."""
    model, solver = _pair(problem, particles=30_000, **settings)
    planner, key = aj.Agent(model, solver), jax.random.key(0)
    move, observe, state = jax.jit(model.transition), jax.jit(model.observe), model.initial_state(key)
    counted: list[float] = []
    timed: list[float] = []
    updates = []
    for step in range(14):
        began = time.perf_counter()
        action = planner.act(seconds=0.1) if step % 2 else planner.act()
        (timed if step % 2 else counted).append(time.perf_counter() - began)
        key, move_key, observe_key = jax.random.split(key, 3)
        previous, state = state, move(move_key, state, action)
        if model.terminal(state):
            planner.reset()
            state = model.initial_state(key)
            continue
        observation = np.asarray(observe(observe_key, previous, action, state))
        began = time.perf_counter()
        planner.observe(action, observation)
        if planner.status == aj.BeliefStatus.FILTERED:
            updates.append(time.perf_counter() - began)
    return {  # The first step compiles.
        "rate": solver.simulations / np.mean(counted[1:]),
        "least_ms": 1e3 * min(timed),
        "most_ms": 1e3 * max(timed),
        "update_ms": 1e3 * np.median(updates[1:]),
    }


def budgets(problem: str, **settings: Any) -> Figures:
    """The rates at both budgets on each of seven seeds, by turns, because a shared machine's speed drifts."""
    meters = [_Meter(problem, simulations=budget, **settings) for budget in (5000, 50_000)]
    return {"rates": [[meter.rate(seed, 5e5, episodes=2) for meter in meters] for seed in range(7)]}


def whole(episodes: int, simulations: int, max_steps: int | None = None) -> Figures:
    began = time.perf_counter()
    result = aj.evaluate(*_pair("pushbox2d", simulations=simulations), episodes=episodes, max_steps=max_steps)
    seconds = time.perf_counter() - began - result.compile_seconds
    return {
        "rate": result.simulations_per_second,
        "seconds": seconds,
        "live_share": result.live_share,
        "peak_mib": _peak_mib(),
    }


def side_by_side(**settings: Any) -> Figures:
    """The joint rate of two separate runs on a core each, which is the most that the machine's cores give."""
    commands = [[sys.executable, __file__, "whole", cores, json.dumps(settings)] for cores in ("0:1", "1:2")]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # Or the first would take a whole GPU.
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for command in commands]
    return {"rate": sum(json.loads(process.communicate()[0])["rate"] for process in processes)}


def grid() -> Figures:
    """Sixteen nearly equal cells against one, so that the episodes are as long."""
    base = {"problems": "pushbox2d", "solvers": "advt", "max_steps": 10}
    nudges = np.array([1, 1.01, 1.02, 1.03])
    solver = _pair("pushbox2d")[1]
    sweeps = {
        "compile": base | {"episodes": 96},  # Enough to need the belief's rebuild too.
        "single": base | {"episodes": 96},
        "grid": base
        | {"episodes": 6, "grid": {"exploration": solver.exploration * nudges, "push_noise": 0.1 * nudges}},
    }
    seconds = {}
    for name, table in sweeps.items():
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            aj.sweep(table, folder)
            seconds[name] = time.perf_counter() - began
    return seconds


def solvers(problem: str, **settings: Any) -> Figures:
    """Every solver at 2,000 simulations a step, on the problem's own heuristic."""
    names = [name for name, entry in SOLVERS.items() if entry.kind is aj.Solver]
    names = [name for name in names if not (problem == "vdptag" and name.endswith(("-i", "-b")))]
    return {name: _Meter(problem, name, random_rollout=None, **settings).rate(0, 1e5) for name in names}


if __name__ == "__main__":
    import peers

    configure_jax()
    function = globals().get(sys.argv[1]) or getattr(peers, sys.argv[1])
    print(json.dumps(function(**json.loads(sys.argv[3]))))
