"""What an episode has used of its limits on cost. The planner can't see a true cost, so it counts expected ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State

LEAST_WEIGHT = 1e-20
"""So that what is left stays finite, however long an episode lasts."""
HANDED_ON = 0.8
"""Of the share of the episodes that end. The rest is a margin, since an action that was chosen to reach a goal seems
surer of it on the belief's own particles than it is."""


class Spending(NamedTuple):
    """An episode that ends spends no more, so those that go on get most of its share of the limit."""

    spent: Array  # [costs] Weighted.
    weight: Array  # Of the next step's cost: the discount so far, times about the probability of having lasted so long.

    @classmethod
    def first(cls, problem: Problem) -> "Spending | None":
        if not objective.is_constrained(problem):
            return None
        return cls(jnp.zeros_like(objective.limits(problem)), jnp.ones(()))

    def after(self, problem: Problem, states: State, action: Array, moved: State) -> "Spending":
        """Charges for a step that took the belief's `states` to `moved`."""
        costs = jax.vmap(objective.costs, (None, 0, None, 0))(problem, states, action, moved)
        survival = 1 - HANDED_ON * jax.vmap(calls.terminal, (None, 0))(problem, moved).mean(dtype=float)
        weight = jnp.maximum(self.weight * problem.discount * survival, LEAST_WEIGHT)
        return Spending(self.spent + self.weight * costs.mean(axis=0), weight)


def cost_left(problem: Problem, spending: Spending | None) -> Array | None:
    """[costs]. The limit on the expected costs from now on, discounted to now. None without a limit."""
    return None if spending is None else (objective.limits(problem) - spending.spent) / spending.weight
