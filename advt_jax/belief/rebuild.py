"""Rebuilds a belief that a reading has left thin, by replaying a span of its history with `tempering`.

A *short* replay has only the latest step, from the previous belief, smoothed, so its cost doesn't grow with the
episode. A *long* one starts from the history's origin, and is exact. It comes first for a model with little noise,
which would never forget the errors of smoothing, and for one with `hypotheses`, which only it can find
anew. If one kind fails, the other is tried.

A reading that only a sliver of the belief can give, such as a grazing contact, leaves few chains, and tempering can't
bring it in by degrees. Such a replay is repeated, and its chains are pooled, until they are enough.

Long replays grow dear where every few readings tell as much as all before them, as they do of an unstable system.
Just there, the errors of smoothing soon fade. So the history then starts afresh from the rebuilt belief.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, particles
from advt_jax.belief.chains import Replay
from advt_jax.belief.history import LONGEST, History
from advt_jax.belief.smoothing import Smoothed
from advt_jax.belief.tempering import FEWEST_RELIABLE, temper
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select
from advt_jax.xla.leaves import real_leaves

FEWEST_CHAINS, MOST_CHAINS = 1024, 2048
LOW_NOISE, NOISE_SAMPLES = 0.25, 64
"""Noise below this share of the belief's spread is too little to wash out the errors of smoothing."""
EARLY_STEPS = 24
"""After this many, a model with any noise gets a long replay only if no state is found without."""
MOST_CLIPPED = 0.4
"""If more of the chains start at the edge of the smoothed belief's range, the reading lies beyond what it knows."""
MOST_REPLAYED, MOVES_PER_STEP = 200, 0.4
"""A history is outgrown once each chain has replayed so many steps, and has had to move so often for each reading."""
GAUSSIAN_STEP = 0.7
"""An exact history starts afresh only if the chains end up taking Crank-Nicolson steps of this size. They can where
the belief is nearly one Gaussian, which smoothing keeps as it is."""
MOST_ATTEMPTS, FEWEST_POOLED = 8, 2
"""An unreliable replay is repeated and pooled, unless its chains count as fewer independent draws than the second.
Such a count says too little to weigh them by."""


class Rebuilt(NamedTuple):
    states: State
    history: History  # With any part that no state fits marked.
    complete: Array  # Whether no part had to be marked.
    independent: Array  # How many independent draws the chains counted as at the least, or 0 if hopeless.
    first: Array  # The step at which their replay began.

    @property
    def reliable(self) -> Array:
        return self.independent >= FEWEST_RELIABLE


def chain_count(particle_count: int) -> int:
    return min(max(particle_count, FEWEST_CHAINS), MOST_CHAINS)


def rebuild(
    problem: Problem, key: Array, history: History, previous: State, has_hypotheses: Array | bool = False
) -> Rebuilt:
    """Finds states that fit the history. `previous` is the belief before its last step."""
    last = history.length - 1
    early = last < EARLY_STEPS
    action = history.at(last).action
    long_first = (last == 0) | has_hypotheses | _has_low_noise(problem, key, previous, action, LOW_NOISE * early)

    def attempt(loop: tuple[Array, Rebuilt]) -> tuple[Array, Rebuilt]:
        attempts, best = loop
        is_new_kind = (attempts == 0) | tries_other_kind(attempts, best)
        first = jnp.where(is_new_kind, jnp.where(long_first == (attempts == 0), 0, last), best.first)
        snapshot = select(first > 0, previous, history.snapshot)
        found = _replay(
            problem, jax.random.fold_in(key, attempts), history, first, snapshot, jnp.logical_not(has_hypotheses)
        )
        better = (attempts == 0) | (found.complete & (~best.complete | (found.independent > best.independent)))
        return attempts + 1, select(is_new_kind, select(better, found, best), _pooled(best, found))

    def tries_other_kind(attempts: Array, best: Rebuilt) -> Array:
        failed = ~best.complete | (~best.reliable & (long_first | early))
        return (attempts == 1) & (last > 0) & failed

    def unfinished(loop: tuple[Array, Rebuilt]) -> Array:
        attempts, best = loop
        repeats = best.complete & ~best.reliable & (best.independent >= FEWEST_POOLED) & (attempts < MOST_ATTEMPTS)
        return (attempts == 0) | tries_other_kind(attempts, best) | repeats

    nothing = Rebuilt(previous, history, complete=jnp.bool_(False), independent=jnp.zeros(()), first=last)
    return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), nothing))[1]


def _pooled(old: Rebuilt, new: Rebuilt) -> Rebuilt:
    """Each keeps places in proportion to its independent draws. Relatives stay side by side."""
    count, added = particles.count(old.states), jnp.where(new.complete, new.independent, 0)
    share = old.independent / jnp.maximum(old.independent + added, 1)
    places = (jnp.arange(count) + 0.5) / count
    rows = jnp.where(places < share, places / share, 1 + (places - share) / (1 - share)) * count
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), old.states, new.states)
    states = particles.take(both, jnp.minimum(rows.astype(jnp.int32), 2 * count - 1))
    return old._replace(states=states, independent=old.independent + added)


def _has_low_noise(problem: Problem, key: Array, states: State, action: Array, share: Array) -> Array:
    """Tells whether a step's noise is at most this share of the belief's spread, in every entry of the state."""
    states = particles.thin(states, NOISE_SAMPLES)
    keys = jax.random.split(key, (2, NOISE_SAMPLES))
    twice = jax.vmap(lambda keys: bootstrap.predict(problem, keys, states, action))(keys)

    def is_low(leaf: Array) -> Array:
        centre = leaf[0, 0].astype(float) if calls.is_continuous(leaf) else 0
        first, second = leaf.astype(float) - centre
        noise_variance = jnp.mean((first - second) ** 2, axis=0) / 2
        return jnp.all(noise_variance <= share**2 * first.var(axis=0))

    return jnp.all(jnp.stack([is_low(leaf) for leaf in real_leaves(twice)]))


def _replay(
    problem: Problem, key: Array, history: History, first: Array, snapshot: State, may_restart: Array
) -> Rebuilt:
    key, noise_key, tape_key, seed_key = jax.random.split(key, 4)
    count, smoothed = particles.count(snapshot), Smoothed.of(snapshot)
    replay = Replay(problem, noise_key, history, first, smoothed)
    tapes = jax.random.normal(tape_key, (count, replay.numbers))
    seeds = jax.random.bits(seed_key, (count, min(history.capacity, LONGEST) + 1), jnp.uint32)
    done = temper(key, replay, history, replay.begin(tapes, seeds))

    clipped_share = smoothed.clipped_share(done.chains.seeds[:, -1], done.chains.tapes)
    beyond_range = replay.from_snapshot & (clipped_share > MOST_CLIPPED)
    complete = jnp.all(done.history.records.use == history.records.use)
    states, independent = done.chains.states, jnp.where(beyond_range, 0, count * done.least_independent_share)
    may_smooth = (done.step_size > GAUSSIAN_STEP) | (replay.from_snapshot & (smoothed.width > 0))
    span = history.length - first  # A move replays half of it, on average.
    outgrown = (span > 1) & (done.replayed > jnp.maximum(MOST_REPLAYED, MOVES_PER_STEP * span**2 / 2)) & may_smooth
    kept = select(
        complete & (independent >= FEWEST_RELIABLE) & outgrown & may_restart,
        done.history.restarted(states),
        done.history,
    )
    return Rebuilt(states, kept, complete, independent, first)
