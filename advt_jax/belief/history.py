"""The real steps that a belief remembers, and how well a state's step fits one of them."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import apart, select

LONGEST = 64
"""The most steps remembered. Then a snapshot of the belief takes the place of the initial one."""


class Use(enum.IntEnum):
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

    def at(self, index: Array) -> Record:
        return jax.tree.map(lambda leaf: leaf[index], self.records)

    def with_record(self, index: Array, record: Record) -> "History":
        return self._replace(records=jax.tree.map(lambda all, one: all.at[index].set(one), self.records, record))

    def restarted(self, snapshot: State) -> "History":
        return self._replace(length=jnp.int32(0), origin=jnp.int32(Origin.SNAPSHOT), snapshot=snapshot)


def needs_kernel(problem: Problem) -> bool:
    """Tells whether observations are continuous and have no likelihood."""
    return calls.is_continuous(calls.shapes(problem)[1]) and not defines(problem, "log_likelihood")


def empty_history(problem: Problem, known: Any, snapshot: State) -> History:
    observation = jnp.zeros_like(calls.shapes(problem)[1])
    bandwidth = jnp.ones_like(observation) if needs_kernel(problem) else None
    blank = Record(jnp.asarray(problem.action_space.low), observation, bandwidth, jnp.int32(Use.WHOLE))
    records = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (min(problem.horizon, LONGEST), *leaf.shape)), blank)
    origin = jnp.int32(Origin.PRIOR if known is None else Origin.KNOWN)
    known = jax.tree.map(jnp.zeros_like, calls.known_shapes(problem)) if known is None else known
    return History(records, jnp.int32(0), origin, known, snapshot)


def advance(
    problem: Problem, keys: Array, states: State, record: Record, move: Callable[[], State]
) -> tuple[State, Array]:
    """Takes states through a real step, given a function that moves them, and weighs them.

    One that ends gets a log-weight of −∞, since the real episode went on. So does one that forbids the action.
    """

    reads = record.use == Use.WHOLE
    at_start = record.use == Use.START

    def weigh(key: Array, state: State, moved: State) -> Array:
        if record.bandwidth is None:
            fit = calls.log_likelihood(problem, key, record.observation, state, record.action, moved)
        else:
            drawn = calls.observe(problem, key, state, record.action, moved)
            fit = -jnp.sum(((drawn - record.observation) / record.bandwidth) ** 2) / 2
        fit = jnp.where(calls.terminal(problem, moved), -jnp.inf, jnp.where(reads | at_start, fit, 0))
        if not defines(problem, "allowed"):
            return fit
        allowed = calls.allowed(problem, state, record.action)
        played = jnp.where(allowed == (record.use == Use.REFUSAL), -jnp.inf, jnp.where(allowed, fit, 0))
        return jnp.where(at_start, fit, played)

    # Left to itself, XLA would compute each of these again for every use.
    moved = apart(lambda: select(at_start, states, move()) if problem.observes_start else move())
    log_weights = apart(lambda: jax.vmap(weigh)(keys, states, moved))
    return select(record.use == Use.NOTHING, (states, jnp.zeros_like(log_weights)), (moved, log_weights))


def usable(states: State, log_weights: Array) -> Array:
    """Sets the log-weight to −∞ wherever it or the state is NaN."""
    return jnp.where(jax.vmap(calls.is_finite)(states) & (log_weights < jnp.inf), log_weights, -jnp.inf)
