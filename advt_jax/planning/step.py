"""The planner's side of a step. `Agent`, the pure functions and the lanes of a batch are all wired from these.

A step is `decide`, the world's move, `observe` and `follow`. If `observe` leaves the belief thin, `rebuild_belief`
finishes it. None of them is given the true state.
"""

from typing import Any

import chex
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.filter import Belief, UpdateInfo, filter_belief
from advt_jax.belief.history import Counted
from advt_jax.belief.spending import Spending, cost_left
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import Memory, PlanInfo, Planner, Situation
from advt_jax.search.engine import engine


def decide(
    problem: Problem,
    solver: Planner,
    memory: Memory,
    particles: State,
    spending: Spending | None,
    number: Array,
    key: Array,
    span: Any = None,
) -> tuple[Array, Memory, PlanInfo]:
    """Searches at the step of this `number`, for the solver's budget or from one count of simulations to another."""
    start, stop = (0, solver.budget) if span is None else span
    situation = Situation(particles, number, key, cost_left(problem, spending))
    action, memory, info = engine(solver).plan(problem, memory, situation, start, stop)
    chex.assert_shape(action, (problem.action_space.size,))
    return action, memory, info


def observe(
    problem: Problem,
    belief: Belief,
    key: Array,
    action: Any,
    observation: Array,
    use: Counted | Array,
    refresh_below: Any,
) -> tuple[Belief, Array, UpdateInfo]:
    """Filters the belief by a real step. Also returns the action as it lies in the space."""
    played = problem.action_space.clip(action)
    belief, info = filter_belief(problem, belief, key, played, observation, jnp.int32(use), refresh_below)
    return belief, played, info


def follow(problem: Problem, solver: Planner, memory: Memory, event: Any, action: Any, observation: Any) -> Memory:
    """Tells the planner of an `Event`. Drivers that own the memory do so just before `decide`, which spares a copy."""
    followed = engine(solver).follow(problem, memory, jnp.int32(event), jnp.asarray(action), observation)
    chex.assert_trees_all_equal_shapes_and_dtypes(memory, followed)
    return followed
