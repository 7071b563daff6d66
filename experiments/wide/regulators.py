"""The default search on regulators of many sizes and bounds: `python experiments/wide/regulators.py [DIR]`.

Each figure is a mean cost over the least that is possible. A second run resumes.
"""

import math
import sys
from pathlib import Path

import jax.numpy as jnp
from jax import Array

import advt_jax as aj

ACTUATORS, ROOMS = (2, 10, 30, 100), (1, 10, 100)
"""A room is the bound on an actuator, in multiples of the best first move."""
BEST_MOVE = LEAST_COST = (math.sqrt(5) - 1) / 2
"""By the Riccati equation."""
EPISODES = 8


def regulator(actuators: int, bound: float) -> aj.Problem:
    class Regulator(aj.Problem):
        """Each entry is steered to 0, at a cost of its squared place and move."""

        action_space = aj.Box([-bound] * actuators, [bound] * actuators)
        horizon, discount = 20, 1.0

        def initial_state(self, key: Array) -> Array:
            return (-1.0) ** jnp.arange(actuators)

        def transition(self, key: Array, state: Array, action: Array) -> Array:
            return state + action

        def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
            return jnp.int32(0)

        def reward(self, state: Array, action: Array, next_state: Array) -> Array:
            return -(next_state**2).mean() - (action**2).mean()

        def terminal(self, state: Array) -> Array:
            return jnp.bool_(False)

    return Regulator()


def main(out: Path) -> None:
    print("actuators,room,episodes,cost_ratio,ci95")
    for actuators in ACTUATORS:
        for room in ROOMS:
            problem = regulator(actuators, room * BEST_MOVE)
            sweep = {"problems": [problem], "solvers": ["advt-wide"], "episodes": EPISODES}
            (result,) = aj.sweep(sweep, out / f"{actuators}-{room}", progress=False)
            ratio, width = -result.mean_return / LEAST_COST, result.ci95 / LEAST_COST
            print(f"{actuators},{room},{EPISODES},{ratio:.4f},{width:.4f}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/regulators"))
