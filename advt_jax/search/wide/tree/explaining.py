"""Reads from the wide search's tree why an action was chosen."""

import dataclasses

import numpy as np
from jax import Array

from advt_jax.model.spaces import Space
from advt_jax.search.contract import PlanInfo
from advt_jax.search.explanation import Branch, Explanation
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.waves import Tree
from advt_jax.xla.compiling import on_host


def read_tree(space: Space, shape: Shape, tree: Tree, info: PlanInfo, levels: int) -> Explanation:
    """Below the root, the histories of a level share its branches, so each of those leads to all the next."""
    cells, root_values = on_host((tree.cells, tree.root_values))
    visits = cells.visits.astype(int)

    def read(node: int, values: np.ndarray, chosen: int, below: dict[int, list[Branch]]) -> Explanation:
        return Explanation(
            space,
            actions=cells.sites[..., node].T,
            values=values,
            visits=visits[:, node],
            diameters=cells.diameters[:, node],
            origins=np.full(shape.cells, -1),
            chosen=chosen,
            depth=int(info.depth),
            relative=bool(node),
            rectangles=False,
            below=below,
        )

    def branches(subtree: int, level: int) -> list[Branch]:
        if level >= min(levels, shape.levels):
            return []
        found, later = [], branches(subtree, level + 1)
        for number, node in enumerate(np.flatnonzero(shape.row_levels == level) * shape.cells + subtree):
            if visits[:, node].any():
                values = np.where(cells.weights[:, node] > 0, cells.values[:, node], -np.inf)
                best = int(np.argmax(values))
                explanation = read(int(node), values - cells.values[best, node], best, {best: later})
                found.append(Branch(f"group {number}", explanation))
        return found

    chosen = int(np.argmax((root_values == info.value) & (visits[:, 0] == info.visits)))
    return read(0, root_values, chosen, {cell: branches(cell, 1) for cell in range(shape.cells)})


def first_alone(explanation: Explanation) -> Explanation:
    """Keeps only the first candidate, which is the action that a guide proposed when no search was made."""
    columns = "actions", "values", "visits", "diameters", "origins"
    return dataclasses.replace(explanation, below={}, **{name: getattr(explanation, name)[:1] for name in columns})


def with_plan(explanation: Explanation, action: Array, info: PlanInfo) -> Explanation:
    """Adds the first action of a long plan that has beaten the tree, as the chosen one. It has no cell."""
    return dataclasses.replace(
        explanation,
        actions=np.vstack([explanation.actions, action]),
        values=np.append(explanation.values, info.value),
        visits=np.append(explanation.visits, info.visits),
        diameters=np.append(explanation.diameters, 0),
        origins=np.append(explanation.origins, -1),
        chosen=len(explanation.values),
    )
