"""What every episode of a fixed length earns whatever is done. The networks learn only the rest.

So a constant in the rewards changes nothing that they see. Should an episode end early after all, they learn what
that forgoes, and the values are still those of the problem's own rewards.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from advt_jax.model.horizon import step_limit
from advt_jax.model.problem import NO_HORIZON, Problem

AT_HORIZON = float(NO_HORIZON)
"""The length of episodes that only the horizon ends."""


class Offset(NamedTuple):
    rate: Any  # The usual reward of a step.
    length: Any  # Of an episode.
    trend: Any  # [2] The part of the heuristic that time alone explains: a constant, and a factor on `weight_left`.

    def weight_left(self, problem: Problem, steps_left: Any) -> Array:
        """Returns the sum of the discounts of the steps that are still to come."""
        unused = jnp.maximum(step_limit(problem) - self.length, 0)
        steps = jnp.maximum(jnp.minimum(steps_left, step_limit(problem)) - unused, 0)
        logarithm = jnp.log(jnp.clip(problem.discount, 1e-9, 1))
        discounted = jnp.expm1(steps * logarithm) / jnp.expm1(jnp.where(logarithm < 0, logarithm, -1))
        return jnp.where(logarithm < 0, discounted, steps)


def worth(offset: Offset | None, problem: Problem, steps_left: Any) -> Array | float:
    """Returns what the usual reward adds up to from here on."""
    return 0.0 if offset is None else offset.rate * offset.weight_left(problem, steps_left)


def detrended(offset: Offset | None, problem: Problem, estimates: Any, steps_left: Any) -> Any:
    """Returns the heuristic's estimates, less what any state would have at this step."""
    if offset is None:
        return estimates
    return estimates - offset.trend[0] - offset.trend[1] * offset.weight_left(problem, steps_left)
