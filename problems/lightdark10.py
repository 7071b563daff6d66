"""LightDark(10), as in BetaZero (Moss, Corso, Caers and Kochenderfer, 2024)."""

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
    position: Array
    stopped: Array


class LightDark10(aj.Problem):
    """Stop within 1 of the origin. Readings are sharp only near the light, at 10.

    The action is a move, which is exact and free, and 0 stops.
    """

    action_space = aj.Choice([-1, 0, 1])
    discount: float = 0.9
    horizon: int = 100
    light: float = 10.0
    least_noise: float = 1e-4

    def initial_state(self, key: Array) -> State:
        return State(2 + 3 * jax.random.normal(key), jnp.bool_(False))

    def transition(self, key: Array, state: State, action: Array) -> State:
        return State(state.position + action[0], action[0] == 0)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.position + self._noise(next_state) * jax.random.normal(key)

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return norm.logpdf(observation, next_state.position, self._noise(next_state))

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.where(next_state.stopped, jnp.where(self.success(next_state), 100.0, -100.0), 0.0)

    def terminal(self, state: State) -> Array:
        return state.stopped

    def success(self, state: State) -> Array:
        return state.stopped & (jnp.abs(state.position) < 1)

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.walk_to_light(axes, states.position, particles.position, self.light, goal_radius=1, reach=16)

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """GammaZero's, from a post by its authors that gives no interval. They give 16.8 for BetaZero."""
        return [("best", 17.5, 0.0)] if self.parameters() == LightDark10().parameters() else []

    def _noise(self, state: State) -> Array:
        return jnp.abs(state.position - self.light) + self.least_noise
