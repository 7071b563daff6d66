"""Why an action was chosen."""

import dataclasses

import numpy as np

from advt_jax.model.spaces import Space


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """The candidate actions at the root, oldest first. Printing it lists the best.

    Attributes:
      origins: For each candidate, the one whose cell was split to add it, or −1.
      chosen: The index of the chosen candidate.
      depth: The most actions in one simulation.
      relative: Whether values are gains over the heuristic, as they are with scenarios.
      rectangles: Whether cells were halved, and not split midway between two candidates.
    """

    space: Space
    actions: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    diameters: np.ndarray
    origins: np.ndarray
    chosen: int
    depth: int
    relative: bool
    rectangles: bool

    def summary(self, rows: int = 8) -> str:
        """Lists the chosen candidate and then the most visited ones."""
        others = [index for index in np.argsort(-self.visits, kind="stable") if index != self.chosen]
        lines = [
            f"{len(self.actions):,} candidates, {self.visits.sum():,} visits, depth {self.depth} reached",
            f"  {'gain' if self.relative else 'value':>10}  {'visits':>7}  {'diameter':>8}  action",
        ]
        for index in [self.chosen, *others[: rows - 1]]:
            action = np.array2string(self.actions[index], precision=3, max_line_width=10_000)
            lines.append(
                f"{'*' if index == self.chosen else ' '} {self.values[index]:>10.4g}  {self.visits[index]:>7,}  "
                f"{self.diameters[index]:>8.3f}  {action}"
            )
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()
