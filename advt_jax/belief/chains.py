"""Markov chains over the random numbers behind trajectories, and the Metropolis moves that keep their posterior."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap
from advt_jax.belief.gaussian import Gaussian
from advt_jax.belief.history import History, Origin
from advt_jax.belief.smoothing import Smoothed
from advt_jax.belief.tape import taped
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.batch_last import vectorised
from advt_jax.xla.control import barrier, select

CRANK_NICOLSON, REDRAW_ONE, JITTER = 0.62, 0.68, 0.74
"""The probabilities of the kinds of move, added up. The remaining moves redraw seeds."""
JITTER_OCTAVES = 16
"""A jitter's size is log-uniform over so many halvings from 1."""
_NOISE, _MOVE, _READING = range(3)
"""The streams of keys that a seed gives."""


class Chains(NamedTuple):
    """Each has a trajectory from the replay's first step up to the current one."""

    tapes: Array  # [chains, numbers] Behind the start, and then behind the noise of the history's last step.
    seeds: Array  # [chains, steps + 1] Of all other noise in each step, and last of the start.
    states: State
    past: Array  # The log-likelihood of the steps before the current one,
    latest: Array  # and of that.


class Replay:
    """Plays the history, from the step `first`, for a batch of chains."""

    def __init__(self, problem: Problem, key: Array, history: History, first: Array, snapshot: Smoothed) -> None:
        self._problem, self._key, self.first, self._snapshot = problem, key, first, snapshot
        self.from_snapshot = (first > 0) | (history.origin == Origin.SNAPSHOT)
        self._is_known = history.origin == Origin.KNOWN
        starts = [taped(lambda key: calls.initial_state(problem, key), key)]
        if defines(problem, "known_at_start"):
            starts.append(taped(lambda key: calls.initial_state_given(problem, key, history.known), key))
        self._starts = [start for start, _ in starts]

        example = jax.tree.map(lambda leaf: leaf[0], snapshot.states), history.records.action[0]
        self._move, self._noise_numbers = taped(lambda *inputs: calls.transition(problem, *inputs), key, *example)
        self._start_numbers = max(len(snapshot.fit.mean), *(numbers for _, numbers in starts))
        self.numbers = self._start_numbers + self._noise_numbers
        self.begin, self.extend = jax.jit(self._begin), jax.jit(self._extend)  # Each is used twice, and traced once.

    def play(self, history: History, tapes: Array, seeds: Array, last: Array) -> Chains:
        """Returns the chains that these numbers give, up to the step `last`."""
        return jax.lax.fori_loop(
            self.first, last + 1, lambda step, chains: self.extend(history, chains, step), self.begin(tapes, seeds)
        )

    def _begin(self, tapes: Array, seeds: Array) -> Chains:
        """Draws from the one origin that is in use, since a whole scene may cost more than all the steps."""
        keys = self._keys(seeds[:, -1], _NOISE)
        draws = [functools.partial(jax.vmap(start), tapes, keys) for start in self._starts]
        origin = jnp.where(self.from_snapshot, len(draws), self._is_known)
        states = jax.lax.switch(origin, [*draws, lambda: self._snapshot.draw(seeds[:, -1], tapes)])
        return Chains(tapes, seeds, states, bootstrap.start_weights(self._problem, states), jnp.zeros(len(tapes)))

    def _extend(self, history: History, chains: Chains, step: Array) -> Chains:
        lap, column = jnp.divmod(step, chains.seeds.shape[1] - 1)  # In a long history, a seed serves several steps.
        record, seeds = history.at(step), chains.seeds[:, column] + lap.astype(jnp.uint32)

        def seeded_noise() -> Array:
            return jax.vmap(lambda key: jax.random.normal(key, (self._noise_numbers,)))(self._keys(seeds, _NOISE))

        def move() -> State:
            noise = jax.lax.cond(
                step == history.length - 1, lambda: chains.tapes[:, self._start_numbers :], seeded_noise
            )
            move_each = vectorised(lambda *inputs: self._move(*inputs, record.action))
            return move_each(noise, self._keys(seeds, _MOVE), chains.states)

        states, log_weights = bootstrap.advance(self._problem, self._keys(seeds, _READING), chains.states, record, move)
        latest = bootstrap.without_nan(states, log_weights)
        return chains._replace(states=states, past=chains.past + chains.latest, latest=latest)

    def _keys(self, seeds: Array, stream: int) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(self._key, stream), seeds)


class Target(NamedTuple):
    """The tempered posterior that the chains are to keep."""

    history: History
    step: Array
    power: Array  # Of the current step's likelihood, from 0 to 1: the inverse temperature.
    fit: Gaussian  # Of the tapes.

    def log_likelihood(self, chains: Chains) -> Array:
        return chains.past + jnp.where(self.power > 0, self.power * chains.latest, 0)


def metropolis_step(
    key: Array, replay: Replay, target: Target, chains: Chains, step_size: Array, replay_only: Array
) -> tuple[Chains, Array]:
    """Moves every chain once. Also returns how often the Crank-Nicolson move was accepted.

    With `replay_only`, the chains keep their numbers, and only play a history that has changed.
    """
    uniform_key, noise_key, seed_key = jax.random.split(key, 3)
    count, numbers = chains.tapes.shape
    kind, size, offset, threshold = barrier(lambda: jax.random.uniform(uniform_key, (4, count)))[:, :, None]
    noise = barrier(lambda: jax.random.normal(noise_key, (count * numbers,))).reshape(count, numbers)

    fitted, log_correction = _crank_nicolson(target.fit, chains.tapes, noise, step_size)
    uses_fit = (kind < CRANK_NICOLSON) & jnp.all(target.fit.scale > 0) & ~replay_only
    renewal = jnp.where((kind < JITTER) & ~replay_only, _renewal(kind, size, numbers), 0)
    tapes = jnp.where(uses_fit, fitted, jnp.sqrt(1 - renewal**2) * chains.tapes + renewal * noise)

    redrawn = (kind >= JITTER) & ~replay_only & _run_of_seeds(replay, target, chains, size, offset)
    seeds = jnp.where(redrawn, jax.random.bits(seed_key, chains.seeds.shape, jnp.uint32), chains.seeds)

    proposed = replay.play(target.history, tapes, seeds, target.step)
    log_ratio = target.log_likelihood(proposed) - target.log_likelihood(chains)
    log_ratio += jnp.where(uses_fit[:, 0], log_correction, 0)
    accepted = (jnp.log(threshold[:, 0]) < log_ratio) | replay_only
    acceptance_rate = jnp.sum(accepted & uses_fit[:, 0]) / jnp.maximum(jnp.sum(uses_fit), 1)
    return jax.vmap(select)(accepted, proposed, chains), acceptance_rate.astype(float)


def _crank_nicolson(fit: Gaussian, tapes: Array, noise: Array, step_size: Array) -> tuple[Array, Array]:
    """A move that keeps the fitted Gaussian, and at a size of 1 is a fresh draw from it.

    Also returns the log of what the prior and the proposal add to the acceptance ratio.
    """
    white = fit.whiten(tapes)
    stepped = jnp.sqrt(1 - step_size**2) * white + step_size * noise
    moved = tapes + fit.colour(stepped - white)
    return moved, jnp.sum(stepped**2 - white**2 - moved**2 + tapes**2, axis=1) / 2


def _renewal(kind: Array, size: Array, numbers: int) -> Array:
    """Returns how much of each number is drawn afresh, in a move that keeps the prior.

    Redrawing one number frees what the readings say nothing of. Jittering them all parts identical chains.
    """
    only_one = jnp.arange(numbers) == (size * numbers).astype(jnp.int32)
    return jnp.where(kind < REDRAW_ONE, only_one, 2 ** (-JITTER_OCTAVES * size))


def _run_of_seeds(replay: Replay, target: Target, chains: Chains, size: Array, offset: Array) -> Array:
    """Marks a cyclic run of anything from one seed to all of them, since their noise may matter much or little."""
    columns = jnp.arange(chains.seeds.shape[1])
    steps = len(columns) - 1
    in_use = jnp.minimum(target.step - replay.first + 1, steps) + 1
    order = jnp.where(columns == steps, 0, (columns - replay.first) % steps + 1)  # The start's comes first.
    position = order - (offset * in_use).astype(jnp.int32)
    position = jnp.where(position < 0, position + in_use, position)
    return position + 1 <= (in_use + 1.0) ** size
