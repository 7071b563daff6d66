"""The box in which a design is sought."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from advt_jax.errors import InputError, canonical
from advt_jax.gradients.entries import Entries
from advt_jax.model.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """An entry's *share* runs from 0 at its lower bound to 1 at its upper, on a log scale if both are positive."""

    entries: Entries
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, problem: Problem, bounds: Mapping[str, Any]) -> "Bounds":
        if not isinstance(bounds, Mapping):
            raise InputError(f"bounds must be a dictionary such as {{'noise': (0.1, 2.0)}}, not {bounds!r}")
        entries = Entries.of(problem, bounds)
        if len(entries.names) < len(bounds):
            raise InputError(f"the bounds name a parameter twice: {', '.join(sorted(bounds, key=canonical))}")
        ends = np.hstack([_ends(*each) for each in zip(entries.names, entries.shapes, bounds.values(), strict=True)])
        for end in ends:  # The problem may refuse it.
            entries.replaced(problem, end)
        return cls(entries, *ends)

    def shares(self, point: np.ndarray) -> np.ndarray:
        low, high, inside = map(self._warped, (self.low, self.high, np.clip(point, self.low, self.high)))
        return (inside - low) / (high - low)

    def point(self, shares: np.ndarray) -> np.ndarray:
        warped = self._warped(self.low) + shares * (self._warped(self.high) - self._warped(self.low))
        point = np.where(self.low > 0, np.exp(np.where(self.low > 0, warped, 0)), warped)
        return np.select([shares <= 0, shares >= 1], [self.low, self.high], point)

    def stretch(self, point: np.ndarray) -> np.ndarray:
        """Returns the slope of each entry by its share."""
        return (self._warped(self.high) - self._warped(self.low)) * np.where(self.low > 0, point, 1)

    def _warped(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.low > 0, np.log(np.where(self.low > 0, point, 1)), point)


def _ends(name: str, shape: tuple[int, ...], given: Any) -> np.ndarray:
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), shape).ravel() for end in given)
    except (TypeError, ValueError):
        each = f"a number or of shape {shape}" if shape else "a number"
        raise InputError(f"the bounds of {name} must be (low, high), each {each}, not {given!r}") from None
    if not np.isfinite([low, high]).all():
        raise InputError(f"the bounds of {name} must be finite, not {given!r}")
    if not np.all(low < high):
        raise InputError(f"the bounds of {name} are empty: low must be below high, in {given!r}")
    return np.stack([low, high])
