"""Keeps the limits on cost, whatever the search proposes, by model predictive shielding (Bastani, 2021).

An action passes if it keeps the limits when a *recovery* follows it: an open-loop plan that spends as little as it can.
A chance may be too small to show in any scenario. Such steps are still charged, so a part of the limit is kept for
them. Once that is gone, and the account has shown such charges, only the recovery is played.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model import calls, objective
from advt_jax.model.calls import Fault
from advt_jax.search.wide.limits import pricing
from advt_jax.search.wide.limits.audit import Audit, audit
from advt_jax.search.wide.limits.pricing import Pool
from advt_jax.search.wide.plans.improvement import PlanSearch
from advt_jax.xla.control import when

STANDARD_ERRORS = 0.5
"""A cost is taken to be so much above its mean, since many actions get to try their luck."""
RESERVES = 3, 5
"""In units of an audit's resolution: what a plan must leave of a limit if it shows no cost, and if it shows some."""
REPORTED_ERRORS = 2.0
"""A limit is reported as out of reach only if the cost, less so many standard errors, is still over it."""
ITERATIONS, BLENDS, OTHER_SITES = 2, 4, 3


class Ruling(NamedTuple):
    plan: Array  # [horizon, size] The action to play, and its recovery.
    fault: Array
    rare_cost: Array
    foreseen: Array  # [costs] The most that the audit leaves room for in the action's own cost.


@dataclasses.dataclass(frozen=True)
class Shield:
    """Guards one step, with so much `left` of each limit. The `search` is of the problem without prices.

    Costs that pass what is left by no more than `excused` are due to bad luck, and are not reported.
    `rare_cost` is the most that chance has been seen to add to a step's cost, and `unforeseen` what the account has
    been charged beyond what audits foresaw.
    """

    search: PlanSearch
    left: Array
    excused: Array
    rare_cost: Array
    unforeseen: Array
    key: Array

    def choose(self, action: Array, sites: Array, recovery: Array, pool: Pool, prices: Array) -> Ruling:
        """Returns the search's `action` if it passes.

        The root's `sites` [count, size] are its next choices, the best first.
        """
        best = pool.plans[pool.best_within(self.left)]
        plans = self._recoveries(action, recovery, pool).at[:, 0].set(action)
        found = audit(self.search, jax.random.fold_in(self.key, 0), plans, self.rare_cost)
        costs = _with_margin(found)
        cheapest = jnp.argmin(jnp.nan_to_num(costs @ self._cost_weights(pool), nan=jnp.inf, posinf=jnp.inf))
        goes_on = found.survival[cheapest] > 0
        passes = (pricing.overshoot(costs, self.left)[cheapest] == 0) & goes_on
        chosen = Ruling(plans[cheapest], jnp.int32(0), found.rare_cost, _foreseen(found)[cheapest])
        careful = chosen.plan.at[0].set(chosen.plan[:2][-1])
        boldest = jnp.argmax(pool.lagrangian(prices / pricing.BRACKET))
        others = jnp.stack([best, careful, pool.plans[pool.safest(self.left)], recovery, pool.plans[boldest]])
        return when(~passes, lambda: self._stand_in(chosen, sites, others, goes_on), chosen)

    def _recoveries(self, action: Array, last: Array, pool: Pool) -> Array:
        """Returns the plans that might follow `action` most cheaply. Of those that tie, the first is taken.

        That is the `last` recovery, moved further from the plan that earns most. A limit binds only where reward comes
        with cost, so a cost that is too rare to show more likely lies on that plan's side. Last come two actions that
        are held throughout, which shows a hundred times over what each risks.
        """
        space = self.search.problem.action_space
        thrifty = objective.priced(self.search.problem, self._cost_weights(pool), costs_only=True)
        search = dataclasses.replace(self.search, problem=thrifty, risk=None, first_action=action)
        improved = search.improved_plan(jax.random.fold_in(self.key, 1), last, ITERATIONS)
        away = diagram.offset(space, pool.plans[jnp.argmax(pool.returns)].T, last.T)
        retreat = diagram.clip(space, last.T + away * (space.width * space.continuous)[:, None]).T
        held = jnp.asarray(space.rest), space.sample(jax.random.fold_in(self.key, 2))
        best = pool.plans[pool.best_within(self.left)]
        return jnp.stack([retreat, last, improved, best, *(jnp.broadcast_to(each, last.shape) for each in held)])

    def _cost_weights(self, pool: Pool) -> Array:
        """A cost counts for more as its limit comes nearer."""
        weights = 1 / pricing.cost_scales(pool.costs, self.left)
        return weights / weights.max()

    def _stand_in(self, wanted: Ruling, sites: Array, others: Array, goes_on: Array) -> Ruling:
        """The first that passes: the wanted plan, blends toward the first three `others`, the sites, and the `others`.

        If the wanted action ends the episode, nothing is left to see, and the audit's returns decide. If none passes
        and audits have been missing costs, the most careful goes before its equals. It is the second of the `others`.
        """
        problem, space, first = self.search.problem, self.search.problem.action_space, wanted.plan[0]
        nearer = [pricing.blends(space, first, other[0], BLENDS) for other in others[:3] if space.continuous.any()]
        actions = jnp.concatenate([first[None], *nearer, sites[: 1 + OTHER_SITES]])
        plans = jnp.concatenate([jnp.tile(wanted.plan, (len(actions), 1, 1)).at[:, 0].set(actions), others])
        found = audit(self.search, jax.random.fold_in(self.key, 0), plans, wanted.rare_cost)
        allowed = jax.vmap(lambda plan: calls.all_allow(problem, self.search.particles, plan[0]))(plans)
        costs = jnp.where(allowed[:, None], _with_margin(found), jnp.inf)
        ranking = jnp.where(goes_on, -np.arange(len(plans)), jnp.nan_to_num(found.returns, nan=-jnp.inf))
        is_leaking = (found.rare_cost > 0) & (self.unforeseen > found.resolution)
        is_unsure = jnp.any(is_leaking & (costs.min(axis=0) > self.left))
        ranking = jnp.where(is_unsure & (np.arange(len(plans)) == len(actions) + 1), jnp.inf, ranking)
        chosen = jnp.argmax(jnp.where(pricing.least_over(costs, self.left), ranking, -jnp.inf))
        least_costs = jnp.where(
            allowed[:, None], found.costs - REPORTED_ERRORS * found.errors - found.resolution, jnp.inf
        )
        fault = Fault.OVER_LIMIT.unless(pricing.overshoot(least_costs, self.left + self.excused)[chosen] == 0)
        fault |= Fault.CONSTRAINT_COST.unless(jnp.isfinite(found.costs).any())
        return Ruling(plans[chosen], fault, found.rare_cost, _foreseen(found)[chosen])


def _foreseen(found: Audit) -> Array:
    return found.costs - found.later_costs + REPORTED_ERRORS * found.errors


def _with_margin(found: Audit) -> Array:
    """Returns what each plan is taken to need, as [plans, costs]."""
    reserves = jnp.where(found.costs > 0, RESERVES[1], RESERVES[0]) * found.resolution
    return found.costs + STANDARD_ERRORS * found.errors + reserves
