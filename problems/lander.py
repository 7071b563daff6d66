"""The lunar lander, as in the repository of AGMCTS (Lev-Yehudi and others).

No figure is published for this very model. VOMCPOW's 63.7 and POMCPOW's 56.3 are for other noise and bounds.
"""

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

START = np.array([0.0, 50.0, 0.0, 0.0, -10.0, 0.0])
START_NOISE = np.sqrt([0.1, 0.1, 0.01, 0.1, 0.1, 0.01])
MOVE_NOISE = np.array([0.0, 0.0, 0.0, 0.1, 0.1, 0.01])
READING_NOISE = np.sqrt([1.0, 0.01, 0.1])


class Lander(aj.Problem):
    """Land softly and upright.

    The state is x, z and the tilt, and then their rates. The action is a side force, the thrust, and the side force's
    offset. The observation is the range to the ground along the lander's axis, the rate of tilt and that of x.
    """

    action_space = aj.Box([-5.0, 0.0, -1.0], [5.0, 15.0, 1.0])
    discount: float = 0.99
    horizon: int = 35
    gravity: float = 9.0
    time_step: float = 0.4

    def initial_state(self, key: Array) -> Array:
        return START + START_NOISE * jax.random.normal(key, (6,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        (side, thrust, offset), cos, sin = action, jnp.cos(state[2]), jnp.sin(state[2])
        forces = jnp.stack([side * cos - thrust * sin, thrust * cos + side * sin - self.gravity, -offset * side / 10])
        return state + self.time_step * jnp.concatenate([state[3:], forces]) + MOVE_NOISE * jax.random.normal(key, (6,))

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return _readings(next_state) + READING_NOISE * jax.random.normal(key, (3,))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return norm.logpdf(observation, _readings(next_state), READING_NOISE).sum()

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        landing = 100 - jnp.abs(next_state[0]) - next_state[4] ** 2
        return jnp.where(_lost(next_state), -1000.0, jnp.where(self.success(next_state), landing, -1.0))

    def terminal(self, state: Array) -> Array:
        return _lost(state) | self.success(state)

    def success(self, state: Array) -> Array:
        return (state[1] <= 1) & ~_lost(state)

    def draw(self, axes: "Axes", states: Array, particles: Array) -> None:
        (x, z, tilt), legs = states[-1, :3], np.array([-2.0, 2.0])
        sketch.frame(axes, (-20, -2), (20, 54), states[:, :2])
        axes.axhspan(axes.get_ylim()[0], 0, color=sketch.SOLID, linewidth=0)
        axes.plot([-15, 15], [0, 0], color=sketch.GOAL, linewidth=3, label="landing ground")
        sketch.cloud(axes, particles[:, :2])
        sketch.path(axes, states[:, :2], sketch.OWN, "lander")
        axes.plot(x + legs * np.cos(tilt), z + legs * np.sin(tilt), color=sketch.OWN, linewidth=3)


def _lost(state: Array) -> Array:
    return (jnp.abs(state[0]) >= 15) | (jnp.abs(state[2]) >= 0.5)


def _readings(state: Array) -> Array:
    return jnp.stack([state[1] / jnp.cos(state[2]), state[5], state[3]])
