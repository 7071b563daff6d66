"""Steering to a beacon by its bearing alone, as in P3O (Abdulsamad, Iqbal and Särkkä, 2025)."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STEPS = 30


class State(NamedTuple):
    place: Array
    velocity: Array
    step: Array


class Triangulation(aj.Problem):
    """Be at the origin after 30 steps, although the straight way is too short for the speed.

    The action is the turn, as a share of the greatest. The observation is the bearing from the origin.
    """

    action_space = aj.Box([-1.0], [1.0])
    discount: float = 1.0
    horizon: int = STEPS
    turn: float = math.radians(12)
    sensor_noise: float = math.radians(10)

    def initial_state(self, key: Array) -> State:
        noise = jax.random.normal(key, (2, 2))
        return State(
            jnp.array([-200.0, 100.0]) + 10 * noise[0], jnp.array([12.0, -6.0]) + 0.01 * noise[1], jnp.int32(0)
        )

    def transition(self, key: Array, state: State, action: Array) -> State:
        noise, velocity = jax.random.normal(key, (2, 2)), state.velocity
        sideways = self.turn * action[0] * jnp.stack([-velocity[1], velocity[0]])
        return State(state.place + velocity + 0.01 * noise[0], velocity + sideways + 0.1 * noise[1], state.step + 1)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return _bearing(next_state) + self.sensor_noise * jax.random.normal(key, (1,))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return norm.logpdf(observation, _bearing(next_state), self.sensor_noise).sum()

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return -2e-3 * action[0] ** 2 - 0.1 * self.terminal(next_state) * jnp.sum(next_state.place**2)

    def terminal(self, state: State) -> Array:
        return state.step >= STEPS

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.frame(axes, (-240, -100), (60, 200), states.place)
        sketch.origin(axes, "beacon")
        sketch.cloud(axes, particles.place)
        sketch.path(axes, states.place, sketch.OWN, "vehicle")


def _bearing(state: State) -> Array:
    return jnp.arctan(state.place[1:] / state.place[:1])
