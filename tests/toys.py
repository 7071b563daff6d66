"""Small problems whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import advt_jax as aj


class Target(aj.Problem):
    """Two steps, each rewarded by the action's nearness to a fixed point. The optimum is 1.95·scale."""

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    horizon = 2
    scale: float = 1.0

    def initial_state(self, key):
        return jnp.zeros(())

    def transition(self, key, state, action):
        return state + 1

    def observe(self, key, state, action, next_state):
        return 0

    def reward(self, state, action, next_state):
        space = self.action_space
        return self.scale * (1 - 4 * jnp.mean(((action - space.low) * space.scale - 0.7) ** 2))

    def terminal(self, state):
        return state >= 2


class Peek(aj.Problem):
    """A prize is at −0.6 or 0.6. Peeking costs 1 and shows which; a guess earns 10 less 20 a unit of error.

    The optimum, 8.5, peeks once and then guesses. Guessing at once gives −2 at best.
    """

    action_space = aj.Product(aj.Box([-1.0], [1.0]), aj.Choice(2))
    horizon = 4

    def initial_state(self, key):
        return {"prize": jnp.where(jax.random.bernoulli(key), 0.6, -0.6), "over": jnp.bool_(False)}

    def transition(self, key, state, action):
        return state | {"over": action[1] == 0}

    def observe(self, key, state, action, next_state):
        return state["prize"] > 0

    def reward(self, state, action, next_state):
        return jnp.where(action[1] == 0, 10 - 20 * jnp.abs(action[0] - state["prize"]), -1)

    def terminal(self, state):
        return state["over"]


class Tiger(aj.Problem):
    """Open door 0 or 1, or listen with 2. Opening ends the episode."""

    action_space = aj.Choice(3)
    horizon = 10

    def initial_state(self, key):
        return jnp.array([jax.random.randint(key, (), 0, 2), 0])

    def transition(self, key, state, action):
        return state.at[1].set((action[0] < 2).astype(state.dtype))

    def observe(self, key, state, action, next_state):
        return jnp.where(jax.random.uniform(key) < 0.85, state[0], 1 - state[0])

    def reward(self, state, action, next_state):
        return jnp.where(action[0] == 2, -1, jnp.where(action[0] == state[0], -100, 10))

    def terminal(self, state):
        return state[1] == 1


class Linear(aj.Problem):
    """x' = decay·x + a + noise, seen through noise: a model that the Kalman filter solves."""

    action_space = aj.Box([-1.0], [1.0])
    horizon = 10
    decay: float = 0.8
    process_noise: float = 0.3
    sensor_noise: float = 0.5

    def initial_state(self, key):
        return jax.random.normal(key)

    def transition(self, key, state, action):
        return self.decay * state + action[0] + self.process_noise * jax.random.normal(key)

    def observe(self, key, state, action, next_state):
        return next_state + self.sensor_noise * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, next_state, self.sensor_noise)

    def reward(self, state, action, next_state):
        return -(next_state**2)

    def terminal(self, state):
        return False


def kalman(decay, process_noise, sensor_noise, actions, observations):
    """The final mean and variance of `Linear`'s state, and the log-likelihood of the observations."""
    mean, variance, total = 0.0, 1.0, 0.0
    for action, observation in zip(np.ravel(actions), np.ravel(observations), strict=True):
        mean, variance = decay * mean + action, decay**2 * variance + process_noise**2
        spread = variance + sensor_noise**2
        total -= (np.log(2 * np.pi * spread) + (observation - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (observation - mean), variance * sensor_noise**2 / spread
    return mean, variance, total


class Needle(aj.Problem):
    """A fixed point in the unit square. Each step tells whether its x is above the action."""

    action_space = aj.Box([0.0], [1.0])

    def initial_state(self, key):
        return jax.random.uniform(key, (2,))

    def transition(self, key, state, action):
        return state

    def observe(self, key, state, action, next_state):
        return state[0] > action[0]

    def reward(self, state, action, next_state):
        return -jnp.abs(state[0] - action[0])

    def terminal(self, state):
        return False
