"""Keeps the networks of a stage at intervals, with the returns that they earned, and picks the best."""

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
    returns: np.ndarray  # Of the evaluation episodes since the previous one.


class Checkpoints:
    """Returns are true ones. `level` is what the offset adds to each."""

    def __init__(self, earlier_returns: np.ndarray, level: float) -> None:
        self._kept: list[Checkpoint] = []
        self._since_latest = np.zeros(0)
        self._recent, self._level = earlier_returns[-RECENT_RETURNS:], level

    def record(self, returns: np.ndarray) -> None:
        self._since_latest = np.concatenate([self._since_latest, returns])
        self._recent = np.concatenate([self._recent, returns])[-RECENT_RETURNS:]

    def is_due(self, progress: float) -> bool:
        return int(progress * CHECKPOINTS) > len(self._kept)

    def keep(self, parts: Parts) -> None:
        self._kept.append(Checkpoint(parts, self._since_latest))
        self._since_latest = np.zeros(0)

    def best(self, parts: Parts) -> Checkpoint:
        """These latest networks, unless earlier ones played clearly better."""
        returns = self._since_latest
        if len(returns) < FEWEST_RETURNS and self._kept:
            returns = np.concatenate([self._kept[-1].returns, returns])
        best = Checkpoint(parts, returns)
        for rival in reversed(self._kept):
            if min(len(rival.returns), len(best.returns)) >= FEWEST_RETURNS and clearly_better(
                rival.returns, best.returns
            ):
                best = rival
        return best

    @property
    def recent_return(self) -> float:
        """The mean since the last checkpoint but one; NaN until an evaluation episode has ended."""
        returns = np.concatenate([*(each.returns for each in self._kept[-1:]), self._since_latest])
        return float(returns.mean()) if len(returns) else math.nan

    @property
    def usual_return(self) -> float:
        """A size that returns seldom exceed, with the offset taken off; infinite until one is known."""
        size = np.quantile(np.abs(self._recent - self._level), USUAL_QUANTILE) if len(self._recent) else 0
        return float(size) or math.inf


def clearly_better(first: np.ndarray, second: np.ndarray) -> bool:
    error = math.sqrt(first.var() / len(first) + second.var() / len(second))
    return bool(first.mean() - second.mean() > STANDARD_ERRORS * error)
