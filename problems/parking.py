"""Parking: a vehicle that starts in one of three lanes reads the terrain, then threads a narrow gap."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax import Box, InputError
from advt_problems.benchmark import Benchmark, cos_sin, goal_value, length

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HALF_LENGTH, HALF_WIDTH = 0.5, 0.25  # Of the vehicle.
HALF_OBSTACLE = 3.0, 2.5
SUB_STEPS = 3


class Parking(Benchmark):
    """The state is x, y, z, yaw and speed. The action is acceleration, yaw rate and, in 3-D, climb rate.

    The observation is the terrain, 1 to 3, or 0 off the terrains.
    """

    variants: ClassVar = {"released": {}, "paper": {"terrain_accuracy": 0.7}}
    OBSTACLES: ClassVar[tuple[tuple[float, float], ...]]
    terrain_accuracy: float = 1.0

    def initial_state(self, key: Array) -> Array:
        lane, offset = jax.random.uniform(key, (2,))
        y = 3 * (jnp.floor(3 * lane) - 1) + 0.35 * (offset - 0.5)
        return jnp.array([-1.0, y, 0.0, 0.0, 0.0])

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        climb = action[2] if action.size == 3 else 0.0

        def sub_step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, y, z, yaw, speed, cos, sin, time = carry
            x, y = x + time * speed * cos, y + time * speed * sin
            z = jnp.clip(z + time * climb, -5, 5)
            yaw += time * action[1]
            yaw -= 2 * math.pi * jnp.round(yaw / (2 * math.pi))
            speed += time * action[0]
            cos, sin = cos_sin(yaw)
            return x, y, z, yaw, speed, cos, sin, jnp.where(self._overlaps(x, y, cos, sin), 0, time)

        start = (*state, *cos_sin(state[3]), jnp.asarray(1 / SUB_STEPS, state.dtype))
        return jnp.stack(jax.lax.fori_loop(0, SUB_STEPS, sub_step, start)[:5])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        terrain, draw = _terrain(next_state), jax.random.uniform(key)
        error = (draw >= self.terrain_accuracy).astype(jnp.int32) + (draw >= (1 + self.terrain_accuracy) / 2)
        return jnp.where(terrain == 0, 0, (terrain - 1 + error) % 3 + 1)

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        terrain = _terrain(next_state)
        wrong = jnp.where((observation >= 1) & (observation <= 3), (1 - self.terrain_accuracy) / 2, 0)
        mass = jnp.where(
            terrain == 0, observation == 0, jnp.where(observation == terrain, self.terrain_accuracy, wrong)
        )
        return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -1.0 + 100.0 * _at_goal(next_state) - 100.0 * self._collides(next_state)

    def terminal(self, state: Array) -> Array:
        return _at_goal(state) | self._collides(state)

    def success(self, state: Array) -> Array:
        return _at_goal(state) & ~self._collides(state)

    def heuristic(self, key: Array, state: Array) -> Array:
        return goal_value(_goal_distance(state), 1, 100, 0.95)

    def draw(self, axes: "Axes", states: Any, particles: Any) -> None:
        from advt_problems.drawings import draw_parking

        draw_parking(axes, states, particles, self.OBSTACLES)

    def validate(self) -> None:
        super().validate()
        if not isinstance(self.terrain_accuracy, jax.core.Tracer) and np.any(np.abs(self.terrain_accuracy - 0.5) > 0.5):
            raise InputError(f"terrain_accuracy must be from 0 to 1, not {self.terrain_accuracy}")

    def _collides(self, state: Array) -> Array:
        return self._overlaps(state[0], state[1], *cos_sin(state[3]))

    def _overlaps(self, x: Array, y: Array, cos: Array, sin: Array) -> Array:
        """Two rectangles overlap unless one of their four axes separates them."""
        along, across = jnp.abs(cos), jnp.abs(sin)
        half_x, half_y = HALF_OBSTACLE
        overlaps = jnp.bool_(False)
        for centre_x, centre_y in self.OBSTACLES:
            dx, dy = centre_x - x, centre_y - y
            overlaps |= (
                (jnp.abs(dx) <= half_x + HALF_LENGTH * along + HALF_WIDTH * across)
                & (jnp.abs(dy) <= half_y + HALF_LENGTH * across + HALF_WIDTH * along)
                & (jnp.abs(dx * cos + dy * sin) <= HALF_LENGTH + half_x * along + half_y * across)
                & (jnp.abs(dy * cos - dx * sin) <= HALF_WIDTH + half_x * across + half_y * along)
            )
        return overlaps


class Parking2D(Parking):
    """Drive into a narrow bay from an unknown lane."""

    action_space = Box([-8.0, -1.57], [8.0, 1.57])
    OBSTACLES = ((8.0, -3.1), (8.0, 3.1), (13.45, 0.0))


class Parking3D(Parking):
    """Fly into a narrow bay from an unknown lane."""

    action_space = Box([-8.0, -1.57, -3.5], [8.0, 1.57, 3.5])
    OBSTACLES = ((8.0, -3.1), (8.0, 3.1), (13.5, 0.0))


def _goal_distance(state: Array) -> Array:
    return length(state[0] - 10, state[1], state[2])


def _at_goal(state: Array) -> Array:
    return _goal_distance(state) < 0.2


def _terrain(state: Array) -> Array:
    x, y = state[0], state[1]
    band = 1 + (y < 2).astype(jnp.int32) + (y < -2)
    return jnp.where((x >= 1) & (x <= 5) & (jnp.abs(y) <= 6), band, 0)
