"""Rebuilds a belief that a reading has left thin, by sequential Monte Carlo with tempering (Del Moral et al., 2006).

A reading is brought in by degrees, each as large as leaves half of the chains effective. In between, the chains take
Metropolis steps on the random numbers behind their trajectories. A *short* replay has only the latest step, from the
previous belief, smoothed, so its cost doesn't grow with the episode. A *long* one starts from the history's origin, and
is exact. It comes first for a model with little noise, which would never forget the errors of smoothing. If one kind
fails, the other is tried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import particles
from advt_jax.belief.chains import FITTED, Chains, Replay, Target, sweep
from advt_jax.belief.gaussian import Gaussian
from advt_jax.belief.history import History, Use
from advt_jax.belief.resampling import effective_share, systematic
from advt_jax.belief.smoothing import Smoothed
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select, when
from advt_jax.xla.leaves import real_leaves

TRIES = 12
"""How often the chains move and try a step again before a part of it is given up."""
MOST_SWEEPS, MOST_DEGREES = 10, 48
FEWEST_SOUND = 24
"""A rebuilt belief that is worth fewer independent draws than this is unreliable."""
QUIET = 0.25
"""Noise below this share of the belief's spread is too little to wash out the errors of smoothing."""
EARLY = 24
"""After this many steps, a model with any noise gets a long replay only if no state is found without."""


class Rebuilt(NamedTuple):
    states: State
    history: History  # With any part that no state fits marked.
    whole: Array  # Whether no part had to be marked.
    sound: Array  # Whether the chains were many and varied enough to be trusted.


class _Progress(NamedTuple):
    key: Array
    chains: Chains
    history: History
    step: Array
    heat: Array  # How much of this step's reading is in.
    degrees: Array  # How many it has taken so far, or how many tries if no chain explains it.
    share: Array  # Of the chains that are still effective since they last moved.
    stride: Array
    worth: Array  # In independent draws, as a share of the chains,
    least_worth: Array  # and the least that it has been.


def chain_count(particle_count: int) -> int:
    return min(max(particle_count, 1024), 2048)


def rebuild(problem: Problem, key: Array, history: History, previous: State) -> Rebuilt:
    """Finds states that fit the history. `previous` is the belief before its last step."""
    last = history.length - 1
    long_first = (last == 0) | _is_quiet(problem, key, previous, history.at(last).action, QUIET * (last < EARLY))

    def attempt(loop: tuple[Array, Rebuilt]) -> tuple[Array, Rebuilt]:
        number, best = loop
        first = jnp.where(long_first == (number == 0), 0, last)
        found = _replay(
            problem, jax.random.fold_in(key, number), history, first, select(first > 0, previous, history.snapshot)
        )
        better = (number == 0) | (found.whole & (found.sound | ~best.whole))
        return number + 1, select(better, found, best)

    def wanted(loop: tuple[Array, Rebuilt]) -> Array:
        number, best = loop
        retries = ~best.whole | (~best.sound & (long_first | (last < EARLY)))
        return (number == 0) | ((number == 1) & (last > 0) & retries)

    return jax.lax.while_loop(wanted, attempt, (jnp.int32(0), Rebuilt(previous, history, *jnp.zeros(2, bool))))[1]


def _is_quiet(problem: Problem, key: Array, states: State, action: Array, share: Array) -> Array:
    """Whether a step's noise is at most this share of the belief's spread, in every entry of the state."""
    move = jax.vmap(lambda key, state: calls.transition(problem, key, state, action))
    twice = jax.vmap(move, (0, None))(jax.random.split(key, (2, 64)), particles.thin(states, 64))
    pairs = [
        leaf.astype(float) - leaf[0, 0].astype(float) if calls.is_continuous(leaf) else leaf.astype(float)
        for leaf in real_leaves(twice)
    ]
    quiet = [jnp.all(jnp.mean((pair[0] - pair[1]) ** 2, 0) / 2 <= share**2 * pair[0].var(0)) for pair in pairs]
    return jnp.all(jnp.stack(quiet))


def _replay(problem: Problem, key: Array, history: History, first: Array, snapshot: State) -> Rebuilt:
    key, noise_key, tape_key, seed_key = jax.random.split(key, 4)
    count, last = particles.count(snapshot), history.length - 1
    smoothed = Smoothed.of(snapshot)
    replay = Replay(problem, noise_key, history, first, smoothed)
    tapes = jax.random.normal(tape_key, (count, replay.numbers))
    seeds = jax.random.bits(seed_key, (count, len(history.records.use) + 1), jnp.uint32)
    zero, one = jnp.int32(0), jnp.ones(())
    start = _Progress(key, replay.begin(tapes, seeds), history, first - 1, one, zero, one, one, one, one)
    done = jax.lax.while_loop(
        lambda progress: (progress.step < last) | (progress.heat < 1), lambda progress: _degree(replay, progress), start
    )
    chains = done.chains
    guessed = replay.from_snapshot & (smoothed.overreach(chains.seeds[:, -1], chains.tapes) > 0.4)
    sound = (done.least_worth * count >= FEWEST_SOUND) & ~guessed
    return Rebuilt(chains.states, done.history, jnp.all(done.history.records.use == history.records.use), sound)


def _degree(replay: Replay, progress: _Progress) -> _Progress:
    """Brings in one more degree of a reading, resamples, and moves the chains if they need it."""
    key, draw_key, sweep_key = jax.random.split(progress.key, 3)
    history, onward = progress.history, progress.heat >= 1
    step, heat, degrees = (
        progress.step + onward,
        jnp.where(onward, 0, progress.heat),
        jnp.where(onward, 0, progress.degrees),
    )
    chains = when(onward, lambda: replay.extend(history, progress.chains, step), progress.chains)

    fits = jnp.where(chains.past > -jnp.inf, chains.latest, -jnp.inf)
    hopeless = (progress.worth * len(fits) < FEWEST_SOUND) | (progress.least_worth == 0)
    explained, hurried = jnp.any(fits > -jnp.inf), degrees >= jnp.where(hopeless, 4, MOST_DEGREES)
    rise = jnp.where(hurried, 1 - heat, _rise(fits, 1 - heat))
    log_weights = jnp.where(explained, rise * fits, 0)
    heat = jnp.where(explained, jnp.where(rise >= 1 - heat, 1, heat + rise), heat)
    kept = jnp.where(explained, effective_share(log_weights), 1)
    share = jnp.where(explained, progress.share * kept, 0.4)

    record = history.at(step)
    gives_up = ~explained & (degrees >= TRIES)
    use = jnp.where(record.use == Use.WHOLE, Use.ACTION_ONLY, Use.NOTHING).astype(jnp.int32)
    history = history.with_record(step, record._replace(use=jnp.where(gives_up, use, record.use)))
    heat = jnp.where(gives_up & (record.use == Use.NOTHING), 1, heat)  # Not even the start is possible.

    target = Target(history, step, heat, Gaussian.fit(chains.tapes, jax.nn.softmax(log_weights)))
    chains = particles.take(chains, systematic(draw_key, log_weights, len(fits)))
    moves = (share < 0.6) | ((step == history.length - 1) & (heat >= 1))
    fewest = jnp.where(moves, jnp.clip(jnp.ceil(-1.5 * jnp.log2(share)), 1, MOST_SWEEPS), 0)

    def move(loop: tuple[Array, Chains, Array, Array]) -> tuple[Array, Chains, Array, Array]:
        number, chains, stride, memory = loop
        forced = gives_up & (number == 0)
        chains, rate = sweep(jax.random.fold_in(sweep_key, number), replay, target, chains, stride, forced)
        memory *= 1 - FITTED * rate * (1 - jnp.sqrt(1 - stride**2))
        return number + 1, chains, jnp.clip(stride * jnp.exp(2 * (rate - 0.25)), 0.01, 1), memory

    def stale(loop: tuple[Array, Chains, Array, Array]) -> Array:
        return (loop[0] < fewest) | (moves & explained & (loop[0] < MOST_SWEEPS) & (loop[3] > 0.2))

    _, chains, stride, memory = jax.lax.while_loop(stale, move, (jnp.int32(0), chains, progress.stride, jnp.ones(())))
    # Weighting adds to the error of a mean, and moves take away what the chains have forgotten.
    worth = 1 / (1 + memory * (1 / progress.worth + 1 / kept - 2))
    least_worth = jnp.where(hurried & explained, 0, jnp.minimum(progress.least_worth, worth))
    degrees = jnp.where(gives_up, 0, degrees + 1)
    return _Progress(key, chains, history, step, heat, degrees, jnp.where(moves, 1, share), stride, worth, least_worth)


def _rise(fits: Array, most: Array) -> Array:
    """The greatest power of the likelihood, up to `most`, that leaves half of the possible chains effective."""
    possible = fits > -jnp.inf
    gaps = jnp.where(possible, fits - jnp.max(fits), -jnp.inf)

    def mild(power: Array) -> Array:
        weights = jnp.exp(power * gaps)
        return jnp.sum(weights) ** 2 >= 0.5 * jnp.sum(possible) * jnp.sum(weights**2)

    def halve(number: Array, exponent: Array) -> Array:
        trial = exponent + 32.0 / 2**number
        return jnp.where(mild(most * 2**trial), trial, exponent)

    return jnp.where(mild(most), most, most * 2 ** jax.lax.fori_loop(0, 10, halve, jnp.asarray(-64.0, float)))
