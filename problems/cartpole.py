"""Swinging up a cart-pole whose speeds are hidden, as in P3O (Abdulsamad, Iqbal and Särkkä, 2025)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj

CART_MASS, POLE_MASS, POLE_LENGTH, GRAVITY = 10.0, 1.0, 0.5, 9.81
START_NOISE = np.array([1e-4, 1e-2, 1e-4, 1e-2])
MOVE_NOISE = np.array([1e-4, 1e-4, 1e-2, 1e-2])


class CartPole(aj.Problem):
    """Swing the pole up and balance it, with the cart near the origin.

    The state is the cart's place and the pole's angle from hanging, and then their speeds. The action is the force, as
    a share of the greatest. The observation is the place, and the angle's sine and cosine.
    """

    action_space = aj.Box([-1.0], [1.0])
    discount: float = 1.0
    horizon: int = 100
    force: float = 50.0
    time_step: float = 0.05
    sensor_noise: float = 0.01

    def initial_state(self, key: Array) -> Array:
        return START_NOISE * jax.random.normal(key, (4,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        _, angle, speed, spin = state
        force, sin, cos = self.force * action[0], jnp.sin(angle), jnp.cos(angle)
        mass, swing = CART_MASS + POLE_MASS * sin**2, POLE_MASS * POLE_LENGTH * spin**2
        push = (force + sin * (swing + POLE_MASS * GRAVITY * cos)) / mass
        torque = -(force * cos + swing * cos * sin + (CART_MASS + POLE_MASS) * GRAVITY * sin) / (POLE_LENGTH * mass)
        return (
            state + self.time_step * jnp.stack([speed, spin, push, torque]) + MOVE_NOISE * jax.random.normal(key, (4,))
        )

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return _readings(next_state) + self.sensor_noise * jax.random.normal(key, (3,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return norm.logpdf(observation, _readings(next_state), self.sensor_noise).sum()

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        place, angle, speed, spin = next_state
        tilt = angle % (2 * math.pi) - math.pi
        return -(0.1 * place**2 + tilt**2 + 0.01 * (speed**2 + spin**2) + 0.001 * action[0] ** 2) / 2

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)


def _readings(state: Array) -> Array:
    return jnp.stack([state[0], jnp.sin(state[1]), jnp.cos(state[1])])
