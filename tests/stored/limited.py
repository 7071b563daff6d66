"""The problem of the files in release3/. A results folder knows this file by its code, so never change it."""

import jax
import jax.numpy as jnp

import advt_jax as aj


class Commute(aj.Problem):
    """It names no horizon, and its speed has a limited cost."""

    action_space = aj.Box([-1.0], [1.0])
    cost_limit = 3.0
    noise: float = 0.2

    def initial_state(self, key):
        return 3 + 0.5 * jax.random.normal(key)

    def transition(self, key, state, action):
        return state + action[0] + self.noise * jax.random.normal(key)

    def observe(self, key, state, action, next_state):
        return next_state > 1

    def reward(self, state, action, next_state):
        return -jnp.abs(next_state)

    def constraint_cost(self, state, action, next_state):
        return action[0] ** 2

    def terminal(self, state):
        return state < 0.2
