"""Ranks a solver's episodes by the objective that the user has set."""

from typing import NamedTuple

import numpy as np

from advt_jax.model.objective import plain_limit, utilities
from advt_jax.planning.intervals import LIMIT_TOLERANCE
from advt_jax.planning.results import cost_figures
from advt_jax.sweeps.specifying.cells import Cell


class Score(NamedTuple):
    """Sorted, the best comes last: those that keep the limits are above all others, and then the value decides."""

    slack: float  # 0 if every limit is kept. Otherwise minus the shares by which the intervals' ends pass them.
    value: float  # The mean return, or that of the worst share if the solver has a risk.
    broken: bool = False

    @classmethod
    def of(cls, cell: Cell, episodes: np.ndarray) -> "Score":
        limit = plain_limit(cell.problem)
        costs = [] if limit is None else cost_figures(episodes, limit)
        excess = sum(_excess(cost) for cost in costs if cost["verdict"] != "kept")
        value = utilities(episodes["return"], cell.solver.parameters().get("risk"), np).mean()
        return cls(-float(excess), float(value), any(cost["verdict"] == "broken" for cost in costs))


def _excess(cost: dict[str, float]) -> float:
    """A single episode has no interval, and so never shows that a limit is kept."""
    end = cost["mean"] if cost["high"] is None else cost["high"]
    return max((end - cost["limit"]) / (abs(cost["limit"]) or 1), LIMIT_TOLERANCE)
