"""How learning explores: by random actions that are kept up for a while, and no further than a system stays stable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.xla.control import select

EVALUATION_SHARE = 1 / 4
"""The share of the lanes that never explore. Their returns show the progress."""
EPSILONS = 0.005, 0.25
"""The least and the greatest of the other lanes'."""
LONGEST_REPEAT = 64
COST_LIMIT_FACTOR = 30
"""A step that costs so many times the usual may be part of a divergence."""
GREATEST_ENTRY = 1e15


class Repeat(NamedTuple):
    """An exploring action, and for how many more steps it is kept up, as in εz-greedy (Dabney et al., 2021)."""

    action: Array
    steps: Array

    def renewed(self, enabled: Array, action: Array, key: Array) -> "Repeat":
        """Starts a repeat of `action`, if `enabled` and none is running."""
        return select(enabled & (self.steps == 0), Repeat(action, repeat_length(key)), self)

    def counted_down(self) -> "Repeat":
        return self._replace(steps=jnp.maximum(self.steps - 1, 0))


def epsilons(lanes: int) -> np.ndarray:
    """Each lane's probability of starting to explore at a step."""
    evaluating = int(lanes * EVALUATION_SHARE)
    return np.concatenate([np.zeros(evaluating), np.geomspace(*EPSILONS, lanes - evaluating)]).astype(np.float32)


def repeat_length(key: Array) -> Array:
    """Mostly 1, but long repeats go where dithering never does."""
    return (1 / jax.random.uniform(key, minval=1 / LONGEST_REPEAT)).astype(jnp.int32)


def diverged(entries: Array, previous_reward: Array, reward: Array, cost_limit: Array) -> Array:
    """Whether to explore no further: steps cost more than the limit and ever more, or the state is near overflow.

    Beyond that an unstable system has values so large that a network would learn nothing else.
    """
    growing_cost = (previous_reward < -cost_limit) & (reward < previous_reward)
    return growing_cost | jnp.any(jnp.abs(entries) > GREATEST_ENTRY)
