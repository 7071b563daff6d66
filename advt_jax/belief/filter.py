"""A bootstrap particle filter that rebuilds its belief when it runs thin."""

import enum
import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, exact, hypotheses, particles
from advt_jax.belief.history import Counted, History, Record, empty_history
from advt_jax.belief.readings import needs_kernel
from advt_jax.belief.rebuild import chain_count, rebuild
from advt_jax.belief.resampling import effective_share
from advt_jax.belief.spending import Spending
from advt_jax.belief.tape import is_random
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State
from advt_jax.model.tables.problem import TabularProblem
from advt_jax.xla.control import select, when, when_alone

DISTINCT_LOSS, EFFECTIVE_LOSS = 4, 2
"""A model with few states never has many distinct particles. So a belief is thin only once their number, or its
effective size, has also fallen by this factor since it was built."""
DISCRETE_SHARE = 1 / 16
"""The share of `refresh_below` that counts for a discrete state that moves at random."""


class BeliefStatus(enum.IntEnum):
    """A status tells how a belief update went."""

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
    distinct: Array  # How many distinct particles there were when the belief was last built,
    effective_size: Array  # and how many independent draws they counted as, or 0 if they were unreliable.
    watch: hypotheses.Watch
    spending: Spending | None = None  # If the problem limits a cost.
    probabilities: Array | None = None  # The exact belief, if the problem is given as tables.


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
    state_key, resample_key = jax.random.split(calls.model_key(problem, key))
    states = bootstrap.draw_starts(problem, jax.random.split(state_key, max(count, chain_count(count))), known)
    states = bootstrap.resample(resample_key, states, bootstrap.start_weights(problem, states), count)
    probabilities = None
    if isinstance(problem, TabularProblem):
        probabilities = problem.start_probabilities()
        states = exact.drawn(resample_key, probabilities, count)
    snapshot = particles.thin(states, chain_count(count))
    history = empty_history(problem, known, snapshot)
    distinct, size = particles.distinct_count(states), jnp.asarray(count, float)
    watch = hypotheses.Watch.first(states)
    return Belief(states, history, snapshot, distinct, size, watch, Spending.first(problem), probabilities)


def belief_of(problem: Problem, states: State, count: int) -> Belief:
    """A belief of `count` particles that has these states for its origin. Relatives should lie side by side."""
    probabilities = exact.shares(problem, states) if isinstance(problem, TabularProblem) else None
    snapshot, states = particles.thin(states, chain_count(count)), particles.thin(states, count)
    history = empty_history(problem, None, snapshot).restarted(snapshot)
    distinct, size = particles.distinct_count(states), particles.effective_size(states)
    watch = hypotheses.Watch.first(states)
    return Belief(states, history, snapshot, distinct, size, watch, Spending.first(problem), probabilities)


def rebuild_if_thin(problem: Problem, belief: Belief, key: Array, info: UpdateInfo) -> tuple[Belief, UpdateInfo]:
    """Finishes `filter_belief` within a program. Under `vmap`, all wait for any belief that is rebuilt."""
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
    """Makes the usual update. Any status but FILTERED asks for `rebuild_belief`, with the same key, to finish it."""
    chex.assert_shape(observation, belief.history.records.observation.shape[1:])
    keys, before, count = Keys.of(problem, key), belief.particles, particles.count(belief.particles)
    record = Record(action, observation, _bandwidth(problem, keys.move, before, action, use), use)
    if isinstance(problem, TabularProblem):
        return _filter_exactly(problem, belief, keys.resample, record)
    previous = particles.thin(before, chain_count(count))

    def move() -> State:
        return bootstrap.predict(problem, jax.random.split(keys.move, count), before, action)

    moved, log_weights = bootstrap.advance(problem, jax.random.split(keys.weigh, count), before, record, move)
    fault = Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.LOG_LIKELIHOOD.unless(
        jnp.all(log_weights < jnp.inf)
    )
    log_weights = bootstrap.without_nan(moved, log_weights)
    states = bootstrap.resample(keys.resample, moved, log_weights, count)

    distinct = particles.distinct_count(states)
    by_weights = count * effective_share(bootstrap.or_uniform(log_weights))
    thin = _is_thin(belief, distinct, jnp.minimum(by_weights, particles.effective_size(states)), refresh_below)
    if _has_discrete_noise(problem, keys.move, before, action):
        thin = by_weights < DISCRETE_SHARE * refresh_below
    watch = belief.watch.after(before, moved)
    fixed = watch.marks(belief.history.snapshot) & (use != Counted.START)

    def watch_hypotheses() -> tuple[Array, Array]:
        origin, size = belief.history.snapshot, hypotheses.effective_size(states, fixed)
        evidence = hypotheses.with_reading(problem, keys.weigh, watch.evidence, fixed, origin, (before, moved), record)
        is_doubted = (evidence.max() > hypotheses.MOST_EVIDENCE) & (refresh_below > 0)
        return thin | is_doubted | _is_thin(belief, count, size, refresh_below), evidence

    thin, evidence = when_alone(fixed.any(), watch_hypotheses, (thin, watch.evidence))
    status = jnp.where(thin, BeliefStatus.REFRESHED, BeliefStatus.FILTERED)
    status = jnp.where(jnp.any(log_weights > -jnp.inf), status, BeliefStatus.RECOVERED)
    belief = belief._replace(
        watch=watch._replace(evidence=evidence),
        particles=states,
        history=belief.history.appended(record, previous, keeps_all=fixed.any()),
        previous=previous,
    )
    if belief.spending is not None:
        spending = select(
            use == Counted.START,
            belief.spending,
            belief.spending.after(problem, jax.random.fold_in(keys.rebuild, 2**30), before, action),
        )
        belief, fault = (
            belief._replace(spending=spending),
            fault | Fault.CONSTRAINT_COST.unless(calls.is_finite(spending)),
        )
    return belief, UpdateInfo(status.astype(jnp.int32), distinct, fault)


def rebuild_belief(problem: Problem, belief: Belief, key: Array, info: UpdateInfo) -> tuple[Belief, UpdateInfo]:
    if belief.probabilities is not None:  # Only an impossible reading asks for it.
        return belief, info
    fixed, last = belief.watch.marks(belief.history.snapshot), belief.history.length - 1
    watch = belief.watch._replace(evidence=jnp.zeros_like(belief.watch.evidence))
    found = rebuild(problem, Keys.of(problem, key).rebuild, belief.history, belief.previous, fixed.any())
    ended = (found.history.at(last).use == Counted.NOTHING) & (belief.history.at(last).use != Counted.START)
    status = jnp.where(found.complete, info.status, jnp.where(ended, BeliefStatus.ENDED, BeliefStatus.LOST))

    # A few particles that fit the whole history are better than many that don't.
    keeps_old = (info.status == BeliefStatus.REFRESHED) & ~found.complete
    unreliable = keeps_old | (found.complete & ~found.reliable)
    states = particles.thin(found.states, particles.count(belief.particles))
    states, history = select(keeps_old, (belief.particles, belief.history), (states, found.history))

    effective_size = jnp.minimum(particles.effective_size(states), hypotheses.effective_size(states, fixed))
    effective_size = jnp.where(unreliable, 0, effective_size)
    belief = Belief(
        states,
        history,
        belief.previous,
        particles.distinct_count(states),
        effective_size,
        watch,
        belief.spending,
    )
    status = jnp.where(unreliable, BeliefStatus.UNRELIABLE, status).astype(jnp.int32)
    return belief, UpdateInfo(status, belief.distinct, info.fault)


class Keys(NamedTuple):
    move: Array
    weigh: Array
    resample: Array
    rebuild: Array

    @classmethod
    def of(cls, problem: Problem, key: Array) -> "Keys":
        return cls(*jax.random.split(calls.model_key(problem, key), len(cls._fields)))


def _filter_exactly(problem: TabularProblem, belief: Belief, key: Array, record: Record) -> tuple[Belief, UpdateInfo]:
    assert belief.probabilities is not None
    probabilities, is_possible = exact.updated(problem, belief.probabilities, record)
    states = exact.drawn(key, probabilities, particles.count(belief.particles))
    status = jnp.where(is_possible, BeliefStatus.FILTERED, BeliefStatus.LOST).astype(jnp.int32)
    info = UpdateInfo(status, particles.distinct_count(states), jnp.int32(0))
    return belief._replace(particles=states, probabilities=probabilities), info


def _is_thin(before: Belief, distinct: Array | int, effective_size: Array, refresh_below: float | Array) -> Array:
    """A belief that was unreliable always is, unless `refresh_below` is 0."""
    least_distinct = jnp.minimum(refresh_below, before.distinct / DISTINCT_LOSS)
    least_size = jnp.minimum(refresh_below, before.effective_size / EFFECTIVE_LOSS)
    least_size = jnp.where(before.effective_size > 0, least_size, refresh_below * particles.count(before.particles))
    return (distinct < least_distinct) | (effective_size < least_size)


def _has_discrete_noise(problem: Problem, key: Array, states: State, action: Array) -> bool:
    """Then copies are no sign of a thin belief: it may truly lie on a few states, and the next step parts them."""
    if any(map(calls.is_continuous, jax.tree.leaves(states))):
        return False
    return is_random(calls.transition, problem, key, particles.take(states, 0), action)


def _bandwidth(problem: Problem, key: Array, states: State, action: Array, use: Array) -> Array | None:
    if not needs_kernel(problem):
        return None
    move_keys, observe_keys = jax.vmap(jax.random.split, out_axes=1)(jax.random.split(key, particles.count(states)))
    moved = select(use == Counted.START, states, bootstrap.predict(problem, move_keys, states, action))
    return bootstrap.bandwidth_for(problem, observe_keys, states, moved, action)
