"""Adds actions and nodes to the tree, and links them in."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.search.action_rules import Split
from advt_jax.search.tree import Tree
from advt_jax.xla.control import apart
from advt_jax.xla.table import NONE


def add_action(tree: Tree, enabled: Array, node: Array, split: Split) -> Tree:
    """Adds `split.action` to the node's list of actions, its ranking and its Voronoi tree."""
    new, origin = tree.actions.end, split.origin

    def read() -> tuple[Array, ...]:
        record = tree.nodes[node]
        links = (record.first, record.newest, record.slot, tree.actions[record.slot].next, tree.actions[origin].wall)
        return enabled, record.action_count, *links

    enabled, count, first, newest, slot, next_slot, wall = apart(read)
    actions = tree.actions.append(
        enabled,
        action=split.action,
        node=node,
        diameter=split.diameter,
        up=slot,
        origin=origin,
        wall=jnp.where(origin == NONE, NONE, new),
        previous_wall=wall,
    )
    actions = actions.set(newest, enabled, next=new)
    # The ranking fills level by level: each action gets a left, then a right successor.
    on_left = count % 2 == 1
    actions = actions.set(slot, enabled & on_left, left=new).set(slot, enabled & ~on_left, right=new)
    unsplit = (wall == NONE) | (wall == origin)
    actions = actions.set(origin, enabled, wall=new, diameter=split.origin_diameter)
    actions = actions.set(origin, enabled & unsplit, first_split=new).set(wall, enabled & ~unsplit, next_split=new)
    nodes = tree.nodes.set(
        node,
        enabled,
        action_count=count + 1,
        first=jnp.where(count == 0, new, first),
        newest=new,
        slot=jnp.where(count == 0, new, jax.lax.select(on_left, slot, next_slot)),
    )
    return tree._replace(nodes=nodes, actions=actions)


def add_node(tree: Tree, enabled: Array, parent: Array, observation: Array, estimate: Array) -> Tree:
    """Adds a child to the action `parent`."""
    enabled, sibling, count = apart(lambda: (enabled, tree.actions[parent].child, tree.actions[parent].child_count))
    return tree._replace(
        actions=tree.actions.set(parent, enabled, child=tree.nodes.end, child_count=count + 1),
        nodes=tree.nodes.append(enabled, observation=observation, parent=parent, sibling=sibling, estimate=estimate),
    )
