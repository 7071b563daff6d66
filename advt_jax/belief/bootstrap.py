"""The three parts of a bootstrap filter's step: predict, weigh and resample.

The filter, its rebuild, learning and the fitting of parameters are all composed from these.
"""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import particles, readings
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.resampling import systematic
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.batch_last import vectorised
from advt_jax.xla.control import barrier, select


def predict(problem: Problem, keys: Array, states: State, action: Array, vmap: Any = vectorised) -> State:
    """Moves each state, with a key of its own. For derivatives, here and below, the `vmap` must be JAX's own."""
    chex.assert_tree_shape_prefix(states, keys.shape)
    chex.assert_shape(action, (problem.action_space.size,))
    return vmap(lambda key, state: calls.transition(problem, key, state, action))(keys, states)


def log_likelihoods(
    problem: Problem, keys: Array, states: State, moved: State, record: Record, vmap: Any = vectorised
) -> Array:
    """Returns how well each state's step explains the record's observation."""

    def score(key: Array, state: State, next_state: State) -> Array:
        step = state, record.action, next_state
        return readings.draw_and_score(problem, key, record.observation, step, record.bandwidth)

    return vmap(score)(keys, states, moved)


def weigh(
    problem: Problem,
    keys: Array,
    states: State,
    moved: State,
    record: Record,
    vmap: Any = vectorised,
    goes_on: bool = True,
) -> Array:
    """Each state's log-weight, by all that a real step shows.

    One that ends gets −∞, if the real episode `goes_on`. So does one that forbids an action that was played, or
    allows one that was refused.
    """
    at_start = record.use == Counted.START
    has_reading = (record.use == Counted.WHOLE) | at_start
    log_weights = jnp.where(has_reading, log_likelihoods(problem, keys, states, moved, record, vmap), 0)
    if goes_on:
        ended = jax.vmap(lambda state: calls.terminal(problem, state))(moved)
        log_weights = jnp.where(ended, -jnp.inf, log_weights)
    if not defines(problem, "allowed"):
        return log_weights
    allowed = jax.vmap(lambda state: calls.allowed(problem, state, record.action))(states)
    contradicted = allowed == (record.use == Counted.REFUSAL)
    return jnp.where(at_start, log_weights, jnp.where(contradicted, -jnp.inf, jnp.where(allowed, log_weights, 0)))


def advance(
    problem: Problem, keys: Array, states: State, record: Record, move: Callable[[], State]
) -> tuple[State, Array]:
    """Takes states through a recorded step, given a function that moves them. Returns them with their log-weights."""
    # Left to itself, XLA would compute each of these again for every use.
    moved = barrier(lambda: select(record.use == Counted.START, states, move()) if problem.observes_start else move())
    log_weights = barrier(lambda: weigh(problem, keys, states, moved, record))
    return select(record.use == Counted.NOTHING, (states, jnp.zeros_like(log_weights)), (moved, log_weights))


def without_nan(states: State, log_weights: Array) -> Array:
    """Sets the log-weight to −∞ wherever it or the state is NaN."""
    return jnp.where(jax.vmap(calls.is_finite)(states) & (log_weights < jnp.inf), log_weights, -jnp.inf)


def start_weights(problem: Problem, states: State) -> Array:
    """Log-weights that leave out the first states that are terminal or NaN."""
    ended = jax.vmap(lambda state: calls.terminal(problem, state))(states)
    return without_nan(states, jnp.where(ended, -jnp.inf, 0.0))


def or_uniform(log_weights: Array) -> Array:
    """Equal weights, if every one is 0."""
    return jnp.where(jnp.any(log_weights > -jnp.inf), log_weights, 0)


def resample(key: Array, states: State, log_weights: Array, count: int) -> State:
    """Draws equally weighted states. The copies of one lie side by side."""
    chex.assert_tree_shape_prefix(states, log_weights.shape)
    return particles.take(states, systematic(key, or_uniform(log_weights), count))


def draw_starts(problem: Problem, keys: Array, known: State) -> State:
    """A first state for each key, given what is `known` of it unless that is None."""
    if known is None:
        return jax.vmap(lambda key: calls.initial_state(problem, key))(keys)
    return jax.vmap(lambda key: calls.initial_state_given(problem, key, known))(keys)


def bandwidth_for(problem: Problem, keys: Array, states: State, moved: State, action: Array) -> Array | None:
    """Returns the kernel's bandwidth for these steps' readings, or None if the problem needs no kernel."""
    if not readings.needs_kernel(problem):
        return None
    predicted = jax.vmap(calls.observe, (None, 0, 0, None, 0))(problem, keys, states, action, moved)
    return readings.kernel_bandwidth(problem, jnp.std(predicted, axis=0))
