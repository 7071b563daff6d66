"""What a guide says of a belief: which actions to try, and what the beliefs after an action are worth."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.particles import thin
from advt_jax.belief.readings import posteriors
from advt_jax.guides import values
from advt_jax.guides.proposals import Mixture
from advt_jax.guides.values import Appraisal, Parts
from advt_jax.model.problem import Problem, State

READINGS = 8
"""How many are drawn for each action."""
SUMMARISED = 256
"""How many of the belief's particles the proposals look at."""


def uncertainty(
    parts: Parts, problem: Problem, keys: Array, step: tuple[State, Array, State], alive: Array, moved: Appraisal
) -> Array:
    """What the next belief is worth beyond its states' values, in the mean over readings, for each candidate.

    The scenarios are that belief's particles. Each of a few blocks of them gives one reading.
    """
    assert parts.beliefs is not None
    count, size = alive.shape[0], alive.shape[1] // READINGS
    blocks = alive.reshape(count, READINGS, size)
    luck = jax.random.uniform(jax.random.fold_in(keys[0, 0], 1), (READINGS, size))
    sources = jnp.argmax(blocks + luck, axis=-1) + size * np.arange(READINGS)
    shares, chances = posteriors(problem, keys, step, alive, sources)
    living = blocks.mean(axis=-1)
    chances = jnp.where(living > 0, living * chances, 0)
    costs = parts.beliefs(values.summarise(parts, moved, shares)[0])[..., 0]
    return living.mean(axis=-1) * jnp.sum(chances * costs, axis=-1) / jnp.maximum(chances.sum(axis=-1), 1e-30)


def appraise_some(
    parts: Parts, problem: Problem, key: Array, particles: State, steps_left: Array, count: int
) -> Appraisal:
    """One row of `count` of the particles."""
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None, :], thin(particles, count))
    return values.appraise(parts, problem, jax.random.split(key, (1, count)), states, steps_left, (1, count))


def summary(parts: Parts, states: Appraisal) -> tuple[Array, Array]:
    """The features and the mean value of one row of equally weighted states."""
    count = states.value.size
    features, mean = values.summarise(parts, states, jnp.full((1, 1, count), 1 / count))
    return features[0, 0], mean[0, 0]


def proposals(parts: Parts, problem: Problem, key: Array, particles: State, steps_left: Array) -> tuple[Array, Array]:
    """A few actions [count, size], the likeliest first, and their deviations."""
    assert parts.proposals is not None
    features = summary(parts, appraise_some(parts, problem, key, particles, steps_left, SUMMARISED))[0]
    return Mixture.read(problem.action_space, parts.proposals(features)).modes(problem.action_space)
