"""Resampling from weights in log space."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.xla.control import running_total


def systematic(key: Array, log_weights: Array, count: int) -> Array:
    """Draws `count` indices, in order, by systematic resampling. Needs a finite weight; never draws a zero one."""
    return _comb(log_weights, count, jax.random.uniform(key))


def systematic_keeping_first(key: Array, log_weights: Array) -> Array:
    """Draws as many indices as there are weights, given that the first is 0 (Chopin and Singh, 2015).

    The comb is laid around a circle, with one tooth at a uniform place within the first weight.
    """
    count = len(log_weights)
    place = count * jax.nn.softmax(log_weights)[0] * jax.random.uniform(key)
    return jnp.roll(_comb(log_weights, count, 1 - place % 1), -place.astype(jnp.int32)).at[0].set(0)


def _comb(log_weights: Array, count: int, offset: Array) -> Array:
    # Sums of integers are exact. A float32 sum can end short of 1 or step at a weight of 0.
    totals = running_total((jax.nn.softmax(log_weights) * 2**30).astype(jnp.int32))
    ends = jnp.floor(totals / totals[-1] * count + offset).astype(jnp.int32)
    ends = jnp.where(totals == totals[-1], count, jnp.where(totals == 0, 0, ends))
    return running_total(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def effective_share(log_weights: Array) -> Array:
    """Returns the effective sample size, as a share of the number of weights."""
    return 1 / (log_weights.size * jnp.sum(jax.nn.softmax(log_weights) ** 2))
