"""What a real reading earns under `information_weight` and `belief_reward`."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, particles
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.information import beyond_particles
from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State


def real_reward(
    problem: Problem, truth: Problem, key: Array, states: State, action: Array, reading: Array, seen: Array, end: Array
) -> Array:
    """The planner's `problem` moves and weights the belief's `states`, and the `truth` pays.

    `seen` tells whether the reading counts, and `end` whether the true state is terminal.
    """
    count = particles.count(states)
    move_keys, observe_keys = jax.random.split(calls.model_key(problem, key), (2, count))
    moved = bootstrap.predict(problem, move_keys, states, action)
    bandwidth = bootstrap.bandwidth_for(problem, observe_keys, states, moved, action)
    record = Record(action, reading, bandwidth, jnp.int32(Counted.WHOLE))
    scores = jnp.where(seen, bootstrap.log_likelihoods(problem, observe_keys, states, moved, record), 0)
    return reward_of(truth, moved, scores, jax.vmap(calls.terminal, (None, 0))(problem, moved) == end)


def reward_of(problem: Problem, moved: State, scores: Array, alike: Array) -> Array:
    """Returns what a reading earns, from its log-likelihoods under equally weighted states.

    `alike` marks the states that end or go on as the true one does.
    """
    weights, nats = objective.condition(jnp.ones(len(scores)), scores)
    nats = beyond_particles(problem, scores, weights, nats)
    return objective.reading_reward(problem, moved, jnp.where(alike, weights, 0), nats)
