"""Sines and cosines that fill vector registers. On a CPU, XLA calls the C library for each number instead.

They are within 2e-7 of the truth for angles up to 10⁵, where float32 angles are already 0.008 apart. The error then
grows, but stays below that spacing.
"""

import math

import jax
import numpy as np
from jax import Array, lax

_PI_PARTS = np.array([3.140625, 9.675025939941406e-4, 1.5099579897537296e-7], np.float32)
"""They add up to π. The first two have so few digits that their multiples are exact (Cody and Waite, 1980)."""
_COEFFICIENTS = np.array([(-1) ** term / math.factorial(2 * term + 1) for term in range(1, 7)], np.float32)
"""Of the sine's Taylor series, from the cube on."""
_LIMIT = np.float32(math.pi / 2 + 0.05)


@jax.jit
def sin(angle: Array) -> Array:
    """Of float32 angles."""
    half_turns = _nearest(angle, 0.0)
    return _signed(_near_zero(_less(angle, half_turns)), half_turns)


@jax.jit
def cos(angle: Array) -> Array:
    """Of float32 angles."""
    half_turns = _nearest(angle, 0.5)
    return _signed(_near_zero(_less(angle, lax.sub(half_turns, np.float32(0.5)))), half_turns)


def _nearest(angle: Array, shift: float) -> Array:
    return lax.floor(lax.add(lax.mul(angle, np.float32(1 / math.pi)), np.float32(shift + 0.5)))


def _less(angle: Array, half_turns: Array) -> Array:
    for part in _PI_PARTS:
        angle = lax.sub(angle, lax.mul(half_turns, part))
    return lax.clamp(-_LIMIT, angle, _LIMIT)


def _near_zero(angle: Array) -> Array:
    square = lax.mul(angle, angle)
    series = lax.mul(square, _COEFFICIENTS[-1])
    for coefficient in _COEFFICIENTS[-2::-1]:
        series = lax.mul(square, lax.add(series, coefficient))
    one = np.float32(1)
    return lax.clamp(-one, lax.add(angle, lax.mul(angle, series)), one)


def _signed(value: Array, half_turns: Array) -> Array:
    """Each half turn changes the sign."""
    turns = lax.mul(half_turns, np.float32(0.5))
    return lax.select(lax.eq(lax.floor(turns), turns), value, lax.neg(value))
