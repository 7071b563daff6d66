"""Keeps the networks of a stage at intervals, with the returns that they earned, and picks the best.

An episode is credited to the iteration in which it began, and counts once all that began with it have ended. Those that
end first are no fair sample: at a goal they are the lucky ones, and they would make untrained networks look best.
Within an iteration a lane begins all its episodes from one start. Only the first counts, or easy starts would prevail.
"""

import math
from typing import NamedTuple

import numpy as np

from advt_jax.guides.values import Parts

CHECKPOINTS = 10
FEWEST_RETURNS, STANDARD_ERRORS = 9, 3
"""What it takes for one checkpoint to be clearly better than another."""
RECENT_RETURNS, USUAL_QUANTILE = 64, 0.8
"""So many of the latest returns show the usual size of one, as this quantile."""


class Checkpoint(NamedTuple):
    parts: Parts
    returns: np.ndarray  # Of the evaluation episodes that began since the previous one.


class Checkpoints:
    """Follows so many evaluation `lanes`. Returns are true ones, and `level` is what the offset adds to each."""

    def __init__(self, lanes: int, earlier_returns: np.ndarray, level: float) -> None:
        self._kept: list[Parts] = []
        self._kept_at = [0]  # The stage's start, and the iteration of each checkpoint.
        self._returns: list[np.ndarray] = []  # For each iteration, of the episodes that began in it.
        self._began = np.zeros(lanes, int)  # The iteration, for each lane's running episode.
        self._is_repeat = np.zeros(lanes, bool)  # Whether it has the start of the one before.
        self._recent, self._level = earlier_returns[-RECENT_RETURNS:], level

    def record(self, returns: np.ndarray) -> None:
        """An iteration's [lanes, steps], which are NaN but where an episode has ended."""
        self._returns.append(np.zeros(0))
        iteration, ended = len(self._returns) - 1, ~np.isnan(returns)
        began, is_repeat = np.zeros(ended.shape, int), np.zeros(ended.shape, bool)
        for step, ends in enumerate(ended.T):
            began[:, step], is_repeat[:, step] = self._began, self._is_repeat
            self._is_repeat[ends], self._began[ends] = self._began[ends] == iteration, iteration
        counted = ended & ~is_repeat
        for first in np.unique(began[counted]):
            self._returns[first] = np.append(self._returns[first], returns[counted & (began == first)])
        self._recent = np.concatenate([self._recent, returns[ended]])[-RECENT_RETURNS:]

    def is_due(self, progress: float) -> bool:
        return int(progress * CHECKPOINTS) > len(self._kept)

    def keep(self, parts: Parts) -> None:
        self._kept.append(parts)
        self._kept_at.append(len(self._returns))

    def best(self, parts: Parts) -> Checkpoint:
        """These latest networks, unless earlier ones played clearly better."""
        best = Checkpoint(parts, self._latest_returns())
        for number in reversed(range(len(self._kept))):
            returns = self._counted(*self._kept_at[number : number + 2])
            if min(len(returns), len(best.returns)) >= FEWEST_RETURNS and clearly_better(returns, best.returns):
                best = Checkpoint(self._kept[number], returns)
        return best

    @property
    def recent_return(self) -> float:
        """NaN until an evaluation episode counts."""
        returns = self._latest_returns()
        return float(returns.mean()) if len(returns) else math.nan

    @property
    def usual_return(self) -> float:
        """A size that returns seldom exceed, with the offset taken off; infinite until one is known."""
        size = np.quantile(np.abs(self._recent - self._level), USUAL_QUANTILE) if len(self._recent) else 0
        return float(size) or math.inf

    def _latest_returns(self) -> np.ndarray:
        """Since the latest checkpoint after which there are enough."""
        for first in reversed(self._kept_at):
            returns = self._counted(first, len(self._returns))
            if len(returns) >= FEWEST_RETURNS:
                break
        return returns

    def _counted(self, first: int, end: int) -> np.ndarray:
        """Gives the returns of the episodes that began in this range of iterations, as far as they count."""
        whole = self._returns[first : min(end, self._began.min())]
        return np.concatenate([np.zeros(0), *whole])


def clearly_better(first: np.ndarray, second: np.ndarray) -> bool:
    error = math.sqrt(first.var() / len(first) + second.var() / len(second))
    return bool(first.mean() - second.mean() > STANDARD_ERRORS * error)
