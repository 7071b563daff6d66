"""The information in a reading that is sharper than the particles lie dense.

Weights on N particles can show no more than log N nats. But near the likeliest particle, the number of those within a
deficit d of its log-likelihood grows as a power of d, and that law goes on below their spacing. Its exponent, by Hill's
estimator, is half the number of directions that a Gaussian sensor resolves.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem
from advt_jax.xla.control import barrier, long_sum


def beyond_particles(problem: Problem, scores: Array, posterior: Array, nats: Array) -> Array:
    """Corrects the `nats` that equally weighted particles show, wherever one of them holds most of the `posterior`.

    That and the log-likelihoods `scores` end in an axis of particles.
    """
    entries = sum(leaf.size for leaf in jax.tree.leaves(calls.shapes(problem)[0]) if calls.is_continuous(leaf))
    if not entries:
        return nats
    deficits = jnp.max(scores, axis=-1, keepdims=True) - scores
    near = (deficits > 0) & (deficits < jnp.inf)
    logs = barrier(lambda: jnp.log(jnp.where(near, deficits, 1)))
    for _ in range(2):  # Each pass keeps those below the geometric mean, which is about a third.
        edge = _mean(logs, near)
        near &= logs < edge[..., None]
    count = long_sum(near.astype(float), axis=-1)
    exponent = (1 - 1 / count) / (edge - _mean(logs, near))
    extended = math.log(scores.shape[-1]) - jnp.log(count) + exponent * (edge - 1) - jax.lax.lgamma(exponent + 1)
    # A steeper law than the state's entries allow comes from particles that take only a few values.
    holds = (posterior.max(axis=-1) > 0.5) & (exponent > 0) & (exponent <= 2 * entries)
    return jnp.where(holds, jnp.maximum(extended, nats), nats)


def _mean(values: Array, counted: Array) -> Array:
    return long_sum(jnp.where(counted, values, 0), axis=-1) / jnp.maximum(long_sum(counted.astype(float), axis=-1), 1)
