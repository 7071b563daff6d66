"""Finds the prices of a problem's costs, by column generation over long open-loop plans.

A small pool of plans lasts from step to step. The prices are those at which the pool's best mixture would just keep the
limits. The plan that is best at these prices is improved and joins the pool, which corrects the prices in turn.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model import objective
from advt_jax.model.spaces import Space
from advt_jax.search.wide.limits.audit import outcomes
from advt_jax.search.wide.plans.improvement import PlanSearch

PLANS_PER_COST, ITERATIONS = 6, 2
"""So many plans join the pool at each step, each after so many iterations of the search."""
BRACKET = 1.5
"""Most are improved at prices that are less or greater by this factor, to have good plans on both sides of a limit."""
FLAT = 0.01
"""A dual within this share of the range of returns is as good as the least, so a price may lie anywhere there."""
SCENARIOS, BLENDS = 64, 8
PRICES = np.append(0, np.geomspace(1e-3, 1e3, 255))
"""Those that are tried, in units of the pool's range of returns over its range of costs."""
SMOOTHINGS = np.append(np.geomspace(0.1, 0.002, 11), 1e-7)
"""Several prices are chosen in turn, which would stall at a kink of the dual. So each sweep smooths it less, by these
shares of the range of returns."""
TIE_BREAK = 1.1
"""At the exact prices two plans tie. The search gets prices that are less or greater by this factor, to settle that."""
TOLERANCE = 1e-5
"""Costs that differ by this share are equal, but for rounding."""


class Pool(NamedTuple):
    """Plans, and their means on the same scenarios."""

    plans: Array  # [plans, horizon, size]
    returns: Array  # [plans]
    costs: Array  # [plans, costs]

    def lagrangian(self, prices: Array) -> Array:
        return self.returns - jnp.sum(prices * self.costs, axis=1)

    def best_within(self, left: Array) -> Array:
        """Returns the number of the best plan among those that keep the limits, or that come nearest."""
        return jnp.argmax(jnp.where(least_over(self.costs, left), self.returns, -jnp.inf))

    def safest(self, left: Array) -> Array:
        """Returns the number of the plan that stays furthest within its nearest limit."""
        return jnp.argmin(jnp.max((self.costs - left) / cost_scales(self.costs, left), axis=1))


@dataclasses.dataclass(frozen=True)
class Pricing:
    """Prices one step, with so much `left` of each limit. The `search` is of the problem without prices."""

    search: PlanSearch
    left: Array
    key: Array

    def solve(self, plans: Array) -> tuple[Pool, Array]:
        """Returns the improved pool, and the prices to search at."""

        def extend(pool: Pool, inputs: tuple[Array, Array]) -> tuple[Pool, None]:
            return self._with_new_plan(pool, *inputs), None

        factors = _price_factors(len(self.left))
        keys = jax.random.split(jax.random.fold_in(self.key, 1), len(factors))
        pool = self._with_blend(jax.lax.scan(extend, self._measured(plans), (keys, factors))[0])
        prices = dual_prices(pool, self.left)
        misses = [self._miss(pool, factor * prices) for factor in (1 / TIE_BREAK, TIE_BREAK)]
        return pool, prices * jnp.where(misses[0] <= misses[1], 1 / TIE_BREAK, TIE_BREAK)

    def _measured(self, plans: Array) -> Pool:
        returns, costs, *_ = outcomes(self.search, jax.random.fold_in(self.key, 0), plans, SCENARIOS)
        returns, costs = objective.utilities(returns, self.search.risk).mean(axis=-1), costs.sum(axis=0).mean(axis=-1)
        # A wild plan may drive a model to overflow. It counts as the worst of the others.
        finite = jnp.isfinite(returns) & jnp.isfinite(costs).all(axis=0)
        return Pool(plans, jnp.where(finite, returns, -jnp.inf), jnp.where(finite, costs, jnp.inf).T)

    def _with_new_plan(self, pool: Pool, key: Array, factor: Array) -> Pool:
        prices = factor * dual_prices(pool, self.left)
        search = dataclasses.replace(self.search, problem=objective.priced(self.search.problem, prices))
        plan = search.improved_plan(key, pool.plans[jnp.argmax(_finite(pool).lagrangian(prices))], ITERATIONS)
        return self._with_best_of(pool, self._measured(plan[None]))

    def _with_blend(self, pool: Pool) -> Pool:
        """Adds the best plan on the way from the best within the limits to the best that is beyond them."""
        beyond = jnp.argmax(_finite(pool).lagrangian(dual_prices(pool, self.left) / TIE_BREAK))
        ends = pool.plans[pool.best_within(self.left)], pool.plans[beyond]
        return self._with_best_of(pool, self._measured(blends(self.search.problem.action_space, *ends, BLENDS)))

    def _with_best_of(self, pool: Pool, new: Pool) -> Pool:
        """The oldest plan makes way. The first two places keep the best within the limits, and the best of all."""
        size, kept = len(pool.plans), jnp.stack([pool.best_within(self.left), jnp.argmax(pool.returns)])
        order = jnp.concatenate([kept, np.arange(3, size), size + new.best_within(self.left)[None]])
        changed: Pool = jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], pool, new)
        return changed

    def _miss(self, pool: Pool, prices: Array) -> Array:
        """Returns how far from the limits the plan is that these prices favour."""
        pool = _finite(pool)
        costs = pool.costs[jnp.argmax(pool.lagrangian(prices))]
        return jnp.sum(prices * jnp.abs(costs - self.left)) / jnp.maximum(prices.sum(), 1e-30)


def pool_size(costs: int) -> int:
    return 2 + PLANS_PER_COST * costs


def _price_factors(costs: int) -> Array:
    """Returns [new plans, costs].

    The first third are 1, and the rest go through the combinations of less and greater.
    """
    numbers = np.arange(PLANS_PER_COST * costs)[:, None]
    signs = 1 - 2 * (numbers >> (np.arange(costs) % 3) & 1)
    return jnp.asarray(BRACKET ** (signs * (numbers >= len(numbers) // 3)), float)


def dual_prices(pool: Pool, left: Array) -> Array:
    """They minimise the dual of the linear programme over mixtures of the plans. If none keeps a limit, it is dear."""
    pool = _finite(pool)
    returns, excess = pool.returns - pool.returns.max(), pool.costs - left
    return_range = jnp.maximum(-returns.min(), jnp.maximum(TOLERANCE * jnp.abs(pool.returns).max(), 1e-12))
    units, smoothings = return_range / cost_scales(pool.costs, left), SMOOTHINGS[-1 if len(left) == 1 else 0 :]

    def choose(turn: Array, prices: Array) -> Array:
        cost, smoothing = turn % len(left), return_range * jnp.asarray(smoothings)[turn // len(left)]
        tried = jnp.where(np.arange(len(left)) == cost, PRICES[:, None] * units, prices)
        duals = smoothing * jax.nn.logsumexp((returns - jnp.sum(tried[:, None] * excess, axis=-1)) / smoothing, axis=1)
        least = jnp.asarray(PRICES)[jnp.argmax(duals <= duals.min() + TOLERANCE * return_range)]
        flat = duals <= duals.min() + FLAT * return_range
        middle = (jnp.min(jnp.where(flat, PRICES, jnp.inf)) + jnp.max(jnp.where(flat, PRICES, 0))) / 2
        return prices.at[cost].set(jnp.clip(middle, least / 2, 2 * least) * units[cost])

    prices: Array = jax.lax.fori_loop(0, len(smoothings) * len(left), choose, jnp.zeros_like(left))
    return prices


def cost_scales(costs: Array, left: Array) -> Array:
    """Returns how far apart the finite `costs` [plans, costs] and the limits lie, for each cost."""
    distances = jnp.where(jnp.isfinite(costs), jnp.abs(costs - left), 0).max(axis=0)
    return jnp.maximum(distances, jnp.maximum(TOLERANCE * jnp.abs(left), 1e-12))


def overshoot(costs: Array, left: Array) -> Array:
    """Returns how far each plan is over the limits, which is 0 where all are kept."""
    over = jnp.maximum(costs - left - TOLERANCE * jnp.abs(left), 0) / cost_scales(costs, left)
    return jnp.nan_to_num(over.sum(axis=1), nan=jnp.inf, posinf=jnp.inf)


def least_over(costs: Array, left: Array) -> Array:
    """Marks the plans that keep the limits or, if none does, those that come nearest."""
    over = overshoot(costs, left)
    return over <= (1 + TOLERANCE) * over.min()


def blends(space: Space, start: Array, end: Array, count: int) -> Array:
    """Returns [count, ..., size]: actions at even steps between `start` and `end`, all with the first's choices."""
    start, end = jnp.moveaxis(start, -1, 0), jnp.moveaxis(end, -1, 0)
    move = diagram.offset(space, start, end) * diagram.per_entry(space.width * space.continuous, start)
    shares = np.arange(1, count + 1, dtype=np.float32) / (count + 1)
    return jnp.swapaxes(diagram.clip(space, start[..., None] + shares * move[..., None]), 0, -1)


def _finite(pool: Pool) -> Pool:
    """Makes the plans that overflowed as bad as the worst of the others."""
    fine = jnp.isfinite(pool.returns)
    returns = jnp.where(fine, pool.returns, jnp.min(jnp.where(fine, pool.returns, jnp.inf)))
    costs = jnp.where(fine[:, None], pool.costs, jnp.max(jnp.where(fine[:, None], pool.costs, -jnp.inf), axis=0))
    return Pool(pool.plans, jnp.nan_to_num(returns, posinf=0), jnp.nan_to_num(costs, neginf=0))
