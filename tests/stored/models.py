"""The problems of the files in release2/. A results folder knows this file by its code, so never change it."""

import jax
import jax.numpy as jnp
import numpy as np

import advt_jax as aj


class Tolls(aj.Problem):
    action_space = aj.Box([-1.0], [1.0])
    horizon: int = 6
    noise: float = 0.2

    def __init__(self, toll=1.0, **values):
        super().__init__(**values)
        self._tolls = np.array([toll, 2 * toll])

    def initial_state(self, key):
        return {"place": 2 + 0.5 * jax.random.normal(key), "latent": jnp.ones(2, jnp.bfloat16)}

    def transition(self, key, state, action):
        return state | {"place": state["place"] + action[0] + self.noise * jax.random.normal(key)}

    def observe(self, key, state, action, next_state):
        return next_state["place"] > 0

    def reward(self, state, action, next_state):
        place = next_state["place"]
        return -jnp.where(place > 0, self._tolls[0], self._tolls[1]) * jnp.abs(place)

    def terminal(self, state):
        return jnp.bool_(False)


def upright(key, state):
    return jnp.cos(state.theta) > 0
