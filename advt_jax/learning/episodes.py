"""Plays episodes as `evaluate` does: first to show learning where a planner goes, and then to measure a guide."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from advt_jax.errors import ModelError
from advt_jax.learning.starts import counted_steps
from advt_jax.model.objective import plain_limit
from advt_jax.model.problem import Problem, State
from advt_jax.planning.batch import Batch
from advt_jax.planning.preflight import Setup
from advt_jax.planning.results import cost_figure
from advt_jax.planning.shard import Job, Lane
from advt_jax.search.contract import Planner
from advt_jax.xla.leaves import concatenated

MOST_EPISODES, TRACED_EPISODES = 512, 32
FEWEST_STEPS, MOST_UNTIMED_STEPS = 200, 1000
"""No episode is cut shorter than the first. Without a budget in time, none is longer than the second."""
HOPELESS_RETURN = -1e15
"""An episode ends there, before a system that has run away overflows."""

Watch = Callable[[Lane, float], None]
"""It gets a lane, and the seconds played so far."""


class Trajectory(NamedTuple):
    states: State  # [steps + 1, ...]
    rewards: np.ndarray  # [steps]
    ended: bool  # Or else it was cut.


class Episodes:
    """Every solver meets the same numbered episodes. They go through the `problems` in turn.

    Attributes:
      steps: The most that an episode is played for. Beyond them the discount leaves nothing, or the budget no time.
      cut: Whether an episode was cut for want of time.
      seconds: What playing has taken. Compiling doesn't count, though the belief's rebuild compiles in mid-episode.
    """

    def __init__(self, problems: list[Problem], seed: int, timed: bool) -> None:
        self._problems, self.seed, self._most = problems, seed, MOST_EPISODES if timed else TRACED_EPISODES
        self._counted = max(map(counted_steps, problems))
        self.steps, self.cut = self._counted if timed else min(self._counted, MOST_UNTIMED_STEPS), False
        self.seconds = 0.0
        self._totals: dict[str, dict[int, list[float]]] = {}
        self._costs: dict[str, list[np.ndarray]] = {}

    def batch(self, solver: Planner) -> Batch:
        """It compiles, once for each kind of solver."""
        return Batch(Setup.checked(self._problems[0], solver), self._most)

    def trajectories(self, name: str, solver: Planner, count: int, seconds_each: float) -> list[Trajectory]:
        """Plays on up to so many episodes. If one takes longer than `seconds_each`, all are cut to its length."""
        seen: dict[int, list[tuple[State, float, bool]]] = {}
        started: dict[int, float] = {}

        def watch(lane: Lane, now: float) -> None:
            episode = lane.job.episode
            if now - started.setdefault(episode, now) > seconds_each and lane.steps >= FEWEST_STEPS:
                self.steps = min(self.steps, lane.steps)
            if episode < TRACED_EPISODES:
                state = jax.tree.map(lambda leaf: leaf[None], lane.state)
                seen.setdefault(episode, []).append((state, float(lane.outcome.reward), bool(lane.outcome.ended)))

        self.play(name, solver, count, watch)
        columns = (zip(*seen[episode], strict=True) for episode in sorted(seen))
        return [Trajectory(concatenated(states), np.array(rewards[1:]), ends[-1]) for states, rewards, ends in columns]

    def play(self, name: str, solver: Planner, count: int, watch: Watch | None = None) -> None:
        """Plays those of the first `count` episodes that have not been played under this name."""
        played = self._totals.setdefault(name, {})
        totals: dict[int, list[float]] = {}
        started = time.monotonic()
        batch = self.batch(solver)

        def seconds_played() -> float:
            return time.monotonic() - started - batch.compile_seconds

        def follow(lane: Lane) -> None:
            if watch:
                watch(lane, seconds_played())
            totals.setdefault(lane.job.episode, []).append(lane.total)
            if lane.total < HOPELESS_RETURN:
                lane.live = False
            if lane.steps >= self.steps and not lane.outcome.ended:
                lane.live = False
                self.cut |= self.steps < self._counted

        setups = [Setup(problem, solver, problem) for problem in self._problems]
        jobs = [Job(setups[number % len(setups)], self.seed, number) for number in range(count) if number not in played]
        for job, record in batch.run(jobs, follow):
            if isinstance(record, ModelError):
                raise record
            played[job.episode] = totals.pop(job.episode)
            if "cost" in (record.dtype.names or ()):
                self._costs.setdefault(name, []).append(record["cost"].ravel())
        self.seconds += seconds_played()

    def breaks_limit(self, name: str) -> bool:
        """Whether the whole interval of a mean cost is above its limit."""
        columns, limits = np.transpose(self._costs.get(name, [])), np.ravel(plain_limit(self._problems[0]) or 0)
        return any(cost_figure(*pair)["verdict"] == "broken" for pair in zip(columns, limits, strict=False))

    def returns(self, name: str, count: int | None = None) -> np.ndarray:
        """Of the first `count` episodes, or of all that have been played."""
        played = self._totals[name]
        return np.array([played[number][: self.steps + 1][-1] for number in sorted(played)[:count]], float)

    def steps_played(self, name: str) -> int:
        return sum(len(totals) - 1 for totals in self._totals.get(name, {}).values())
