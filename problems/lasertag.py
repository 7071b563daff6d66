"""Laser Tag (Somani, Ye, Hsu and Lee, 2013), as LaserTag.jl defines it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj
from advt_problems import sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE, OBSTACLES = np.array([11, 7], np.int32), 8
TAG = 4
MOVES = np.array([[0, 1], [1, 0], [0, -1], [-1, 0], [0, 0]], np.int32)
BEAMS = (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)
SAME_CELL = -1
"""What every beam reads when the two share a cell."""


class State(NamedTuple):
    robot: Array
    opponent: Array
    obstacles: Array  # [obstacles, 2]
    tagged: Array


class LaserTag(aj.Problem):
    """Find and tag a fleeing opponent, on a grid whose obstacles are drawn for each episode.

    The planner knows the obstacles, but not even its own cell. The actions are north, east, south, west and tag. The
    observation is the range along eight beams, each of which reads short by a random amount.
    """

    action_space = aj.Choice(5)
    horizon: int = 100
    range_noise: float = 2.5  # A deviation.

    def initial_state(self, key: Array) -> State:
        map_key, place_key = jax.random.split(key)
        cells = jax.random.choice(map_key, int(SIZE.prod()), (OBSTACLES,), replace=False).astype(jnp.int32)
        return self.initial_state_given(place_key, jnp.stack(jnp.divmod(cells, SIZE[1]), axis=1))

    def known_at_start(self, state: State) -> Array:
        return state.obstacles

    def initial_state_given(self, key: Array, known: Array) -> State:
        robot, opponent = (jax.random.uniform(key, (2, 2)) * SIZE).astype(jnp.int32)
        return State(robot, opponent, known, jnp.bool_(False))

    def transition(self, key: Array, state: State, action: Array) -> State:
        tagged = (action[0] == TAG) & jnp.all(state.robot == state.opponent)
        robot = _moved(state.robot, jnp.asarray(MOVES)[action[0].astype(jnp.int32)], state.obstacles)
        opponent = _moved(state.opponent, _flight(key, state.opponent - state.robot), state.obstacles)
        return State(robot, jnp.where(tagged, state.opponent, opponent), state.obstacles, tagged)

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        shortfalls = self.range_noise * jnp.abs(jax.random.normal(key, (len(BEAMS),)))
        readings = jnp.maximum(jnp.floor(jnp.stack(ranges(next_state)) - shortfalls), 0).astype(jnp.int32)
        return jnp.where(jnp.all(next_state.robot == next_state.opponent), SAME_CELL, readings)

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        def chance_beyond(shortfall: Array) -> Array:
            return jax.scipy.special.erfc(jnp.maximum(shortfall, 0) / (self.range_noise * math.sqrt(2)))

        def log_chance(reading: Array, distance: Array) -> Array:
            greatest = distance - reading  # Of the shortfalls that give this reading, unless it is 0.
            return jnp.log(chance_beyond(greatest - 1) - (reading > 0) * chance_beyond(greatest))

        apart = sum(map(log_chance, observation, ranges(next_state)))
        together, reads_together = jnp.all(next_state.robot == next_state.opponent), observation[0] == SAME_CELL
        return jnp.where(together | reads_together, jnp.log(1.0 * (together & reads_together)), apart)

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.where(action[0] == TAG, jnp.where(next_state.tagged, 10.0, -10.0), -1.0)

    def terminal(self, state: State) -> Array:
        return state.tagged

    def success(self, state: State) -> Array:
        return state.tagged

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.grid(axes, *SIZE)
        for x, y in states.obstacles[-1]:
            axes.fill_between([x - 0.5, x + 0.5], y - 0.5, y + 0.5, color=sketch.SOLID, linewidth=0)
        sketch.shares(axes, particles.robot, "tab:cyan", "belief in the robot")
        sketch.shares(axes, particles.opponent, label="belief in the opponent")
        sketch.path(axes, states.robot, sketch.OWN, "robot")
        sketch.path(axes, states.opponent, sketch.OTHER, "opponent")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """At 1 s a step. The best is DESPOT's."""
        figures = [("paper", -10.32, 0.33)] if solver == "pomcpow" else []
        return [*figures, ("best", -8.90, 0.37)] if self.parameters() == LaserTag().parameters() else []


def ranges(state: State) -> list[Array]:
    """Along each beam, to the first wall, obstacle or opponent. Scalars plan five times as fast as an array."""
    x, y = state.robot
    offsets = [(cell[0] - x, cell[1] - y) for cell in (*state.obstacles, state.opponent)]
    found = []
    for east, north in BEAMS:
        steps = jnp.minimum(_steps_to_wall(x, east, SIZE[0]), _steps_to_wall(y, north, SIZE[1]))
        for dx, dy in offsets:
            away = east * dx if east else north * dy
            steps = jnp.where((away > 0) & (east * dy == north * dx), jnp.minimum(steps, away), steps)
        found.append(steps * math.hypot(east, north))
    return found


def _steps_to_wall(place: Array, direction: int, size: int) -> Array | int:
    if direction == 0:
        return int(SIZE.max())
    return size - place if direction > 0 else place + 1


def _moved(cell: Array, move: Array, obstacles: Array) -> Array:
    target = cell + move
    is_free = jnp.all((target >= 0) & (target < SIZE)) & ~jnp.any(jnp.all(obstacles == target, axis=1))
    return jnp.where(is_free, target, cell)


def _flight(key: Array, away: Array) -> Array:
    """Each axis has two fifths of the draws, and the last fifth stays. Where the two are level, either way is taken."""
    fifth = (5 * jax.random.uniform(key)).astype(jnp.int32)
    directions = jnp.where(away == 0, 2 * (fifth % 2) - 1, jnp.sign(away))
    return directions * (fifth // 2 == np.arange(2))
