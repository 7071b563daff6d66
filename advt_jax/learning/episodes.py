"""Plays episodes as `evaluate` does: first to show learning where a planner goes, and then to measure a guide."""

import collections
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from advt_jax.belief.particles import take
from advt_jax.errors import ModelError
from advt_jax.learning.exploring.starts import counted_steps
from advt_jax.model.objective import plain_limit
from advt_jax.model.problem import Problem, State
from advt_jax.planning.batch import Batch
from advt_jax.planning.lane_models import varied_arrays
from advt_jax.planning.preflight import Setup
from advt_jax.planning.results import cost_figures
from advt_jax.planning.shard import Job, Lanes
from advt_jax.search.contract import Planner
from advt_jax.xla.leaves import concatenated

MOST_EPISODES, TRACED_EPISODES = 512, 32
FEWEST_STEPS, MOST_UNTIMED_STEPS = 200, 1000
"""No episode is cut shorter than the first. Without a budget in time, none is longer than the second."""
HOPELESS_RETURN = -1e15
"""An episode ends there, before a system that has run away overflows."""

TimedWatch = Callable[[Lanes, float], None]
"""It gets the lanes of a round, and the seconds played so far."""


class _Totals(NamedTuple):
    """The returns so far, with a row for the start and for each step of an episode, in the order of play."""

    episodes: np.ndarray
    steps: np.ndarray
    totals: np.ndarray


class Trajectory(NamedTuple):
    states: State  # [steps + 1, ...]
    rewards: np.ndarray  # [steps]
    ended: bool  # Or else it was cut.


class Episodes:
    """Every solver meets the same numbered episodes. They go through the `problems` in turn.

    Attributes:
      steps: The most that an episode is played for. Beyond them the discount leaves nothing, or the budget no time.
      cut: Whether an episode was cut for want of time.
    """

    def __init__(self, problems: list[Problem], seed: int, timed: bool) -> None:
        self._problems, self.seed, self._most = problems, seed, MOST_EPISODES if timed else TRACED_EPISODES
        self._counted = max(map(counted_steps, problems))
        self.steps, self.cut = self._counted if timed else min(self._counted, MOST_UNTIMED_STEPS), False
        self._seconds: dict[str, float] = collections.defaultdict(float)
        self._totals: dict[str, list[_Totals]] = collections.defaultdict(list)
        self._played: dict[str, int] = collections.defaultdict(int)
        self._records: dict[str, list[np.ndarray]] = collections.defaultdict(list)

    def batch(self, solver: Planner) -> Batch:
        """It compiles, once for each kind of solver."""
        varied = varied_arrays(Setup(problem, solver, problem) for problem in self._problems)
        return Batch(Setup.checked(self._problems[0], solver), self._most, varied=varied, in_halves=True)

    def trajectories(self, name: str, solver: Planner, count: int, seconds_each: float) -> list[Trajectory]:
        """Plays on up to so many episodes. If one takes longer than `seconds_each`, all are cut to its length."""
        seen: list[Any] = []
        started = np.zeros(count)

        def watch(lanes: Lanes, now: float) -> None:
            started[lanes.episodes[lanes.steps == 0]] = now
            too_slow = (now - started[lanes.episodes] > seconds_each) & (lanes.steps >= FEWEST_STEPS)
            self.steps = int(lanes.steps[too_slow].min(initial=self.steps))
            rows = lanes.episodes, lanes.states, lanes.outcomes.reward, lanes.outcomes.ended
            seen.append(take(rows, lanes.episodes < TRACED_EPISODES))

        self.play(name, solver, count, watch)
        if not seen:
            return []
        numbers, *columns = concatenated(seen)
        episodes = (take(columns, numbers == number) for number in np.unique(numbers))
        return [Trajectory(states, rewards[1:].astype(float), bool(ends[-1])) for states, rewards, ends in episodes]

    def play(self, name: str, solver: Planner, count: int, watch: TimedWatch | None = None) -> None:
        """Plays those of the first `count` episodes that have not been played under this name."""
        started, rounds = time.monotonic(), []
        batch = self.batch(solver)

        def seconds_played() -> float:
            return time.monotonic() - started - batch.compile_seconds

        def follow(lanes: Lanes) -> np.ndarray:
            if watch:
                watch(lanes, seconds_played())
            rounds.append(_Totals(lanes.episodes, lanes.steps, lanes.totals))
            too_long = (lanes.steps >= self.steps) & ~lanes.outcomes.ended
            if too_long.any() and self.steps < self._counted:
                self.cut = True
            ends: np.ndarray = too_long | (lanes.totals < HOPELESS_RETURN)
            return ends

        setups = [Setup(problem, solver, problem) for problem in self._problems]
        jobs = [Job(setups[number % len(setups)], self.seed, number) for number in range(self._played[name], count)]
        for _, record in batch.run(jobs, follow):
            if isinstance(record, ModelError):
                raise record
            self._records[name].append(record)
        if jobs:
            self._totals[name].append(_joined(rounds))
            self._played[name] = count
            self._seconds[name] += seconds_played()

    def seconds_each(self, name: str) -> float:
        """Returns what an episode has taken. Compiling doesn't count, though a rebuild compiles in mid-episode."""
        return self._seconds[name] / self._played[name]

    def breaks_limit(self, name: str) -> bool:
        """Tells whether the whole interval of a mean cost is above its limit."""
        limit = plain_limit(self._problems[0])
        costs = [] if limit is None else cost_figures(np.stack(self._records[name]), limit)
        return any(cost["verdict"] == "broken" for cost in costs)

    def returns(self, name: str, count: int | None = None) -> np.ndarray:
        """Gives the returns of the first `count` episodes, or of all that have been played."""
        rows, returns = _joined(self._totals[name]), np.zeros(self._played[name])
        counted = rows.steps <= self.steps
        returns[rows.episodes[counted]] = rows.totals[counted]  # An episode's last row is the one that stays.
        return returns[:count]

    def steps_played(self, name: str) -> int:
        return sum(int(np.count_nonzero(rows.steps)) for rows in self._totals[name])


def _joined(parts: list[_Totals]) -> _Totals:
    return _Totals(*map(np.concatenate, zip(*parts, strict=True)))
