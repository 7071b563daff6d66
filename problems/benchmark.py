"""What the benchmark problems have in common."""

import functools
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax import Problem
from advt_jax.model.registry import identify


class Benchmark(Problem):
    """A problem with tuned presets, kept under its family's name, and published returns, kept under its own."""

    horizon: int = 50

    def preset(self, solver: str) -> Mapping[str, Any]:
        if solver == "advt-wide":
            return {}  # One default serves every problem.
        family = _load("advt_problems.presets", re.sub(r"\d.*", "", self._key()) + ".toml")
        tables = family, family.get(self._key(), {})
        return {
            name: value for part in ("all", solver) for table in tables for name, value in table.get(part, {}).items()
        }

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        if not type(self).__module__.startswith(__package__) or identify(self)[1] != "released":
            return ()
        for entry in _load("advt_problems", "published.toml")[self._key()]:
            if type(self)(**entry.get("parameters", {})).parameters() == self.parameters():
                return [(source, *figures[solver]) for source, figures in entry.items() if solver in figures]
        return ()

    def _key(self) -> str:
        """The name of the bundled class that this one is or extends."""
        return next(c for c in type(self).__mro__ if c.__module__.startswith(__package__)).__name__.lower()


@functools.cache
def _load(package: str, name: str) -> dict[str, Any]:
    return tomllib.loads(resources.files(package).joinpath(name).read_text(encoding="utf-8"))


def goal_value(distance: Array, step_cost: float, goal_reward: float, base: Any) -> Array:
    """The value of a goal at `distance`, at `step_cost` a unit, when each unit discounts by `base`."""
    log_base = jnp.log(base)
    decay = jnp.exp(distance * log_base)
    return goal_reward * decay - step_cost * (decay - 1) / log_base


def length(*components: Array) -> Array:
    """The Euclidean norm, with a gradient of 0 at the origin in place of NaN."""
    squared = sum(component**2 for component in components)
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine, to float32's precision. XLA's own call the C library one number at a time.

    This takes the half angle's tangent from Lambert's continued fraction, which vectorises.
    """
    if angle.dtype != jnp.float32:
        return jnp.cos(angle), jnp.sin(angle)
    half = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    square = half * half
    above = half * (1 + square * (-17325 / 135135 + square * (378 / 135135 - square / 135135)))
    below = 1 + square * (-62370 / 135135 + square * (3150 / 135135 - square * (28 / 135135)))
    norm = above * above + below * below
    return (below * below - above * above) / norm, 2 * above * below / norm


ONE_SIGMA_MASS = math.erf(math.sqrt(0.5))


def truncated_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """A standard normal, truncated to [−1, 1]."""
    return math.sqrt(2) * jax.lax.erf_inv(jax.random.uniform(key, shape, float, -ONE_SIGMA_MASS, ONE_SIGMA_MASS))
