"""The parameters that a guide serves a range of. Its networks read their values from the problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides.encoding import squash
from advt_jax.model.parameters import plain
from advt_jax.model.problem import Problem

Ranges = dict[str, Any]
"""For each parameter's name, an array of its least and its greatest value."""

HALF_WIDTH = 1.5
"""A range is mapped to so far on either side of 0, like a standardised entry of a state."""


def inputs(ranges: Ranges, problem: Problem) -> list[Array]:
    """A flat array for each parameter, in the order of their names."""
    found = []
    for name, (low, high) in sorted(ranges.items()):
        shares = (problem.parameters()[name] - (low + high) / 2) / jnp.where(high > low, high - low, 1)
        found.append(squash(2 * HALF_WIDTH * shares).ravel())
    return found


def at_low_end(ranges: Ranges, problem: Problem) -> Problem:
    """Two problems that differ only within the ranges are equal there."""
    return problem.replace(**{name: np.asarray(low, np.float32) for name, (low, _) in ranges.items()})


def outside(ranges: Ranges, problem: Problem) -> list[str]:
    """Describes each value that lies outside its range. One that is being traced can't be compared."""
    found = []
    for name, (low, high) in ranges.items():
        value = problem.parameters()[name]
        if isinstance(value, jax.core.Tracer):
            continue
        rounded = np.asarray(value, low.dtype)
        if np.any(rounded < low) or np.any(rounded > high):
            found.append(f"{name} is {plain(value)}, outside its range of {describe(low, high)}")
    return found


def describe(low: np.ndarray, high: np.ndarray) -> str:
    return " to ".join(np.array2string(end, separator=", ", formatter={"all": "{:g}".format}) for end in (low, high))
