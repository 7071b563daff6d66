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
    returns = jnp.stack([rewards[:length, index].sum(axis=0) for index, length in enumerate(lengths)])
    credits = [_credit(search, rewards[:, index], discounts[:, index], length) for index, length in enumerate(lengths)]
    # The credit takes a shorter plan to stay where it ended, so that end's value comes only at the longest horizon.
    waits = search.problem.discount ** (lengths[-1] - lengths) * (lengths[-1] < search.steps_left)
    gains = jnp.where(lengths == lengths[0], feedback_gain, 0)
    totals = returns + jnp.stack(credits) + waits[:, None] * end_values + gains[:, None]
    values = utilities(totals, search.risk)

    eligible = (lengths > _last_event(plans.stakes)) & jnp.isfinite(values).all(axis=1)
    bounds = _lower_bound(values - values[jnp.argmax(eligible)])
    best = jnp.argmax(jnp.where(eligible, bounds, -jnp.inf))
    first_actions = jnp.stack([plan[0] for plan in plans.actions])
    value = jnp.mean(utilities(returns[best] + end_values[best], search.risk))
    horizon = jnp.asarray(lengths, jnp.int32)[best]
    return Verdict(best == 0, first_actions[best], value, values[best].mean(), totals[best].std(), horizon)


def median(values: Array) -> Array:
    """Of a vector. `jnp.median` compiles to a dozen kernels."""
    ordered = jax.lax.sort(values)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _lower_bound(differences: Array) -> Array:
    """On the mean along the last axis."""
    return differences.mean(axis=-1) - STANDARD_ERRORS * differences.std(axis=-1) / np.sqrt(differences.shape[-1])


def _trial(key: Array, search: PlanSearch, plans: Plans, lengths: np.ndarray) -> tuple[Array, Array, Array]:
    """Rewards and discounts [longest horizon, plans, scenarios], and the values of the ends."""
    longest = len(plans.stakes)
    padded = jnp.stack([jnp.pad(plan, ((0, longest - len(plan)), (0, 0)), "edge") for plan in plans.actions], axis=-1)
    keys, states = scenarios.draw_scenarios(key, search.particles, (1, TRIAL_SCENARIOS))
    played = search.play((keys, states), padded, lengths[:, None])
    weights = search.step_weights[:, None, None]
    return weights * played.rewards, weights * played.discounts, search.end_values(keys, played, lengths[:, None])


def _credit(search: PlanSearch, rewards: Array, discounts: Array, length: int) -> Array:
    """[scenarios]. What a plan of this length would earn up to the longest horizon, if it went on as it ended."""
    if length == len(rewards):
        return jnp.zeros(rewards.shape[1])
    last = slice(length - max(int(LAST_SHARE * length), 1), length)
    rate = median(rewards[last].sum(axis=1) / jnp.maximum(discounts[last].sum(axis=1), 1e-30))
    later = np.arange(len(rewards) - length)
    return rate * discounts[length] * jnp.sum(search.problem.discount**later * (length + later < search.steps_left))


def _last_event(stakes: Array) -> Array:
    """Its step, or 0 without one. No credit can stand in for an event, so a plan that ends before it is out."""
    earlier = jnp.cumsum(stakes) - stakes
    return jnp.max(jnp.where(stakes > EVENT_SHARE * earlier, np.arange(len(stakes)), 0))
