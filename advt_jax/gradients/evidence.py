"""A particle filter's estimate of how likely some logs are."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import derivatives
from advt_jax.belief.derivatives import Cloud
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.particles import take
from advt_jax.errors import InputError
from advt_jax.gradients.logs import Ending, Log, Replay, replay_of
from advt_jax.model import calls
from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem, defines


class Evidence(NamedTuple):
    """Each field is [logs, steps]."""

    terms: Array  # The log-likelihood of each step, given those before it.
    unexplained: Array  # Whether no particle explains the step's reading,
    unforeseen: Array  # and whether none ends, or goes on, as the episode did.


def log_evidence(problem: Problem, logs: Sequence[Log], key: Array, *, particles: int = 512) -> Array:
    """Returns a particle filter's estimate of the log-likelihood of the logs' observations and ends, for `jax.grad`.

    The logs are as in `fit_parameters`. The estimate is −∞ if no particle explains some reading.
    """
    require_likelihood(problem)
    found = evidence(problem, replay_of(problem, logs), key, whole_number("particles", particles, 1))
    return jnp.where(found.unexplained.any(), -jnp.inf, found.terms.sum())


def require_likelihood(problem: Problem) -> None:
    if not defines(problem, "log_likelihood"):
        raise InputError(f"fitting needs a likelihood, and {type(problem).__name__} has no log_likelihood")


def evidence(problem: Problem, replay: Replay, key: Array, count: int) -> Evidence:
    """Filters a log for its likelihood.

    What no particle explains is ignored, and counts as 1 / `count`² as likely as what one predicts.
    """
    keys = jax.random.split(calls.model_key(problem, key), len(replay.endings))
    found = jax.vmap(lambda key, log: _of_log(problem, key, log, count))(keys, replay)
    # If the model can end none of the logs where they stop, they were all cut short, and their ends say nothing.
    ended = replay.endings == Ending.ENDED
    unforeseen = found.unforeseen & (~ended | jnp.any(ended & ~found.unforeseen))
    penalty = 2 * math.log(count) * (1.0 * found.unexplained + unforeseen)
    return Evidence(found.terms - penalty, found.unexplained, unforeseen)


def _of_log(problem: Problem, key: Array, log: Replay, count: int) -> Evidence:
    def step(cloud: Cloud, inputs: tuple[Array, Record, Array]) -> tuple[Cloud, Evidence]:
        (move_key, weigh_key, resample_key), record, end = jax.random.split(inputs[0], 3), *inputs[1:]
        states, cloud = derivatives.predict(problem, jax.random.split(move_key, count), cloud, record)
        cloud, of_reading = cloud.conditioned(
            derivatives.log_likelihoods(problem, weigh_key, states, cloud.states, record)
        )
        as_logged = derivatives.ending(problem, cloud.states, end == Ending.ENDED)
        cloud, of_end = cloud.conditioned(jnp.where(end == Ending.UNKNOWN, 0, as_logged))

        model, *first = jax.lax.stop_gradient((problem, take(states, 0), record.action, take(cloud.states, 0)))
        predicted = calls.log_likelihood(model, calls.observe(model, weigh_key, *first), *first)
        unexplained, unforeseen = of_reading == -jnp.inf, of_end == -jnp.inf
        term = jnp.where(unexplained, predicted, of_reading) + jnp.where(unforeseen, 0, of_end)
        counts = record.use != Counted.NOTHING
        return cloud.resampled(resample_key), Evidence(jnp.where(counts, term, 0), unexplained & counts, unforeseen)

    start_key, key = jax.random.split(key)
    inputs = jax.random.split(key, len(log.endings)), *log
    found: Evidence = jax.lax.scan(step, Cloud.first(problem, start_key, count), inputs)[1]
    return found
