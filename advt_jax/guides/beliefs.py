"""What a guide says of a belief: its value, and which actions to try.

A belief's value is the mean of its states' values, plus what a second network says that the uncertainty adds, which is
mostly a cost. That network reads the means of the first one's inputs and of its last hidden layer, and the spread of
the states and of their values.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import readings
from advt_jax.belief.particles import thin
from advt_jax.guides.proposals import Mixture
from advt_jax.guides.values import Parts, StateValues, state_values
from advt_jax.model.problem import Problem, State

READINGS = 8
"""How many are drawn for each action."""
SUMMARISED = 256
"""How many of the belief's particles the proposals look at."""


def belief_features(parts: Parts, states: StateValues, weights: Array | None) -> tuple[Array, Array]:
    """Returns the features and the mean value of each belief that `weights` [rows, beliefs, states] gives.

    Without weights, each row is one belief whose states count alike.
    """

    def mean_of(values: Array, precision: str | None = None) -> Array:
        if weights is None:  # As a product under `vmap`, this would transpose the values.
            return values.mean(axis=1, keepdims=True)
        chex.assert_shape(weights, (len(values), None, values.shape[1]))
        return jnp.matmul(weights, values, precision=precision)

    scale = parts.states.scale + (0 if parts.heuristic is None else parts.heuristic[1])
    points = jnp.concatenate([states.inputs[..., : len(parts.encoding.centre)], states.value[..., None] / scale], -1)
    offsets = points - points[:, :1]  # So that float32 can hold a small variance.
    mean, square = jnp.split(mean_of(jnp.concatenate([offsets, offsets**2], -1), "highest"), 2, -1)
    spreads = jnp.sqrt(jnp.sqrt(jnp.maximum(square - mean**2, 0)))  # The second root magnifies small deviations.
    features = jnp.concatenate([mean_of(states.inputs), mean_of(states.hidden), 2 * spreads], axis=-1)
    return features, scale * (mean[..., -1] + points[:, :1, -1])


def feature_count(parts: Parts) -> int:
    """Returns the length of what `belief_features` gives."""
    return len(parts.states.weights[0]) + len(parts.states.weights[-1]) + len(parts.encoding.centre) + 1


def unweighted_features(parts: Parts, states: StateValues) -> tuple[Array, Array]:
    """`belief_features` for one row of equally weighted states."""
    features, mean = belief_features(parts, states, None)
    return features[0, 0], mean[0, 0]


def particle_values(
    parts: Parts, problem: Problem, key: Array, particles: State, steps_left: Array, count: int
) -> StateValues:
    """One row of `count` of the particles."""
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None, :], thin(particles, count))
    return state_values(parts, problem, jax.random.split(key, (1, count)), states, steps_left, (1, count))


def value_of_uncertainty(
    parts: Parts, problem: Problem, keys: Array, step: readings.Step, alive: Array, moved: StateValues
) -> Array:
    """Returns what the next belief adds to its states' values, in the mean over readings, for each candidate.

    The scenarios are that belief's particles. Each of a few blocks of them gives one reading.
    """
    assert parts.beliefs is not None
    candidates, scenarios = alive.shape
    chex.assert_is_divisible(scenarios, READINGS)
    blocks = alive.reshape(candidates, READINGS, -1)
    tie_breaks = jax.random.uniform(jax.random.fold_in(keys[0, 0], 1), blocks.shape[1:])
    sources = jnp.argmax(blocks + tie_breaks, axis=-1) + blocks.shape[-1] * np.arange(READINGS)
    weights, probabilities = readings.posteriors(problem, keys, step, alive, sources)

    survival = blocks.mean(axis=-1)
    probabilities = jnp.where(survival > 0, survival * probabilities, 0)
    added = parts.beliefs(belief_features(parts, moved, weights)[0])[..., 0]
    total = jnp.maximum(probabilities.sum(axis=-1), 1e-30)
    return survival.mean(axis=-1) * jnp.sum(probabilities * added, axis=-1) / total


def proposed_actions(
    parts: Parts, problem: Problem, key: Array, particles: State, steps_left: Array
) -> tuple[Array, Array]:
    """A few actions [count, size], the likeliest first, and their deviations."""
    assert parts.proposals is not None
    features, _ = _summary(parts, problem, key, particles, steps_left)
    return Mixture.read(problem.action_space, parts.proposals(features)).modes(problem.action_space)


def belief_value(parts: Parts, problem: Problem, key: Array, particles: State, steps_left: Array) -> Array:
    assert parts.beliefs is not None
    features, mean = _summary(parts, problem, key, particles, steps_left)
    return mean + parts.beliefs(features)[0]


def _summary(parts: Parts, problem: Problem, key: Array, particles: State, steps_left: Array) -> tuple[Array, Array]:
    return unweighted_features(parts, particle_values(parts, problem, key, particles, steps_left, SUMMARISED))
