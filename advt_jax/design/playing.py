"""Plays episodes of one problem at many values of its parameters, all on the same compiled programs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from advt_jax.belief.history import Counted, Record
from advt_jax.belief.particles import take
from advt_jax.errors import ModelError
from advt_jax.gradients.entries import Entries
from advt_jax.gradients.logs import Ending, Replay
from advt_jax.model.horizon import step_limit
from advt_jax.model.problem import Problem, State
from advt_jax.planning.batch import Batch
from advt_jax.planning.lane_models import arrays_named
from advt_jax.planning.preflight import Setup
from advt_jax.planning.shard import Job, Logged
from advt_jax.xla.leaves import concatenated

SHORTEST_LOG = 64
"""Logs are padded to the horizon or, if that is longer than this, to a power of 2. So few lengths need compiling."""


class Logs(NamedTuple):
    """What happened in some episodes. Each array starts with an axis of episodes."""

    replay: Replay
    starts: State  # The true first states,
    states: State  # and those after each step.
    seeds: np.ndarray  # The run's seed and the episode's number, from which its noise follows.
    payoffs: np.ndarray  # [episodes, steps, 1 + costs] Each step's reward and costs, not discounted.


class Player:
    """An episode's *totals* are its discounted return and then its costs.

    Attributes:
      setup: The planner and its problem, as they were given. The world's horizon stays as it is here.
      played: How many episodes it has played.
      advance: It is told of each, as a progress bar is.
    """

    def __init__(self, setup: Setup, entries: Entries, seed: int, episodes: int) -> None:
        self.setup, self.entries, self.seed, self.played = setup, entries, seed, 0
        self.advance: Callable[[int], None] = lambda count: None
        self._batch = Batch(setup, episodes, varied=arrays_named(setup, entries.names))

    def at(self, point: np.ndarray, world: np.ndarray | None = None) -> Setup:
        """Returns the setup whose planner assumes this `point`, in a world of the same or of other entries."""
        problem = self.entries.replaced(self.setup.problem, point)
        return Setup(
            problem, self.setup.solver, self.entries.replaced(self.setup.world, point if world is None else world)
        )

    def _records(self, setups: Sequence[Setup], episodes: range, log: list[Logged] | None = None) -> np.ndarray:
        """Plays the same episodes under each setup, and returns their records [setups, episodes]."""
        found = {}
        jobs = (Job(setup, self.seed, episode, row) for row, setup in enumerate(setups) for episode in episodes)
        for job, record in self._batch.run(jobs, log=log):
            if isinstance(record, ModelError):
                raise record
            found[job.tag, job.episode] = record
            self.played += 1
            self.advance(1)
        return np.array([[found[row, episode] for episode in episodes] for row in range(len(setups))])

    def totals(self, setups: Sequence[Setup], episodes: range) -> np.ndarray:
        """Returns [setups, episodes, 1 + costs]."""
        return _totals_of(self._records(setups, episodes))

    def logged(self, setup: Setup, episodes: range) -> tuple[np.ndarray, Logs]:
        """Returns the totals of these episodes, and their logs."""
        log: list[Logged] = []
        totals = _totals_of(self._records([setup], episodes, log))[0]
        return totals, _sorted(setup.world, concatenated(log), self.seed, episodes)


def _totals_of(records: np.ndarray) -> np.ndarray:
    costs = [records["cost"].reshape(*records.shape, -1)] if "cost" in (records.dtype.names or ()) else []
    return np.concatenate([records["return"][..., None], *costs], axis=-1)


def _sorted(world: Problem, logged: Logged, seed: int, episodes: range) -> Logs:
    """Puts each step in its place. An episode's start has one only if a reading came with it."""
    rows, steps, moves = logged.episodes - episodes.start, logged.steps, logged.moves
    length = 1 + min(step_limit(world), max(SHORTEST_LOG, 2 ** int(steps.max() - 1).bit_length()))
    index, played = np.zeros((len(episodes), length), int), np.zeros((len(episodes), length), bool)
    for first in 0, 1:  # Padding repeats an episode's first step, whose action and reading are real ones.
        index[rows[steps == first]] = np.flatnonzero(steps == first)[:, None]
    index[rows, steps], played[rows, steps] = np.arange(len(rows)), (steps > 0) | ~moves.ended
    starts, skipped = take(moves.state, index[:, 0]), int(not world.observes_start)
    index, played = index[:, skipped:], played[:, skipped:]

    uses = np.select([steps == 0, moves.refused], [Counted.START, Counted.REFUSAL], Counted.WHOLE)
    endings = np.select([steps == step_limit(world), moves.ended], [Ending.UNKNOWN, Ending.ENDED], Ending.GOES_ON)
    used: Any = np.where(played, uses[index], Counted.NOTHING).astype(np.int32)
    replay = Replay(Record(moves.action[index], moves.observation[index], None, used), endings[index].astype(np.int32))
    seeds = np.array([(seed, episode) for episode in episodes], np.uint32)
    return Logs(replay, starts, take(moves.state, index), seeds, played[..., None] * logged.payoffs[index])
