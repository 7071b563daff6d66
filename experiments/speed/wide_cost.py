"""What a default step of `advt-wide` costs on this machine's device, and what it would ask of a GPU.

    python experiments/speed/wide_cost.py [--episodes 1024]

On a GPU it measures the rate of a full batch. On a CPU, run it on one core: `taskset -c 0 python ...`.
"""

import argparse
import statistics
import timeit
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from benchmark import spread, table
from jax import Array

import advt_jax as aj
from advt_jax.belief import resampling
from advt_jax.model import calls
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs
from advt_jax.xla.kernel import marked_call
from advt_jax.xla.launches import count_launches
from advt_problems.pushbox import Pushbox2D

LAYERS = [np.random.default_rng(0).normal(size=shape).astype("f") / 16 for shape in ((6, 128), (128, 128), (128, 4))]


class Learned(Pushbox2D):
    """Dynamics that are a network of 2 × 128."""

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        hidden = jnp.tanh(jnp.tanh(jnp.concatenate([state, action]) @ LAYERS[0]) @ LAYERS[1])
        return state + jnp.pad(action, (0, 2)) + hidden @ LAYERS[2] + 0.01 * jax.random.normal(key, (4,))


def share_of_bare_rate(problem: aj.Problem) -> list[str]:
    """The bare model is `vmap` of a transition, a reward and a heuristic, on as many states as a wave has."""
    solver = aj.make_solver("advt-wide", problem, max_depth=2)  # The tree alone.
    agent, (width, depth) = aj.Agent(problem, solver), solver.extent(problem)
    keys = jax.random.split(calls.model_key(problem, jax.random.key(0)), width)
    inputs = keys, jax.vmap(problem.initial_state)(keys), jax.vmap(problem.action_space.sample)(keys)

    @jax.jit
    @jax.vmap
    def bare(key: Array, state: Array, action: Array) -> Any:
        moved = problem.transition(key, state, action)
        return moved, problem.reward(state, action, moved), problem.heuristic(key, moved)

    def turn() -> tuple[float, float]:
        alone = timeit.timeit(lambda: jax.block_until_ready(bare(*inputs)), number=64) / 64 / width
        return alone, timeit.timeit(agent.act, number=1) / solver.budget / depth

    turns = [turn() for _ in range(10)][1:]
    nanoseconds = [f"{1e9 * statistics.median(side):.0f}" for side in zip(*turns, strict=True)]
    return [type(problem).__name__, *nanoseconds, spread([alone / within for alone, within in turns], ".0%")]


def demands(name: str, lanes: int) -> list[str]:
    problem = aj.make_problem(name)
    solver = aj.make_solver("advt-wide", problem, batching="lockstep")
    # On a CPU, these would make loops of what an accelerator does at once: a running total, and the lanes' real steps.
    with patch.object(resampling, "running_total", jnp.cumsum), patch.object(marked_call, "is_serial", lambda _: False):
        step = Programs(Setup.checked(problem, solver), lanes, jax.devices()[0]).advance.executable()
    launches, memory = count_launches(step.as_text()), step.memory_analysis()
    needed = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    each = launches.written_bytes / lanes / 1e6, needed / lanes / 2**20
    return [
        name,
        f"{lanes}",
        f"{launches.kernels:,}",
        f"{launches.round_trips}",
        *(f"{figure:,.1f}" for figure in each),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--episodes", type=int, default=1024)
    episodes = parser.parse_args().episodes
    rows = [share_of_bare_rate(problem) for problem in (Pushbox2D(), Learned())]
    table(["model", "bare, ns a step", "in the search", "share of the bare rate"], rows)
    rows = [
        demands(*pair)
        for pair in (
            ("pushbox2d", 2),
            ("pushbox2d", episodes),
            ("sensorplacement12", episodes),
            ("vdptag", episodes),
            ("cartpole", episodes),
        )
    ]
    table(["problem", "episodes", "launches", "round trips", "MB written", "MiB held"], rows)
    if jax.default_backend() != "cpu":
        problem = aj.make_problem("pushbox2d")
        print(
            aj.evaluate(
                problem, aj.make_solver("advt-wide", problem), episodes=4 * episodes, batch_size=episodes
            ).summary()
        )


if __name__ == "__main__":
    main()
