"""Sets of equally weighted states, stacked along the first axis."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.calls import is_continuous
from advt_jax.model.problem import State
from advt_jax.xla.leaves import real_leaves

BLOCKS = 16


def count(states: State) -> int:
    return len(jax.tree.leaves(states)[0])


def take(states: State, indices: Array | np.ndarray | int) -> State:
    return jax.tree.map(lambda leaf: leaf[indices], states)


def thin(states: State, wanted: int) -> State:
    """Takes states at even strides, repeating them if there are fewer than wanted."""
    if wanted == count(states):
        return states
    indices = ((jnp.arange(wanted) + 0.5) * (count(states) / wanted)).astype(jnp.int32)
    return take(states, jnp.minimum(indices, count(states) - 1))


def distinct_count(states: State) -> Array:
    """Counts runs of equal states. Systematic resampling leaves the copies of a particle side by side."""
    changes = [jnp.any(leaf[1:] != leaf[:-1], axis=tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(states)]
    return 1 + jnp.sum(jnp.any(jnp.stack(changes), axis=0), dtype=jnp.int32)


def effective_size(states: State) -> Array:
    """Returns how many independent draws would give as good a mean, for the worst real-valued entry.

    It is at least about BLOCKS.

    Relatives lie side by side, so the means of blocks scatter more than those of independent draws. Unlike a count of
    distinct states, this isn't fooled by a little noise.
    """
    between, total = variances(real_entries(states))
    return jnp.min(jnp.where(between > 0, BLOCKS * total / between, jnp.inf), initial=count(states))


def variances(points: Array) -> tuple[Array, Array]:
    """Returns the variance of the blocks' means and that of all rows, for each column of `points`.

    Too few rows give zeros.
    """
    if (size := len(points) // BLOCKS) < 2:
        return jnp.zeros(points.shape[1]), jnp.zeros(points.shape[1])
    blocks = (points - points[0])[: size * BLOCKS].reshape(BLOCKS, size, -1)
    return jnp.var(blocks.mean(axis=1), axis=0, ddof=1), jnp.var(blocks, axis=(0, 1))


def real_entries(states: State) -> Array:
    """Returns the real-valued entries as [count, entries]. A state without any has one that is always 0."""
    leaves = [leaf for leaf in jax.tree.leaves(states) if is_continuous(leaf) and leaf.size]
    columns = [leaf.reshape(len(leaf), -1).astype(float) for leaf in leaves]
    return jnp.concatenate(columns, axis=1) if columns else jnp.zeros((count(states), 1))


def with_real_entries(states: State, entries: Array) -> State:
    start = 0

    def fill(leaf: Array) -> Array:
        nonlocal start
        if not is_continuous(leaf):
            return leaf
        start += (size := math.prod(leaf.shape[1:]))
        return entries[:, start - size : start].reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(fill, states)


def labels(states: State, discrete: Array) -> Array:
    """A number for each state that is equal where their integers and their `discrete` real entries are."""
    reals = jnp.where(discrete, real_entries(states), 0).astype(jnp.float32)
    parts = [
        leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).astype(jnp.uint32)
        for leaf in real_leaves(states)
        if not is_continuous(leaf)
    ]
    words = jnp.concatenate([jax.lax.bitcast_convert_type(reals, jnp.uint32), *parts], axis=1)
    factors = np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32) | 1
    return jnp.sum((words ^ (words >> 16)) * factors, axis=1, dtype=jnp.uint32)
