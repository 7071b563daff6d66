"""An archive of states to start from, kept evenly spread over all that learning has reached, as in Go-Explore."""

from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.model.horizon import discounted_steps
from advt_jax.model.problem import Problem, State
from advt_jax.xla.leaves import concatenated

MOST_STARTS = 4096
STATES_PER_CELL = 8
"""On average, in the coarse grid that tells rare states from common ones."""
RANGE_SAMPLES, RANGE_QUANTILES = 256, (0.02, 0.98)
"""For the range of each entry, which the grid divides."""
FINENESS_STEPS = 4, 2, 1, 0.5, 0.25
"""Of the bisection for the log₂ of a grid's divisions."""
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

    def delayed(self, random: np.random.Generator, horizon: int) -> "Starts":
        """Moves half of the starts to a later step, since a state can always be reached later, but not sooner."""
        delays = np.maximum(random.uniform(-1, 1, len(self.steps)), 0) * (horizon - self.steps)
        return self._replace(steps=self.steps + delays.astype(np.int32))

    def thinned(self, random: np.random.Generator) -> "Starts":
        """Keeps the soonest reached state in each cell of the finest grid that leaves no more than MOST_STARTS."""
        order = np.argsort(self.steps, kind="stable")
        firsts = self._grid(random, MOST_STARTS, order)[1]
        return self.take(order[random.permutation(firsts)[:MOST_STARTS]])

    def draw_rare(self, random: np.random.Generator, count: int) -> "Starts":
        """Draws evenly from the cells of a coarse grid, which favours the states that have few neighbours.

        Starting from those pushes the frontier on, to rewards that no random walk from the start would meet.
        """
        cells, firsts = self._grid(random, len(self.steps) // STATES_PER_CELL, np.arange(len(self.steps)))
        return self.take(random.choice(len(cells), count, p=1 / np.bincount(cells)[cells] / len(firsts)))

    def _grid(self, random: np.random.Generator, most: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the number of each state's cell, and the first state in each cell."""
        low, high = np.quantile(self.entries[:: len(order) // RANGE_SAMPLES + 1], RANGE_QUANTILES, axis=0)
        points = (self.entries[order] - low) / np.where(high > low, high - low, 1)
        shifts, factors = random.random((2, len(low)))

        def cells(fineness: float) -> np.ndarray:
            hashes: np.ndarray = np.einsum("se,e->s", np.floor(points * 2**fineness + shifts), factors)
            return hashes

        fineness = -1.0
        for step in FINENESS_STEPS:
            fineness += step * (len(np.unique(cells(fineness + step))) <= most)
        _, firsts, numbers = np.unique(cells(fineness), return_index=True, return_inverse=True)
        return numbers, firsts


def counted_steps(problem: Problem) -> int:
    """Returns the steps of an episode before its horizon, or before the discount has made the rest negligible."""
    return discounted_steps(problem, NEGLIGIBLE)


def useful_starts(problem: Problem, visited: Starts, alive: np.ndarray) -> Starts:
    """Flattens two leading axes, and keeps the living states that are worth starting from."""
    return visited.take(alive & (visited.steps < counted_steps(problem)))
