"""Decides how far to look, by a trial of all the plans on fresh scenarios.

A long open-loop plan undervalues any state that only feedback can hold, such as a balance. So a shorter plan is
credited with the reward that it was earning at its end, for all the steps by which the longest outlasts it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.objective import utilities
from advt_jax.search.wide.plans.improvement import Plans, PlanSearch
from advt_jax.xla.control import long_sum

TRIAL_SCENARIOS = 64
LAST_SHARE = 0.25
"""What a plan was earning at its end is the median over this share of its steps."""
EVENT_SHARE = 0.5
"""A step with more at stake than this share of all before it is an *event*, such as a final cost or a goal."""


class Winner(NamedTuple):
    """The plan that won."""

    is_shortest: Array
    action: Array
    value: Array  # Its return, up to its own horizon.
    credited: Array  # Its return up to the longest horizon, with the credit,
    deviation: Array  # and how much that differs between scenarios.
    horizon: Array


def best_plan(key: Array, search: PlanSearch, plans: Plans, feedback_gain: Array) -> Winner:
    """A longer plan must win by a standard error. `feedback_gain` is what the tree adds to the shortest one."""
    runs = search.runs(key, plans.actions[..., None], TRIAL_SCENARIOS, keeps_discounts=True)
    lengths, trial = np.array(search.lengths), jax.tree.map(lambda leaf: leaf[..., 0].swapaxes(1, 2), runs)
    ends = lengths // lengths[0] - 1, np.arange(len(lengths))
    in_first_run = np.arange(lengths[-1])[:, None, None] < lengths[:, None]
    returns, end_values = long_sum(jnp.where(in_first_run, trial.rewards, 0)), trial.end_values[ends]
    credits = _credits(search, trial.rewards, trial.discounts, trial.end_discounts[ends])
    # The credit takes a shorter plan to stay where it ended, so that end's value comes only at the longest horizon.
    waits = search.problem.discount ** (lengths[-1] - lengths) * (lengths[-1] < search.steps_left)
    gains = jnp.where(lengths == lengths[0], feedback_gain, 0)
    totals = returns + credits + waits[:, None] * end_values + gains[:, None]
    values = utilities(totals, search.risk)

    credited = _mean(values)
    eligible = (lengths > _last_event(plans.stakes)) & jnp.isfinite(credited)
    differences = values - values[jnp.argmax(eligible)]
    bounds = _mean(differences) - _deviation(differences) / np.sqrt(values.shape[1])
    best = jnp.argmax(jnp.where(eligible, bounds, -jnp.inf))
    winners = Winner(
        is_shortest=jnp.asarray(lengths == lengths[0]),
        action=plans.actions[:, :, 0].T,
        value=_mean(utilities(returns + end_values, search.risk)),
        credited=credited,
        deviation=_deviation(totals),
        horizon=jnp.asarray(lengths, jnp.int32),
    )
    return Winner(*(field[best] for field in winners))


def median(values: Array) -> Array:
    """Returns that of a vector. `jnp.median` compiles to a dozen kernels."""
    ordered = jax.lax.sort(values)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _mean(values: Array) -> Array:
    return long_sum(values, axis=-1) / values.shape[-1]


def _deviation(values: Array) -> Array:
    return jnp.sqrt(_mean((values - _mean(values)[..., None]) ** 2))


def _credits(search: PlanSearch, rewards: Array, discounts: Array, end_discounts: Array) -> Array:
    """Returns what each plan would earn up to the longest horizon if it went on as it ended, as [plans, scenarios]."""
    rates = _mean(rewards) / jnp.maximum(_mean(discounts), 1e-30)
    later = np.arange(len(rewards)) - np.array(search.lengths)[:, None]
    counts = (later >= 0) & (np.arange(len(rewards)) < search.steps_left)
    steps_to_come = long_sum(jnp.where(counts, search.problem.discount ** np.maximum(later, 0), 0), axis=-1)
    credits = []
    for plan, length in enumerate(search.lengths[:-1]):
        rate = median(rates[length - max(int(LAST_SHARE * length), 1) : length, plan])
        credits.append(rate * end_discounts[plan] * steps_to_come[plan])
    return jnp.stack([*credits, jnp.zeros(rewards.shape[-1])])


def _last_event(stakes: Array) -> Array:
    """Returns its step, or 0. No credit can stand in for an event, so a plan that ends before it is out."""
    earlier = jnp.matmul(np.tri(len(stakes), k=-1, dtype=np.float32), stakes, precision="highest")
    return jnp.max(jnp.where(stakes > EVENT_SHARE * earlier, np.arange(len(stakes)), 0))
