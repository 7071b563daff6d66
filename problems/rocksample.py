"""RockSample(7,8) (Smith and Simmons, 2004)."""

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

SIZE = 7
ROCKS = np.array([(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)])
NORTH, EAST, SOUTH, WEST, SAMPLE, CHECK = range(6)  # CHECK + i checks rock i.
BAD, GOOD, NOTHING = range(3)


class State(NamedTuple):
    cell: Array  # x and y. The robot has left when x is SIZE.
    good: Array  # For each rock.


class RockSample(aj.Problem):
    """Sample the good rocks and leave by the east edge. A check of a rock is the more reliable the nearer it is."""

    action_space = aj.Choice(CHECK + len(ROCKS))
    horizon: int = 90
    half_distance: float = 20.0  # At which a check is halfway between certain and useless.

    def initial_state(self, key: Array) -> State:
        return State(jnp.array([0, 3]), jax.random.bernoulli(key, 0.5, (len(ROCKS),)))

    def transition(self, key: Array, state: State, action: Array) -> State:
        cell = jnp.clip(state.cell + _move(action), 0, jnp.array([SIZE, SIZE - 1]))
        return State(cell, state.good & ~(_underfoot(state) & (action[0] == SAMPLE)))

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        looks_good = jax.random.bernoulli(key, self._chance_of_good(action, next_state))
        return jnp.where(action[0] >= CHECK, looks_good.astype(int), NOTHING)

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        chance = self._chance_of_good(action, next_state)
        checked = (observation == GOOD) * chance + (observation == BAD) * (1 - chance)
        return jnp.log(jnp.where(action[0] >= CHECK, checked, observation == NOTHING))

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        here = _underfoot(state)
        sampled = jnp.where(here.any(), jnp.where((here & state.good).any(), 10.0, -10.0), -100.0)
        bumped = (action[0] < SAMPLE) & (next_state.cell == state.cell).all()
        return jnp.where(action[0] == SAMPLE, sampled, 10.0 * self.terminal(next_state) - 100.0 * bumped)

    def terminal(self, state: State) -> Array:
        return state.cell[0] == SIZE

    def draw(self, axes: "Axes", states: State, particles: State) -> None:
        sketch.grid(axes, SIZE + 1, SIZE)
        axes.axvspan(SIZE - 0.5, SIZE + 0.5, color=sketch.GOAL, alpha=0.3, linewidth=0, label="exit")
        good = states.good[-1]
        axes.plot(*ROCKS[good].T, "D", color=sketch.GOAL, markersize=7, label="good rock")
        axes.plot(*ROCKS[~good].T, "D", color=sketch.SOLID, markersize=7, label="bad rock")
        for (x, y), chance in zip(ROCKS, particles.good.mean(axis=0), strict=True):
            axes.text(x, y + 0.22, f"{chance:.0%}", color=sketch.BELIEF, ha="center", fontsize=9)
        sketch.path(axes, states.cell, sketch.OWN, "robot")

    def published(self, solver: str) -> Sequence[tuple[str, float, float]]:
        """SARSOP's, offline (Kurniawati, Hsu and Lee, 2008)."""
        return [("best", 21.27, 0.25)] if self.parameters() == RockSample().parameters() else []

    def _chance_of_good(self, action: Array, state: State) -> Array:
        """That a check says so."""
        checked = action[0] - CHECK == jnp.arange(len(ROCKS))
        distance = jnp.linalg.norm(jnp.sum(checked[:, None] * ROCKS, axis=0) - state.cell)
        right = (1 + 2 ** (-distance / self.half_distance)) / 2
        return jnp.where((checked & state.good).any(), right, 1 - right)


def _move(action: Array) -> Array:
    ahead, back = (action[0] == jnp.array(ways) for ways in ([EAST, NORTH], [WEST, SOUTH]))
    return ahead.astype(int) - back


def _underfoot(state: State) -> Array:
    return (state.cell[0] == ROCKS[:, 0]) & (state.cell[1] == ROCKS[:, 1])
