"""A bootstrap particle filter that rebuilds its belief when it runs thin."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import particles
from advt_jax.belief.history import History, Record, Use, advance, empty_history, usable
from advt_jax.belief.recovery import chain_count, rebuild
from advt_jax.belief.resampling import effective_share, systematic
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.observations import discrete_entries
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select, when

KERNEL_WIDTH = 0.25
"""Without a likelihood, the kernel's deviation as a share of that of the predicted observations."""


class BeliefStatus(enum.IntEnum):
    """How a belief update went."""

    FILTERED = 0
    REFRESHED = 1  # Few effective particles were left, and the belief was rebuilt.
    RECOVERED = 2  # No particle explained the step, and a rebuilt belief does.
    LOST = 3  # No state was found that explains the history, so part of it was ignored.
    ENDED = 4  # Every state ends the episode on this action, or forbids it, so the step was ignored.
    UNRELIABLE = 5  # The rebuild could not follow the reading, so the belief may be off or too narrow.


class Belief(NamedTuple):
    """Equally weighted particles, none terminal or NaN, and what is needed to find new ones."""

    particles: State
    history: History
    previous: State  # Particles from before the latest step.
    variety: Array  # How many distinct particles there were when the belief was last built,
    worth: Array  # and how many independent draws they were worth, or 0 if they were unreliable.


class UpdateInfo(NamedTuple):
    """What a belief update found.

    Attributes:
      status: A `BeliefStatus`.
      distinct: Roughly how many distinct particles the belief holds.
      fault: Not 0 if the model returned NaN or infinity.
    """

    status: Array
    distinct: Array
    fault: Array


@functools.partial(jax.jit, static_argnums=2, inline=True)  # Traced once, for its shapes and for its program.
def initial_belief(problem: Problem, key: Array, count: int, known: Any = None) -> Belief:
    """Draws `count` particles that are not terminal, unless every one of 1,024 draws or more is."""

    def draw(key: Array) -> State:
        return calls.initial_state(problem, key) if known is None else calls.initial_state_given(problem, key, known)

    state_key, draw_key = jax.random.split(calls.model_key(problem, key))
    states = jax.vmap(draw)(jax.random.split(state_key, max(count, chain_count(count))))
    ended = jax.vmap(lambda state: calls.terminal(problem, state))(states)
    log_weights = usable(states, jnp.where(ended, -jnp.inf, 0.0))
    states = particles.take(states, systematic(draw_key, jnp.where(jnp.any(log_weights == 0), log_weights, 0), count))
    few = particles.thin(states, chain_count(count))
    return Belief(
        states, empty_history(problem, known, few), few, particles.distinct(states), jnp.asarray(count, float)
    )


def belief_of(problem: Problem, states: State, count: int) -> Belief:
    """A belief of `count` particles that has these states for its origin. Relatives should lie side by side."""
    few, states = particles.thin(states, chain_count(count)), particles.thin(states, count)
    history = empty_history(problem, None, few).restarted(few)
    return Belief(states, history, few, particles.distinct(states), particles.independent(states))


def update_belief(
    problem: Problem,
    belief: Belief,
    key: Array,
    action: Array,
    observation: Array | None,
    refresh_below: float | Array,
    use: Use = Use.WHOLE,
) -> tuple[Belief, UpdateInfo]:
    """Conditions the belief on a real step after which the episode goes on. None stands for no reading."""
    used = jnp.int32(Use.ACTION_ONLY if observation is None else use)
    seen = jnp.zeros_like(calls.shapes(problem)[1]) if observation is None else observation
    belief, info = filter_belief(problem, belief, key, action, seen, used, refresh_below)
    return when(needs_rebuild(info), lambda: rebuild_belief(problem, belief, key, info), (belief, info))


def needs_rebuild(info: UpdateInfo) -> Any:
    return info.status != BeliefStatus.FILTERED


def filter_belief(
    problem: Problem,
    belief: Belief,
    key: Array,
    action: Array,
    observation: Array,
    use: Array,
    refresh_below: float | Array,
) -> tuple[Belief, UpdateInfo]:
    """The usual update. Any status but FILTERED asks for `rebuild_belief`, with the same key, to finish it."""
    move_key, weigh_key, draw_key, _ = jax.random.split(calls.model_key(problem, key), 4)
    before, count = belief.particles, particles.count(belief.particles)
    previous = particles.thin(before, chain_count(count))
    record = Record(action, observation, _bandwidth(problem, belief, move_key, action, use), use)
    history = select(
        belief.history.length == len(belief.history.records.use), belief.history.restarted(previous), belief.history
    )
    history = history.with_record(history.length, record)._replace(length=history.length + 1)

    def move() -> State:
        return jax.vmap(lambda key, state: calls.transition(problem, key, state, action))(
            jax.random.split(move_key, count), before
        )

    moved, log_weights = advance(problem, jax.random.split(weigh_key, count), before, record, move)
    fault = Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.LOG_LIKELIHOOD.unless(
        jnp.all(log_weights < jnp.inf)
    )
    log_weights = usable(moved, log_weights)
    explained = jnp.any(log_weights > -jnp.inf)
    log_weights = jnp.where(explained, log_weights, 0)
    states = particles.take(moved, systematic(draw_key, log_weights, count))
    distinct = particles.distinct(states)
    worth = jnp.minimum(count * effective_share(log_weights), particles.independent(states))

    # A model with few states never has many distinct particles, so only a real loss of variety or worth counts.
    thin = distinct < jnp.minimum(refresh_below, belief.variety / 4)
    thin |= worth < jnp.where(belief.worth > 0, jnp.minimum(refresh_below, belief.worth / 2), refresh_below * count)
    status = jnp.where(
        explained, jnp.where(thin, BeliefStatus.REFRESHED, BeliefStatus.FILTERED), BeliefStatus.RECOVERED
    )
    belief = belief._replace(particles=states, history=history, previous=previous)
    return belief, UpdateInfo(status.astype(jnp.int32), distinct, fault)


def rebuild_belief(problem: Problem, belief: Belief, key: Array, info: UpdateInfo) -> tuple[Belief, UpdateInfo]:
    found = rebuild(problem, jax.random.split(calls.model_key(problem, key), 4)[3], belief.history, belief.previous)
    last = belief.history.length - 1
    ended = (found.history.at(last).use == Use.NOTHING) & (belief.history.at(last).use != Use.START)
    status = jnp.where(found.whole, info.status, jnp.where(ended, BeliefStatus.ENDED, BeliefStatus.LOST))
    # A few particles that fit the whole history are better than many that don't.
    keeps = (info.status == BeliefStatus.REFRESHED) & ~found.whole
    doubtful = keeps | (found.whole & ~found.sound)
    states = particles.thin(found.states, particles.count(belief.particles))
    states, history = select(keeps, (belief.particles, belief.history), (states, found.history))
    worth = jnp.where(doubtful, 0, particles.independent(states))
    belief = Belief(states, history, belief.previous, particles.distinct(states), worth)
    status = jnp.where(doubtful, BeliefStatus.UNRELIABLE, status).astype(jnp.int32)
    return belief, UpdateInfo(status, belief.variety, info.fault)


def _bandwidth(problem: Problem, belief: Belief, key: Array, action: Array, use: Array) -> Array | None:
    if belief.history.records.bandwidth is None:
        return None

    def predict(key: Array, state: State) -> Array:
        move_key, observe_key = jax.random.split(key)
        moved = select(use == Use.START, state, calls.transition(problem, move_key, state, action))
        return calls.observe(problem, observe_key, state, action, moved)

    spread = jnp.std(
        jax.vmap(predict)(jax.random.split(key, particles.count(belief.particles)), belief.particles), axis=0
    )
    return jnp.where(discrete_entries(problem), 0.01, jnp.where(spread > 0, KERNEL_WIDTH * spread, 1))
