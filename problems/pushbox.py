"""Pushbox: a robot bumps a puck, whose place it knows only by noisy bearings, into a goal."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax import Box, InputError
from advt_problems.benchmark import ONE_SIGMA_MASS, Benchmark, goal_value, length, truncated_normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROBOT_START = np.array([5.5, 9.5, 0.0])
PUCK_START = np.array([5.5, 5.5, 0.0])
GOAL = np.array([8.5, 9.5, 0.0])
BUCKET = 30.0  # Degrees.


class Pushbox(Benchmark):
    """The state is the robot's position and then the puck's. The action is the robot's displacement.

    The observation is a bearing bucket for each pair of neighbouring axes, and then 1 after a push.
    """

    collision_penalty: float = 1000.0
    push_noise: float = 0.1
    bearing_noise: float = 10.0  # Degrees.

    def initial_state(self, key: Array) -> Array:
        size = self.action_space.size
        return jnp.concatenate([ROBOT_START[:size], PUCK_START[:size] + 2 * truncated_normal(key, (size,))])

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        robot, puck = jnp.split(state, 2)
        pushes, normal = _contact(state, action)
        noise = self.push_noise * truncated_normal(key, (action.size + 1,))
        speed = 5 * _dot(action, normal) * (1 + noise[0])
        return jnp.concatenate([robot + action, puck + jnp.where(pushes, speed * (normal + noise[1:]), 0)])

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        bearings = _bearings(next_state)
        bearings += self.bearing_noise * truncated_normal(key, bearings.shape)
        buckets = jnp.floor(bearings / BUCKET).astype(jnp.int32) % 12
        return jnp.append(buckets, _contact(state, action)[0].astype(jnp.int32))

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        to_centre = (observation[:-1] + 0.5) * BUCKET - _bearings(next_state)
        to_centre -= 360 * jnp.round(to_centre / 360)

        def mass_below(edge: Array) -> Array:
            deviations = jnp.clip(edge / jnp.maximum(self.bearing_noise, 1e-6), -1, 1)
            return jax.lax.erf(deviations / math.sqrt(2)) / (2 * ONE_SIGMA_MASS)

        mass = math.prod(mass_below(to_centre + BUCKET / 2) - mass_below(to_centre - BUCKET / 2))
        in_range = jnp.all((observation[:-1] >= 0) & (observation[:-1] < 12))
        possible = in_range & (mass > 0) & (observation[-1] == _contact(state, action)[0])
        return jnp.where(possible, jnp.log(jnp.where(possible, mass, 1)), -jnp.inf)

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -10.0 + 1000.0 * self._at_goal(next_state) - self.collision_penalty * _collides(next_state)

    def terminal(self, state: Array) -> Array:
        return self._at_goal(state) | _collides(state)

    def success(self, state: Array) -> Array:
        return self._at_goal(state) & ~_collides(state)

    def heuristic(self, key: Array, state: Array) -> Array:
        robot, puck = jnp.split(state, 2)
        from_goal = puck - GOAL[: puck.size]
        distance = length(*from_goal)
        behind_puck = puck + from_goal / jnp.maximum(distance, 1e-6)
        return goal_value(distance + length(*(robot - behind_puck)), 10, 1000, 0.95)

    def draw(self, axes: "Axes", states: Any, particles: Any) -> None:
        from advt_problems.drawings import draw_pushbox

        draw_pushbox(axes, states, particles)

    def validate(self) -> None:
        super().validate()
        # Beyond 165° the noise would reach a bucket from both sides, which `log_likelihood` leaves out.
        if not isinstance(self.bearing_noise, jax.core.Tracer) and np.any(np.abs(self.bearing_noise - 82.5) > 82.5):
            raise InputError(f"bearing_noise must be from 0 to 165 degrees, not {self.bearing_noise}")

    def _at_goal(self, state: Array) -> Array:
        raise NotImplementedError


class Pushbox2D(Pushbox):
    """Bump a puck into a goal cell, in the plane."""

    action_space = Box([-1.0] * 2, [1.0] * 2)
    variants: ClassVar = {"released": {}, "paper": {"collision_penalty": 500.0}}

    def _at_goal(self, state: Array) -> Array:
        return (state[2] >= 8) & (state[2] < 9) & (state[3] >= 9) & (state[3] < 10)


class Pushbox3D(Pushbox):
    """Bump a puck into a goal, in space."""

    action_space = Box([-1.0] * 3, [1.0] * 3)
    variants: ClassVar = {"released": {}, "paper": {"collision_penalty": 500.0, "goal_is_ball": True}}
    goal_is_ball: bool = False  # Otherwise the goal ignores z.

    def _at_goal(self, state: Array) -> Array:
        return jnp.less(sum((state[3 + axis] - GOAL[axis]) ** 2 for axis in range(2 + self.goal_is_ball)), 0.25)


def _dot(first: Array, second: Array) -> Any:
    return sum(first * second)  # Written out, a short sum vectorises across a batch of states.


def _contact(state: Array, action: Array) -> tuple[Array, Array]:
    """Whether the robot's path enters the unit ball around the puck, and the unit vector to the puck there."""
    robot, puck = jnp.split(state, 2)
    gap = puck - robot
    pace, approach = _dot(action, action), _dot(action, gap)
    discriminant = approach**2 - pace * (_dot(gap, gap) - 1)
    meets = (discriminant > 0) & (pace > 1e-12)
    time = (approach - jnp.sqrt(jnp.where(meets, discriminant, 1))) / jnp.where(meets, pace, 1)
    return meets & (time >= 0) & (time <= 1), gap - time * action


def _bearings(state: Array) -> Array:
    robot, puck = jnp.split(state, 2)
    gap = puck - robot
    return jnp.degrees(jnp.arctan2(gap[1:], jnp.where((gap[1:] == 0) & (gap[:-1] == 0), 1, gap[:-1])))


def _collides(state: Array) -> Array:
    def free(x: Array, y: Array) -> Array:
        return (x >= 1) & (x < 11) & (y >= 1) & (y < 11) & ~((x >= 8) & (y >= 10)) & ~((x >= 9) & (y >= 9))

    puck = state.size // 2
    return ~(free(state[0], state[1]) & free(state[puck], state[puck + 1]))
