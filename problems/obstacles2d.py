"""A crossing among obstacles that are drawn for each episode. It is this project's own."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH, OBSTACLES = 10.0, 8
START, GOAL, GOAL_RADIUS = np.array([0.5, 5.0]), np.array([9.5, 5.0]), 0.5
LEAST, GREATEST = np.array([2.5, 1.0, 0.4]), np.array([7.5, 9.0, 1.0])
"""Of an obstacle's x, y and radius."""


class State(NamedTuple):
    place: Array
    obstacles: Array  # [obstacles, 3] The centre and the radius of each disc.


class Obstacles2D(aj.Problem):
    """Cross a square to a goal, past discs that are drawn for each episode. The planner knows them, but not its place.

    The action is a move, of at most 0.5 along each axis. The observation is the place, with noise. Touching a disc ends
    the episode, and the walls only stop the robot.
    """

    action_space = aj.Box([-0.5, -0.5], [0.5, 0.5])
    discount: float = 0.98
    horizon: int = 60
    slip: float = 0.08  # The deviation of a move.
    sensor_noise: float = 0.3

    def initial_state(self, key: Array) -> State:
        map_key, place_key = jax.random.split(key)
        obstacles = LEAST + (GREATEST - LEAST) * jax.random.uniform(map_key, (OBSTACLES, 3))
        return self.initial_state_given(place_key, obstacles)

    def known_at_start(self, state: State) -> Array:
        return state.obstacles

    def initial_state_given(self, key: Array, known: Array) -> State:
        return State(START + 0.4 * jax.random.uniform(key, (2,), minval=-1), known)

    def transition(self, key: Array, state: State, action: Array) -> State:
        place = state.place + action + self.slip * jax.random.normal(key, (2,))
        return State(jnp.clip(place, 0, WIDTH), state.obstacles)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return next_state.place + self.sensor_noise * jax.random.normal(key, (2,))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        return norm.logpdf(observation, next_state.place, self.sensor_noise).sum()

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return -1.0 + 100.0 * self.success(next_state) - 100.0 * _collides(next_state)

    def terminal(self, state: State) -> Array:
        return self.success(state) | _collides(state)

    def success(self, state: State) -> Array:
        return jnp.sum((state.place - GOAL) ** 2) < GOAL_RADIUS**2

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        axes.set(xlim=(0, WIDTH), ylim=(0, WIDTH), aspect="equal")
        for x, y, radius in states.obstacles[-1]:
            sketch.disc(axes, (x, y), radius, sketch.SOLID)
        sketch.disc(axes, GOAL, GOAL_RADIUS, sketch.GOAL, alpha=0.6, label="goal")
        sketch.cloud(axes, particles.place)
        sketch.path(axes, states.place, sketch.OWN, "robot")


def _collides(state: State) -> Array:
    x, y, radius = state.obstacles.T
    return jnp.any((x - state.place[0]) ** 2 + (y - state.place[1]) ** 2 < radius**2)
