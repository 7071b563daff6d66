"""Maximises a noisy score over an action space by the cross-entropy method (Rubinstein, 1999)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.spaces import Space

Score = Callable[[Array, Array], Array]
"""Takes the number of a round and an action. All the actions of a round should meet the same noise."""

ELITE_SHARE = 0.2
MEMORY = 4
"""How many rounds' elites shape the Gaussian."""


def cross_entropy(key: Array, space: Space, score: Score, first: Array, rounds: int) -> Array:
    """Refits a Gaussian to the best actions of each round, starting with the actions `first`. Returns its mean.

    The covariance is never formed or factorised: a draw is a random combination of the steps that led to the
    latest elites. Steps count from the mean that they left, so the Gaussian stretches along a slope.
    """
    population = len(first)
    count = math.ceil(ELITE_SHARE * population)

    def refit(number: Array, centre: Array, actions: Array, memory: Array) -> tuple[Array, Array, Array]:
        scores = jax.vmap(score, (None, 0))(number, actions)
        elites = actions[jnp.argsort(-jnp.nan_to_num(scores, nan=-jnp.inf))[:count]]
        steps = jax.vmap(space.offset, (None, 0))(centre, elites)
        return centre + steps.mean(axis=0), elites, jnp.concatenate([steps, memory[:-count]])

    def play(number: Array, fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, elites, memory = fit
        weights = jax.random.normal(jax.random.fold_in(key, number), (population, len(memory)))
        drawn = centre + weights @ memory / math.sqrt(len(memory))
        drawn = jnp.where(space.continuous, drawn, jnp.resize(elites, drawn.shape))  # Choices are inherited.
        return refit(number, centre, jnp.where(number == 0, first, jax.vmap(space.clip)(drawn)), memory)

    centre = first.mean(axis=0)
    memory = jnp.resize(jax.vmap(space.offset, (None, 0))(centre, first), (MEMORY * count, space.size))
    centre, elites, _ = jax.lax.fori_loop(0, rounds, play, (centre, first[:count], memory))
    return space.clip(jnp.where(space.continuous, centre, elites[0]))
