"""Turns particles into a density, so that a rebuild can find states between them and beyond them.

The density is Liu and West's (2001): each particle is shrunk toward the mean and blurred, by amounts that keep the mean
and the covariance. A width of 0 leaves the particles as they are, and 1 gives one Gaussian. Held-out particles choose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from advt_jax.belief import particles
from advt_jax.belief.gaussian import Gaussian
from advt_jax.model.problem import State

WIDTHS = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015], np.float32)
HELD_OUT, CENTRES = 256, 384
FEWEST = 32
"""Fewer distinct particles than this are taken for a list of hypotheses, and are not smoothed."""
MOST_SHARED = 0.25
"""An entry is discrete if more than this share of the held-out particles have a value that a centre has too."""
LOWEST_SCORE = -50
"""Of one held-out particle, so that an outlier can't decide the width."""
MARGIN, STANDARD_ERRORS = 0.02, 2
"""By how much a kernel's mean score must beat the Gaussian's, which is the only choice with true tails."""
TAIL_DRAWS, MOST_MISSING = 400, 7
"""A cloud ends at a wall if, of up to so many draws from its Gaussian, more than so many would lie beyond its end."""


class Smoothed(NamedTuple):
    states: State
    fit: Gaussian  # Of the real-valued entries. Those that take only a few values have a scale of 0, and stay.
    width: Array
    low: Array  # Where the cloud may end at a wall, draws keep to its range.
    high: Array

    @classmethod
    def of(cls, states: State) -> "Smoothed":
        """Related particles must lie side by side, as systematic resampling leaves them."""
        points, count = particles.real_entries(states), particles.count(states)
        split = _Split.of(count)
        # Unrelated particles share a value only in an entry that is discrete, whatever its type.
        discrete = jax.lax.map(lambda column: split.agree(column).any(1).mean() > MOST_SHARED, points.T)
        continuous = jnp.where(discrete, 0, points)
        fit = Gaussian.fit(continuous, jnp.full(count, 1 / count))
        width = _best_width(split, fit, continuous, particles.labels(states, discrete))
        distinct = particles.distinct_count(states)
        return cls(states, fit, jnp.where(distinct >= FEWEST, width, 0), *_range(points, width, distinct))

    def draw(self, seeds: Array, normals: Array) -> State:
        """A state for each of the uniform `seeds` and its row of standard normal numbers."""
        chosen = particles.take(self.states, seeds % particles.count(self.states))
        return particles.with_real_entries(chosen, self._blurred(chosen, normals)[1])

    def clipped_share(self, seeds: Array, normals: Array) -> Array:
        """The greatest share of such draws that one entry's range holds back."""
        free, held = self._blurred(particles.take(self.states, seeds % particles.count(self.states)), normals)
        return jnp.max(jnp.mean(free != held, axis=0))

    def _blurred(self, chosen: State, normals: Array) -> tuple[Array, Array]:
        points = particles.real_entries(chosen)
        shrunk = (jnp.sqrt(1 - self.width**2) - 1) * (points - self.fit.mean)
        moves = shrunk + self.width * self.fit.colour(normals[:, : points.shape[1]])
        free = points + jnp.where(self.fit.scale > 0, moves, 0)
        return free, jnp.clip(free, self.low, self.high)


class _Split(NamedTuple):
    """The indices of particles from either half, which are seldom related."""

    centres: Array
    held_out: Array

    @classmethod
    def of(cls, count: int) -> "_Split":
        half = count // 2
        return cls(
            particles.thin(jnp.arange(half or 1), CENTRES), half + particles.thin(jnp.arange(count - half), HELD_OUT)
        )

    def agree(self, values: Array) -> Array:
        """Compares the held-out rows with the centres, as [held out, centres]."""
        return values[self.held_out][:, None] == values[self.centres]


def _best_width(split: _Split, fit: Gaussian, points: Array, labels: Array) -> Array:
    """Returns the width under which the held-out particles are likeliest.

    Only particles with equal `labels` are neighbours.
    """
    white = fit.whiten(points)
    centres, held_out = white[split.centres], white[split.held_out]
    products, dimensions = jnp.matmul(held_out, centres.T, precision="highest"), jnp.sum(fit.scale > 0)

    def log_densities(width: Array) -> Array:
        shrink = jnp.sqrt(1 - width**2)
        squared = (held_out**2).sum(1)[:, None] - 2 * shrink * products + shrink**2 * (centres**2).sum(1)
        kernels = jnp.where(split.agree(labels), -squared / (2 * width**2), -jnp.inf)
        return jnp.maximum(jax.nn.logsumexp(kernels, axis=1) - dimensions * jnp.log(width), LOWEST_SCORE)

    widths = jnp.asarray(WIDTHS, float)
    scores = jax.lax.map(log_densities, widths)
    gains = scores - scores[0]
    clearly_better = gains.mean(1) > MARGIN + STANDARD_ERRORS * gains.std(1) / np.sqrt(HELD_OUT)
    return widths[jnp.argmax(jnp.where(clearly_better, gains.mean(1), 0))]


def _range(points: Array, width: Array, distinct: Array) -> Array:
    """Returns each entry's bounds, as [2, entries].

    Only a Gaussian has tails to trust, and only where the particles reach as far as its would.
    """
    ends = jnp.stack([points.min(0), points.max(0)])
    missing = jnp.minimum(distinct, TAIL_DRAWS) * ndtr(-jnp.abs(ends - points.mean(0)) / points.std(0))
    return jnp.where((width < 1) | (missing > MOST_MISSING), ends, np.array([[-np.inf], [np.inf]], points.dtype))
