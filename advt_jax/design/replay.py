"""Estimates slopes by replaying episodes through a filter that can be differentiated.

With the agent held fixed, the mean return is the sum of the rewards that the beliefs expect. A parameter changes those,
and how likely each reading is. So an episode's slope is that of each expected reward, plus each reading's score times
what is expected after it, less a baseline.

The first particle follows the true path, which is a draw from the posterior. That makes it a conditional filter
(Andrieu, Doucet and Holenstein, 2010), whose estimate has no bias however few the others are. They lower its variance.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import derivatives
from advt_jax.belief.derivatives import Cloud
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.particles import take
from advt_jax.design.playing import Logs
from advt_jax.gradients.entries import Entries
from advt_jax.gradients.logs import Ending
from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State
from advt_jax.planning import episode
from advt_jax.planning.episode import StepKeys
from advt_jax.xla.compiling import Packed, compiled, on_host
from advt_jax.xla.control import when
from advt_jax.xla.devices import is_serial, workers
from advt_jax.xla.threads import in_threads

PARTICLES, LOCKSTEP_EPISODES = 512, 256


class Replayed(NamedTuple):
    """Each field starts with an axis of episodes."""

    slopes: Any  # [1 + costs, entries]
    scores: Any  # [entries] Of the whole history. Their mean is 0, if the likelihood is that of the readings.
    scarcity: Any  # The sum over the steps of 1 / the effective number of particles.


def replayed(world: Problem, entries: Entries, logs: Logs, batching: str) -> Replayed:
    """Replays the episodes on every core or accelerator."""
    serial, count, inputs = is_serial(batching), len(logs.seeds), (logs, _baselines(world, logs))
    width, devices = 1 if serial else min(LOCKSTEP_EPISODES, 2 ** (count - 1).bit_length()), workers(serial)
    chunks = np.resize(np.arange(count), (-(-count // width), width))
    function, first = _Replayer(entries), take(inputs, chunks[0])
    model = Packed.of(world), entries.vector(world).astype(world.action_space.low.dtype)
    programs = [compiled(function, *model, first, device=device) for device in devices]
    for program in programs:
        program.start()

    def work(number: int) -> Any:
        return on_host(programs[number % len(programs)](*model, take(inputs, chunks[number])))

    parts = in_threads([functools.partial(work, number) for number in range(len(chunks))], len(programs))
    return Replayed(*(np.concatenate(field, dtype=float)[:count] for field in zip(*parts, strict=True)))


def _baselines(world: Problem, logs: Logs) -> np.ndarray:
    """Returns the mean of what the other episodes that reached each step earned after it, discounted to the start."""
    uses = logs.replay.records.use[..., None]
    payoffs = logs.payoffs * float(world.discount) ** np.maximum(np.cumsum(uses != Counted.START, axis=1) - 1, 0)
    later, reached = payoffs.sum(axis=1, keepdims=True) - payoffs.cumsum(axis=1), uses != Counted.NOTHING
    baselines: np.ndarray = (later.sum(axis=0) - later) / np.maximum(reached.sum(axis=0) - 1, 1)
    return baselines.astype(logs.payoffs.dtype)


@dataclasses.dataclass(frozen=True)
class _Replayer:
    entries: Entries

    def __call__(self, world: Packed, point: Array, episodes: tuple[Logs, Array]) -> Replayed:
        one = functools.partial(self._episode, world.open(), point)
        if len(episodes[1]) > 1:
            return jax.vmap(one)(*episodes)
        return Replayed(*(field[None] for field in one(*take(episodes, 0))))

    def _episode(self, world: Problem, point: Array, log: Logs, baselines: Array) -> Replayed:
        numbers = jnp.cumsum(log.replay.records.use != Counted.START, dtype=jnp.int32) - 1

        def surrogates(point: Array) -> tuple[Array, Array]:
            problem = self.entries.traced(world, point)
            expected, evidence, scarcity = _filtered(problem, log, numbers)
            expected *= jnp.cumprod(jnp.where(numbers > 0, problem.discount, 1))[:, None]
            later = jax.lax.stop_gradient(expected.sum(axis=0) - expected.cumsum(axis=0))
            totals = jnp.sum(expected + evidence[:, None] * (later - baselines), axis=0)
            return jnp.append(totals, evidence.sum()), scarcity.sum()

        slopes, scarcity = jax.jacrev(surrogates, has_aux=True)(point)
        return Replayed(slopes[:-1], slopes[-1], scarcity)


def _filtered(problem: Problem, log: Logs, numbers: Array) -> tuple[Array, Array, Array]:
    """Returns each step's expected reward and costs, the log-evidence of its outcome, and the filter's scarcity."""

    def payoffs(*step: Any) -> Array:
        costs = [objective.costs(problem, *step)] if objective.is_constrained(problem) else []
        return jnp.concatenate([calls.reward(problem, *step)[None], *costs])

    def played(cloud: Cloud, step_keys: StepKeys, record: Record, end: Array, truth: State) -> tuple[Cloud, Any]:
        move_key, weigh_key, resample_key = jax.random.split(calls.model_key(problem, step_keys.key(episode.FILTER)), 3)
        keys = jax.random.split(move_key, PARTICLES).at[0].set(episode.world_keys(problem, step_keys)[0])
        states, cloud = derivatives.predict(problem, keys, cloud, record)
        cloud = _with_first(cloud, truth, take(cloud.states, 0))
        expected = cloud.mean(jax.vmap(payoffs, (0, None, 0))(states, record.action, cloud.states))
        scores = derivatives.log_likelihoods(problem, weigh_key, states, cloud.states, record)
        scores += jnp.where(end == Ending.UNKNOWN, 0, derivatives.ending(problem, cloud.states, end == Ending.ENDED))
        cloud, evidence = cloud.conditioned(scores)
        resampled = cloud.resampled(resample_key, keeps_first=True)
        # The next step normalises the weights' derivatives. Without the part that it drops, there would be a bias.
        evidence += resampled.log_weights.mean()
        return resampled, (jnp.where(record.use == Counted.START, 0, expected), evidence, 1 / cloud.effective_size)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(cloud: Cloud, inputs: tuple[StepKeys, Record, Array, State]) -> tuple[Cloud, Any]:
        nothing = jnp.zeros(log.payoffs.shape[1:]), jnp.zeros(()), jnp.zeros(())
        return when(inputs[1].use != Counted.NOTHING, lambda: played(cloud, *inputs), (cloud, nothing))

    keys_at = functools.partial(StepKeys.on_device, jnp.asarray(log.seeds))
    first_keys, known = keys_at(jnp.int32(0)), calls.known_at_start(problem, log.starts)
    cloud = Cloud.first(problem, calls.model_key(problem, first_keys.key(episode.BELIEF)), PARTICLES, known)
    cloud = _with_first(cloud, log.starts, episode.first_state(problem, first_keys))
    start = cloud._replace(log_weights=cloud.log_weights.at[0].set(0))
    found: tuple[Array, Array, Array] = jax.lax.scan(
        step, start, (jax.vmap(keys_at)(numbers), *log.replay, log.states)
    )[1]
    return found


def _with_first(cloud: Cloud, logged: State, redrawn: State) -> Cloud:
    """Gives the first particle the logged state, so that rounding can't grow, with the derivatives of the redrawn."""

    def pinned(leaves: Array, value: Array, again: Array) -> Array:
        return leaves.at[0].set(value + (again - jax.lax.stop_gradient(again)) if calls.is_continuous(value) else value)

    return cloud._replace(states=jax.tree.map(pinned, cloud.states, logged, redrawn))
