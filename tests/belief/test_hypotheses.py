"""Hidden values that never change follow their exact posterior, beside an entry that is noisy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
FLAGS, ACCURACY = 12, 0.85


class Survey(aj.Problem):
    """The state is the flags, as floats, and then a place. The action reads one flag."""

    action_space = aj.Choice(FLAGS)
    horizon = None

    def initial_state(self, key):
        return jnp.append(jax.random.bernoulli(key, 0.5, (FLAGS,)), 0.0)

    def transition(self, key, state, action):
        return state.at[-1].set(jax.random.normal(key))

    def observe(self, key, state, action, next_state):
        return (next_state[action[0].astype(int)] > 0) == jax.random.bernoulli(key, ACCURACY)

    def log_likelihood(self, observation, state, action, next_state):
        return jnp.log(jnp.where(observation == (next_state[action[0].astype(int)] > 0), ACCURACY, 1 - ACCURACY))

    def reward(self, state, action, next_state):
        return 0.0

    def terminal(self, state):
        return False


def errors(readings):
    """The worst flag's, after each reading."""
    agent, odds = aj.Agent(Survey(), aj.Policy()), np.zeros(FLAGS)
    for flag, seen in readings:
        agent.observe([flag], seen)
        odds[flag] += (2 * seen - 1) * np.log(ACCURACY / (1 - ACCURACY))
        yield np.abs(agent.particles[:, :FLAGS].mean(axis=0) - 1 / (1 + np.exp(-odds))).max()


def test_flags_that_are_read_in_turn():
    random = np.random.default_rng(0)
    assert max(errors((step % FLAGS, (step % 2 == 0) == (random.random() < ACCURACY)) for step in range(84))) < 0.2


def test_a_value_that_no_particle_holds_comes_back_when_the_readings_turn():
    others = [(1 + step % 2, True) for step in range(64)]  # A snapshot would by then have lost it for good.
    *_, last = errors([(0, False)] * 6 + others + [(0, True)] * 6)
    assert last < 0.2
