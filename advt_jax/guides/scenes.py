"""Reads a *scene*: sets of obstacles or objects in a plane, which differ from episode to episode.

From a flat list of coordinates a network would have to learn the same rule for each place in the list, and for each
place in the plane. A *view* spares it both. It counts the objects in a grid that is centred on a point of the
state, such as the robot. The grid is fine near that point and coarse further out.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.xla.control import barrier

REACH, FAR = 3, 6
"""A view has so many cells on each side of its centre. They lie a unit apart, but the last is `FAR` units away."""
CELLS = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1)
MOST_GROUPS = 16
"""The sum over objects is written out in so many terms, which a CPU adds five times as fast as an axis."""


class View(NamedTuple):
    """Each field is a linear map from a state's entries and a final 1."""

    places: Any  # [entries + 1, 2 × objects] Seen from the centre, in units. All the x come before all the y.
    weights: Any  # [entries + 1, objects] What each counts for: 1, or one of its attributes.

    def __call__(self, entries: Array) -> Array:
        """Counts the objects in each cell, as [..., cells]. An object is shared among the four cells around it."""
        places, weights = (jnp.matmul(entries, part[:-1], precision="highest") + part[-1] for part in self)
        near = jnp.clip(places, 1 - REACH, REACH - 1)
        warped = barrier(lambda: near + jnp.clip((places - near) / (FAR - REACH + 1), -1, 1))
        x, y = jnp.split(warped[..., None], 2, axis=-2)

        def counts(group: slice) -> Array:
            shares = _share(x[..., group, :], CELLS[0]) * _share(y[..., group, :], CELLS[1])
            return jnp.sum(weights[..., group, None] * shares, axis=-2)

        groups = [slice(first, None, MOST_GROUPS) for first in range(min(weights.shape[-1], MOST_GROUPS))]
        return barrier(lambda: functools.reduce(jnp.add, map(counts, groups)))


class Scene(NamedTuple):
    others: Any  # [entries, other entries] Picks the entries that are read as a flat list as well.
    views: tuple[View, ...]

    def flat(self, entries: Array) -> Array:
        return jnp.matmul(entries, self.others, precision="highest")


def _share(place: Array, centres: np.ndarray) -> Array:
    return jnp.maximum(1 - jnp.abs(place - centres), 0)
