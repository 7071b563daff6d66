"""States that an episode of learning can start from."""

from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.learning.exploring.exploration import Runaway
from advt_jax.model.horizon import discounted_steps
from advt_jax.model.problem import Problem, State
from advt_jax.xla.leaves import concatenated

NEGLIGIBLE = 0.01
"""Once the discount has fallen so low, the rest of an episode is not played, and is no place to start from."""


class Starts(NamedTuple):
    """States that are not terminal, stacked."""

    states: State
    steps: Any  # When each was reached.
    entries: Any

    def take(self, indices: Any) -> "Starts":
        starts: Starts = jax.tree.map(lambda leaf: leaf[indices], self)
        return starts

    def draw(self, random: np.random.Generator, count: int) -> "Starts":
        return self.take(random.integers(len(self.steps), size=count))

    def joined(self, other: "Starts") -> "Starts":
        starts: Starts = concatenated([self, other])
        return starts

    def are_useful(self, problem: Problem, runaway: Runaway, rewards: Any) -> np.ndarray:
        """Marks those that were reached early enough to count, and by `rewards` that show no runaway."""
        useful: np.ndarray = (self.steps < counted_steps(problem)) & runaway.within_limit(rewards)
        return useful

    def delayed(self, random: np.random.Generator, horizon: int) -> "Starts":
        """Moves half of the starts to a later step, since a state can always be reached later, but not sooner."""
        delays = np.maximum(random.uniform(-1, 1, len(self.steps)), 0) * (horizon - self.steps)
        return self._replace(steps=self.steps + delays.astype(np.int32))


def counted_steps(problem: Problem) -> int:
    """Returns the steps of an episode before its horizon, or before the discount has made the rest negligible."""
    return discounted_steps(problem, NEGLIGIBLE)
