"""Markov chains over the random numbers behind trajectories, and the Metropolis moves that keep their posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.gaussian import Gaussian
from advt_jax.belief.history import History, Origin, advance, usable
from advt_jax.belief.smoothing import Smoothed
from advt_jax.belief.tape import taped
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import apart, select

FITTED, SINGLE, SMALL = 0.62, 0.68, 0.74
"""The shares of the kinds of move, added up. The rest redraw seeds."""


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

        def start(key: Array) -> State:
            prior = calls.initial_state(problem, key)
            if not defines(problem, "known_at_start"):
                return prior
            return select(history.origin == Origin.KNOWN, calls.initial_state_given(problem, key, history.known), prior)

        example = jax.tree.map(lambda leaf: leaf[0], snapshot.states), history.records.action[0]
        self._start, start_numbers = taped(start, key)
        self._move, self._noise = taped(lambda *inputs: calls.transition(problem, *inputs), key, *example)
        self.start_numbers = max(start_numbers, len(snapshot.fit.mean))
        self.numbers = self.start_numbers + self._noise
        self.begin, self.extend = jax.jit(self._begin), jax.jit(self._extend)  # Each is used twice, and traced once.

    def _begin(self, tapes: Array, seeds: Array) -> Chains:
        states = jax.lax.cond(
            self.from_snapshot,
            lambda: self._snapshot.draw(seeds[:, -1], tapes),
            lambda: jax.vmap(self._start)(tapes, self._keys(seeds[:, -1], 0)),
        )
        ended = jax.vmap(lambda state: calls.terminal(self._problem, state))(states)
        return Chains(tapes, seeds, states, usable(states, jnp.where(ended, -jnp.inf, 0.0)), jnp.zeros(len(tapes)))

    def _extend(self, history: History, chains: Chains, step: Array) -> Chains:
        record, seeds = history.at(step), chains.seeds[:, step]

        def move() -> State:
            noise = jax.lax.cond(
                step == history.length - 1,
                lambda: chains.tapes[:, self.start_numbers :],
                lambda: jax.vmap(lambda key: jax.random.normal(key, (self._noise,)))(self._keys(seeds, 0)),
            )
            return jax.vmap(self._move, (0, 0, 0, None))(noise, self._keys(seeds, 1), chains.states, record.action)

        states, fits = advance(self._problem, self._keys(seeds, 2), chains.states, record, move)
        return chains._replace(states=states, past=chains.past + chains.latest, latest=usable(states, fits))

    def play(self, history: History, tapes: Array, seeds: Array, last: Array) -> Chains:
        return jax.lax.fori_loop(
            self.first, last + 1, lambda step, chains: self.extend(history, chains, step), self.begin(tapes, seeds)
        )

    def _keys(self, seeds: Array, purpose: int) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(self._key, purpose), seeds)


class Target(NamedTuple):
    """The posterior that the chains are to keep."""

    history: History
    step: Array
    heat: Array  # The power of the current step's likelihood.
    fit: Gaussian  # Of the tapes.

    def log_likelihood(self, chains: Chains) -> Array:
        return chains.past + jnp.where(self.heat > 0, self.heat * chains.latest, 0)


def sweep(
    key: Array, replay: Replay, target: Target, chains: Chains, stride: Array, forced: Array
) -> tuple[Chains, Array]:
    """One Metropolis step for every chain, and how often the main kind of move was accepted.

    That kind is a Crank-Nicolson step about the fitted Gaussian, which at a `stride` of 1 is a fresh draw from it. The
    others keep the prior: they redraw one number, which frees what the readings say nothing of, shake all a little,
    which parts identical chains, or redraw seeds. If `forced`, the chains only replay a history that has changed.
    """
    draw_key, noise_key, seed_key = jax.random.split(key, 3)
    (count, numbers), columns = chains.tapes.shape, chains.seeds.shape[1]
    kind, size, order, threshold = apart(lambda: jax.random.uniform(draw_key, (4, count)))[:, :, None]
    noise = apart(lambda: jax.random.normal(noise_key, (count * numbers,))).reshape(count, numbers)

    white = target.fit.whiten(chains.tapes)
    stepped = jnp.sqrt(1 - stride**2) * white + stride * noise
    fitted = chains.tapes + target.fit.colour(stepped - white)
    correction = jnp.sum(stepped**2 - white**2 - fitted**2 + chains.tapes**2, axis=1) / 2
    shake = jnp.where(kind < SINGLE, jnp.arange(numbers) == (size * numbers).astype(jnp.int32), 2 ** (-16 * size))
    shake = jnp.where((kind < SMALL) & ~forced, shake, 0)
    main = (kind < FITTED) & jnp.all(target.fit.scale > 0) & ~forced
    tapes = jnp.where(main, fitted, jnp.sqrt(1 - shake**2) * chains.tapes + shake * noise)

    # Anything from one seed to all of them is redrawn, since their noise may matter much or little.
    played = target.step - replay.first + 2
    places = jnp.where(jnp.arange(columns) == columns - 1, 0, jnp.arange(columns) - replay.first + 1)
    shifted = places - (order * played).astype(jnp.int32)
    redrawn = (
        (kind >= SMALL) & ~forced & (jnp.where(shifted < 0, shifted + played, shifted) + 1 <= (played + 1.0) ** size)
    )
    seeds = jnp.where(redrawn, jax.random.bits(seed_key, (count, columns), jnp.uint32), chains.seeds)

    proposed = replay.play(target.history, tapes, seeds, target.step)
    gain = target.log_likelihood(proposed) - target.log_likelihood(chains) + jnp.where(main[:, 0], correction, 0)
    accepted = (jnp.log(threshold[:, 0]) < gain) | forced
    rate: Any = jnp.sum(accepted & main[:, 0]) / jnp.maximum(jnp.sum(main), 1)
    return jax.vmap(select)(accepted, proposed, chains), rate.astype(float)
