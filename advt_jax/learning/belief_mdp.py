"""Learning's environment: a belief moves by the bootstrap filter, on a reading from one of its particles.

To learn the values of states, the belief is one state and needs no reading.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, particles
from advt_jax.belief.history import Record, Use
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import barrier, select


class BeliefStep(NamedTuple):
    particles: State  # If the episode goes on.
    reward: Array  # The mean.
    survival: Array  # The probability that it goes on.


def first_belief(problem: Problem, key: Array, count: int) -> State:
    truth_key, belief_key = jax.random.split(key)
    known = calls.known_at_start(problem, calls.initial_state(problem, truth_key))
    states = bootstrap.draw_starts(problem, jax.random.split(belief_key, count), known)
    ended = jax.vmap(lambda state: calls.terminal(problem, state))(states)
    states = particles.take(states, jnp.where(ended, jnp.argmin(ended), jnp.arange(count)))
    if not problem.observes_start or count == 1:
        return states
    keys = jax.random.split(jax.random.fold_in(key, 1), 3)
    return _condition(problem, keys, states, jnp.asarray(problem.action_space.rest), states, jnp.ones(count, bool))


def step_belief(problem: Problem, key: Array, states: State, action: Array) -> BeliefStep:
    count, keys = particles.count(states), jax.random.split(key, 4)
    move_key, reading_keys = keys[0], keys[1:]
    moved = barrier(lambda: bootstrap.predict(problem, jax.random.split(move_key, count), states, action))

    def reward(state: State, next_state: State) -> Array:
        return jnp.where(calls.allowed(problem, state, action), calls.reward(problem, state, action, next_state), 0)

    rewards = jax.vmap(reward)(states, moved)
    alive = barrier(lambda: ~jax.vmap(lambda state: calls.terminal(problem, state))(moved))
    moved = jax.vmap(select)(alive, moved, states)  # So that the model never steps a terminal state.
    if count > 1:
        moved = _condition(problem, reading_keys, states, action, moved, alive)
    return BeliefStep(moved, jnp.mean(rewards), jnp.mean(alive, dtype=float))


def _condition(problem: Problem, keys: Array, states: State, action: Array, moved: State, alive: Array) -> State:
    """Resamples the `moved` states by the reading of one that is `alive`."""
    truth_key, observe_key, resample_key = keys
    count = len(alive)
    truth, observe_keys = (
        jnp.argmax(alive + jax.random.uniform(truth_key, (count,))),
        jax.random.split(observe_key, count),
    )
    state, next_state = particles.take((states, moved), truth)
    reading = barrier(lambda: calls.observe(problem, observe_keys[truth], state, action, next_state))
    bandwidth = bootstrap.bandwidth_for(problem, observe_keys, states, moved, action)
    record = Record(action, reading, bandwidth, jnp.int32(Use.WHOLE))
    scores = barrier(lambda: bootstrap.log_likelihoods(problem, observe_keys, states, moved, record))
    return bootstrap.resample(resample_key, moved, jnp.where(alive & (scores < jnp.inf), scores, -jnp.inf), count)
