"""A Gaussian fitted to weighted points, in operations that every device has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from advt_jax.xla import linalg

LARGEST_FULL = 96
"""In more dimensions, a few thousand points can't give a covariance, and the fit has only variances."""


class Gaussian(NamedTuple):
    mean: Array
    scale: Array  # Of each coordinate.
    root: Array | None  # Of the correlations, lower triangular,
    inverse: Array | None  # and its inverse.

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Gaussian":
        """The weights sum to 1. A coordinate that doesn't vary gets a scale of 0."""
        anchor = points[jnp.argmax(weights)]  # Sums of differences stay exact where points agree.
        mean = _product(weights, points - anchor)
        centred = points - anchor - mean
        scale = jnp.sqrt(_product(weights, centred**2))
        if points.shape[1] > LARGEST_FULL:
            return cls(anchor + mean, scale, None, None)
        standard, identity = centred / jnp.where(scale > 0, scale, 1), jnp.eye(len(scale))
        root = linalg.cholesky(_product(standard.T * weights, standard) * (1 - identity) + (1 + 1e-5) * identity)
        root = jnp.where(jnp.isnan(root), identity, root)
        options = {"left_side": True, "lower": True, "transpose_a": False, "unit_diagonal": False}
        return cls(anchor + mean, scale, root, linalg.triangular_solve(root, identity, **options))

    def whiten(self, points: Array) -> Array:
        standard = (points - self.mean) / jnp.where(self.scale > 0, self.scale, 1)
        return standard if self.inverse is None else _product(standard, self.inverse.T)

    def colour(self, steps: Array) -> Array:
        """Turns differences of whitened points back into differences of points."""
        return self.scale * (steps if self.root is None else _product(steps, self.root.T))


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")
