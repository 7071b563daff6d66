"""Measures what plans cost, on as many scenarios as it takes to tell that against the limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import objective
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.plans.improvement import PlanSearch

SCENARIOS, MOST_SCENARIOS = 256, 2**15
"""Those of one round, and of all."""
EVENTS = 32
"""There are enough for a rare cost to show so often in a plan that spends its whole limit."""


class Audit(NamedTuple):
    """The means over the scenarios."""

    returns: Array  # [plans]
    costs: Array  # [plans, costs]
    later_costs: Array  # [plans, costs] Those after the first action.
    errors: Array  # [plans, costs] The standard errors of the costs.
    survival: Array  # [plans] The probability that the episode outlasts the first action.
    rare_cost: Array  # [costs] The most that chance has been seen to add to a step's cost, here or before.
    resolution: Array  # [costs] What one such event adds to a mean. A chance below that may not show at all.


class Outcomes(NamedTuple):
    """What some plans earn and cost."""

    returns: Array  # [plans, scenarios]
    costs: Array  # [steps, costs, plans, scenarios]
    survival: Array  # [plans] The probability that each outlasts its first action.
    rare_cost: Array  # [costs] The most that a step's cost differed between scenarios.


def outcomes(search: PlanSearch, key: Array, plans: Array, count: int) -> Outcomes:
    """Plays `plans` [plans, horizon, size] on `count` scenarios."""
    drawn = scenarios.draw_scenarios(key, search.particles, (1, count))
    end, played = search.play(drawn, jnp.moveaxis(plans, 0, -1), keeps_discounts=True, keeps_costs=True)
    assert played.costs is not None and played.discounts is not None
    weights, discounts = search.step_weights[:, None, None], played.discounts[:, None]
    after_first = jnp.append(played.discounts, end.discounts[None], 0)[1]
    highest, lowest = (jnp.where(discounts > 0, sign * played.costs, -jnp.inf).max(axis=-1) for sign in (1, -1))
    spreads = (highest + lowest) / discounts.max(axis=-1)  # Among the scenarios that are still running.
    return Outcomes(
        returns=jnp.sum(weights * played.rewards, axis=0),
        costs=weights[:, None] * played.costs,
        survival=jnp.mean(after_first > 0, -1, float),
        rare_cost=jnp.where(jnp.isfinite(spreads), spreads, 0).max(axis=(0, 2)),
    )


def audit(search: PlanSearch, key: Array, plans: Array, rare_cost: Array) -> Audit:
    """Plays `plans` [plans, horizon, size]. The `search` is of the problem without prices."""

    def add_round(number: Array, so_far: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        played = outcomes(search, jax.random.fold_in(key, number), plans, SCENARIOS)
        totals = played.costs.sum(axis=0)
        means = [
            objective.utilities(played.returns, search.risk).mean(axis=-1),
            totals.mean(axis=-1).T,
            played.costs[1:].sum(axis=0).mean(axis=-1).T,
            totals.var(axis=-1).T,
            played.survival,
        ]
        return list(map(jnp.add, so_far[0], means)), jnp.maximum(so_far[1], played.rare_cost)

    rounds = objective.rounds_to_resolve(search.problem, rare_cost, EVENTS, SCENARIOS, MOST_SCENARIOS)
    by_plan, by_cost = jnp.zeros(len(plans)), jnp.zeros((len(plans), len(rare_cost)))
    start = [by_plan, by_cost, by_cost, by_cost, by_plan], rare_cost
    sums, rare_cost = jax.lax.fori_loop(jnp.int32(0), rounds, add_round, start)
    returns, costs, later_costs, variances, survival = (total / rounds for total in sums)
    count = rounds * SCENARIOS
    resolution = jnp.minimum(rare_cost / count, jnp.abs(objective.limits(search.problem)) / EVENTS)
    return Audit(returns, costs, later_costs, jnp.sqrt(variances / count), survival, rare_cost, resolution)
