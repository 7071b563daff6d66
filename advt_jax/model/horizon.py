"""How long an episode lasts. A problem whose `horizon` is None is endless, and is always as far from its end."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import Problem

NO_HORIZON = 2**30
"""The steps that are left where there is no end."""
NEGLIGIBLE = 1e-3
"""By default, an endless episode is evaluated until the discount has fallen so low."""


def step_limit(problem: Problem) -> int:
    return NO_HORIZON if problem.horizon is None else problem.horizon


def steps_left(problem: Problem, steps: Any) -> Any:
    """After so many steps, which are within the horizon."""
    return 0 * steps + NO_HORIZON if problem.horizon is None else problem.horizon - steps


def steps_to_horizon(problem: Problem, step: Array) -> Array:
    """An agent may outlive the horizon, and then plans as if there were none."""
    left = steps_left(problem, step)
    return jnp.where(left > 0, left, NO_HORIZON).astype(jnp.int32)


def discounted_steps(problem: Problem, negligible: float) -> int:
    """Those before the horizon, or before the discount has fallen to `negligible`."""
    discount = max(float(np.max(problem.discount)), negligible)
    if discount == 1:
        return step_limit(problem)
    return min(step_limit(problem), math.ceil(math.log(negligible) / math.log(discount)))


def with_an_end(world: Problem) -> Problem:
    """The world in which to play whole episodes. An endless one is cut where the rest has become negligible."""
    if world.horizon is not None:
        return world
    if world.discount == 1:
        raise InputError(
            f"{type(world).__name__} has no horizon and no discount, so give max_steps to end its episodes"
        )
    return world.replace(horizon=discounted_steps(world, NEGLIGIBLE))


def has_default_horizon(problem: Problem) -> bool:
    """Whether neither the problem's class nor its caller has said how long it lasts."""
    owners = problem, *(kind for kind in type(problem).__mro__ if kind is not Problem)
    return not any("horizon" in vars(owner) for owner in owners)
