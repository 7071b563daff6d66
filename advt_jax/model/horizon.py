"""How long an episode lasts. A problem whose `horizon` is None is endless, and is always as far from its end."""

import copy
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import NO_HORIZON, DefaultHorizon, Problem

NEGLIGIBLE = 1e-3
"""By default, an endless episode is evaluated until the discount has fallen so low."""


def step_limit(problem: Problem) -> int:
    return NO_HORIZON if problem.horizon is None else problem.horizon


def steps_left(problem: Problem, steps: Any) -> Any:
    """Returns how many steps remain after `steps`, which must be within the horizon."""
    return 0 * steps + NO_HORIZON if problem.horizon is None else problem.horizon - steps


def steps_to_horizon(problem: Problem, step: Array) -> Array:
    """Returns the steps that a planner counts on.

    It expects no end that nobody has named, nor one that it has outlived.
    """
    left = steps_left(problem, step)
    return jnp.where((left > 0) & (not has_default_horizon(problem)), left, NO_HORIZON).astype(jnp.int32)


def discounted_steps(problem: Problem, negligible: float) -> int:
    """Returns the steps before the horizon, or before the discount has fallen to `negligible`."""
    return min(step_limit(problem), steps_until(float(np.max(problem.discount)), negligible))


def steps_until(discount: float, negligible: float) -> int:
    """Returns how many steps a discount takes to fall to `negligible`."""
    return NO_HORIZON if discount == 1 else math.ceil(math.log(negligible) / math.log(max(discount, negligible)))


def with_an_end(world: Problem) -> Problem:
    """Returns the world in which to play whole episodes. An endless one is cut where the rest has become negligible."""
    if world.horizon is not None:
        return world
    if world.discount == 1:
        raise InputError(
            f"{type(world).__name__} has no horizon and no discount, so give max_steps to end its episodes"
        )
    return world.replace(horizon=discounted_steps(world, NEGLIGIBLE))


def has_default_horizon(problem: Problem) -> bool:
    """Tells whether neither the problem's class nor its caller has said how long it lasts."""
    return isinstance(problem.horizon, DefaultHorizon)


def with_named_horizon(problem: Problem) -> Problem:
    """Returns the planner's problem in episodes that do end at the horizon, even if that is only the default."""
    if not has_default_horizon(problem):
        return problem
    named = copy.copy(problem)
    vars(named)["horizon"] = int(step_limit(problem))
    return named
