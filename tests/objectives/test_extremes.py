"""A rare loss counts in full, and so does a reading that is sharper than the particles lie dense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.belief.rewards import reward_of
from tests.planning.test_awkward_problems import variant


class Bet(aj.Problem):
    """A stake earns 1, and with a chance of 1% loses `loss`."""

    action_space = aj.Box([0.0], [1.0])
    horizon = 1
    loss: float = 500.0

    def initial_state(self, key):
        return jnp.zeros(())

    def transition(self, key, state, action):
        return 1 - self.loss * (jax.random.uniform(key) < 0.01)

    def observe(self, key, state, action, next_state):
        return jnp.int32(0)

    def reward(self, state, action, next_state):
        return action[0] * next_state

    def terminal(self, state):
        return False


def test_a_bet_is_taken_by_its_mean_and_not_by_how_often_it_wins():
    agent = aj.Agent(Bet(), aj.make_solver("advt-wide", Bet(), particles=16))
    assert np.mean([agent.act()[0] for _ in range(128)]) < 0.05
    agent.problem = Bet(loss=20.0)
    assert np.mean([agent.act()[0] for _ in range(32)]) > 0.95


class Sensors(aj.Problem):
    """A reading of a standard normal number tells 6 nats for free, or 12 at a price of 1."""

    action_space, horizon, information_weight = aj.Choice(2), 1, 1.0

    def initial_state(self, key):
        return jax.random.normal(key)

    def transition(self, key, state, action):
        return state

    def observe(self, key, state, action, next_state):
        return next_state + jnp.exp(-6 - 6 * action[0]) * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return jax.scipy.stats.norm.logpdf(observation, next_state, jnp.exp(-6 - 6 * action[0]))

    def reward(self, state, action, next_state):
        return -action[0]

    def terminal(self, state):
        return False


def test_the_search_buys_the_sharper_sensor_and_knows_its_worth():
    agent = aj.Agent(Sensors(), aj.make_solver("advt-wide", Sensors()))
    assert agent.act()[0] == 1 and agent.info.value == pytest.approx(11, abs=1)


@jax.jit
def mean_information(problem, particles, noise):
    """Of Gaussian readings of the first 200 of the `particles` [count, size], as the others see them."""
    truths, belief = particles[:200], particles[200:]
    readings = truths + noise * jax.random.normal(jax.random.key(1), truths.shape)
    scores = -jnp.sum((readings[:, None] - belief) ** 2, axis=-1) / (2 * noise**2)
    return jax.vmap(lambda row: reward_of(problem, belief, row, jnp.bool_(True)))(scores).mean()


@pytest.mark.parametrize(("size", "nats"), [(1, 2), (1, 7), (1, 12), (2, 16)])
def test_a_reading_earns_its_closed_form_beyond_the_log_of_the_particles(size, nats):
    problem = variant(Sensors, initial_state=lambda self, key: jax.random.normal(key, (size,)))
    particles, noise = jax.random.normal(jax.random.key(0), (2200, size)), np.expm1(2 * nats / size) ** -0.5
    assert mean_information(problem, particles, noise) == pytest.approx(nats, rel=0.07)


def test_a_sharp_reading_of_a_few_values_tells_no_more_than_which():
    particles = jax.random.randint(jax.random.key(0), (2200, 1), 0, 8).astype(float)
    assert mean_information(Sensors(), particles, 1e-4) == pytest.approx(np.log(8), rel=0.02)
