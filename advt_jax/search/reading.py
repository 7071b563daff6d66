"""Reads from the sequential search's tree why an action was chosen."""

import numpy as np

from advt_jax.model.spaces import Space
from advt_jax.search.contract import PlanInfo
from advt_jax.search.explanation import Explanation
from advt_jax.search.tree import ROOT, Tree
from advt_jax.xla.compiling import on_host


def read_node(space: Space, tree: Tree, info: PlanInfo, relative: bool, rectangles: bool) -> Explanation:
    """Describes the root of a tree that has just been searched."""
    table = on_host(tree.actions)
    rows = np.flatnonzero(table.column("node")[: table.end] == ROOT)
    actions, values, visits, diameters, origins = (
        np.array(table.column(name)[rows]) for name in ("action", "value", "visits", "diameter", "origin")
    )
    chosen = int(np.argmax((values == info.value) & (visits == info.visits)))
    origins = np.where(origins > 0, np.searchsorted(rows, origins), -1)
    return Explanation(
        space, actions, values, visits, diameters, origins, chosen, int(info.depth), relative, rectangles
    )
