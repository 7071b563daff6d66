"""The states that learning starts from, kept evenly spread over all that it has reached."""

from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.model.problem import Problem, State
from advt_jax.xla.leaves import concatenated

PLACES = 4096
NEGLIGIBLE = 0.01
"""A state that can't be reached before the discount has fallen so low is no place to start from."""


class Places(NamedTuple):
    """States that are not terminal, stacked."""

    states: State
    steps: Any  # When each was reached.
    entries: Any

    def take(self, indices: Any) -> "Places":
        places: Places = jax.tree.map(lambda leaf: leaf[indices], self)
        return places

    def some(self, random: np.random.Generator, count: int) -> "Places":
        return self.take(random.integers(len(self.steps), size=count))

    def joined(self, other: "Places") -> "Places":
        places: Places = concatenated([self, other])
        return places

    def varied(self, random: np.random.Generator) -> "Places":
        """Keeps the soonest reached state in each cell of the finest grid that leaves no more than PLACES."""
        order = np.argsort(self.steps, kind="stable")
        firsts = self._grid(random, PLACES, order)[1]
        return self.take(order[random.permutation(firsts)[:PLACES]])

    def draw(self, random: np.random.Generator, count: int) -> "Places":
        """Draws evenly from the cells of a coarse grid, which favours the places that have few neighbours.

        Starting from those pushes the frontier on, to rewards that no random walk from the start would meet.
        """
        cells, firsts = self._grid(random, len(self.steps) // 8, np.arange(len(self.steps)))
        return self.take(random.choice(len(cells), count, p=1 / np.bincount(cells)[cells] / len(firsts)))

    def _grid(self, random: np.random.Generator, most: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each state's cell, and the first state in each cell."""
        low, high = np.quantile(self.entries[:: len(order) // 256 + 1], [0.02, 0.98], axis=0)
        points = (self.entries[order] - low) / np.where(high > low, high - low, 1)
        shifts, factors = random.random((2, len(low)))

        def cells(fineness: float) -> np.ndarray:
            hashes: np.ndarray = np.einsum("se,e->s", np.floor(points * 2**fineness + shifts), factors)
            return hashes

        fineness = -1.0
        for step in 4, 2, 1, 0.5, 0.25:
            fineness += step * (len(np.unique(cells(fineness + step))) <= most)
        _, firsts, numbers = np.unique(cells(fineness), return_index=True, return_inverse=True)
        return numbers, firsts


def worth_a_start(problem: Problem, visited: Places, alive: np.ndarray) -> Places:
    """Flattens two leading axes, and keeps the living states that are worth starting from."""
    return visited.take(alive & (float(problem.discount) ** visited.steps > NEGLIGIBLE))
