"""Learns the prices of a problem's costs by dual ascent: a price rises while the episodes spend more than its limit."""

import numpy as np

from advt_jax.model import objective
from advt_jax.model.problem import Problem

RECENT_EPISODES = 64
FIRST_RATE = 0.15
"""The most by which the log of a price moves in an iteration. It falls to 0 over a stage."""


def first_prices(problem: Problem, earlier: np.ndarray | None, reward_scale: float) -> np.ndarray | None:
    """None without a limit. An `earlier` guide's serve if it has any."""
    if not objective.is_constrained(problem):
        return None
    limits = np.asarray(objective.limits(problem))
    return np.full_like(limits, reward_scale) if earlier is None else earlier


class DualAscent:
    """The prices during one stage.

    With the state known, a cost that buys information is never paid, and its price would fall to nothing. So in that
    stage prices may not `fall` below their first.
    """

    def __init__(self, problem: Problem, prices: np.ndarray, fall: bool) -> None:
        self.prices, self._limits = prices, np.asarray(objective.limits(problem))
        self._least = np.zeros_like(prices) if fall else prices
        self._recent = np.zeros((0, len(prices)))

    def step(self, costs: np.ndarray, progress: float) -> None:
        """Takes in the discounted `costs` [episodes, costs] of the episodes that have just ended."""
        if not len(costs):
            return
        self._recent = np.concatenate([self._recent, costs])[-max(RECENT_EPISODES, len(costs)) :]
        mean = self._recent.mean(axis=0)
        excess = (mean - self._limits) / np.maximum(np.abs(mean) + np.abs(self._limits), 1e-30)
        moved = self.prices * np.exp(FIRST_RATE * (1 - progress) * excess)
        self.prices = np.maximum(moved, self._least).astype(self.prices.dtype)
