"""The host's sums for the episodes in a device's lanes. Each method serves all lanes at once."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from advt_jax.belief.spending import Spending
from advt_jax.model.objective import plain_limit
from advt_jax.model.problem import Problem
from advt_jax.planning.lanes import Counts, Row
from advt_jax.planning.results import episode_type


class Ledger:
    """The records of the running episodes, for worlds with the costs of this one.

    Attributes:
      records: Each lane's, so far. The counts and the success come in only with `closed`.
    """

    def __init__(self, lanes: int, world: Problem) -> None:
        self.records = np.zeros(lanes, episode_type(plain_limit(world)))
        self._discounts, self._weights = np.ones((2, lanes))

    def open(self, lanes: list[int], episodes: Iterable[int], discounts: Iterable[float]) -> None:
        self.records[lanes] = np.zeros((), self.records.dtype)
        self.records["episode"][lanes], self._discounts[lanes] = list(episodes), list(discounts)
        self._weights[lanes] = 1

    def add_rounds(self, lanes: np.ndarray, rows: Row) -> None:
        """Adds `rows` [rounds, these lanes] in order, so that a sum is the same however calls divide them."""
        records, rounds = self.records, len(rows.reward)
        weights = np.cumprod(np.vstack([self._weights[lanes], np.tile(self._discounts[lanes], (rounds, 1))]), axis=0)
        self._weights[lanes] = weights[-1]
        records["steps"][lanes] += rounds
        records["filled"][lanes] |= rows.filled.any(axis=0)
        records["return"][lanes] = _added(records["return"][lanes], weights[:-1], rows.reward)
        if rows.costs is not None:
            so_far = records["cost"][lanes]
            costs = _added(so_far.reshape(len(lanes), -1), weights[:-1, :, None], rows.costs)
            records["cost"][lanes] = costs.reshape(so_far.shape)
            records["over_limit"][lanes] += rows.over_limit.sum(axis=0)

    def add_seconds(self, lanes: np.ndarray, search: float, update: float) -> None:
        """The lanes share them."""
        self.records["search_seconds"][lanes] += search / len(lanes)
        self.records["update_seconds"][lanes] += update / len(lanes)

    def closed(
        self, lanes: np.ndarray, counts: np.ndarray, successes: np.ndarray, spending: Spending | None
    ) -> np.ndarray:
        """Returns the records of these lanes, given their stacked `Counts`."""
        records: np.ndarray = self.records[lanes]
        records["success"] = successes
        for name, column in zip(Counts._fields, counts.T, strict=True):
            records[name] = column
        if (
            spending is not None
            and "cost" in (records.dtype.names or ())
            and spending.rare_cost.size == records["cost"].size
        ):
            records["rare_cost"] = spending.rare_cost.reshape(records["cost"].shape)
        return records


def _added(total: np.ndarray, weights: np.ndarray, terms: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # A reward that is not finite is reported as a fault.
        sums: np.ndarray = np.cumsum(np.concatenate([total[None], weights * terms]), axis=0)[-1]
    return sums
