"""Plans within limits on cost: the search maximises the rewards less the priced costs, and a shield checks its action.

What is left of a limit counts only the costs so far. But a risk that has been taken may fall due later, and an episode
that then turns out lucky must not take it again. So when readings make the recovery cheaper than it was expected to be,
the difference is held back.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.spending import MOST_LEFT
from advt_jax.model import objective
from advt_jax.model.horizon import step_limit
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import PlanInfo
from advt_jax.search.engine import Event
from advt_jax.search.wide.limits import pricing
from advt_jax.search.wide.limits.audit import Audit, audit
from advt_jax.search.wide.limits.pricing import Pool, Pricing
from advt_jax.search.wide.limits.shield import Shield
from advt_jax.search.wide.plans.blocks import LONGEST_HORIZON
from advt_jax.search.wide.plans.improvement import PlanSearch, middle
from advt_jax.search.wide.plans.trial import LAST_SHARE
from advt_jax.search.wide.search import Search, SearchMemory, at_start
from advt_jax.search.wide.settings import VARIATIONS
from advt_jax.xla.control import select

SCENARIOS = 8
"""On which a plan is improved."""
MOST_GROWTH = 256
MOST_HELD_BACK = 1e4
"""In multiples of a limit. What is held back grows as what is left does, and their difference must not be lost."""


class Limits(NamedTuple):
    """What the planner remembers about its limits."""

    pool: Pool
    prices: Array  # [costs]
    recovery: Array  # [horizon, size] After a search it starts with the chosen action.
    expected: Array  # [costs] What the rest of it was expected to cost, from the next step on, or NaN.
    growth: Array  # By which what is left of a limit grows over that action.
    surprise: Array  # [costs] By how much more than expected the recoveries have come to cost.
    stepped: Array  # Whether that action has been played, and the surprise is yet to be counted.
    rare_cost: Array  # [costs] The most that chance has been seen to add to a step's cost.
    least_left: Array  # [costs] What is left after that action, unless the audit has missed a cost of it.
    unforeseen: Array  # [costs] What such costs have come to.

    @classmethod
    def first(cls, problem: Problem) -> "Limits":
        plan = jnp.tile(middle(problem.action_space), (min(LONGEST_HORIZON, step_limit(problem)), 1))
        zeros = jnp.zeros_like(objective.limits(problem))
        size = pricing.pool_size(len(zeros))
        pool = Pool(jnp.tile(plan, (size, 1, 1)), jnp.zeros(size), jnp.tile(zeros, (size, 1)))
        return cls(pool, zeros, plan, zeros + jnp.nan, jnp.ones(()), zeros, jnp.bool_(False), zeros, zeros, zeros)

    def followed(self, problem: Problem, event: Array, action: Array) -> "Limits":
        as_planned = ~self.stepped & jnp.allclose(action, self.recovery[0])
        most = MOST_HELD_BACK * jnp.abs(objective.limits(problem))
        later = self._replace(
            pool=self.pool._replace(plans=jax.vmap(shifted)(self.pool.plans)),
            recovery=shifted(self.recovery),
            expected=jnp.where(as_planned, self.expected, jnp.nan),
            surprise=jnp.clip(self.growth * self.surprise, -most, most),
            stepped=jnp.bool_(True),
        )
        return select(event == Event.RESET, Limits.first(problem), select(event == Event.NOTHING, self, later))


class ConstrainedMemory(NamedTuple):
    search: SearchMemory
    limits: Limits
    overruled: Array  # Whether the shield has replaced the search's action.
    priced_value: Array  # What the search found its action to be worth, less the costs at their prices.


def run_within_limits(
    search: Search, memory: ConstrainedMemory, left: Array, start: Any, stop: Any
) -> tuple[Array, ConstrainedMemory, PlanInfo]:
    """Prices the costs, runs the rounds of the `search` at those prices, and lets the shield check its action."""
    settings, steps_left, (search_key, key) = search.settings, search.steps_left, jax.random.split(search.key)
    learned = settings.leaves.guide and settings.leaves.guide.prices
    constraints = Constraints(search.problem, search.particles, steps_left, left, settings.risk, key)
    limits = at_start(start, lambda: constraints.begun(memory.limits, learned), memory.limits)
    priced = dataclasses.replace(search, problem=objective.priced(search.problem, limits.prices), key=search_key)
    wanted, searched, info = priced.run(memory.search, start, stop)
    limits, fault = constraints.shielded(limits, wanted, searched.ranked_sites)
    action = limits.recovery[0]
    memory = ConstrainedMemory(searched, limits, jnp.any(action != wanted), info.value)
    priced_steps = info.depth if learned is None else steps_left  # A guide's values hold the later costs.
    value = info.value + constraints.charge(limits, priced_steps)
    return action, memory, info._replace(value=value, fault=info.fault | fault)


@dataclasses.dataclass(frozen=True)
class Constraints:
    """The limits at one step, with so much `left` of each."""

    problem: Problem
    particles: State
    steps_left: Array
    left: Array
    risk: Any
    key: Array

    def begun(self, limits: Limits, learned_prices: Array | None) -> Limits:
        """Sets the prices for this step's search. A guide's are the least, since its values assume them."""
        surprise = self._audit(0, limits).costs[0] - limits.expected
        surprise = limits.surprise + jnp.where(limits.stepped & jnp.isfinite(surprise), surprise, 0)
        was_foreseen = limits.stepped & jnp.isfinite(limits.expected)
        missed = jnp.where(was_foreseen, jnp.maximum(limits.least_left - self.problem.discount * self.left, 0), 0)
        limits = limits._replace(unforeseen=limits.unforeseen + missed, surprise=surprise, stepped=jnp.bool_(False))
        pricer = Pricing(self._search(len(limits.recovery)), self._usable(limits), jax.random.fold_in(self.key, 1))
        pool, prices = pricer.solve(limits.pool.plans)
        return limits._replace(
            pool=pool, prices=prices if learned_prices is None else jnp.maximum(prices, learned_prices)
        )

    def shielded(self, limits: Limits, action: Array, sites: Array) -> tuple[Limits, Array]:
        """The action to play starts the new recovery. Also returns any fault. `Shield.choose` describes the rest."""
        excused = jnp.maximum(limits.surprise, 0)
        guard = Shield(
            self._search(len(limits.recovery)),
            self._usable(limits),
            excused,
            limits.rare_cost,
            limits.unforeseen,
            jax.random.fold_in(self.key, 2),
        )
        plan, fault, rare_cost, foreseen = guard.choose(action, sites, limits.recovery, limits.pool, limits.prices)
        limits = limits._replace(recovery=plan, rare_cost=rare_cost, least_left=self.left - foreseen)
        found = self._audit(3, limits)
        growth = 1 / jnp.maximum(self.problem.discount * found.survival[0], 1 / MOST_GROWTH)
        return limits._replace(expected=growth * found.later_costs[0], growth=growth), fault

    def charge(self, limits: Limits, steps: Array) -> Array:
        """Returns about what the search has taken off a return for the costs of its first `steps`."""
        favoured = limits.pool.costs[jnp.argmax(jnp.nan_to_num(limits.pool.lagrangian(limits.prices), nan=-jnp.inf))]
        log_discount = jnp.log(jnp.clip(self.problem.discount, 1e-3, 1 - 1e-7))
        share = jnp.expm1(steps * log_discount) / jnp.expm1(self.steps_left * log_discount)
        return share * jnp.sum(limits.prices * jnp.minimum(favoured, jnp.maximum(self._usable(limits), 0)))

    def _usable(self, limits: Limits) -> Array:
        """Bad luck earns no allowance, since the surprises are only estimates."""
        return jnp.clip(self.left + jnp.minimum(limits.surprise, 0), -MOST_LEFT, MOST_LEFT)

    def _audit(self, stream: int, limits: Limits) -> Audit:
        """Measures the recovery on fresh scenarios."""
        key = jax.random.fold_in(self.key, stream)
        return audit(self._search(len(limits.recovery)), key, limits.recovery[None], limits.rare_cost)

    def _search(self, horizon: int) -> PlanSearch:
        weights = step_weights(self.problem.discount, horizon, self.steps_left)
        return PlanSearch(
            self.problem,
            self.particles,
            self.steps_left,
            None,
            self.risk,
            (horizon,),
            weights,
            VARIATIONS,
            SCENARIOS,
        )


def shifted(plan: Array) -> Array:
    """Returns the plan for the next step. Its last action is held."""
    return jnp.concatenate([plan[1:], plan[-1:]])


def step_weights(discount: Any, horizon: int, steps_left: Array) -> Array:
    """The last steps of a plan also stand for all those by which the episode outlasts it."""
    count = max(int(LAST_SHARE * horizon), 1)
    log_discount = jnp.log(jnp.clip(discount, 1e-3, 1 - 1e-7))
    beyond = jnp.exp(count * log_discount) * jnp.expm1(jnp.maximum(steps_left - horizon, 0) * log_discount)
    return 1 + (jnp.arange(horizon) >= horizon - count) * beyond / jnp.expm1(count * log_discount)
