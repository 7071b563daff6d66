"""The `Problem` of a `.pomdp` file. Its states, actions and observations are numbered from 0."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import Problem
from advt_jax.model.spaces import Choice
from advt_jax.model.tables.reader import Tables, read_tables

SUFFIX = ".pomdp"
MOST_BYTES = 2**27


class Rows(NamedTuple):
    """Rows of probabilities without their zeros, padded to a power of 2, so that a draw is a short bisection."""

    outcomes: Any  # [rows, width]
    totals: Any  # The probability of each outcome and of those before it. It is 1 from the last one on.

    @classmethod
    def of(cls, probabilities: np.ndarray) -> "Rows":
        rows = probabilities.reshape(-1, probabilities.shape[-1])
        counts = np.count_nonzero(rows, axis=1)
        places = np.arange(2 ** int(counts.max() - 1).bit_length())
        outcomes = np.argsort(rows == 0, axis=1, kind="stable")[:, np.minimum(places, rows.shape[1] - 1)]
        totals = np.cumsum(np.take_along_axis(rows, outcomes, axis=1), axis=1)
        return cls(outcomes.astype(np.int32), np.where(places + 1 < counts[:, None], totals, 1.0))

    def draw(self, key: Array, row: Any) -> Array:
        chance, place, step = jax.random.uniform(key), jnp.int32(0), self.outcomes.shape[1]
        while step := step // 2:
            place += step * (jnp.asarray(self.totals)[row, place + step - 1] <= chance)
        return jnp.asarray(self.outcomes)[row, place]


class TabularProblem(Problem):
    """A POMDP from a file of tables. It has no end, and its belief is kept exactly."""

    horizon: int | None = None

    def __init__(self, tables: Tables) -> None:
        self._start, self._transitions, self._readings = tables.start, tables.transitions, tables.readings
        self._rewards = tables.rewards
        self._starts, self._moves, self._sights = map(Rows.of, (tables.start, tables.transitions, tables.readings))
        super().__init__(discount=tables.discount)

    def initial_state(self, key: Array) -> Array:
        return self._starts.draw(key, 0)

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return self._moves.draw(key, _number(action) * len(self._start) + state)

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return self._sights.draw(key, _number(action) * len(self._start) + next_state)

    def log_likelihood(self, observation: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.log(self.likelihoods(action, observation, next_state))

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        index = zip((_number(action), state, next_state), self._rewards.shape, strict=True)
        return jnp.asarray(self._rewards)[tuple(number if size > 1 else 0 for number, size in index)]

    def terminal(self, state: Array) -> Array:
        return jnp.bool_(False)

    def start_probabilities(self) -> Array:
        return jnp.asarray(self._start)

    def predicted(self, probabilities: Array, action: Array) -> Array:
        """Returns the probabilities of the states after an action."""
        return jnp.matmul(probabilities, jnp.asarray(self._transitions)[_number(action)], precision="highest")

    def likelihoods(self, action: Array, observation: Array, next_states: Array) -> Array:
        """Returns the probability of an observation in each of the states. It is 0 for one that the file lacks."""
        is_known = (observation >= 0) & (observation < self._readings.shape[-1])
        return jnp.asarray(self._readings)[_number(action), next_states, observation] * is_known


def is_pomdp_file(name: str) -> bool:
    return name.lower().endswith(SUFFIX)


def open_pomdp(path: Path) -> TabularProblem:
    """Returns the file's problem, whose class has the file's name."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} has over {MOST_BYTES // 2**20} MiB, which is the limit")
    try:
        tables = read_tables(path.read_bytes())
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    return _kind(path.stem, *(tables.names[name] for name in ("states", "actions", "observations")))(tables)


@functools.cache  # Problems of one class share their compiled programs.
def _kind(name: str, *names: tuple[str, ...]) -> type[TabularProblem]:
    value_names = dict(zip(("state", "action", "observation"), names, strict=True))
    members = {"action_space": Choice(len(value_names["action"])), "value_names": value_names, "__module__": __name__}
    return type(name, (TabularProblem,), members)


def _number(action: Array) -> Array:
    return action[0].astype(jnp.int32)
