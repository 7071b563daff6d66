"""Why an action was chosen."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from advt_jax import notebooks
from advt_jax.model.spaces import Space

SHOWN = 3
"""The branches, and the candidates of each, that a summary lists below the root."""


class Branch(NamedTuple):
    """An observation after an action, and the node that it leads to."""

    observation: Any  # Under `advt-wide`, the number of a group of observations.
    explanation: "Explanation"


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """The candidate actions at a node, oldest first. Printing it lists the best.

    Attributes:
      origins: For each candidate, the one whose cell was split to add it, or −1.
      chosen: The index of the chosen candidate.
      depth: The most actions in one simulation.
      relative: Whether values are gains over the heuristic, as they are with scenarios.
      rectangles: Whether cells were halved, and not split midway between two candidates.
      below: The branches after each candidate, as far down as was asked for. `branches` sorts them.
      action_names: The names of the actions, if the problem has `value_names` for them.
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
    below: Mapping[int, Sequence[Branch]] = dataclasses.field(default_factory=dict)
    action_names: Sequence[str] = ()

    def named(self, names: Mapping[str, Sequence[str]]) -> "Explanation":
        """Returns a copy that shows actions and observations by a problem's `value_names`."""

        def named_branch(branch: Branch) -> Branch:
            seen = branch.observation
            if "observation" in names and not isinstance(seen, str):
                seen = names["observation"][int(np.ravel(seen)[0])]
            return Branch(seen, branch.explanation.named(names))

        below = {candidate: list(map(named_branch, branches)) for candidate, branches in self.below.items()}
        return dataclasses.replace(self, below=below, action_names=names.get("action", ()))

    def branches(self, candidate: int | None = None) -> list[Branch]:
        """Returns what the search has tried after a candidate, by default the chosen one.

        The most visited come first.
        """
        found = self.below.get(self.chosen if candidate is None else candidate, ())
        return sorted(found, key=lambda branch: -branch.explanation.visits.sum())

    def summary(self, rows: int = 8) -> str:
        """Lists the chosen candidate and then the most visited ones, and likewise for any levels below."""
        return f"{self._title()}, depth {self.depth} reached\n{self._text(rows)}"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        shown = notebooks.table(self._title(), *self._table(8))
        return shown + "".join(
            notebooks.folded(_heading(branch), branch.explanation._repr_html_()) for branch in self.branches()[:8]
        )

    def _title(self) -> str:
        return f"{len(self.actions):,} candidates, {self.visits.sum():,} visits"

    def _table(self, rows: int) -> tuple[list[str], list[list[str]]]:
        others = [index for index in np.argsort(-self.visits, kind="stable") if index != self.chosen]
        return ["", "gain" if self.relative else "value", "visits", "diameter", "action"], [
            [
                "*" * bool(index == self.chosen),
                f"{self.values[index]:.4g}",
                f"{self.visits[index]:,}",
                f"{self.diameters[index]:.3f}",
                self._describe(self.actions[index]),
            ]
            for index in [self.chosen, *others[: rows - 1]]
        ]

    def _describe(self, action: np.ndarray) -> str:
        if self.action_names:
            return self.action_names[int(action[0])]
        return np.array2string(action, precision=3, max_line_width=10_000)

    def _text(self, rows: int) -> str:
        headings, entries = self._table(rows)
        lines = ["{:1} {:>10}  {:>7}  {:>8}  {}".format(*row) for row in (headings, *entries)]
        for branch in self.branches()[:SHOWN]:
            node = branch.explanation
            lines.append(textwrap.indent(f"{_heading(branch)}: {node._title()}\n{node._text(SHOWN)}", "    "))
        return "\n".join(lines)


def _heading(branch: Branch) -> str:
    with np.printoptions(precision=3, linewidth=10_000):
        return f"after * and {branch.observation}"
