"""Keeps the limits on cost, whatever the search proposes, by model predictive shielding (Bastani, 2021).

An action passes if it keeps the limits when a *recovery* follows it: an open-loop plan that spends as little as it can.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model import calls, objective
from advt_jax.model.calls import Fault
from advt_jax.search.wide import pricing
from advt_jax.search.wide.plans import PlanSearch
from advt_jax.search.wide.pricing import Pool
from advt_jax.xla.control import when

SCENARIOS, STANDARD_ERRORS = 256, 0.5
"""A cost is taken to be so much above its mean on so many scenarios, since many actions get to try their luck."""
REPORTED_ERRORS = 2.5
"""A limit is reported as out of reach only if the cost, less so many standard errors, is still over it."""
ITERATIONS, BLENDS, OTHER_SITES = 2, 4, 3


class Choice(NamedTuple):
    plan: Array  # [horizon, size] The action to play, and its recovery.
    fault: Array


class _Audit(NamedTuple):
    returns: Array  # [plans]
    costs: Array  # [plans, costs] With their margin.
    errors: Array  # [plans, costs]
    goes_on: Array  # [plans] Whether the episode may outlast the first action.


@dataclasses.dataclass(frozen=True)
class Shield:
    """At one step, with so much `left` of each limit. The `search` is of the problem without prices.

    Costs that pass what is left by no more than `excused` are due to bad luck, and are not reported.
    """

    search: PlanSearch
    left: Array
    excused: Array
    key: Array

    def choose(self, action: Array, sites: Array, recovery: Array, pool: Pool, prices: Array) -> Choice:
        """The search's `action` if it passes. The root's `sites` [count, size] are its next choices, the best first."""
        best = pool.plans[pool.best_within(self.left)]
        plans = jnp.stack([self._recovery(action, recovery, pool), recovery.at[0].set(action), best.at[0].set(action)])
        audit = self._audit(plans)
        cheapest = jnp.argmin(jnp.nan_to_num(audit.costs @ self._cost_weights(pool), nan=jnp.inf, posinf=jnp.inf))
        passes = (pricing.overshoot(audit.costs, self.left)[cheapest] == 0) & audit.goes_on[cheapest]
        boldest = jnp.argmax(pool.lagrangian(prices / pricing.BRACKET))
        others = jnp.stack([best, pool.plans[pool.safest(self.left)], recovery, pool.plans[boldest]])
        chosen = Choice(plans[cheapest], jnp.int32(0))
        return when(~passes, lambda: self._stand_in(chosen.plan, sites, others, audit.goes_on[cheapest]), chosen)

    def _recovery(self, action: Array, last: Array, pool: Pool) -> Array:
        thrifty = objective.priced(self.search.problem, self._cost_weights(pool), costs_only=True)
        search = dataclasses.replace(self.search, problem=thrifty, risk=None, first_action=action)
        return search.improved(jax.random.fold_in(self.key, 1), last, ITERATIONS)

    def _cost_weights(self, pool: Pool) -> Array:
        """A cost counts for more as its limit comes nearer."""
        weights = 1 / pricing.cost_scales(pool.costs, self.left)
        return weights / weights.max()

    def _stand_in(self, wanted: Array, sites: Array, others: Array, goes_on: Array) -> Choice:
        """The first that passes: the wanted plan, blends toward the first two `others`, the sites, and the `others`.

        If the wanted action ends the episode, nothing is left to see, and the audit's returns decide.
        """
        problem, space = self.search.problem, self.search.problem.action_space
        nearer = [pricing.blends(space, wanted[0], other[0], BLENDS) for other in others[:2] if space.continuous.any()]
        actions = jnp.concatenate([wanted[:1], *nearer, sites[: 1 + OTHER_SITES]])
        plans = jnp.concatenate([jnp.tile(wanted, (len(actions), 1, 1)).at[:, 0].set(actions), others])
        audit = self._audit(plans)
        allowed = jax.vmap(lambda plan: calls.all_allow(problem, self.search.particles, plan[0]))(plans)
        costs = jnp.where(allowed[:, None], audit.costs, jnp.inf)
        ranking = jnp.where(goes_on, -np.arange(len(plans)), jnp.nan_to_num(audit.returns, nan=-jnp.inf))
        chosen = jnp.argmax(jnp.where(pricing.least_over(costs, self.left), ranking, -jnp.inf))
        least_costs = costs - REPORTED_ERRORS * audit.errors
        fault = Fault.OVER_LIMIT.unless(pricing.overshoot(least_costs, self.left + self.excused)[chosen] == 0)
        return Choice(plans[chosen], fault | Fault.CONSTRAINT_COST.unless(jnp.isfinite(audit.costs).any()))

    def _audit(self, plans: Array) -> _Audit:
        returns, costs, survival = self.search.outcomes(jax.random.fold_in(self.key, 0), plans, SCENARIOS)
        values, totals = objective.utilities(returns, self.search.risk).mean(axis=-1), costs.sum(axis=0)
        errors = totals.std(axis=-1).T / SCENARIOS**0.5
        return _Audit(values, totals.mean(axis=-1).T + STANDARD_ERRORS * errors, errors, survival > 0)
