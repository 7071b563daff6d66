"""Source finding, as in ALINE (Huang et al., 2025)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SourceFinding(aj.Problem):
    """Choose where to measure, so as to learn most about the place of a source.

    The state is that place, the action is a point of the unit square, and the observation is the log of the intensity
    there. Only information counts.
    """

    action_space = aj.Box([0.0, 0.0], [1.0, 1.0])
    discount: float = 1.0
    horizon: int = 30
    information_weight: float = 1.0
    background: float = 0.1
    saturation: float = 1e-4  # One over the greatest intensity.
    noise: float = 0.5

    def initial_state(self, key: Array) -> Array:
        return jax.random.uniform(key, (2,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return state

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return self._log_intensity(action, next_state) + self.noise * jax.random.normal(key)

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return norm.logpdf(observation, self._log_intensity(action, next_state), self.noise)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.zeros(())

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)

    def draw(self, axes: "Axes", states: Array, particles: Array) -> None:
        axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        sketch.cloud(axes, particles)
        axes.plot(*states[-1], "+", color=sketch.OTHER, markersize=10, label="source")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """ALINE's sPCE, a lower bound on the information that the return estimates."""
        return [("best", 8.91, 0.04)] if self.parameters() == SourceFinding().parameters() else []

    def _log_intensity(self, point: Array, source: Array) -> Array:
        return jnp.log(self.background + 1 / (self.saturation + jnp.sum((source - point) ** 2)))
