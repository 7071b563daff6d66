"""The real steps that a belief remembers."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.readings import needs_kernel
from advt_jax.model import calls
from advt_jax.model.horizon import has_default_horizon, step_limit
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select

LONGEST = 64
"""The most steps remembered. Then a snapshot of the belief takes the place of the initial one."""
LONGEST_WITH_HYPOTHESES, MOST_NUMBERS = 1024, 2**16
"""A snapshot can't stand in for `hypotheses`, so those get more steps, as far as they fit in so many numbers."""


class Counted(enum.IntEnum):
    """How much of a step counts. The filter gives up on a part that no state can explain."""

    WHOLE = 0
    ACTION_ONLY = 1
    NOTHING = 2  # Every state ends the episode on this action, although the real one went on.
    REFUSAL = 3  # The true state forbade the action, and stayed as it was.
    START = 4  # No action has been played yet, and the reading is of the first state.


class Origin(enum.IntEnum):
    """Where the states before the first remembered step come from."""

    PRIOR = 0
    KNOWN = 1  # The prior, given what is known of the start.
    SNAPSHOT = 2


class Record(NamedTuple):
    """One real step."""

    action: Array
    observation: Array
    bandwidth: Array | None  # Of the kernel that stands in for a missing likelihood.
    use: Array


class History(NamedTuple):
    records: Record  # Stacked.
    length: Array
    origin: Array
    known: Any  # What the problem's `known_at_start` gave, or zeros.
    snapshot: State

    @property
    def capacity(self) -> int:
        return len(self.records.use)

    def appended(self, record: Record, snapshot: State, keeps_all: Array) -> "History":
        """Adds a step. A full history first starts afresh from `snapshot`, the belief before that step."""
        is_full = (self.length == self.capacity) | ((self.length == LONGEST) & ~keeps_all)
        history = select(is_full, self.restarted(snapshot), self)
        return history.with_record(history.length, record)._replace(length=history.length + 1)

    def at(self, index: Array) -> Record:
        return jax.tree.map(lambda leaf: leaf[index], self.records)

    def with_record(self, index: Array, record: Record) -> "History":
        return self._replace(records=jax.tree.map(lambda all, one: all.at[index].set(one), self.records, record))

    def restarted(self, snapshot: State) -> "History":
        return self._replace(length=jnp.int32(0), origin=jnp.int32(Origin.SNAPSHOT), snapshot=snapshot)


def empty_history(problem: Problem, known: Any, snapshot: State) -> History:
    observation = jnp.zeros_like(calls.shapes(problem)[1])
    bandwidth = jnp.ones_like(observation) if needs_kernel(problem) else None
    blank = Record(jnp.asarray(problem.action_space.low), observation, bandwidth, jnp.int32(Counted.WHOLE))
    room = max(min(MOST_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(blank)), LONGEST_WITH_HYPOTHESES), LONGEST)
    capacity = room if has_default_horizon(problem) else min(step_limit(problem), room)
    records = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), blank)
    origin = jnp.int32(Origin.PRIOR if known is None else Origin.KNOWN)
    known = jax.tree.map(jnp.zeros_like, calls.known_shapes(problem)) if known is None else known
    return History(records, jnp.int32(0), origin, known, snapshot)
