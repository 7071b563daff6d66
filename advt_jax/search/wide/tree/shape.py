"""The fixed shape of the wide search's tree and waves.

A *candidate* is a whole policy tree: a cell of the root and an action in it, then a cell and an action for each branch
of each later level. Those places are the *rows*: the root, and then the branches level by level. Each cell of the root
has a subtree of its own, so a candidate's node in a row is `row * cells + its cell of the root`. Node 0 is the root.
"""

from typing import NamedTuple

import numpy as np

from advt_jax.model.spaces import Space


class Shape(NamedTuple):
    candidates: int
    scenarios: int
    levels: int
    cells: int
    branches: int

    @property
    def rows(self) -> int:
        return 1 + (self.levels - 1) * self.branches

    @property
    def nodes(self) -> int:
        return self.rows * self.cells

    @property
    def row_levels(self) -> np.ndarray:
        return -(-np.arange(self.rows) // self.branches)

    @property
    def greedy(self) -> np.ndarray:
        """The first candidates, one for each cell of the root, play its site and then the best sites below."""
        return np.arange(self.candidates) < self.cells

    def enumerates(self, space: Space) -> bool:
        """Tells whether every action of the space has a cell of its own."""
        return not space.continuous.any() and space.choice_count <= self.cells
