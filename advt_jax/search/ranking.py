"""Keeps track of the action with the highest bound U(b, a), equation 2 of the paper, in logarithmic time.

U = (Q + L·diam) + x / √N(b, a) is a line in x = C·√log N(b), and x only grows. A node's actions form a
balanced binary tree, in which each records the highest line at or below it and the x at which that record
expires: a kinetic tournament. The choice is exactly that of a scan over all actions, with ties to the oldest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.search.tree import Action
from advt_jax.xla.control import apart, select, while_any
from advt_jax.xla.table import NONE, Table


class Bound(NamedTuple):
    """The constants of the upper-confidence bound."""

    exploration: Array  # C
    lipschitz: Array  # L


class _Line(NamedTuple):
    action: Array
    offset: Array
    slope: Array


def rerank(actions: Table[Action], bound: Bound, node_visits: Array, changed: Array, also: Array) -> Table[Action]:
    """Brings one node's ranking up to date after `changed` and `also` changed. Either may be NONE."""
    now = bound.exploration * jnp.sqrt(jnp.log(jnp.maximum(node_visits, 1).astype(float)))

    def repair(loop: tuple[Table[Action], Array, Array]) -> tuple[Table[Action], Array, Array]:
        actions, index, waiting = loop

        def read() -> tuple[dict[str, Any], Array, Array]:
            own = actions[index]
            expired = jnp.where(actions[own.right].expiry < now, own.right, NONE)
            expired = jnp.where(actions[own.left].expiry < now, own.left, expired)
            onward = jnp.where(expired != NONE, expired, own.up)  # Expired records below come first.
            finished = onward == NONE
            summary = _summarise(actions, bound, now, index)
            return summary, jnp.where(finished, waiting, onward), jnp.where(finished, NONE, waiting)

        summary, onward, waiting = apart(read)
        return actions.set(index, **summary), onward, waiting

    return while_any(lambda loop: loop[1] != NONE, repair, (actions, changed, also))[0]


def _summarise(actions: Table[Action], bound: Bound, now: Array, index: Array) -> dict[str, Any]:
    own = actions[index]
    slope = 1 / jnp.sqrt(jnp.maximum(own.visits, 1).astype(float))
    lines = [_Line(index, own.value + bound.lipschitz * own.diameter, slope)]
    leader, best, best_value, expiry = lines[0], index, own.value, jnp.asarray(jnp.inf)
    for below in actions[own.left], actions[own.right]:
        line = _Line(below.leader, below.leader_offset, below.leader_slope)
        lines.append(line)
        higher = _beats(line.offset + line.slope * now, line.action, leader.offset + leader.slope * now, leader.action)
        leader = select(higher, line, leader)
        better = _beats(below.best_value, below.best, best_value, best)
        best, best_value = select(better, (below.best, below.best_value), (best, best_value))
        expiry = jax.lax.select(below.expiry < expiry, below.expiry, expiry)
    for line in lines:
        gain = line.slope - leader.slope
        crossing = (leader.offset - line.offset) / gain
        expiry = jnp.where((gain > 0) & (crossing < expiry), crossing, expiry)
    return {
        "leader": leader.action,
        "leader_offset": leader.offset,
        "leader_slope": leader.slope,
        "expiry": jnp.where(expiry > now, expiry, now),
        "best": best,
        "best_value": best_value,
    }


def _beats(score: Array, index: Array, rival_score: Array, rival_index: Array) -> Array:
    return (score > rival_score) | ((score == rival_score) & (index < rival_index))
