"""Light Dark 1-D (Sunberg and Kochenderfer, 2018)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class State(NamedTuple):
    position: Array  # A whole number.
    stopped: Array


class LightDark1D(aj.Problem):
    """Stop exactly at 0. Readings are sharp only near the light, at 10.

    The action is a move, and 0 stops.
    """

    action_space = aj.Choice([-10, -1, 0, 1, 10])
    horizon: int = 100
    light: float = 10.0
    least_noise: float = 1e-4

    def initial_state(self, key: Array) -> State:
        return State(jax.random.randint(key, (), -30, 31), jnp.bool_(False))

    def transition(self, key: Array, state: State, action: Array) -> State:
        return State(jnp.clip(state.position + action[0].astype(int), -60, 60), action[0] == 0)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.position + self._noise(next_state) * jax.random.normal(key)

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return norm.logpdf(observation, next_state.position, self._noise(next_state))

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.where(next_state.stopped, jnp.where(self.success(next_state), 100.0, -100.0), -1.0)

    def terminal(self, state: State) -> Array:
        return state.stopped

    def success(self, state: State) -> Array:
        return state.stopped & (state.position == 0)

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.walk_to_light(axes, states.position, particles.position, self.light, goal_radius=0.5, reach=35)

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """At 1 s a step. The best is AdaOPS's in Lim et al. (arXiv 2210.05015), with a horizon of 30."""
        figures = [("paper", 56.1, 1.2)] * (solver == "pomcpow") + [("best", 61.7, 1.0)]
        return figures if self.parameters() == LightDark1D().parameters() else []

    def _noise(self, state: State) -> Array:
        return jnp.abs(state.position - self.light) + self.least_noise
