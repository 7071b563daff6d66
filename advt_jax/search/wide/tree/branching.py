"""Sorts scenarios into a level's branches by what they have observed, and by nothing else.

So no candidate acts on a state that it couldn't know. Two histories that share a branch share a policy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import readings
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem
from advt_jax.xla.batch_last import vmap_last
from advt_jax.xla.control import barrier

REFERENCES = 8
"""With continuous observations, so many *reference scenarios* come first, and stay the same in every wave. An
observation takes the branch of the one that explains it best. They don't count toward any value."""

CELL_FACTOR, LEVEL_FACTOR = 5, 7
"""Of the hash of a history."""
LONGEST_SUM = 16


def branch_of(history: Array, codes: Array, branches: int) -> Array:
    return jax.lax.rem(history + codes, np.uint32(branches)).astype(jnp.int32)


def history_after(branch: Array, cell: Array) -> Array:
    """Returns the hash of a history that has reached this branch, and taken an action from this cell."""
    return ((branch + CELL_FACTOR * cell + 1) * LEVEL_FACTOR).astype(jnp.uint32)


def all_finite(values: object) -> Array:
    """Marks the scenarios in which a pytree is finite. Its leaves end in [candidates, scenarios]."""
    total = jnp.zeros(())
    for leaf in jax.tree.leaves(values):
        if calls.is_continuous(leaf) and leaf.size:
            zeros = leaf.reshape(-1, *leaf.shape[-2:]).astype(float) * 0  # NaN where an entry is not finite.
            total += sum(zeros) if len(zeros) <= LONGEST_SUM else jnp.sum(zeros, axis=0)
    return jnp.isfinite(total)


def nearest_reference(problem: Problem, seen: Array, step: readings.Step) -> tuple[Array, Array]:
    """Returns the number of the reference that best explains each observation, and the faults met on the way."""
    bandwidth = None
    if readings.needs_kernel(problem):
        bandwidth = readings.kernel_bandwidth(problem, jnp.std(seen, axis=(-2, -1), keepdims=True))

    def score(index: Array) -> Array:
        reference = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index, 1, -1), (step, seen))
        return vmap_last(functools.partial(readings.score, problem), seen, *reference, bandwidth)

    scores = barrier(lambda: jax.vmap(score)(jnp.arange(REFERENCES)))
    faults = Fault.OBSERVE.unless(all_finite(seen)) | Fault.LOG_LIKELIHOOD.unless(jnp.all(scores < jnp.inf, axis=0))
    return jnp.argmax(scores, axis=0).astype(jnp.uint32), faults
