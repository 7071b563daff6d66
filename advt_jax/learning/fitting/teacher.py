"""The user's controller in learning. It leads at first, and then its action stays a candidate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from advt_jax.model.problem import Problem
from advt_jax.search.contract import Memory, Planner, Situation
from advt_jax.search.engine import Event, engine, initial_memory

LEADING_SHARE = 0.3
"""Of each stage. For so long the values are fitted to the controller's returns, and the proposals to its actions."""


class Teacher(NamedTuple):
    controller: Planner
    leads: Any  # Whether its action counts as the best, whatever the values say.

    def first_memory(self, problem: Problem) -> Memory:
        return initial_memory(self.controller, problem)

    def after(self, problem: Problem, memory: Memory, action: Array, reading: Array) -> Memory:
        return engine(self.controller).follow(problem, memory, jnp.int32(Event.STEP), action, reading)

    def act(self, problem: Problem, memory: Memory, situation: Situation) -> tuple[Array, Memory]:
        return engine(self.controller).plan(problem, memory, situation, 0, 0)[:2]

    def choices(self, values: Array, evaluates: Array) -> tuple[Array, Array]:
        """Returns the numbers of the best candidate and of the one to play. The last candidate is the controller's.

        A lane that `evaluates` plays without it, as the guide will. It still learns from it, as in DAgger.
        """
        best = jnp.where(self.leads & (values[-1] > -jnp.inf), len(values) - 1, jnp.argmax(values))
        return best, jnp.where(evaluates, jnp.argmax(values[:-1]), best)
