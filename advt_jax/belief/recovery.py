"""Rebuilds a belief from the history, by a resample-move filter (Gilks and Berzuini, 2001).

Resampling never restores variety in a model with little noise. So this filter starts again from the initial
belief and, whenever an observation thins it out, moves each particle's whole trajectory by Metropolis steps.
The moves act on the trajectory's random bits, so they leave the posterior exactly as it is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.history import History, Use, advance, usable
from advt_jax.belief.resampling import effective_share, systematic
from advt_jax.belief.tape import taped
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select

CHAINS = 1024
TRIES = 12
"""How often the chains move and try a step again before a part of it is given up."""
MOST_SWEEPS = 8


class _Chains(NamedTuple):
    tapes: Array  # [chains, words] The bits behind the first state.
    seeds: Array  # [chains, steps + 1] The noise of each step, and last that of the first state.
    states: State
    fits: Array  # The log-likelihood of the steps so far.


class _Progress(NamedTuple):
    key: Array
    chains: _Chains
    history: History
    step: Array
    tries: Array
    share: Array  # Of the chains that are still effective since they last moved.


def rebuild(problem: Problem, key: Array, history: History) -> tuple[State, History]:
    """Returns CHAINS states that fit the history, and the history with any part that none fits marked."""
    key, noise_key, tape_key, seed_key = jax.random.split(key, 4)
    start, words = taped(lambda key: calls.initial_state(problem, key), key)
    replayer = _Replayer(problem, noise_key, start)
    tapes = jax.random.bits(tape_key, (CHAINS, words + 1), jnp.uint32)
    seeds = jax.random.bits(seed_key, (CHAINS, len(history.records.use) + 1), jnp.uint32)
    chains = replayer.begin(history, tapes, seeds)

    def proceed(progress: _Progress) -> _Progress:
        key, sweep_key, seed_key, draw_key = jax.random.split(progress.key, 4)
        history, step = progress.history, progress.step
        moves = (progress.share < 0.5) | (step == history.length)
        sweeps = jnp.where(moves, jnp.clip(jnp.ceil(-1.5 * jnp.log2(progress.share)), 1, MOST_SWEEPS), 0)
        chains = jax.lax.fori_loop(
            0,
            sweeps.astype(jnp.int32),
            lambda sweep, chains: replayer.move(jax.random.fold_in(sweep_key, sweep), history, chains, step),
            progress.chains,
        )
        seeds = chains.seeds.at[:, step].set(jax.random.bits(seed_key, (CHAINS,), jnp.uint32))
        states, log_weights = replayer.extend(history, seeds, chains.states, step)
        log_weights = jnp.where(chains.fits > -jnp.inf, log_weights, -jnp.inf)
        finished = step == history.length
        explained = jnp.any(log_weights > -jnp.inf) & ~finished
        survivors = systematic(draw_key, jnp.where(explained, log_weights, 0), CHAINS)
        extended = _Chains(chains.tapes, seeds, states, chains.fits + log_weights)
        chains = select(explained, jax.tree.map(lambda leaf: leaf[survivors], extended), chains)

        record = history.at(step)
        gives_up = ~explained & ~finished & (progress.tries >= TRIES)
        history = history.with_record(step, record._replace(use=jnp.minimum(record.use + gives_up, Use.NOTHING)))
        onward = explained | finished | (gives_up & (record.use == Use.NOTHING))
        share = jnp.where(explained, jnp.where(moves, 1, progress.share) * effective_share(log_weights), 0.4)
        return _Progress(
            key, chains, history, step + onward, jnp.where(onward | gives_up, 0, progress.tries + 1), share
        )

    zero = jnp.int32(0)
    done = jax.lax.while_loop(
        lambda progress: progress.step <= progress.history.length,
        proceed,
        _Progress(key, chains, history, zero, zero, jnp.ones(())),
    )
    return done.chains.states, done.history


@dataclasses.dataclass(frozen=True)
class _Replayer:
    problem: Problem
    key: Array
    start: Callable[[Array, Array], State]

    def begin(self, history: History, tapes: Array, seeds: Array) -> _Chains:
        """Turns every chain's bits into a state from before the history."""
        drawn = jax.vmap(self.start)(tapes, self._keys(seeds[:, -1]))
        anchors = len(jax.tree.leaves(history.anchor)[0])
        chosen = jnp.minimum((tapes[:, -1] / 2.0**32 * anchors).astype(jnp.int32), anchors - 1)
        states = select(history.anchored, jax.tree.map(lambda leaf: leaf[chosen], history.anchor), drawn)
        ended = jax.vmap(lambda state: calls.terminal(self.problem, state))(states)
        return _Chains(tapes, seeds, states, jnp.where(ended, -jnp.inf, 0.0))

    def replay(self, history: History, tapes: Array, seeds: Array, steps: Array) -> _Chains:
        """Runs every chain's bits through the first `steps` of the history."""

        def extend(step: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            states, log_weights = self.extend(history, seeds, carry[0], step)
            return states, carry[1] + log_weights

        first = self.begin(history, tapes, seeds)
        return _Chains(tapes, seeds, *jax.lax.fori_loop(0, steps, extend, (first.states, first.fits)))

    def extend(self, history: History, seeds: Array, states: State, step: Array) -> tuple[State, Array]:
        states, log_weights = advance(self.problem, self._keys(seeds[:, step]), states, history.at(step))
        return states, usable(states, log_weights)

    def move(self, key: Array, history: History, chains: _Chains, steps: Array) -> _Chains:
        """One Metropolis step for every chain. The proposal is symmetric, and the bits are uniform."""
        draw_key, jitter_key, seed_key = jax.random.split(key, 3)
        first, second, size, reach, kind, which, threshold = jax.random.uniform(draw_key, (7, CHAINS, 1))

        def partner(draws: Array) -> Array:
            return chains.tapes[(draws[:, 0] * CHAINS).astype(jnp.int32)] / 2.0**32

        # The difference of two chains has the posterior's own shape. The jitter parts identical chains.
        shift = 2 ** (-3 * size) * (partner(first) - partner(second))
        jitter = jax.random.uniform(jitter_key, chains.tapes.shape) - 0.5
        shift += 2 ** (-2 - 12 * reach) * jitter
        # A long move of a single word frees what the observations say nothing about.
        words = chains.tapes.shape[1]
        shift = jnp.where(kind < 0.2, jitter * (jnp.arange(words) == (size * words).astype(jnp.int32)), shift)
        shift = jnp.where(kind < 0.8, shift - jnp.round(shift), 0)
        tapes = chains.tapes + 2 * jax.lax.bitcast_convert_type((shift * 2.0**31).astype(jnp.int32), jnp.uint32)
        columns = chains.seeds.shape[1]
        redrawn = (kind > 0.6) & (jnp.arange(columns) == ((which * (steps + 1)).astype(jnp.int32) - 1) % columns)
        seeds = jnp.where(redrawn, jax.random.bits(seed_key, (CHAINS, 1), jnp.uint32), chains.seeds)
        proposed = self.replay(history, tapes, seeds, steps)
        accepted = jnp.log(threshold[:, 0]) < proposed.fits - chains.fits
        return jax.vmap(select)(accepted, proposed, chains)

    def _keys(self, seeds: Array) -> Array:
        return jax.vmap(lambda seed: jax.random.fold_in(self.key, seed))(seeds)
