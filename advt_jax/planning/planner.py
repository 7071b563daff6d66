"""The pure functions under `Agent` and `evaluate`. They can be used under `jit`, `vmap` and `scan`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from advt_jax.belief.filter import Belief, UpdateInfo, initial_belief, update_belief
from advt_jax.model import calls
from advt_jax.model.problem import Problem
from advt_jax.planning.preflight import preflight
from advt_jax.search.reuse import take_step
from advt_jax.search.search import PlanInfo, search
from advt_jax.search.solver import Solver, capacities
from advt_jax.search.tree import Tree, empty_tree


class PlannerState(NamedTuple):
    """All that a planner knows. It never holds the true state."""

    belief: Belief
    tree: Tree
    step: Array


def init(problem: Problem, solver: Solver, key: Array) -> PlannerState:
    """Returns the planner's state at the start of an episode."""
    preflight(problem, solver)
    return _init(problem, solver, key)


@jax.jit
def _init(problem: Problem, solver: Solver, key: Array) -> PlannerState:
    belief = initial_belief(problem, key, solver.particles)
    return PlannerState(belief, empty_tree(problem, *capacities(solver)), jnp.int32(0))


@jax.jit
def plan(problem: Problem, solver: Solver, state: PlannerState, key: Array) -> tuple[Array, PlannerState, PlanInfo]:
    """Searches for `solver.simulations` simulations, and returns the best action and the grown tree."""
    action, tree, info = search(
        problem, solver, state.tree, state.belief.particles, state.step, key, 0, solver.simulations
    )
    return action, state._replace(tree=tree), info


@jax.jit
def update(
    problem: Problem, solver: Solver, state: PlannerState, key: Array, action: ArrayLike, observation: ArrayLike
) -> tuple[PlannerState, UpdateInfo]:
    """Takes in a real step after which the episode goes on. The action need not be the planned one."""
    action = problem.action_space.clip(action)
    observation = jnp.asarray(observation, calls.shapes(problem)[1].dtype)
    belief, info = update_belief(problem, state.belief, key, action, observation, solver.refresh_below)
    return PlannerState(belief, take_step(problem, solver, state.tree, action, observation), state.step + 1), info
