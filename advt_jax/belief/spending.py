"""What an episode has used of its limits on cost. The planner can't see a true cost, so it counts expected ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import bootstrap, particles
from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State

LEAST_WEIGHT, MOST_LEFT = 1e-20, 1e30
"""So that what is left stays finite, however long an episode lasts."""
HANDED_ON = 0.8
"""Of the share of the episodes that end. The rest is a margin, since an action that was chosen to reach a goal seems
surer of it on the belief's own particles than it is."""
EVENTS, MOST_DRAWS = 1600, 2**21
"""A step is charged on so many draws that a rare cost would show this often before it had used up its limit. The whole
account is then right to about a fortieth of the limit, however many steps share it."""
FEWEST_UNSURE_DRAWS = 2**15
"""Until chance has been seen to add to a cost, nobody knows how much it may, and so there are at least this many."""


class Spending(NamedTuple):
    """An episode that ends spends no more, so those that go on get most of its share of the limit.

    The balance is carried from step to step. As the limit less a discounted sum, it would soon be lost in rounding.
    """

    counted: Array  # [costs] The limits that the balance has taken in. A problem's may have changed since.
    weight: Array  # Of the next step's cost: the discount so far, times about the probability of having lasted so long.
    balance: Array  # [costs] What is left of those, discounted to the next step.
    rare_cost: Array  # [costs] The most that a step's cost has differed between draws.

    @classmethod
    def first(cls, problem: Problem) -> "Spending | None":
        if not objective.is_constrained(problem):
            return None
        zeros = jnp.zeros_like(objective.limits(problem))
        return cls(zeros, jnp.ones(()), zeros, zeros)

    def after(self, problem: Problem, key: Array, states: State, action: Array) -> "Spending":
        """Charges for a step from the belief's `states`."""
        count = particles.count(states)

        def draw(number: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            moved = bootstrap.predict(problem, jax.random.split(jax.random.fold_in(key, number), count), states, action)
            costs = jax.vmap(objective.costs, (None, 0, None, 0))(problem, states, action, moved)
            ended = jax.vmap(calls.terminal, (None, 0))(problem, moved).mean(dtype=float)
            return sums[0] + costs.mean(axis=0), sums[1] + ended, jnp.maximum(sums[2], jnp.ptp(costs, axis=0))

        rounds = objective.rounds_to_resolve(problem, self.rare_cost, EVENTS, count, MOST_DRAWS)
        rounds = jnp.maximum(rounds, jnp.any(self.rare_cost == 0) * (FEWEST_UNSURE_DRAWS // count))
        start = jnp.zeros_like(self.balance), jnp.zeros(()), self.rare_cost
        costs, ended, rare_cost = jax.lax.fori_loop(jnp.int32(0), rounds, draw, start)
        shrink = jnp.maximum(problem.discount * (1 - HANDED_ON * ended / rounds), LEAST_WEIGHT)
        balance = jnp.clip((self.left(problem) - costs / rounds) / shrink, -MOST_LEFT, MOST_LEFT)
        balance = jnp.where(jnp.isfinite(costs), balance, jnp.nan)  # Which is reported as the model's fault.
        return Spending(objective.limits(problem), jnp.maximum(self.weight * shrink, LEAST_WEIGHT), balance, rare_cost)

    def left(self, problem: Problem) -> Array:
        return self.balance + (objective.limits(problem) - self.counted) / self.weight


def cost_left(problem: Problem, spending: Spending | None) -> Array | None:
    """Returns the limit on each expected cost from now on, discounted to now, or None without a limit."""
    return None if spending is None else spending.left(problem)
