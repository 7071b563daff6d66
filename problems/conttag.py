"""ContTag (Hoerger, Kurniawati, Kroese and Ye, AAAI 2024)."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class State(NamedTuple):
    robot: Array
    heading: Array
    target: Array
    tagged: Array


class ContTag(aj.Problem):
    """Find and tag a target that flees, in a corridor with a room. The robot knows where it is itself.

    The action is (u, t). If t > 0.5 the robot tags. Otherwise it turns by 2πu − π and moves 1 forward. The observation
    is whether it sees the target.
    """

    action_space = aj.Box([0.0, 0.0], [1.0, 1.0])
    horizon: int = 90
    reach: float = 1.0
    swerve: float = math.pi / 8  # The deviation of the target's direction, and also its limit.

    def initial_state(self, key: Array) -> State:
        robot_key, target_key = jax.random.split(key)
        return self.initial_state_given(target_key, _anywhere(robot_key))

    def known_at_start(self, state: State) -> Array:
        return state.robot

    def initial_state_given(self, key: Array, known: Array) -> State:
        return State(known, jnp.zeros(()), _anywhere(key), jnp.bool_(False))

    def transition(self, key: Array, state: State, action: Array) -> State:
        tags, away = action[1] > 0.5, state.target - state.robot
        tagged = tags & (jnp.linalg.norm(away) <= self.reach)
        heading = _wrapped(state.heading + 2 * math.pi * action[0] - math.pi)
        robot = state.robot + _unit(heading)
        moves = ~tags & is_free(robot)
        swerve = self.swerve * jax.random.truncated_normal(key, -1, 1)
        target = state.target + _unit(jnp.arctan2(away[1], away[0]) + swerve)
        return State(
            jnp.where(moves, robot, state.robot),
            jnp.where(moves, heading, state.heading),
            jnp.where(~tagged & is_free(target), target, state.target),
            tagged,
        )

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return jax.random.bernoulli(key, _chance_of_sight(next_state))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        chance = _chance_of_sight(next_state)
        return jnp.log(jnp.where(observation, chance, 1 - chance))

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.where(action[1] > 0.5, jnp.where(next_state.tagged, 10.0, -10.0), -1.0)

    def terminal(self, state: State) -> Array:
        return state.tagged

    def success(self, state: State) -> Array:
        return state.tagged

    def heuristic(self, key: Array, state: State) -> Array:
        """The authors': the return of walking to a target that stands still."""
        weight = self.discount ** jnp.linalg.norm(state.target - state.robot)
        return 10 * weight - (1 - weight) / (1 - self.discount)

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        axes.set(xlim=(-0.3, 10.3), ylim=(-0.3, 5.3), aspect="equal", facecolor=sketch.SOLID)
        axes.fill([0, 5, 5, 8, 8, 10, 10, 0], [3, 3, 0, 0, 3, 3, 5, 5], color="white")
        sketch.disc(axes, states.robot[-1], self.reach, sketch.OWN, alpha=0.15, label="reach")
        sketch.cloud(axes, particles.target)
        sketch.path(axes, states.robot, sketch.OWN, "robot")
        sketch.path(axes, states.target, sketch.OTHER, "target")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """At 1 s a step. The best is ADVT's."""
        own = {"lceopt": (0.02, 0.23), "vomcpow": (-1.95, 0.31), "pomcpow": (-2.0, 0.31)}
        figures = [("paper", *own[solver])] if solver in own else []
        return [*figures, ("best", 0.37, 0.18)] if self.parameters() == ContTag().parameters() else []


def is_free(point: Array) -> Array:
    x, y = point
    return ((x >= 0) & (x < 10) & (y >= 3) & (y < 5)) | ((x >= 5) & (x < 8) & (y >= 0) & (y < 3))


def _anywhere(key: Array) -> Array:
    """The corridor has 20 of the 29 units of area."""
    part, x, y = jax.random.uniform(key, (3,))
    return jnp.where(part < 20 / 29, jnp.stack([10 * x, 3 + 2 * y]), jnp.stack([5 + 3 * x, 3 * y]))


def _chance_of_sight(state: State) -> Array:
    """The bearing keeps its sign, as in the released benchmark, so the robot sees better on its right."""
    away = state.target - state.robot
    bearing = _wrapped(jnp.arctan2(away[1], away[0]) - state.heading)
    return jnp.where(jnp.abs(bearing) < math.pi / 2, jnp.minimum(1, 1 - bearing / math.pi), 0)


def _unit(angle: Array) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _wrapped(angle: Array) -> Array:
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))
