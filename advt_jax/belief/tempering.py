"""Sequential Monte Carlo with adaptive tempering (Del Moral et al., 2006), over a span of the history.

Each reading's likelihood is brought in by *stages*. A stage raises its power as far as leaves half of the chains
effective, resamples them, and moves them by Metropolis steps if they have lost too much variety.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import particles
from advt_jax.belief.chains import CRANK_NICOLSON, Chains, Replay, Target, metropolis_step
from advt_jax.belief.gaussian import Gaussian
from advt_jax.belief.history import Counted, History
from advt_jax.belief.resampling import effective_share, systematic
from advt_jax.xla.control import when

TRIES = 12
"""How often the chains move and try a step that none explains, before a part of it is given up."""
MOST_STAGES, MOST_HOPELESS_STAGES = 48, 4
"""For one reading. The rest of it then comes in at once."""
FEWEST_RELIABLE = 24
"""Chains that count as fewer independent draws than this are unreliable."""
MOVE_BELOW, UNEXPLAINED_SHARE = 0.6, 0.4
"""The chains move when their effective share falls below the first. A step that none explains sets it to the second."""
MOVES_PER_HALVING, MOST_MOVES = 1.5, 10
"""The least number of moves for each halving of that share, and the most in a stage."""
ENOUGH_MIXING = 0.2
"""Moving goes on until the chains' correlation with where they were is below this."""
TARGET_ACCEPTANCE, ADAPTATION_RATE, SMALLEST_STEP = 0.25, 2, 0.01
"""For the size of the Crank-Nicolson step."""
BISECTIONS, SMALLEST_EXPONENT = 10, -64.0
"""A rise in power is sought among the powers of 2 down to this one."""


class Progress(NamedTuple):
    key: Array
    chains: Chains
    history: History  # With any part that no state fits marked.
    step: Array
    power: Array  # Of this step's likelihood.
    stages: Array  # How many this step has taken so far, or how many tries if no chain explains it.
    share_since_move: Array  # Of the chains that are still effective since they last moved.
    step_size: Array
    independent_share: Array  # How many independent draws the chains count as, over their number,
    least_independent_share: Array  # and the least that it has been.
    replayed: Array  # How many steps each chain has played in its Metropolis steps.


def temper(key: Array, replay: Replay, history: History, chains: Chains) -> Progress:
    """Takes chains from the replay's start to the end of the history."""
    one = jnp.ones(())
    start = Progress(key, chains, history, replay.first - 1, one, jnp.int32(0), one, one, one, one, jnp.int32(0))

    def unfinished(progress: Progress) -> Array:
        return (progress.step < history.length - 1) | (progress.power < 1)

    return jax.lax.while_loop(unfinished, lambda progress: _stage(replay, progress), start)


def _stage(replay: Replay, progress: Progress) -> Progress:
    key, resample_key, move_key = jax.random.split(progress.key, 3)
    progress = _next_step_if_done(replay, progress)
    chains = progress.chains
    scores = jnp.where(chains.past > -jnp.inf, chains.latest, -jnp.inf)
    explained, out_of_stages = jnp.any(scores > -jnp.inf), _is_out_of_stages(progress)

    remaining = 1 - progress.power
    rise = jnp.where(out_of_stages, remaining, _greatest_rise(scores, remaining))
    power = jnp.where(explained, jnp.where(rise >= remaining, 1, progress.power + rise), progress.power)
    log_weights = jnp.where(explained, rise * scores, 0)
    kept_share = jnp.where(explained, effective_share(log_weights), 1)
    share = jnp.where(explained, progress.share_since_move * kept_share, UNEXPLAINED_SHARE)

    gives_up = ~explained & (progress.stages >= TRIES)
    history, nothing_left = _give_up_part(progress.history, progress.step, gives_up)
    power = jnp.where(nothing_left, 1, power)

    target = Target(history, progress.step, power, Gaussian.fit(chains.tapes, jax.nn.softmax(log_weights)))
    chains = particles.take(chains, systematic(resample_key, log_weights, len(scores)))
    moves = (share < MOVE_BELOW) | ((progress.step == history.length - 1) & (power >= 1))
    fewest = jnp.where(moves, jnp.clip(jnp.ceil(-MOVES_PER_HALVING * jnp.log2(share)), 1, MOST_MOVES), 0)
    mixed = _mix(move_key, replay, target, chains, progress.step_size, fewest, moves & explained, gives_up)

    # Weighting adds to the error of a mean, and moves take away what the chains have forgotten.
    independent_share = 1 / (1 + mixed.correlation * (1 / progress.independent_share + 1 / kept_share - 2))
    least = jnp.minimum(progress.least_independent_share, independent_share)
    return progress._replace(
        key=key,
        chains=mixed.chains,
        history=history,
        power=power,
        stages=jnp.where(gives_up, 0, progress.stages + 1),
        share_since_move=jnp.where(moves, 1, share),
        step_size=mixed.step_size,
        independent_share=independent_share,
        least_independent_share=jnp.where(out_of_stages & explained, 0, least),
        replayed=progress.replayed + mixed.moves * (progress.step - replay.first + 1),
    )


def _next_step_if_done(replay: Replay, progress: Progress) -> Progress:
    done = progress.power >= 1
    step = progress.step + done
    return progress._replace(
        chains=when(done, lambda: replay.extend(progress.history, progress.chains, step), progress.chains),
        step=step,
        power=jnp.where(done, 0, progress.power),
        stages=jnp.where(done, 0, progress.stages),
    )


def _is_out_of_stages(progress: Progress) -> Array:
    too_few = progress.independent_share * len(progress.chains.past) < FEWEST_RELIABLE
    hopeless = too_few | (progress.least_independent_share == 0)
    return progress.stages >= jnp.where(hopeless, MOST_HOPELESS_STAGES, MOST_STAGES)


def _greatest_rise(scores: Array, most: Array) -> Array:
    """Returns the greatest power of the likelihood, up to `most`, that leaves half of the possible chains effective."""
    possible = scores > -jnp.inf
    gaps = jnp.where(possible, scores - jnp.max(scores), -jnp.inf)

    def leaves_half(power: Array) -> Array:
        weights = jnp.exp(power * gaps)
        return jnp.sum(weights) ** 2 >= 0.5 * jnp.sum(possible) * jnp.sum(weights**2)

    def bisect(number: Array, exponent: Array) -> Array:
        trial = exponent - SMALLEST_EXPONENT / 2 / 2**number
        return jnp.where(leaves_half(most * 2**trial), trial, exponent)

    exponent = jax.lax.fori_loop(0, BISECTIONS, bisect, jnp.asarray(SMALLEST_EXPONENT, float))
    return jnp.where(leaves_half(most), most, most * 2**exponent)


def _give_up_part(history: History, step: Array, enabled: Array) -> tuple[History, Array]:
    """Drops the step's reading or, if that is gone, its action. Also tells if both were gone already."""
    record = history.at(step)
    less = jnp.where(record.use == Counted.WHOLE, Counted.ACTION_ONLY, Counted.NOTHING).astype(jnp.int32)
    history = history.with_record(step, record._replace(use=jnp.where(enabled, less, record.use)))
    return history, enabled & (record.use == Counted.NOTHING)


class _Mixing(NamedTuple):
    moves: Array
    chains: Chains
    step_size: Array
    correlation: Array  # Estimated, with where the chains were before the first move.


def _mix(
    key: Array,
    replay: Replay,
    target: Target,
    chains: Chains,
    step_size: Array,
    fewest: Array,
    until_mixed: Array,
    history_changed: Array,
) -> _Mixing:
    """Makes at least the `fewest` Metropolis steps, and adapts their size."""

    def move(mixing: _Mixing) -> _Mixing:
        move_key, replay_only = jax.random.fold_in(key, mixing.moves), history_changed & (mixing.moves == 0)
        chains, acceptance = metropolis_step(move_key, replay, target, mixing.chains, mixing.step_size, replay_only)
        forgotten = CRANK_NICOLSON * acceptance * (1 - jnp.sqrt(1 - mixing.step_size**2))
        step_size = mixing.step_size * jnp.exp(ADAPTATION_RATE * (acceptance - TARGET_ACCEPTANCE))
        return _Mixing(
            mixing.moves + 1, chains, jnp.clip(step_size, SMALLEST_STEP, 1), mixing.correlation * (1 - forgotten)
        )

    def unfinished(mixing: _Mixing) -> Array:
        unmixed = until_mixed & (mixing.moves < MOST_MOVES) & (mixing.correlation > ENOUGH_MIXING)
        return (mixing.moves < fewest) | unmixed

    return jax.lax.while_loop(unfinished, move, _Mixing(jnp.int32(0), chains, step_size, jnp.ones(())))
