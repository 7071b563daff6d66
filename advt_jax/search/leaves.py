"""The value that a search gives a state where it stops: at a new node, or at its depth limit."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from advt_jax.guides.values import Parts, state_value
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State, defines

NO_HORIZON = 2**30


class Settings(Protocol):
    @property
    def learned(self) -> Parts | None: ...
    @property
    def random_rollout(self) -> int | None: ...
    @property
    def heuristic_weight(self) -> float: ...


def steps_to_horizon(problem: Problem, step: Array) -> Array:
    """An agent may outlive the horizon, and then plans as if there were none."""
    return jnp.where(step < problem.horizon, problem.horizon - step, NO_HORIZON).astype(jnp.int32)


def estimate(problem: Problem, solver: Settings, key: Array, state: State, steps_left: Array) -> Array:
    if solver.learned is not None:
        value = state_value(solver.learned, problem, key, state, steps_left)
    elif solver.random_rollout is None:
        value = calls.heuristic(problem, key, state, steps_left)
    else:
        value = calls.random_rollout(problem.replace(rollout_steps=solver.random_rollout), key, state, steps_left)
    return solver.heuristic_weight * value


def random_steps(problem: Problem, solver: Settings) -> int | None:
    """The length of the random rollout that gives the estimate, or None if a heuristic or a guide does."""
    if solver.random_rollout is None and solver.learned is None and not defines(problem, "heuristic"):
        return problem.rollout_steps
    return solver.random_rollout


def tries_first(problem: Problem, solver: Settings) -> bool:
    """Whether the root tries the problem's `first_action`. With `random_rollout` a solver does without its advice."""
    return defines(problem, "first_action") and solver.random_rollout is None


def leaf_fault(problem: Problem, solver: Settings) -> Fault:
    """What is to blame for an estimate that is not finite."""
    if solver.learned is not None:
        return Fault.GUIDE
    return Fault.HEURISTIC if random_steps(problem, solver) is None else Fault.ROLLOUT


def describe(problem: Problem, solver: Settings) -> str:
    if solver.learned is not None:
        return "a learned guide"
    steps = random_steps(problem, solver)
    return "the problem's" if steps is None else f"{steps} random steps"
