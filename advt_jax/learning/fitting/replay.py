"""The replay buffer. It holds *segments*, each of which is one lane's steps of one iteration."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

SEGMENT_STEPS = 16


class Experience(NamedTuple):
    """Each field starts with [segments, steps]. A value is its base plus a network's output for its features."""

    features: Array
    base: Array
    best_action: Array
    greedy: Array  # Whether that was played. Otherwise the step says nothing of the value.
    reward: Array  # The mean over the belief.
    discount: Array  # γ, times the probability that the episode goes on.
    next_features: Array
    next_base: Array
    goes_on: Array  # Whether the lane's next step is of the same episode.

    @classmethod
    def shapes(cls, segments: int, feature_count: int, action_size: int) -> "Experience":
        def shape(*rest: int, dtype: Any = float) -> Any:
            return jax.ShapeDtypeStruct((segments, SEGMENT_STEPS, *rest), jnp.result_type(dtype))

        features, real, flag = shape(feature_count), shape(), shape(dtype=bool)
        return cls(features, real, shape(action_size), flag, real, real, features, real, flag)


def store(buffer: Experience, segments: Experience, stored: Array) -> Experience:
    """Overwrites the oldest segments. `stored` is how many the buffer has been given so far."""
    chex.assert_tree_shape_prefix(segments, segments.reward.shape)
    rows = (stored + jnp.arange(len(segments.reward))) % len(buffer.reward)
    changed: Experience = jax.tree.map(lambda old, new: old.at[rows].set(new), buffer, segments)
    return changed


def sample(key: Array, columns: tuple[Array, ...], stored: Array, latest: int, count: int) -> tuple[Array, ...]:
    """Draws `count` steps from the `latest` segments. Each column starts with [segments, steps], like the buffer's."""
    segments, steps = columns[0].shape[:2]
    ages = jax.random.uniform(key, (count,)) * jnp.minimum(stored, latest) * steps
    rows = (stored % segments * steps - 1 - ages.astype(jnp.int32)) % (segments * steps)
    return tuple(column.reshape(segments * steps, *column.shape[2:])[rows] for column in columns)
