"""Adds actions and nodes to the tree, and links them in."""

import jax.numpy as jnp
from jax import Array

from advt_jax.search.sequential.action_rules import Split
from advt_jax.search.sequential.ranking import enter
from advt_jax.search.sequential.tree import Tree
from advt_jax.xla.control import barrier
from advt_jax.xla.kernel import NONE, write_if


def add_action(tree: Tree, enabled: Array, node: Array, split: Split) -> Tree:
    """Adds `split.action` to the node's Voronoi tree, its list of actions and its tournament."""

    def add(tree: Tree, enabled: Array) -> Tree:
        origin = split.origin
        enabled, wall = barrier(lambda: (enabled, tree.actions[origin].wall))  # So that each write waits for the read.
        new = jnp.where(enabled, tree.actions.end, NONE)
        actions = tree.actions.append(
            enabled,
            action=split.action,
            node=node,
            diameter=split.diameter,
            origin=origin,
            wall=jnp.where(origin == NONE, NONE, new),
            previous_wall=wall,
        )
        unsplit = (wall == NONE) | (wall == origin)
        actions = actions.set(origin, enabled, wall=new, diameter=split.origin_diameter)
        actions = actions.set(origin, enabled & unsplit, first_split=new).set(wall, enabled & ~unsplit, next_split=new)
        return enter(tree._replace(actions=actions), new)

    return write_if(enabled, add, tree)


def add_node(tree: Tree, enabled: Array, parent: Array, observation: Array, estimate: Array) -> Tree:
    """Adds a child to the action `parent`."""
    enabled, sibling, count = barrier(lambda: (enabled, tree.actions[parent].child, tree.actions[parent].child_count))
    return tree._replace(
        actions=tree.actions.set(parent, enabled, child=tree.nodes.end, child_count=count + 1),
        nodes=tree.nodes.append(enabled, observation=observation, parent=parent, sibling=sibling, estimate=estimate),
    )
