"""Cells against one Gaussian, where there are several optima: `python experiments/wide/peaks.py [DIR [EPISODES]]`.

Each function is scaled so that its greatest value is 1. A second run resumes.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj

SHEKEL_CENTRES = np.array([[4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]])
SHEKEL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4])


class Function(aj.Problem):
    """One action in the unit box, which is paid `value`."""

    discount, horizon = 1.0, 1

    def value(self, point: Array) -> Array:
        raise NotImplementedError

    def initial_state(self, key: Array) -> Array:
        return jnp.int32(0)

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return state + 1

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.int32(0)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return self.value(action)

    def terminal(self, state: Array) -> Array:
        return state >= self.horizon


class TwoPeaks(Function):
    """A peak of 0.5 near the middle, and one of 1 near a corner."""

    action_space = aj.Box([0.0] * 8, [1.0] * 8)

    def value(self, point: Array) -> Array:
        return jnp.exp(-8 * jnp.sum((point - 0.9) ** 2)) + 0.5 * jnp.exp(-8 * jnp.sum((point - 0.45) ** 2))


class Shekel(Function):
    """With five peaks. The box is rolled, so that the highest lies at 0.85 and not at 0.4."""

    action_space = aj.Box([0.0] * 4, [1.0] * 4)

    def value(self, point: Array) -> Array:
        distances = jnp.sum((10 * ((point - 0.45) % 1) - SHEKEL_CENTRES) ** 2, axis=1)
        return jnp.sum(1 / (distances + SHEKEL_WIDTHS)) / 10.1532


class Schwefel(Function):
    """Its optimum lies at 0.92, and far from the next best."""

    action_space = aj.Box([0.0] * 4, [1.0] * 4)

    def value(self, point: Array) -> Array:
        place = 1000 * (point - 0.5)
        return jnp.mean(place * jnp.sin(jnp.sqrt(jnp.abs(place)))) / 418.9829


class Rastrigin(Function):
    """With the optimum moved to 0.8. A point that is one ripple off in each entry earns a half."""

    action_space = aj.Box([0.0] * 4, [1.0] * 4)

    def value(self, point: Array) -> Array:
        place = 10.24 * (point - 0.8)
        return 1 / (1 + jnp.mean(place**2 + 10 * (1 - jnp.cos(2 * jnp.pi * place))))


class Passes(aj.Problem):
    """Three moves, each into one of two valleys. The near one pays 0.5 at once, and the far one 1 at the next step."""

    action_space = aj.Box([0.0] * 4, [1.0] * 4)
    discount, horizon = 1.0, 4

    def initial_state(self, key: Array) -> Array:
        return jnp.zeros(2)  # The step, and what is owed.

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        corner = jnp.where(jnp.arange(4) == state[0], 0.1, 0.9)
        return jnp.stack([state[0] + 1, jnp.exp(-16 * jnp.sum((action - corner) ** 2))])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.int32(0)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        near = 0.5 * jnp.exp(-16 * jnp.sum((action - 0.45) ** 2))
        return (state[1] + near * (state[0] < 3)) / 3

    def terminal(self, state: Array) -> Array:
        return state[0] >= self.horizon


def main(out: Path, episodes: int) -> None:
    problems = [TwoPeaks(), Shekel(), Schwefel(), Rastrigin(), Passes()]
    solvers = ["advt-wide", {"name": "advt-wide", "label": "one-gaussian", "cells": 1}]
    aj.sweep({"problems": problems, "solvers": solvers, "episodes": episodes, "seed": 0, "set": {"particles": 16}}, out)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/peaks"), int(sys.argv[2]) if len(sys.argv) > 2 else 128)
