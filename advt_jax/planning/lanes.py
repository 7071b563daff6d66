"""What a batch runs on its device: it begins episodes, plays many rounds of them in one call, and rebuilds beliefs.

A *lane* holds one episode at a time, and a *round* is a step of every live lane. A CPU core has a single lane. An
accelerator has many, which advance in lockstep, and then every array that is not `Shared` has a leading axis of
lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.filter import BeliefStatus, needs_rebuild
from advt_jax.model.calls import Fault
from advt_jax.model.problem import State
from advt_jax.planning import episode
from advt_jax.planning.episode import FIRST_READING, Outcome, Request, StepKeys, World
from advt_jax.planning.lane_models import Models, is_shared
from advt_jax.search.contract import Memory, PlanInfo
from advt_jax.search.engine import Event
from advt_jax.xla.compiling import Packed
from advt_jax.xla.control import select

MOST_ROUNDS = 128
"""In one call."""


class Counts(NamedTuple):
    """How often each thing has happened in an episode. The fields are named as in its record."""

    refreshes: Array
    recoveries: Array
    losses: Array
    doubts: Array
    refusals: Array


class Episode(NamedTuple):
    """All of a lane that doesn't depend on the search, so that solvers share the programs that need no more."""

    world: World
    seeds: Array  # The run's seed, and the episode's number.
    keys: StepKeys  # Of the coming step,
    last_keys: StepKeys  # and of the latest, whose outcome is here.
    outcome: Outcome
    counts: Array  # Stacked `Counts`.


class Search(NamedTuple):
    memory: Memory
    action: Array  # The latest.
    info: PlanInfo


class Order(NamedTuple):
    """What a call is to do. A round may have only one of its halves, so that they can be timed apart."""

    rounds: Any
    searches: Any  # 1 or 0, as is the next. With None, the program lacks that half.
    updates: Any


class Move(NamedTuple):
    """A real step, for whoever keeps a log."""

    state: State  # The true one after it.
    action: Array
    observation: Array
    refused: Array
    ended: Array


class Row(NamedTuple):
    """What a round adds to an episode's sums. The host adds it, since it has float64."""

    reward: Array
    costs: Array | None
    filled: Array
    over_limit: Array
    move: Move | None


class Report(NamedTuple):
    """What the host has to attend to in each lane."""

    ended: Array
    failed: Array  # The model has, or the planner.
    thin: Array  # The belief needs its rebuild.


def begin(old: Episode, models: Packed, seeds: Array) -> tuple[Episode, Report]:
    particles = len(jax.tree.leaves(old.world.belief.particles)[0])
    new = first_episode(models, particles, seeds)
    return new, _report(new.outcome, jnp.int32(0))


@functools.partial(jax.jit, static_argnums=1, inline=True)  # Traced once, for its shapes and for its program.
def first_episode(models: Packed, particles: int, seeds: Array) -> Episode:
    keys = StepKeys.on_device(seeds, jnp.int32(0))
    world, outcome = episode.begin(models, particles, keys)
    coming = StepKeys.on_device(seeds, jnp.int32(FIRST_READING)) if models.open()[0].observes_start else keys
    return Episode(world, seeds, coming, keys, outcome, jnp.zeros(len(Counts._fields), jnp.int32))


def advance(
    carried: tuple[Episode, Search], models: Models, live: Array, order: Order
) -> tuple[tuple[Episode, Search], tuple[Array, Row, Report]]:
    """Plays the `live` lanes until the order is done, or one of them needs the host.

    Returns how many rounds that was, their rows, and a report. The rest of the rows are zeros.
    """
    search, update = (in_lockstep(half) if live.ndim else half for half in (_search, _update))
    arguments = (models, live) if live.ndim else (models,)

    def round_(loop: tuple[Array, Any, Row]) -> tuple[Array, Any, Row]:
        number, carried, rows = loop
        # Each half is a loop of one pass or none. Around a branch XLA would copy the tree.
        if order.searches is not None:
            carried = jax.lax.fori_loop(0, order.searches, lambda _, carried: search(carried, *arguments)[0], carried)
        if order.updates is not None:
            carried = jax.lax.fori_loop(0, order.updates, lambda _, carried: update(carried, *arguments)[0], carried)
        rows = jax.tree.map(
            lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, number, 0), rows, row(carried)
        )
        return number + 1, carried, rows

    def row(carried: tuple[Episode, Search]) -> Row:
        outcome, info = carried[0].outcome, carried[1].info
        return Row(outcome.reward, outcome.costs, info.filled, info.over_limit, latest_move(*carried))

    def report(carried: tuple[Episode, Search]) -> Report:
        has_searched = carried[0].keys.step > 0  # Or else the info is that of the lane's last episode.
        return _report(carried[0].outcome, jnp.where(has_searched, carried[1].info.fault, 0))

    def goes_on(loop: tuple[Array, Any, Row]) -> Array:
        needs_host = jnp.any(live & functools.reduce(jnp.logical_or, report(loop[1])))
        return (loop[0] == 0) | ((loop[0] < order.rounds) & ~needs_host)

    rows = jax.tree.map(lambda one: jnp.zeros((MOST_ROUNDS, *one.shape), one.dtype), row(carried))
    rounds, carried, rows = jax.lax.while_loop(goes_on, round_, (jnp.int32(0), carried, rows))
    return carried, (rounds, rows, report(carried))


def latest_move(running: Episode, search: Search) -> Move:
    outcome = running.outcome
    return Move(running.world.state, search.action, outcome.observation, outcome.refused, outcome.ended)


def rebuild(thin: Episode, models: Packed) -> tuple[Episode, None]:
    """Finishes an update that left the belief thin."""
    belief, update = episode.rebuild(
        thin.world.belief, Packed.of(models.open()[0]), thin.last_keys, thin.outcome.update
    )
    counts = Counts(
        refreshes=update.status == BeliefStatus.REFRESHED,
        recoveries=update.status == BeliefStatus.RECOVERED,
        losses=(update.status == BeliefStatus.LOST) | (update.status == BeliefStatus.ENDED),
        doubts=update.status == BeliefStatus.UNRELIABLE,
        refusals=jnp.bool_(False),
    )
    world, outcome = thin.world._replace(belief=belief), thin.outcome._replace(update=update)
    return thin._replace(world=world, outcome=outcome, counts=thin.counts + jnp.stack(counts)), None


def _search(carried: tuple[Episode, Search], models: Models) -> tuple[tuple[Episode, Search], None]:
    running, last = carried
    event = jnp.where(running.outcome.refused, Event.BLIND_STEP, Event.STEP)
    event = jnp.where(running.keys.step == 0, Event.RESET, event).astype(jnp.int32)
    request, belief = Request(event, last.action, running.outcome.observation), running.world.belief
    memory, decision = episode.decide(
        last.memory, models.pair, belief.particles, running.keys, request, belief.spending
    )
    action, info = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), decision, (last.action, last.info))
    return (running, Search(memory, action, info)), None


def _update(carried: tuple[Episode, Search], models: Models) -> tuple[tuple[Episode, Search], None]:
    (running, search), problem = carried, models.models.open()[0]
    keys, action = running.keys, search.action
    if problem.observes_start:
        action = jnp.where(keys.step == FIRST_READING, problem.action_space.rest, action)
    world, outcome = episode.act(running.world, models.models, models.refresh_below, keys, action)
    no = jnp.bool_(False)
    counts = Counts(refreshes=no, recoveries=no, losses=no, doubts=no, refusals=outcome.refused)
    coming = StepKeys.on_device(running.seeds, keys.step + 1)
    stepped = Episode(world, running.seeds, coming, keys, outcome, running.counts + jnp.stack(counts))
    return (stepped, search._replace(action=action)), None


def _report(outcome: Outcome, search_fault: Array) -> Report:
    failed = (outcome.update.fault | (search_fault & ~Fault.OVER_LIMIT.value)) != 0
    return Report(outcome.ended, failed, needs_rebuild(outcome.update))


@functools.cache
def in_lockstep(phase: Callable[..., Any]) -> Callable[..., Any]:
    """Its last argument marks the live lanes. Every lane runs, and the others keep what they carry."""

    def lane(carried: Any, *inputs: Any) -> Any:
        changed, outputs = phase(carried, *inputs[:-1])
        return jax.tree.map(
            lambda new, old: old if new is old else select(inputs[-1], new, old), changed, carried
        ), outputs

    return functools.wraps(phase)(lambda *inputs: _for_each_lane(lane, inputs))


@functools.cache
def in_some_lanes(phase: Callable[..., Any]) -> Callable[..., Any]:
    """Its last argument lists the lanes that run, and the outputs are theirs. It is padded with −1."""

    def run(carried: Any, *inputs: Any) -> Any:
        listed, count = inputs[-1], len(jax.tree.leaves(carried)[0])
        read = jnp.where(listed < 0, listed[0], listed)  # The padding repeats a lane, and so lengthens no loop.
        changed, outputs = _for_each_lane(phase, (carried, *inputs[:-1]), lambda leaf: leaf[read])
        # A GPU that must repeat its results would write places that may coincide one after another.
        written = jnp.where(listed < 0, count + jnp.arange(len(listed)), listed)
        stored = jax.tree.map(
            lambda old, new: old.at[written].set(new, mode="drop", unique_indices=True), carried, changed
        )
        return stored, outputs

    return functools.wraps(phase)(run)


def _for_each_lane(phase: Callable[..., Any], inputs: Any, pick: Callable[[Array], Array] = lambda leaf: leaf) -> Any:
    """Maps `phase` over the lanes that `pick` takes from each input, apart from those that are `Shared`."""
    parts, structure = jax.tree.flatten(inputs, is_shared)
    values = [part.value if is_shared(part) else pick(part) for part in parts]
    axes = [None if is_shared(part) else 0 for part in parts]
    return jax.vmap(lambda *values: phase(*jax.tree.unflatten(structure, values)), axes)(*values)
