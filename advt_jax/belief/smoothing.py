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
        halves = (
            particles.thin(jnp.arange(count // 2 or 1), CENTRES),
            count // 2 + particles.thin(jnp.arange(count - count // 2), HELD_OUT),
        )

        def agree(values: Array) -> Array:
            return values[halves[1]][:, None] == values[halves[0]]

        # Unrelated particles share a value only in an entry that is discrete, whatever its type.
        discrete = jax.lax.map(lambda column: agree(column).any(1).mean() > 0.25, points.T)
        fit = Gaussian.fit(jnp.where(discrete, 0, points), jnp.full(count, 1 / count))
        labels = particles.labels(states, discrete)
        white = fit.whiten(jnp.where(discrete, 0, points))
        centres, held = white[halves[0]], white[halves[1]]
        overlaps, dimensions = jnp.matmul(held, centres.T, precision="highest"), jnp.sum(fit.scale > 0)

        def log_densities(width: Array) -> Array:
            shrink = jnp.sqrt(1 - width**2)
            squared = (held**2).sum(1)[:, None] - 2 * shrink * overlaps + shrink**2 * (centres**2).sum(1)
            kernels = jnp.where(agree(labels), -squared / (2 * width**2), -jnp.inf)
            return jnp.maximum(jax.nn.logsumexp(kernels, axis=1) - dimensions * jnp.log(width), -50)

        scores = jax.lax.map(log_densities, jnp.asarray(WIDTHS, float))
        gains = scores - scores[0]
        # The Gaussian is the only choice with true tails, so another must beat it clearly.
        clear = gains.mean(1) > 0.02 + 2 * gains.std(1) / np.sqrt(HELD_OUT)
        width = jnp.asarray(WIDTHS, float)[jnp.argmax(jnp.where(clear, gains.mean(1), 0))]
        distinct, ends = particles.distinct(states), jnp.stack([points.min(0), points.max(0)])
        # Only a Gaussian has tails to trust, and only where the particles reach as far as a Gaussian's would.
        missing = jnp.minimum(distinct, 400) * ndtr(-jnp.abs(ends - points.mean(0)) / points.std(0))
        low, high = jnp.where((width < 1) | (missing > 7), ends, np.array([[-np.inf], [np.inf]], points.dtype))
        return cls(states, fit, jnp.where(distinct >= FEWEST, width, 0), low, high)

    def draw(self, seeds: Array, normals: Array) -> State:
        """A state for each of the uniform `seeds` and its row of standard normal numbers."""
        chosen = particles.take(self.states, seeds % particles.count(self.states))
        return particles.with_real_entries(chosen, self._blurred(chosen, normals)[1])

    def overreach(self, seeds: Array, normals: Array) -> Array:
        """The greatest share of such draws that one entry's range holds back."""
        free, held = self._blurred(particles.take(self.states, seeds % particles.count(self.states)), normals)
        return jnp.max(jnp.mean(free != held, axis=0))

    def _blurred(self, chosen: State, normals: Array) -> tuple[Array, Array]:
        points = particles.real_entries(chosen)
        shrunk = (jnp.sqrt(1 - self.width**2) - 1) * (points - self.fit.mean)
        moves = shrunk + self.width * self.fit.colour(normals[:, : points.shape[1]])
        free = points + jnp.where(self.fit.scale > 0, moves, 0)
        return free, jnp.clip(free, self.low, self.high)
