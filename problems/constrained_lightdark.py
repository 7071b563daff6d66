"""Constrained LightDark (Jamgochian, Corso and Kochenderfer, 2023)."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

import advt_jax as aj
from advt_problems import sketch
from advt_problems.lightdark10 import LightDark10, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ConstrainedLightDark(LightDark10):
    """Stop within 1 of the origin. Readings are sharp near the light, at 10, but a cliff begins at 12.

    The action is a move, which is exact, and 0 stops. Each action taken from beyond the cliff has a cost of 1.
    """

    action_space = aj.Choice([-10, -5, -1, 0, 1, 5, 10])
    discount: float = 0.95
    cost_limit: float | None = 0.1
    least_noise: float = 0.01
    cliff: float = 12.0

    def initial_state(self, key: Array) -> State:
        return State(2 + 2 * jax.random.normal(key), jnp.bool_(False))

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.where(next_state.stopped, jnp.where(self.success(next_state), 100.0, -100.0), -1.0)

    def constraint_cost(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.where(state.position >= self.cliff, 1.0, 0.0)

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        super().draw(axes, states, particles)
        axes.axvspan(self.cliff, axes.get_xlim()[1], color=sketch.OTHER, alpha=0.2, linewidth=0, label="cliff")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """COBeTS's (Jamgochian et al., 2024), with seven hand-made options, at a cost of 0.027."""
        return [("best", 68.6, 1.4)] if self.parameters() == ConstrainedLightDark().parameters() else []

    def _noise(self, state: State) -> Array:
        return jnp.abs(state.position - self.light) / math.sqrt(2) + self.least_noise
