"""Reads from the sequential search's tree why an action was chosen."""

import collections

import numpy as np

from advt_jax.model import observations
from advt_jax.model.problem import Problem
from advt_jax.search.contract import PlanInfo
from advt_jax.search.explanation import Branch, Explanation
from advt_jax.search.sequential.tree import ROOT, Tree
from advt_jax.xla.compiling import on_host


def read_tree(
    problem: Problem, tree: Tree, info: PlanInfo, levels: int, relative: bool, rectangles: bool
) -> Explanation:
    """Describes the first levels of a tree that has just been searched."""
    table = on_host(tree.actions)
    columns = [np.asarray(table.column(name)) for name in ("action", "value", "visits", "diameter", "origin")]
    owners = np.asarray(table.column("node")[: table.end])
    order = np.argsort(owners, kind="stable") if levels > 1 else np.flatnonzero(owners == ROOT)
    owners = owners[order]
    children = collections.defaultdict(list)
    if levels > 1:
        nodes = on_host(tree.nodes)
        seen, parents = np.asarray(nodes.column("observation")), np.asarray(nodes.column("parent"))
        for child in np.unique(owners[owners > ROOT]):  # The nodes that have actions.
            children[parents[child]].append(child)
        unpack = observations.unpacker(problem)

    def read(node: int, level: int) -> Explanation:
        rows = order[slice(*np.searchsorted(owners, [node, node + 1]))]
        actions, values, visits, diameters, origins = (column[rows] for column in columns)
        chosen = np.argmax((values == info.value) & (visits == info.visits) if node == ROOT else values)
        origins = np.where(origins > 0, np.searchsorted(rows, origins), -1)
        below = {
            index: [Branch(unpack(seen[child]), read(child, level + 1)) for child in children[row]]
            for index, row in enumerate(rows)
            if level + 1 < levels and row in children
        }
        found = actions, values, visits, diameters, origins, int(chosen), int(info.depth)
        return Explanation(problem.action_space, *found, relative, rectangles, below)

    return read(ROOT, 0)
