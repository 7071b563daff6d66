"""Compares the default filter with the Kalman filter on linear-Gaussian models, for docs/beliefs.md.

    python experiments/models/filter_accuracy.py [--seeds 3] [--dimensions 1 2 4 8 100]

Each episode has 64 steps. At steps 1, 20 and 40 the reading lies 5 deviations from its prediction.
"""

import argparse
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj

NOISES = (1.0, 1.0), (1.0, 0.05), (0.1, 1.0), (0.01, 0.3), (0.0, 1.0), (0.0, 0.05)
SURPRISES = 0, 19, 39


class Linear(aj.Problem):
    action_space = aj.Box([-1.0], [1.0])
    horizon = 200
    dynamics: np.ndarray = np.eye(1)
    sensor: np.ndarray = np.eye(1)
    process_noise: float = 1.0
    sensor_noise: float = 1.0

    def initial_state(self, key: Array) -> Array:
        return jax.random.normal(key, (len(self.dynamics),))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return self.dynamics @ state + action + self.process_noise * jax.random.normal(key, state.shape)

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return self.sensor @ next_state + self.sensor_noise * jax.random.normal(key, (len(self.sensor),))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(observation, self.sensor @ next_state, self.sensor_noise).sum()

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.zeros(())

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def episode(problem: Linear, seed: int, steps: int) -> list[tuple[float, float, float, bool]]:
    """For each step: the worst error of the mean and of the spread, the seconds taken, and whether it warned."""
    random, agent = np.random.default_rng(seed), aj.Agent(problem, aj.Policy(), seed=seed)
    agent.compile()
    dynamics, sensor, size = problem.dynamics, problem.sensor, len(problem.dynamics)
    mean, covariance, rows = np.zeros(size), np.eye(size), []
    for step in range(steps):
        mean, covariance = dynamics @ mean, dynamics @ covariance @ dynamics.T + problem.process_noise**2 * np.eye(size)
        predicted = sensor @ covariance @ sensor.T + problem.sensor_noise**2 * np.eye(len(sensor))
        surprise = random.normal(size=len(sensor))
        surprise *= 5 / np.linalg.norm(surprise) if step in SURPRISES else 1
        reading = sensor @ mean + np.linalg.cholesky(predicted) @ surprise
        gain = covariance @ sensor.T @ np.linalg.inv(predicted)
        mean, covariance = mean + gain @ (reading - sensor @ mean), covariance - gain @ sensor @ covariance
        started = time.perf_counter()
        agent.observe(np.zeros(1), reading)
        seconds, deviations, states = time.perf_counter() - started, np.sqrt(np.diag(covariance)), agent.particles
        errors = np.abs(states.mean(0, float) - mean) / deviations, np.abs(states.std(0, float) / deviations - 1)
        rows.append((errors[0].max(), errors[1].max(), seconds, agent.status >= aj.BeliefStatus.LOST))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[1, 2, 4, 8, 100])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", aj.AdvtWarning)
    rows = []
    for size in arguments.dimensions:
        models: dict[str, Any] = {"walk": {"dynamics": np.eye(size), "sensor": np.eye(size)}}
        if size in (4, 8):  # Positions and velocities, of which only the positions are seen.
            models["track"] = {
                "dynamics": np.eye(size) + 0.3 * np.eye(size, k=size // 2),
                "sensor": np.eye(size // 2, size),
            }
        for name, matrices in models.items():
            for process, sensor in NOISES if size <= 8 else NOISES[1:2]:
                problem = Linear(process_noise=process, sensor_noise=sensor, **matrices)
                runs = np.array([episode(problem, seed, 64 if size <= 8 else 3) for seed in arguments.seeds])
                early, late = (f"{1e3 * np.median(runs[:, part, 2]):.1f}" for part in (slice(2, 8), slice(-7, None)))
                worst = [f"{runs[..., 0].max():.2f}", f"{runs[..., 1].max():.0%}"]
                rows.append(
                    [
                        f"{size}-D {name}",
                        f"{process:g}",
                        f"{sensor:g}",
                        *worst,
                        early,
                        late,
                        f"{runs[..., 3].mean():.0%}",
                    ]
                )
    headings = ["model", "process noise", "sensor noise", "mean", "spread", "ms near 5", "ms near 60", "warned"]
    for row in headings, ["---"] * len(headings), *rows:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
