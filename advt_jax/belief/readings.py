"""How well each of many states explains the readings that a few of them give."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.filter import KERNEL_WIDTH
from advt_jax.model import calls
from advt_jax.model.observations import discrete_entries
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import apart
from advt_jax.xla.lanes import across


def posteriors(
    problem: Problem, keys: Array, step: tuple[State, Array, State], alive: Array, sources: Array
) -> tuple[Array, Array]:
    """Weights the states that are `alive` [rows, states] by the reading of each of the `sources` [rows, readings].

    Returns the shares [rows, readings, states], and each reading's probability over the number of times that it was
    drawn, which is 1 for a continuous one. `keys` and the leaves of `step` end in axes that broadcast to `alive`'s.
    """
    seen = apart(lambda: across(functools.partial(calls.observe, problem), keys, *step))
    seen = jnp.broadcast_to(seen, (*seen.shape[:-2], *alive.shape))
    readings = apart(lambda: seen[..., jnp.arange(len(alive))[:, None], sources])

    def fit(reading: Array) -> Array:
        reading = reading[..., None]
        if defines(problem, "log_likelihood"):
            return across(functools.partial(calls.log_likelihood, problem), keys, reading, *step)
        misses = jnp.where(seen == reading, 0, jnp.inf)
        if calls.is_continuous(seen):
            width = KERNEL_WIDTH * jnp.std(seen, axis=-1, keepdims=True)
            smooth = ~discrete_entries(problem)[..., None, None] & (width > 0)
            misses = jnp.where(smooth, ((seen - reading) / width) ** 2 / 2, misses)
        return -misses.reshape(-1, *alive.shape).sum(axis=0)

    fits = apart(lambda: jnp.where(alive[:, None], jax.vmap(fit, -1, 1)(readings), -jnp.inf))
    # A source explains its own reading, unless the likelihood is at odds with `observe`. Then the reading says nothing.
    peak = jnp.max(fits, axis=-1, keepdims=True)
    weights = apart(lambda: jnp.where(jnp.isfinite(peak), jnp.exp(fits - peak), 1.0))
    total = weights.sum(axis=-1, keepdims=True)
    if calls.is_continuous(seen):
        return weights / total, jnp.ones(sources.shape)
    flat = readings.reshape(-1, *sources.shape)
    repeats = jnp.sum(jnp.all(flat[..., None] == flat[..., None, :], axis=0), axis=-1)
    return weights / total, (jnp.exp(peak) * total)[..., 0] / repeats
