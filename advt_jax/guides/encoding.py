"""Turns any state into inputs of about unit size for a network.

Beside its standardised value, an entry may get *knots*: one flag for each value of a whole number, or ramps between the
quantiles of a real one. They let a small network tell neighbouring values apart. Their means over a belief are that
entry's histogram.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.problem import State
from advt_jax.xla.leaves import is_key, real_leaves

MOST_FLAGS, MOST_RAMPS, RAMPS = 128, 48, (6, 24)
"""The knots of all entries together, and the least and most ramps that an entry has if it has any."""


class Encoding(NamedTuple):
    centre: Any  # [entries]
    scale: Any
    slopes: Any  # [entries, knots] With `shifts`, how far a state is from each knot, in the knot's widths.
    shifts: Any  # [knots]
    caps: Any  # 0 for a ramp, which stays up beyond its knot, and 1 for a flag.

    @classmethod
    def of(cls, samples: np.ndarray) -> "Encoding":
        """Fits an encoding to typical states, which are [count, entries]."""
        low, centre, high = np.quantile(samples, [0.16, 0.5, 0.84], axis=0)
        # Quantiles ignore states that have run away. They can't measure an entry that seldom changes.
        scale = np.where(high > low, (high - low) / 2, np.ptp(samples, axis=0) / 2)
        scale = np.where(scale > 0, scale, np.maximum(np.abs(centre), 1))
        knots: list[tuple[Any, ...]] = []
        real = []
        for entry, values in sorted(enumerate(map(np.unique, samples.T)), key=lambda item: len(item[1])):
            if len(values) <= 2:
                continue
            if np.all(values == values.round()) and len(knots) + len(values) <= MOST_FLAGS:
                knots += [(entry, value, 1, 1) for value in values]
            else:
                real.append(entry)
        if real and (count := min(MOST_RAMPS // len(real), RAMPS[1])) >= RAMPS[0]:
            for entry in real:
                edges = np.unique(np.quantile(samples[:, entry], np.linspace(0.002, 0.998, count + 1)))
                knots += [(entry, edge, width, 0) for edge, width in zip(edges[1:], np.diff(edges), strict=True)]
        entries, positions, widths, caps = np.array(knots, float).reshape(-1, 4).T
        slopes = (np.arange(len(centre))[:, None] == entries) / widths
        parts = centre, scale, slopes, (centre[entries.astype(int)] - positions) / widths, caps
        return cls(*(np.asarray(part, jnp.result_type(float)) for part in parts))

    def __call__(self, entries: Array) -> tuple[Array, Array]:
        """Returns the standardised entries, and the knots."""
        centred = entries - self.centre
        away = jnp.matmul(centred, self.slopes, precision="highest") + self.shifts
        return squash(centred / self.scale), jnp.maximum(1 - jnp.abs(jnp.minimum(away, self.caps)), 0)


def squash(values: Array) -> Array:
    """Bounds the values smoothly: it is nearly the identity up to 2, and never goes beyond 8."""
    return values * jax.lax.rsqrt(1 + jnp.square(jnp.clip(values, -1e9, 1e9) / 8))


def entries_of(states: State, axes: tuple[int, ...] = ()) -> Array:
    """Returns [*axes, entries], from states whose leaves end in those axes or broadcast to them."""
    leaves = real_leaves([leaf for leaf in jax.tree.leaves(states) if not is_key(leaf)])
    shapes = [leaf.shape[: leaf.ndim - len(axes)] for leaf in leaves]
    rows = [
        jnp.broadcast_to(leaf, (*shape, *axes)).reshape(math.prod(shape), *axes).astype(float)
        for leaf, shape in zip(leaves, shapes, strict=True)
    ]
    return jnp.moveaxis(jnp.concatenate(rows), 0, -1)
