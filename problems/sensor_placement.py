"""SensorPlacement: an arm with uncertain joint angles feels its way along a wall to a mounting point."""

import functools
import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax import Box
from advt_problems.benchmark import Benchmark, cos_sin, goal_value, length

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIP = 0.0625  # How far the end effector lies past the last link.
GOAL_HEIGHT = 1.5
TOUCH = 0.15  # The goal's radius, and the range of the touch sensor.
Y_JOINTS = (1, 2, 5)  # These turn about their y axis, and all others about z.


class SensorPlacement(Benchmark):
    """The state is the joint angles, and the action is added to them.

    The observation is which of four walls the end effector touches, or 0.
    """

    variants: ClassVar = {
        "released": {},
        "paper": {"control_noise": math.sqrt(0.001), "initial_spread": 0.1, "joints_collide": True},
    }
    control_noise: float = 0.0  # A deviation.
    initial_spread: float = 0.075
    joints_collide: bool = False  # Otherwise only the end effector does.
    heuristic_base: float = 0.001

    @property
    def goal_x(self) -> float:
        return self.action_space.size - 0.775

    @property
    def wall_x(self) -> float:
        return self.action_space.size - 0.75

    def initial_state(self, key: Array) -> Array:
        angles = np.zeros(self.action_space.size)
        angles[1:3] = -1.57, 1.57
        return self.initial_spread * jax.random.uniform(key, angles.shape, minval=-1, maxval=1) + angles

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return state + action + _noise(jnp.asarray(self.control_noise, float), key, action)

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        x, y, z = end_effector(next_state)
        wall = 1 + 2 * (y >= 0).astype(jnp.int32) + (z <= GOAL_HEIGHT)
        return jnp.where(jnp.abs(x - self.goal_x) < TOUCH, wall, 0)

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.where(observation == self.observe(jnp.zeros(()), state, action, next_state), 0.0, -jnp.inf)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -1.0 + jnp.where(self._collides(next_state), -500.0, 1000.0 * self._at_goal(next_state))

    def terminal(self, state: Array) -> Array:
        return self._at_goal(state) | self._collides(state)

    def success(self, state: Array) -> Array:
        return self._at_goal(state) & ~self._collides(state)

    def heuristic(self, key: Array, state: Array) -> Array:
        return goal_value(self._goal_distance(state), 1, 1000, self.heuristic_base)

    def draw(self, axes: "Axes", states: Any, particles: Any) -> None:
        from advt_problems.drawings import draw_sensor_placement

        draw_sensor_placement(axes, states, particles)

    def _goal_distance(self, state: Array) -> Array:
        x, y, z = end_effector(state)
        return length(x - self.goal_x, y, z - GOAL_HEIGHT)

    def _at_goal(self, state: Array) -> Array:
        return self._goal_distance(state) < TOUCH

    def _collides(self, state: Array) -> Array:
        collides = end_effector(state)[0] > self.goal_x + 0.1
        if self.joints_collide:
            # Links are 1 long, so of all the joints and link ends only the last can reach the wall.
            collides |= end_effector(state, reach=1.0)[0] > self.wall_x
        return collides


class SensorPlacement6(SensorPlacement):
    """Mount a sensor by touch, with 6 joints."""

    action_space = Box([-0.5] * 6, [0.5] * 6)


class SensorPlacement8(SensorPlacement):
    """Mount a sensor by touch, with 8 joints."""

    action_space = Box([-0.5] * 8, [0.5] * 8)


class SensorPlacement10(SensorPlacement):
    """Mount a sensor by touch, with 10 joints."""

    action_space = Box([-0.5] * 10, [0.5] * 10)


class SensorPlacement12(SensorPlacement):
    """Mount a sensor by touch, with 12 joints."""

    action_space = Box([-0.5] * 12, [0.5] * 12)


@functools.partial(jax.jit, static_argnames="reach")  # Traced once, for its many callers.
def end_effector(angles: Array, reach: float = 1 + TIP) -> tuple[Array, Array, Array]:
    """The point `reach` along the last link, carried from that link's frame back to the base's."""
    cosines, sines = cos_sin(angles)
    x, y, z = jnp.asarray(reach), jnp.zeros(()), jnp.zeros(())
    for joint in reversed(range(angles.size)):
        cos, sin = cosines[joint], sines[joint]
        if joint in Y_JOINTS:
            x, z = cos * x + sin * z, cos * z - sin * x
        else:
            x, y = cos * x - sin * y, cos * y + sin * x
        x += 1.0 if joint > 0 else 0.0
    return x, y, z


@jax.custom_jvp
def _noise(deviation: Array, key: Array, like: Array) -> Array:
    """Gaussian noise that costs nothing at a deviation of 0, and has the right derivative there too."""
    return jax.lax.cond(
        deviation != 0, lambda: deviation * jax.random.normal(key, like.shape), lambda: jnp.zeros(like.shape)
    )


@_noise.defjvp
def _noise_derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    deviation, key, like = primals
    draws = jax.random.normal(key, like.shape)
    return deviation * draws, tangents[0] * draws
