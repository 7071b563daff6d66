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
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.plans import Plans, PlanSearch
from advt_jax.xla.control import long_sum

LONGER_HORIZONS = 32, 100
TRIAL_SCENARIOS = 64
LAST_SHARE = 0.25
"""What a plan was earning at its end is the median over this share of its steps."""
EVENT_SHARE = 0.5
"""A step with more at stake than this share of all before it is an *event*, such as a final cost or a goal."""
STANDARD_ERRORS = 1.0
"""By how many a longer plan must win."""


class Verdict(NamedTuple):
    """The plan that won."""

    is_shortest: Array
    action: Array
    value: Array  # Its return, up to its own horizon.
    credited: Array  # Its return up to the longest horizon, with the credit,
    deviation: Array  # and how much that differs between scenarios.
    horizon: Array


def horizons(shortest: int, limit: int) -> tuple[int, ...]:
    longer = (horizon for horizon in LONGER_HORIZONS if horizon > shortest)
    return tuple(sorted({min(horizon, limit) for horizon in (shortest, *longer)}))


def best_plan(key: Array, search: PlanSearch, plans: Plans, feedback_gain: Array) -> Verdict:
    """`feedback_gain` is what the tree adds to the return of the shortest plan."""
    lengths = np.array([len(plan) for plan in plans.actions])
    rewards, discounts, end_values = _trial(key, search, plans, lengths)
    returns = long_sum(jnp.where(np.arange(len(rewards))[:, None, None] < lengths[:, None], rewards, 0))
    # The credit takes a shorter plan to stay where it ended, so that end's value comes only at the longest horizon.
    waits = search.problem.discount ** (lengths[-1] - lengths) * (lengths[-1] < search.steps_left)
    gains = jnp.where(lengths == lengths[0], feedback_gain, 0)
    totals = returns + _credits(search, rewards, discounts, lengths) + waits[:, None] * end_values + gains[:, None]
    values = utilities(totals, search.risk)

    credited = _mean(values)
    eligible = (lengths > _last_event(plans.stakes)) & jnp.isfinite(credited)
    differences = values - values[jnp.argmax(eligible)]
    bounds = _mean(differences) - STANDARD_ERRORS * _deviation(differences) / np.sqrt(TRIAL_SCENARIOS)
    best = jnp.argmax(jnp.where(eligible, bounds, -jnp.inf))
    verdicts = Verdict(
        is_shortest=jnp.asarray(lengths == lengths[0]),
        action=jnp.stack([plan[0] for plan in plans.actions]),
        value=_mean(utilities(returns + end_values, search.risk)),
        credited=credited,
        deviation=_deviation(totals),
        horizon=jnp.asarray(lengths, jnp.int32),
    )
    return Verdict(*(field[best] for field in verdicts))


def median(values: Array) -> Array:
    """Of a vector. `jnp.median` compiles to a dozen kernels."""
    ordered = jax.lax.sort(values)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _mean(values: Array) -> Array:
    """Over the scenarios."""
    return long_sum(values, axis=-1) / values.shape[-1]


def _deviation(values: Array) -> Array:
    return jnp.sqrt(_mean((values - _mean(values)[..., None]) ** 2))


def _trial(key: Array, search: PlanSearch, plans: Plans, lengths: np.ndarray) -> tuple[Array, Array, Array]:
    """Rewards and discounts [longest horizon, plans, scenarios], and the values of the ends."""
    longest = len(plans.stakes)
    padded = jnp.stack([jnp.pad(plan, ((0, longest - len(plan)), (0, 0)), "edge") for plan in plans.actions], axis=-1)
    keys, states = scenarios.draw_scenarios(key, search.particles, (1, TRIAL_SCENARIOS))
    played = search.play((keys, states), padded, lengths[:, None])
    assert played.discounts is not None
    weights = search.step_weights[:, None, None]
    return weights * played.rewards, weights * played.discounts, search.end_values(keys, played, lengths[:, None])


def _credits(search: PlanSearch, rewards: Array, discounts: Array, lengths: np.ndarray) -> Array:
    """[plans, scenarios]. What each plan would earn up to the longest horizon, if it went on as it ended."""
    rates = _mean(rewards) / jnp.maximum(_mean(discounts), 1e-30)
    later = np.arange(len(rewards)) - lengths[:, None]
    counts = (later >= 0) & (np.arange(len(rewards)) < search.steps_left)
    steps_to_come = long_sum(jnp.where(counts, search.problem.discount ** np.maximum(later, 0), 0), axis=-1)
    credits = []
    for plan, length in enumerate(lengths[:-1]):
        rate = median(rates[length - max(int(LAST_SHARE * length), 1) : length, plan])
        credits.append(rate * discounts[length, plan] * steps_to_come[plan])
    return jnp.stack([*credits, jnp.zeros(rewards.shape[-1])])


def _last_event(stakes: Array) -> Array:
    """Its step, or 0 without one. No credit can stand in for an event, so a plan that ends before it is out."""
    earlier = jnp.matmul(np.tri(len(stakes), k=-1, dtype=np.float32), stakes, precision="highest")
    return jnp.max(jnp.where(stakes > EVENT_SHARE * earlier, np.arange(len(stakes)), 0))
