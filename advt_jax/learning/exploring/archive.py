"""An archive of states to start from, spread over all that learning has reached, as in Go-Explore.

Spread over the states alone, it would follow an unbounded system out to where nothing happens. So it has a *shelf* for
each kind of reward that came next, and draws from them evenly. Worse rewards keep exploration near the hazards, among
which a goal may lie. Better ones lead back from a goal to the first states, as in a reverse curriculum.
"""

from typing import NamedTuple

import numpy as np

from advt_jax.learning.exploring.starts import Starts
from advt_jax.xla.leaves import concatenated

USUAL, WORSE, BETTER = range(3)
"""The shelves."""
SHELF_SIZE = 2048
STATES_PER_CELL = 8
"""On average, in the coarse grid that tells rare states from common ones."""
RANGE_SAMPLES, RANGE_QUANTILES = 256, (0.02, 0.98)
"""For the range of each entry, which the grid divides."""
FINENESS_STEPS = 4, 2, 1, 0.5, 0.25
"""Of the bisection for the log₂ of a grid's divisions."""


class Archive(NamedTuple):
    shelves: tuple[Starts, ...]

    @classmethod
    def of(cls, starts: Starts) -> "Archive":
        """Returns an archive with these `starts` on the shelf for usual rewards."""
        empty = starts.take(slice(0))
        return cls((starts, empty, empty))

    @property
    def starts(self) -> Starts:
        starts: Starts = concatenated(list(self.shelves))
        return starts

    @property
    def better_count(self) -> int:
        return len(self.shelves[BETTER].steps)

    def extended(self, random: np.random.Generator, starts: Starts, shelves: np.ndarray) -> "Archive":
        """Puts each of the `starts` on its shelf."""
        joined = (old.joined(starts.take(shelves == number)) for number, old in enumerate(self.shelves))
        return Archive(tuple(_thinned(random, shelf) for shelf in joined))

    def draw(self, random: np.random.Generator, count: int) -> Starts:
        """Draws evenly from the shelves that hold any starts, and favours the rare states on each."""
        numbers = [number for number, shelf in enumerate(self.shelves) if len(shelf.steps)]
        counts = np.bincount(np.arange(count) % len(numbers), minlength=len(numbers))
        drawn = [_draw_rare(random, self.shelves[n], each, n == WORSE) for n, each in zip(numbers, counts, strict=True)]
        starts: Starts = concatenated(drawn)
        return starts


def shelves_of(surprises: np.ndarray, goes_on: np.ndarray) -> np.ndarray:
    """Returns the shelf of the state after each step. All three arrays are [runs, steps].

    A step's surprise is its reward less the usual one. A better reward counts for all earlier states of its episode,
    and a worse one for the last alone.
    """
    better = np.zeros(goes_on.shape, bool)
    for step in reversed(range(goes_on.shape[1] - 1)):
        better[:, step] = goes_on[:, step] & ((surprises[:, step + 1] > 0) | better[:, step + 1])
    worse = np.pad(surprises[:, 1:] < 0, ((0, 0), (0, 1)))
    return np.select([better, worse], [BETTER, WORSE], USUAL)


def _thinned(random: np.random.Generator, starts: Starts) -> Starts:
    """Keeps the soonest reached state in each cell of the finest grid that fits on a shelf."""
    if not len(starts.steps):
        return starts
    order = np.argsort(starts.steps, kind="stable")
    firsts = _grid(random, starts.entries[order], SHELF_SIZE)[1]
    return starts.take(order[random.permutation(firsts)[:SHELF_SIZE]])


def _draw_rare(random: np.random.Generator, starts: Starts, count: int, favours_early: bool) -> Starts:
    """Draws evenly from the cells of a coarse grid, which favours the states that have few neighbours.

    Starting from those pushes the frontier on, to rewards that no random walk from the start would meet. Near
    the hazards that frontier is of ever wilder approaches, so there the states that are reached early count for more.
    """
    cells = _grid(random, starts.entries, len(starts.steps) // STATES_PER_CELL)[0]
    weights = 1 / np.bincount(cells)[cells]
    if favours_early:
        weights /= (1.0 + starts.steps) ** 2
    return starts.take(random.choice(len(cells), count, p=weights / weights.sum()))


def _grid(random: np.random.Generator, entries: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the number of each state's cell, and the first state in each, in a grid of at `most` filled cells."""
    low, high = np.quantile(entries[:: len(entries) // RANGE_SAMPLES + 1], RANGE_QUANTILES, axis=0)
    points = (entries - low) / np.where(high > low, high - low, 1)
    shifts, factors = random.random((2, len(low)))

    def cells(fineness: float) -> np.ndarray:
        hashes: np.ndarray = np.einsum("se,e->s", np.floor(points * 2**fineness + shifts), factors)
        return hashes

    fineness = -1.0
    for step in FINENESS_STEPS:
        fineness += step * (len(np.unique(cells(fineness + step))) <= most)
    _, firsts, numbers = np.unique(cells(fineness), return_index=True, return_inverse=True)
    return numbers, firsts
