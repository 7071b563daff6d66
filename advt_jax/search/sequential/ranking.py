"""Keeps track of the action with the highest bound U(b, a), equation 2 of the paper, in logarithmic time.

U = (Q + L·diam) + x / √N(b, a) is a line in x = C·√log N(b), and x only grows. A node's actions play a knockout
tournament, in which each match records the higher of two lines and the x at which that result expires: a kinetic
tournament. The choice is exactly that of a scan over all actions, with ties to the oldest.

Action i brings the seats 2i and 2i + 1 of one new match. It takes the right one, and older actions play for the left.
A node's first action needs no match, so its seat 2i is the top of the node's tournament.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.search.sequential.tree import Action, Seat, Tree
from advt_jax.xla.control import barrier, select
from advt_jax.xla.kernel import NONE, Table, while_any


class Bound(NamedTuple):
    """The constants of the upper-confidence bound."""

    exploration: Array  # C
    lipschitz: Array  # L


def enter(tree: Tree, new: Array) -> Tree:
    """Adds the action `new`, unless that is NONE, to its node's list and tournament. `rerank` must follow."""

    def read() -> tuple[Array, ...]:
        node = tree.actions[new].node
        count, newest = tree.nodes[node].action_count, tree.nodes[node].newest
        # It meets the youngest actions, as many as the greatest power of 2 in the count, which keeps the balance.
        seat = jax.lax.while_loop(
            lambda loop: (loop[1] > 0) & (loop[1] % 2 == 0),
            lambda loop: (tree.seats[loop[0] & ~1].up, loop[1] // 2),
            (tree.actions[newest].seat, count),
        )[0]
        below = tree.seats[seat].below
        lone = jnp.where(below == NONE, newest, NONE)
        return node, count, jnp.where(count == 0, new, tree.nodes[node].first), newest, seat, below, lone

    node, count, first, newest, seat, below, lone = barrier(read)
    rival, left = barrier(lambda: tree.seats.raw(seat)), 2 * new
    seats = tree.seats.put(left, True, rival).set(left, up=seat).set(below, up=left).set(seat, below=left)
    actions = tree.actions.set(lone, seat=left).set(new, seat=left + (count > 0), next=NONE).set(newest, next=new)
    return tree._replace(
        seats=seats.set(left + 1, new != NONE, below=NONE),
        actions=actions,
        nodes=tree.nodes.set(node, action_count=count + 1, first=first, newest=new),
    )


def rerank(tree: Tree, bound: Bound, visits: Array, first: Array, changed: Array, also: Array) -> Tree:
    """Updates the tournament of the node with these `visits` and this `first` action, after two actions changed.

    Any of the three may be NONE.
    """
    now, top = bound.exploration * jnp.sqrt(jnp.log(jnp.maximum(visits, 1).astype(float))), 2 * first

    def expired(seats: Table[Seat], start: Array) -> Array:
        """A seat of a match that has expired although those below it have not, or NONE."""

        def descend(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            left = seats[loop[0]].below
            return jnp.where(seats[left].expiry < now, left, left + 1), left

        return jax.lax.while_loop(lambda loop: seats[loop[0]].expiry < now, descend, (start, jnp.int32(NONE)))[1]

    def replay(loop: tuple[Table[Seat], Array]) -> tuple[Table[Seat], Array]:
        seats, left = loop
        up, result = barrier(lambda: (seats[left].up, _match(seats[left], seats[left + 1], now)))
        return seats.set(up, **result), up & ~1

    def repair(loop: tuple[Table[Seat], Array, Array]) -> tuple[Table[Seat], Array, Array]:
        seats, action, waiting = loop
        seat, entry = barrier(lambda: (tree.actions[action].seat, _entry(tree.actions[action], action, bound)))
        seats = seats.set(seat, **entry)
        # In lockstep both branches run, and a search among seats that are not yet filled would never end.
        left = barrier(
            lambda: jax.lax.cond(action == NONE, lambda: expired(seats, top * (action == NONE)), lambda: seat & ~1)
        )
        seats = while_any(lambda loop: loop[0][loop[1]].up != NONE, replay, (seats, left))[0]
        return seats, waiting, jnp.int32(NONE)

    start = tree.seats, changed, also
    return tree._replace(
        seats=while_any(lambda loop: (loop[1] != NONE) | (loop[0][top].expiry < now), repair, start)[0]
    )


def _entry(record: Action, index: Array, bound: Bound) -> dict[str, Array]:
    return {
        "leader": index,
        "offset": record.value + bound.lipschitz * record.diameter,
        "slope": jax.lax.rsqrt(jnp.maximum(record.visits, 1).astype(float)),
        "expiry": jnp.asarray(jnp.inf),
        "best": index,
        "best_value": record.value,
    }


def _match(left: Seat, right: Seat, now: Array) -> dict[str, Array]:
    upset = right.offset + right.slope * now > left.offset + left.slope * now
    leader, offset, slope = select(upset, *((seat.leader, seat.offset, seat.slope) for seat in (right, left)))
    better = right.best_value > left.best_value
    best, best_value = select(better, *((seat.best, seat.best_value) for seat in (right, left)))
    crossing = (left.offset - right.offset) / (right.slope - left.slope)
    crossing = jnp.where(crossing > now, crossing, now)  # Rounding must not let a fresh result expire at once.
    overtakes = jnp.where(upset, left.slope, right.slope) > slope
    expiry = jnp.where(left.expiry < right.expiry, left.expiry, right.expiry)
    expiry = jnp.where(overtakes & (crossing < expiry), crossing, expiry)
    return {
        "leader": leader,
        "offset": offset,
        "slope": slope,
        "expiry": expiry,
        "best": best,
        "best_value": best_value,
    }
