"""Proposals for actions: a network's outputs, read as a small mixture over the action space.

A mixture can propose both ways around an obstacle, where one Gaussian would propose their mean.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.spaces import Space

COMPONENTS = 3
DEVIATIONS = 0.004, 0.4
"""The least and the most, as shares of the ranges."""


class Mixture(NamedTuple):
    """Each field starts with the axes of the outputs and then [components]."""

    log_weights: Array
    means: Array  # [..., size]
    deviations: Array  # [..., size] As shares of the ranges.
    log_options: tuple[Array, ...]  # For each choice, [..., options].

    @classmethod
    def read(cls, space: Space, outputs: Array) -> "Mixture":
        outputs = outputs.reshape(*outputs.shape[:-1], COMPONENTS, -1)
        ends = np.cumsum([1, *[space.size] * 3, *(len(space.axes[entry].options) for entry in _choices(space))])
        weights, first, second, widths, *options = jnp.split(outputs, ends[:-1], axis=-1)
        # The components start apart, or they would never part.
        turn = np.array([0, 1, -1])[:, None] * np.where(np.arange(space.size) % 2, -1, 1)
        positions = 0.5 + (first + 0.3 * turn) / 3
        if space.wraps.any():
            angles = jnp.arctan2(first + 0.3 * np.sin(2.1 * turn), second + 0.3 * np.cos(2.1 * turn))
            positions = jnp.where(space.wraps, 0.5 + angles / (2 * math.pi), positions)
        deviations = DEVIATIONS[0] * (DEVIATIONS[1] / DEVIATIONS[0]) ** jax.nn.sigmoid(widths + 1.5)
        log_options = tuple(map(jax.nn.log_softmax, options))
        return cls(jax.nn.log_softmax(weights[..., 0]), space.low + positions * space.width, deviations, log_options)

    def log_density(self, space: Space, actions: Array) -> Array:
        actions = actions[..., None, :]
        misses = space.offset(self.means, actions) * space.scale / self.deviations
        logs = self.log_weights - jnp.sum(space.continuous * (misses**2 / 2 + jnp.log(self.deviations)), axis=-1)
        for entry, log_options in zip(_choices(space), self.log_options, strict=True):
            logs += jnp.sum(log_options * (actions[..., entry, None] == jnp.array(space.axes[entry].options)), axis=-1)
        return jax.nn.logsumexp(logs, axis=-1)

    def modes(self, space: Space) -> tuple[Array, Array]:
        """Each component's likeliest action and its deviations, the likeliest first. For one mixture."""
        order = jnp.argsort(-self.log_weights - sum(options.max(axis=-1) for options in self.log_options))
        return _chosen(space, self.means, self.log_options)[order], self.deviations[order]

    def sample(self, space: Space, key: Array, count: int, widening: Array | np.ndarray) -> Array:
        """Draws [count, size] from one mixture, with its deviations multiplied by `widening`."""
        keys = jax.random.split(key, 2 + len(self.log_options))
        picked = jax.random.categorical(keys[0], self.log_weights / 2, shape=(count,))
        noise = jax.random.normal(keys[1], (count, space.size)) * widening * self.deviations[picked] * space.width
        scores = tuple(
            options[picked] / 2 + jax.random.gumbel(key, (count, options.shape[-1]))
            for key, options in zip(keys[2:], self.log_options, strict=True)
        )
        return _chosen(space, self.means[picked] + noise, scores)


def output_size(space: Space) -> int:
    return COMPONENTS * (1 + 3 * space.size + sum(len(axis.options) for axis in space.axes))


def _choices(space: Space) -> list[int]:
    return [entry for entry, axis in enumerate(space.axes) if axis.options]


def _chosen(space: Space, actions: Array, scores: tuple[Array, ...]) -> Array:
    for entry, score in zip(_choices(space), scores, strict=True):
        actions = actions.at[:, entry].set(jnp.array(space.axes[entry].options)[jnp.argmax(score, axis=-1)])
    return jax.vmap(space.clip)(actions)
