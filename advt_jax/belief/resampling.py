"""Resampling from weights in log space."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.xla.control import running_total


def systematic(key: Array, log_weights: Array, count: int) -> Array:
    """Draws `count` indices, in order, by systematic resampling. Needs a finite weight; never draws a zero one."""
    # Sums of integers are exact. A float32 sum can end short of 1 or step at a weight of 0.
    totals = running_total((jax.nn.softmax(log_weights) * 2**30).astype(jnp.int32))
    ends = jnp.floor(totals / totals[-1] * count + jax.random.uniform(key)).astype(jnp.int32)
    ends = jnp.where(totals == totals[-1], count, jnp.where(totals == 0, 0, ends))
    return running_total(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def effective_share(log_weights: Array) -> Array:
    """The effective sample size, as a share of the number of weights."""
    return 1 / (log_weights.size * jnp.sum(jax.nn.softmax(log_weights) ** 2))
