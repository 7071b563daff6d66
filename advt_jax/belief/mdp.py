"""The belief MDP: a belief moves by the bootstrap filter, on a reading from one of its particles.

To learn the values of states, the belief is one state, which no reading changes. Rewards on beliefs are then left out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, particles
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.rewards import reward_of
from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State
from advt_jax.xla.batch_last import vectorised
from advt_jax.xla.control import barrier, select


class BeliefStep(NamedTuple):
    particles: State  # If the episode goes on.
    reward: Array  # The mean.
    survival: Array  # The probability that it goes on.
    costs: Array | None  # Their means, if the problem limits any.
    reading: Array


def first_belief(problem: Problem, key: Array, count: int) -> State:
    truth_key, belief_key = jax.random.split(key)
    known = calls.known_at_start(problem, calls.initial_state(problem, truth_key))
    states = bootstrap.draw_starts(problem, jax.random.split(belief_key, count), known)
    ended = jax.vmap(lambda state: calls.terminal(problem, state))(states)
    states = particles.take(states, jnp.where(ended, jnp.argmin(ended), jnp.arange(count)))
    if not problem.observes_start or count == 1:
        return states
    keys = jax.random.split(jax.random.fold_in(key, 1), 3)
    rest, alive = jnp.asarray(problem.action_space.rest), jnp.ones(count, bool)
    return _condition(problem, keys, states, rest, states, alive)[0]


def step_belief(problem: Problem, key: Array, states: State, action: Array) -> BeliefStep:
    count, keys = particles.count(states), jax.random.split(key, 4)
    move_key, reading_keys = keys[0], keys[1:]
    moved, alive = _predicted(problem, move_key, states, action)

    def reward(state: State, next_state: State) -> Array:
        return calls.reward(problem, state, action, next_state)

    mean_reward, costs = jnp.mean(vectorised(reward)(states, moved)), None
    if objective.is_constrained(problem):
        costs = jax.vmap(objective.costs, (None, 0, None, 0))(problem, states, action, moved).mean(axis=0)
    if count > 1 and objective.rewards_beliefs(problem):
        mean_reward += _reading_reward(problem, reading_keys, states, action, moved, alive)
    moved = jax.vmap(select)(alive, moved, states)  # So that the model never steps a terminal state.
    if count > 1:
        moved, reading = _condition(problem, reading_keys, states, action, moved, alive)
    else:
        reading = calls.observe(problem, reading_keys[1], particles.take(states, 0), action, particles.take(moved, 0))
    return BeliefStep(moved, mean_reward, jnp.mean(alive, dtype=float), costs, reading)


def follow_belief(problem: Problem, key: Array, states: State, action: Array, reading: Array) -> State:
    """Returns the belief after a step whose `reading` came from elsewhere, and which didn't end the episode."""
    count, (move_key, observe_key, resample_key) = particles.count(states), jax.random.split(key, 3)
    moved, alive = _predicted(problem, move_key, states, action)
    moved = jax.vmap(select)(alive, moved, states)
    scores = _scores(problem, jax.random.split(observe_key, count), states, action, moved, reading)
    return _resampled(resample_key, moved, scores, alive)


def _predicted(problem: Problem, key: Array, states: State, action: Array) -> tuple[State, Array]:
    """Returns the next states, and marks those that are not terminal."""
    moved = bootstrap.predict(problem, jax.random.split(key, particles.count(states)), states, action)
    return moved, barrier(lambda: ~jax.vmap(lambda state: calls.terminal(problem, state))(moved))


def _condition(
    problem: Problem, keys: Array, states: State, action: Array, moved: State, alive: Array
) -> tuple[State, Array]:
    """Resamples the `moved` states by the reading of one that is `alive`, and returns them with that reading."""
    _, reading, scores = _read(problem, keys, states, action, moved, alive)
    return _resampled(keys[2], moved, scores, alive), reading


def _resampled(key: Array, moved: State, scores: Array, alive: Array) -> State:
    return bootstrap.resample(key, moved, jnp.where(alive & (scores < jnp.inf), scores, -jnp.inf), len(alive))


def _reading_reward(problem: Problem, keys: Array, states: State, action: Array, moved: State, alive: Array) -> Array:
    """Returns what the reading of any of the states earns, since the step that ends an episode is paid too."""
    truth, _, scores = _read(problem, keys, states, action, moved, jnp.ones_like(alive))
    return reward_of(problem, moved, scores, alive == alive[truth])


def _read(
    problem: Problem, keys: Array, states: State, action: Array, moved: State, eligible: Array
) -> tuple[Array, Array, Array]:
    """Draws one of the `eligible` states as the true one. Returns its index, its reading, and the log-likelihoods."""
    truth = jnp.argmax(eligible + jax.random.uniform(keys[0], eligible.shape))
    observe_keys = jax.random.split(keys[1], len(eligible))
    state, next_state = particles.take((states, moved), truth)
    reading = barrier(lambda: calls.observe(problem, observe_keys[truth], state, action, next_state))
    return truth, reading, _scores(problem, observe_keys, states, action, moved, reading)


def _scores(problem: Problem, keys: Array, states: State, action: Array, moved: State, reading: Array) -> Array:
    bandwidth = bootstrap.bandwidth_for(problem, keys, states, moved, action)
    record = Record(action, reading, bandwidth, jnp.int32(Counted.WHOLE))
    return bootstrap.log_likelihoods(problem, keys, states, moved, record)
