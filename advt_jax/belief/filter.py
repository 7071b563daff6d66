"""A bootstrap particle filter that rebuilds its belief when it runs thin."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.history import History, Record, Use, advance, empty_history, usable
from advt_jax.belief.recovery import CHAINS, rebuild
from advt_jax.belief.resampling import systematic
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select, when

KERNEL_WIDTH = 0.25
"""Without a likelihood, the kernel's deviation as a share of that of the predicted observations."""


class BeliefStatus(enum.IntEnum):
    """How a belief update went."""

    FILTERED = 0
    REFRESHED = 1  # Few distinct particles were left, and the belief was rebuilt from the history.
    RECOVERED = 2  # No particle explained the step, and a rebuilt belief does.
    LOST = 3  # No state was found that explains the history, so part of it was ignored.
    ENDED = 4  # Every state ends the episode on this action, so the step was ignored.


class Belief(NamedTuple):
    """Equally weighted particles, none terminal or NaN, and what is needed to find new ones."""

    particles: State
    history: History
    variety: Array  # How many distinct particles there were when the belief was last built.


class UpdateInfo(NamedTuple):
    status: Array  # A BeliefStatus.
    distinct: Array  # Roughly how many distinct particles the belief holds.
    fault: Array  # Not 0 if the model returned NaN or infinity.


@functools.partial(jax.jit, static_argnums=2, inline=True)  # Traced once, for its shapes and for its program.
def initial_belief(problem: Problem, key: Array, count: int) -> Belief:
    """Draws `count` particles that are not terminal, unless every one of 1,024 draws or more is."""
    state_key, draw_key = jax.random.split(calls.model_key(problem, key))
    states = jax.vmap(lambda key: calls.initial_state(problem, key))(jax.random.split(state_key, max(count, CHAINS)))
    ended = jax.vmap(lambda state: calls.terminal(problem, state))(states)
    log_weights = usable(states, jnp.where(ended, -jnp.inf, 0.0))
    particles = _take(states, systematic(draw_key, jnp.where(jnp.any(log_weights == 0), log_weights, 0), count))
    return Belief(particles, empty_history(problem, _thin(particles, CHAINS)), _distinct(particles))


def update_belief(
    problem: Problem, belief: Belief, key: Array, action: Array, observation: Array, refresh_below: float | Array
) -> tuple[Belief, UpdateInfo]:
    """Conditions the belief on a real step after which the episode goes on."""
    belief, info = filter_belief(problem, belief, key, action, observation, refresh_below)
    return when(needs_rebuild(info), lambda: rebuild_belief(problem, belief, key, info), (belief, info))


def needs_rebuild(info: UpdateInfo) -> Any:
    return info.status != BeliefStatus.FILTERED


def filter_belief(
    problem: Problem, belief: Belief, key: Array, action: Array, observation: Array, refresh_below: float | Array
) -> tuple[Belief, UpdateInfo]:
    """The usual update. Any status but FILTERED asks for `rebuild_belief`, with the same key, to finish it."""
    move_key, draw_key, _ = jax.random.split(calls.model_key(problem, key), 3)
    count = len(jax.tree.leaves(belief.particles)[0])
    keys = jax.random.split(move_key, count)
    record = Record(action, observation, _bandwidth(problem, belief, keys, action), jnp.int32(Use.WHOLE))
    history = _remember(belief, record)

    moved, log_weights = advance(problem, keys, belief.particles, record)
    fault = Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.LOG_LIKELIHOOD.unless(
        jnp.all(log_weights < jnp.inf)
    )
    log_weights = usable(moved, log_weights)
    explained = jnp.any(log_weights > -jnp.inf)
    particles = _take(moved, systematic(draw_key, jnp.where(explained, log_weights, 0), count))
    distinct = _distinct(particles)

    # A model with few states never has many distinct particles, so only a real loss of variety counts.
    thin = distinct < jnp.minimum(refresh_below, belief.variety / 4)
    status = jnp.where(
        explained, jnp.where(thin, BeliefStatus.REFRESHED, BeliefStatus.FILTERED), BeliefStatus.RECOVERED
    )
    return Belief(particles, history, belief.variety), UpdateInfo(status.astype(jnp.int32), distinct, fault)


def rebuild_belief(problem: Problem, belief: Belief, key: Array, info: UpdateInfo) -> tuple[Belief, UpdateInfo]:
    history = belief.history
    states, marked = rebuild(problem, jax.random.split(calls.model_key(problem, key), 3)[2], history)
    states = _thin(states, len(jax.tree.leaves(belief.particles)[0]))
    fits = jnp.all(marked.records.use == history.records.use)
    status = jnp.where(marked.at(history.length - 1).use == Use.NOTHING, BeliefStatus.ENDED, BeliefStatus.LOST)
    status = jnp.where(fits, info.status, status).astype(jnp.int32)
    # A few particles that fit the whole history are better than many that don't.
    kept = belief._replace(variety=info.distinct), jnp.int32(BeliefStatus.FILTERED)
    keeps = (info.status == BeliefStatus.REFRESHED) & ~fits
    belief, status = select(keeps, kept, (Belief(states, marked, _distinct(states)), status))
    return belief, UpdateInfo(status, belief.variety, info.fault)


def _remember(belief: Belief, record: Record) -> History:
    history = belief.history
    full = history.length == len(history.records.use)
    restarted = history._replace(length=jnp.int32(0), anchor=_thin(belief.particles, CHAINS), anchored=jnp.bool_(True))
    history = select(full, restarted, history)
    return history.with_record(history.length, record)._replace(length=history.length + 1)


def _bandwidth(problem: Problem, belief: Belief, keys: Array, action: Array) -> Array | None:
    if belief.history.records.bandwidth is None:
        return None

    def predict(key: Array, state: State) -> Array:
        move_key, observe_key = jax.random.split(key)
        return calls.observe(problem, observe_key, state, action, calls.transition(problem, move_key, state, action))

    spread = jnp.std(jax.vmap(predict)(keys, belief.particles), axis=0)
    return jnp.where(spread > 0, KERNEL_WIDTH * spread, 1)


def _take(states: State, indices: Array) -> State:
    return jax.tree.map(lambda leaf: leaf[indices], states)


def _thin(states: State, count: int) -> State:
    """Takes `count` states at even strides, repeating them if there are fewer."""
    size = len(jax.tree.leaves(states)[0])
    return _take(states, jnp.minimum((jnp.arange(count) * (size / count)).astype(jnp.int32), size - 1))


def _distinct(states: State) -> Array:
    """Counts runs of equal states. Systematic resampling leaves the copies of a particle side by side."""
    changes = [jnp.any(leaf[1:] != leaf[:-1], axis=tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(states)]
    return 1 + jnp.sum(jnp.any(jnp.stack(changes), axis=0), dtype=jnp.int32)
