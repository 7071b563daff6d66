"""Light-dark in the plane, with inertia, as in P3O (Abdulsamad, Iqbal and Särkkä, 2025)."""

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


class LightDark2D(aj.Problem):
    """Be at the origin after 30 steps. Readings of the place are sharp only near the light, along x = 5.

    The action is the acceleration.
    """

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    discount: float = 1.0
    horizon: int = STEPS
    light: float = 5.0

    def initial_state(self, key: Array) -> State:
        noise = jax.random.normal(key, (2, 2))
        return State(2 + noise[0], 1e-4 * noise[1], jnp.int32(0))

    def transition(self, key: Array, state: State, action: Array) -> State:
        noise = jax.random.normal(key, (2, 2))
        place = state.place + 0.1 * state.velocity + 0.01 * noise[0]
        return State(place, state.velocity + 0.5 * action + 0.1 * noise[1], state.step + 1)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.place + self._noise(next_state) * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return norm.logpdf(observation, next_state.place, self._noise(next_state)).sum()

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        effort = jnp.sum(next_state.velocity**2) + jnp.sum(action**2)
        return -5e-4 * effort - 5.0 * self.terminal(next_state) * jnp.sum(next_state.place**2)

    def terminal(self, state: State) -> Array:
        return state.step >= STEPS

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.frame(axes, (-2, -3), (7, 6), states.place)
        axes.axvspan(self.light - 0.2, self.light + 0.2, color=sketch.LIGHT, alpha=0.6, linewidth=0, label="light")
        sketch.origin(axes, "goal")
        sketch.cloud(axes, particles.place)
        sketch.path(axes, states.place, sketch.OWN, "robot")

    def _noise(self, state: State) -> Array:
        return jnp.sqrt(5 * (state.place[0] - self.light) ** 2 + 1e-4)
