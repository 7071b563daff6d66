"""`advt-wide` against `mppi` on five control problems: `python experiments/wide/control.py [DIR [EPISODES]]`.

It needs the `gymnax` extra. A second run resumes, and `advt report DIR` gives the paired differences.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj
from advt_jax.adapters.gymnax import from_gymnax


def seen_through(name: str, sensor: Any, noise: float) -> aj.Problem:
    def observe(key: Array, state: Any) -> Array:
        return sensor(state) + noise * jax.random.normal(key, sensor(state).shape)

    def log_likelihood(observation: Array, state: Any) -> Array:
        return norm.logpdf(observation, sensor(state), noise).sum()

    return from_gymnax(name, observe, log_likelihood)


def pendulum() -> aj.Problem:
    return seen_through("Pendulum-v1", lambda state: jnp.stack([jnp.sin(state.theta), jnp.cos(state.theta)]), 0.1)


def car() -> aj.Problem:
    return seen_through("MountainCarContinuous-v0", lambda state: state.position, 0.02).replace(horizon=300)


def main(out: Path, episodes: int) -> None:
    # With each problem go the horizon of `mppi`, a budget that takes longer than that of `advt-wide`, and a seed.
    # The long plans were tuned on the pendulum's seed 0.
    cases = [
        (aj.make_problem("triangulation"), 30, 44_000, 0),
        (aj.make_problem("lightdark2d"), 30, 40_000, 0),
        (aj.make_problem("cartpole"), 30, 21_000, 0),
        (car(), 100, 7400, 0),
        (pendulum(), 15, 130_000, 1),
    ]
    for problem, horizon, simulations, seed in cases:
        mppi = aj.make_solver("mppi", problem, horizon=horizon, simulations=simulations)
        aj.sweep({"problems": [problem], "solvers": ["advt-wide", mppi], "episodes": episodes, "seed": seed}, out)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/control"), int(sys.argv[2]) if len(sys.argv) > 2 else 64)
