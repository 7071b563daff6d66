"""The linear-quadratic-Gaussian problem of Lim, Tomlin and Sunberg (2021)."""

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
    step: Array


class LQG(aj.Problem):
    """Bring a point near the origin in two steps, at a quadratic cost. The best first action is (6, −6)."""

    action_space = aj.Box([-10.0, -10.0], [10.0, 10.0])
    discount: float = 1.0
    horizon: int = 2
    noise: float = 0.1  # Of the start, of each move and of each reading.

    def initial_state(self, key: Array) -> State:
        return State(jnp.array([-10.0, 10.0]) + self.noise * jax.random.normal(key, (2,)), jnp.int32(0))

    def transition(self, key: Array, state: State, action: Array) -> State:
        return State(state.position + action + self.noise * jax.random.normal(key, (2,)), state.step + 1)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.position + self.noise * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return norm.logpdf(observation, next_state.position, self.noise).sum()

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        last = jnp.where(self.terminal(next_state), jnp.sum(next_state.position**2), 0)
        return -jnp.sum(state.position**2) - jnp.sum(action**2) - last

    def terminal(self, state: State) -> Array:
        return state.step >= self.horizon

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.frame(axes, (-11, -1), (1, 11), states.position)
        sketch.origin(axes, "goal")
        sketch.cloud(axes, particles.position)
        sketch.path(axes, states.position, sketch.OWN, "point")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        return [("optimum", -320.1, 0.0)] if self.parameters() == LQG().parameters() else []
