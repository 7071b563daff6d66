"""The real steps that a belief remembers, and how well a state's step fits one of them."""

import enum
from typing import NamedTuple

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


class Record(NamedTuple):
    """One real step."""

    action: Array
    observation: Array
    bandwidth: Array | None  # Of the kernel that stands in for a missing likelihood.
    use: Array


class History(NamedTuple):
    records: Record  # Stacked.
    length: Array
    anchor: State  # Particles from before the first record,
    anchored: Array  # if that is not the episode's first step.

    def at(self, index: Array) -> Record:
        return jax.tree.map(lambda leaf: leaf[index], self.records)

    def with_record(self, index: Array, record: Record) -> "History":
        return self._replace(records=jax.tree.map(lambda all, one: all.at[index].set(one), self.records, record))


def needs_kernel(problem: Problem) -> bool:
    """Tells whether observations are continuous and have no likelihood."""
    return calls.is_continuous(calls.shapes(problem)[1]) and not defines(problem, "log_likelihood")


def empty_history(problem: Problem, anchor: State) -> History:
    observation = jnp.zeros_like(calls.shapes(problem)[1])
    bandwidth = jnp.ones_like(observation) if needs_kernel(problem) else None
    blank = Record(jnp.asarray(problem.action_space.low), observation, bandwidth, jnp.int32(Use.WHOLE))
    records = jax.tree.map(lambda leaf: jnp.stack([leaf] * min(problem.horizon, LONGEST)), blank)
    return History(records, jnp.int32(0), anchor, jnp.bool_(False))


@jax.jit  # A rebuild steps its chains in two places, which then share one trace.
def advance(problem: Problem, keys: Array, states: State, record: Record) -> tuple[State, Array]:
    """Takes states through a real step. One that ends gets a log-weight of −∞, since the real episode went on."""

    def move(key: Array, state: State) -> State:
        return calls.transition(problem, jax.random.fold_in(key, 0), state, record.action)

    def weigh(key: Array, state: State, moved: State) -> Array:
        key = jax.random.fold_in(key, 1)
        if record.bandwidth is None:
            fit = calls.log_likelihood(problem, key, record.observation, state, record.action, moved)
        else:
            drawn = calls.observe(problem, key, state, record.action, moved)
            fit = -jnp.sum(((drawn - record.observation) / record.bandwidth) ** 2) / 2
        return jnp.where(calls.terminal(problem, moved), -jnp.inf, jnp.where(record.use == Use.WHOLE, fit, 0))

    # Left to itself, XLA would compute each of these again for every use.
    moved = apart(lambda: jax.vmap(move)(keys, states))
    log_weights = apart(lambda: jax.vmap(weigh)(keys, states, moved))
    return select(record.use == Use.NOTHING, (states, jnp.zeros_like(log_weights)), (moved, log_weights))


def usable(states: State, log_weights: Array) -> Array:
    """Sets the log-weight to −∞ wherever it or the state is NaN."""
    return jnp.where(jax.vmap(calls.is_finite)(states) & (log_weights < jnp.inf), log_weights, -jnp.inf)
