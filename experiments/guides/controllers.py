"""What the search and learning add to a plain controller: `python experiments/guides/controllers.py [DIR [MINUTES]]`.

The problem is RockSample on 15 × 15 cells, whose 15 rocks are drawn for each episode. A second run resumes.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj
from advt_jax.planning.intervals import half_width

SIZE = ROCKS = 15
NORTH, EAST, SOUTH, WEST, SAMPLE, CHECK = range(6)  # CHECK + i checks rock i.
EPISODES, SEED = 32, 1


class State(NamedTuple):
    cell: Array
    rocks: Array  # [rocks, 2]
    good: Array


class Rocks(aj.Problem):
    action_space = aj.Choice(CHECK + ROCKS)
    horizon: int = 90
    half_distance: float = 20.0

    def initial_state(self, key: Array) -> State:
        rocks_key, good_key = jax.random.split(key)
        cells = jax.random.choice(rocks_key, SIZE**2, (ROCKS,), replace=False)
        return self.initial_state_given(good_key, jnp.stack(jnp.divmod(cells, SIZE), axis=1))

    def known_at_start(self, state: State) -> Array:
        return state.rocks

    def initial_state_given(self, key: Array, known: Array) -> State:
        return State(jnp.array([0, SIZE // 2]), known, jax.random.bernoulli(key, 0.5, (ROCKS,)))

    def transition(self, key: Array, state: State, action: Array) -> State:
        move = (action[0] == jnp.array([EAST, NORTH])).astype(int) - (action[0] == jnp.array([WEST, SOUTH]))
        cell = jnp.clip(state.cell + move, 0, jnp.array([SIZE, SIZE - 1]))
        return State(cell, state.rocks, state.good & ~self._sampled(state, action))

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Array:
        return jax.random.bernoulli(key, self._chance_of_good(action, next_state))

    def log_likelihood(self, observation: Array, state: State, action: Array, next_state: State) -> Array:
        chance = self._chance_of_good(action, next_state)
        return jnp.log(jnp.where(observation, chance, 1 - chance))

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        found = jnp.where((self._sampled(state, action) & state.good).any(), 10.0, -10.0)
        return jnp.where(action[0] == SAMPLE, found, 10.0 * self.terminal(next_state))

    def terminal(self, state: State) -> Array:
        return state.cell[0] == SIZE

    def _sampled(self, state: State, action: Array) -> Array:
        return (action[0] == SAMPLE) & (state.rocks[:, 0] == state.cell[0]) & (state.rocks[:, 1] == state.cell[1])

    def _chance_of_good(self, action: Array, state: State) -> Array:
        checked = action[0] - CHECK == jnp.arange(ROCKS)
        distance = jnp.linalg.norm(jnp.sum(checked[:, None] * state.rocks, axis=0) - state.cell)
        right = (1 + 2 ** (-distance / self.half_distance)) / 2
        return checked.any() * jnp.where((checked & state.good).any(), right, 1 - right)


def nearest_first(key: Array, particles: State) -> Array:
    """Checks the nearest rock that may be good, fetches it if it seems so, and leaves when there is none."""
    chances, offsets = particles.good.mean(axis=0), particles.rocks[0] - particles.cell[0]
    rock = jnp.argmin(jnp.where(chances > 0.25, jnp.abs(offsets).sum(axis=1), jnp.inf))
    east, north = offsets[rock]
    fetch = jnp.select([east > 0, east < 0, north > 0, north < 0], [EAST, WEST, NORTH, SOUTH], SAMPLE)
    return jnp.select([chances[rock] <= 0.25, chances[rock] < 0.75], [EAST, CHECK + rock], fetch)


def main(out: Path, minutes: float) -> None:
    out.mkdir(parents=True, exist_ok=True)
    problem, controller, file = Rocks(), aj.Policy(nearest_first), out / "guide.npz"
    if minutes and not file.exists():
        aj.learn(problem, policy=controller, minutes=minutes).save(file)
    guide = aj.Guide.load(file, problem) if minutes else None
    solver = aj.make_solver("advt-wide", problem, policy=controller, guide=guide)
    table = {"problems": [problem], "solvers": [controller, solver], "episodes": EPISODES, "seed": SEED}
    alone, improved = aj.sweep(table, out / f"{minutes:g}-minutes")
    gains = np.subtract(improved.returns, alone.returns)
    print(alone.summary(), improved.summary(), f"paired gain {gains.mean():+.2f} ± {half_width(gains):.2f}", sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "results/controllers"), float(sys.argv[2]) if sys.argv[2:] else 10)
