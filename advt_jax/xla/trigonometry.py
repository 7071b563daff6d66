"""Sines and cosines that fill vector registers. On a CPU, XLA calls the C library for each number instead.

They are within 2e-7 of the truth for angles up to 10⁴, where float32 angles are already 0.001 apart. Beyond that the
error may grow, but stays within twice the angles' own spacing.
"""

import math

import jax
import numpy as np
from jax import Array, lax

_QUARTER_TURN = np.array([1.5703125, 4.837512969970703e-4, 7.549789948768648e-8], np.float32)
"""In parts, of which the first two have so few digits that their multiples are exact (Cody and Waite, 1980)."""
_SINE, _COSINE = (
    np.array([(-1) ** term / math.factorial(2 * term + odd) for term in range(1, 5)], np.float32) for odd in (1, 0)
)
"""The Taylor series, without their first terms."""
_HALF, _ONE = np.float32(0.5), np.float32(1)


@jax.jit
def sin(angle: Array) -> Array:
    """Returns the sine of float32 angles."""
    return _sine(*_reduced(angle))


@jax.jit
def cos(angle: Array) -> Array:
    """Returns the cosine of float32 angles."""
    quarters, rest = _reduced(angle)
    return _sine(lax.add(quarters, _ONE), rest)


def _reduced(angle: Array) -> tuple[Array, Array]:
    """Returns the nearest number of quarter turns, and the rest. The clamp matters only for enormous angles."""
    quarters = lax.floor(lax.add(lax.mul(angle, np.float32(2 / math.pi)), _HALF))
    for part in _QUARTER_TURN:
        angle = lax.sub(angle, lax.mul(quarters, part))
    return quarters, lax.clamp(-_ONE, angle, _ONE)


def _sine(quarters: Array, rest: Array) -> Array:
    square, halves = lax.mul(rest, rest), lax.mul(quarters, _HALF)
    sine, cosine = lax.add(rest, lax.mul(rest, _series(_SINE, square))), lax.add(_series(_COSINE, square), _ONE)
    value = lax.select(_is_whole(halves), sine, cosine)
    return lax.select(_is_whole(lax.mul(lax.floor(halves), _HALF)), value, lax.neg(value))


def _series(coefficients: np.ndarray, square: Array) -> Array:
    total = lax.mul(square, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = lax.mul(square, lax.add(total, coefficient))
    return total


def _is_whole(numbers: Array) -> Array:
    return lax.eq(lax.floor(numbers), numbers)
