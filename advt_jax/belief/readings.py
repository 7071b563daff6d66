"""How well states explain a reading. Every filter and search in the library scores them here."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.observations import discrete_entries
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.batch_last import vmap_last
from advt_jax.xla.control import barrier

KERNEL_WIDTH = 0.25
"""Without a likelihood, the kernel's deviation as a share of that of the predicted readings."""
DISCRETE_BANDWIDTH = 0.01
"""For the whole numbers among a reading's entries. It is so narrow that they must be equal."""

Step = tuple[State, Array, State]
"""A state, an action and the next state."""


def needs_kernel(problem: Problem) -> bool:
    """Tells whether observations are continuous and have no likelihood."""
    return calls.is_continuous(calls.shapes(problem)[1]) and not defines(problem, "log_likelihood")


def kernel_bandwidth(problem: Problem, spread: Array) -> Array:
    """Returns the kernel's width, from the `spread` of each entry of the predicted readings.

    Any further axes come last.
    """
    discrete = discrete_entries(problem)
    discrete = discrete.reshape(discrete.shape + (1,) * (spread.ndim - discrete.ndim))
    return jnp.where(discrete, DISCRETE_BANDWIDTH, jnp.where(spread > 0, KERNEL_WIDTH * spread, 1))


def score(problem: Problem, reading: Array, step: Step, predicted: Array, bandwidth: Array | None) -> Array:
    """Returns the log-likelihood of the reading after one step.

    A problem without a likelihood is judged by the reading `predicted` for that step: by a Gaussian kernel if there
    is a `bandwidth`, and otherwise by whether the two are equal.
    """
    chex.assert_equal_shape([reading, predicted])
    if defines(problem, "log_likelihood"):
        return calls.log_likelihood(problem, reading, *step)
    if bandwidth is None:
        return jnp.where(jnp.all(predicted == reading), 0.0, -jnp.inf)
    return -jnp.sum(((predicted - reading) / bandwidth) ** 2) / 2


def draw_and_score(problem: Problem, key: Array, reading: Array, step: Step, bandwidth: Array | None = None) -> Array:
    """`score`, with a fresh prediction if the problem needs one."""
    predicted = reading if defines(problem, "log_likelihood") else calls.observe(problem, key, *step)
    return score(problem, reading, step, predicted, bandwidth)


def cross_scores(problem: Problem, keys: Array, step: Step, alive: Array, sources: Array) -> tuple[Array, Array]:
    """Draws the reading of each of the `sources` [rows, readings], and scores the states `alive` [rows, states] by it.

    Returns the readings, and the log-likelihoods [rows, readings, states]. `keys` and the leaves of `step` end in axes
    that broadcast to `alive`'s.
    """
    chex.assert_equal_shape_prefix([alive, sources], 1)
    predicted = barrier(lambda: vmap_last(functools.partial(calls.observe, problem), keys, *step))
    predicted = jnp.broadcast_to(predicted, (*predicted.shape[:-2], *alive.shape))
    readings = barrier(lambda: predicted[..., jnp.arange(len(alive))[:, None], sources])
    bandwidth = None
    if needs_kernel(problem):
        bandwidth = kernel_bandwidth(problem, jnp.std(predicted, axis=-1, keepdims=True))

    def score_all(reading: Array) -> Array:
        return vmap_last(functools.partial(score, problem), reading[..., None], step, predicted, bandwidth)

    return readings, barrier(lambda: jnp.where(alive[:, None], jax.vmap(score_all, -1, 1)(readings), -jnp.inf))


def posteriors(problem: Problem, keys: Array, step: Step, alive: Array, sources: Array) -> tuple[Array, Array]:
    """`cross_scores` as weights, and each reading's probability over the number of times that it was drawn.

    That is 1 for a continuous reading.
    """
    readings, scores = cross_scores(problem, keys, step, alive, sources)
    # A source explains its own reading, unless the likelihood is at odds with `observe`. Then the reading says nothing.
    peak = jnp.max(scores, axis=-1, keepdims=True)
    weights = barrier(lambda: jnp.where(jnp.isfinite(peak), jnp.exp(scores - peak), 1.0))
    total = weights.sum(axis=-1, keepdims=True)
    if calls.is_continuous(readings):
        return weights / total, jnp.ones(sources.shape)
    flat = readings.reshape(-1, *sources.shape)
    repeats = jnp.sum(jnp.all(flat[..., None] == flat[..., None, :], axis=0), axis=-1)
    return weights / total, (jnp.exp(peak) * total)[..., 0] / repeats
