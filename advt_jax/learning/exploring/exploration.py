"""How learning explores: by random actions that are kept up for a while, and no further than a system stays stable."""

from typing import Any, NamedTuple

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
CHARGED_STEPS, HOPELESS_FACTOR, GREATEST_ENTRY = 10, 1e6, 1e15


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
    """Draws a number of steps. It is mostly 1, but long repeats go where dithering never does."""
    return (1 / jax.random.uniform(key, minval=1 / LONGEST_REPEAT)).astype(jnp.int32)


class Runaway(NamedTuple):
    """Tells where an unstable system runs away. Its values there are so large that a network would learn nothing else.

    So training counts that as the end, at a cost far beyond any return that a planner is known to get.
    """

    usual_reward: Any  # Costs are counted from this.
    cost_limit: Any
    least_cost: Any  # That such an end is charged for each of its steps.

    def has_begun(self, entries: Array, previous_reward: Array, reward: Array, factor: float = 1.0) -> Array:
        """Tells whether steps cost over `factor` times the limit and ever more, or the state is near overflow."""
        growing_cost = (self.usual_reward - previous_reward > factor * self.cost_limit) & (reward < previous_reward)
        return growing_cost | jnp.any(jnp.abs(entries) > GREATEST_ENTRY)

    def is_hopeless(self, entries: Array, previous_reward: Array, reward: Array) -> Array:
        """Tells whether even an episode that is only measured must stop, before the model overflows."""
        return self.has_begun(entries, previous_reward, reward, HOPELESS_FACTOR)

    def within_limit(self, rewards: Any) -> Any:
        return self.usual_reward - rewards <= self.cost_limit

    def charge(self, reward: Array) -> Array:
        return CHARGED_STEPS * jnp.maximum(self.usual_reward - reward, self.least_cost)
