"""A bare model: a boat must stop at a dock, in a current that it learns of only through a noisy fix of its place."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj


class Docking(aj.Problem):
    """The state has a row each for the place, the speed and the current."""

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    discount, horizon = 1.0, 20
    thrust: float = 0.3
    noise: float = 0.3

    def initial_state(self, key: Array) -> Array:
        return jnp.array([[4.0, 2.0], [0, 0], [0, 0]]) + jnp.array([[0.5], [0], [0.1]]) * jax.random.normal(key, (3, 2))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        place, speed, current = state
        speed = 0.9 * speed + self.thrust * action + 0.03 * jax.random.normal(key, (2,))
        return jnp.stack([place + speed + current, speed, current])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state[0] + self.noise * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return norm.logpdf(observation, next_state[0], self.noise).sum()

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.abs(next_state[0]).sum() - 0.1 * jnp.sum(action**2)

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)
