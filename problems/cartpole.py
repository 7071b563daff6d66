"""Swinging up a cart-pole whose speeds are hidden, as in P3O (Abdulsamad, Iqbal and Särkkä, 2025)."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CART_MASS, POLE_MASS, POLE_LENGTH, GRAVITY = 10.0, 1.0, 0.5, 9.81
START_NOISE = np.array([1e-4, 1e-2, 1e-4, 1e-2])
MOVE_NOISE = np.array([1e-4, 1e-4, 1e-2, 1e-2])
TRAIL = 12
"""The steps for which a picture shows the tip's path."""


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

    def draw(self, axes: "Axes", states: Array, particles: Array) -> None:
        place, tips = states[-1, 0], _tips(states)
        sketch.frame(axes, (-1.6, -0.8), (1.6, 0.8), tips)
        axes.axhline(0, color=sketch.SOLID, linewidth=0.8)
        axes.plot(*tips[-TRAIL:].T, color=sketch.OWN, alpha=0.3, linewidth=1)
        axes.fill(place + np.array([-0.2, 0.2, 0.2, -0.2]), [-0.08, -0.08, 0.08, 0.08], color=sketch.SOLID)
        axes.plot([place, tips[-1, 0]], [0, tips[-1, 1]], "o-", color=sketch.OWN, linewidth=3, label="pole")
        coasted = particles[:, :2] + self.time_step * particles[:, 2:]
        sketch.cloud(axes, _tips(coasted), label="belief, a step ahead")


def _readings(state: Array) -> Array:
    return jnp.stack([state[0], jnp.sin(state[1]), jnp.cos(state[1])])


def _tips(states: Array) -> np.ndarray:
    return np.column_stack([states[:, 0] + POLE_LENGTH * np.sin(states[:, 1]), -POLE_LENGTH * np.cos(states[:, 1])])
