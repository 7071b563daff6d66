"""The value that a search gives a state where it stops: at a new node, or at its depth limit."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.values import Parts, state_value
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import select

LONG_PLANS = "long plans"
"""How results name the leaves of `advt-wide` where it has no heuristic and no guide."""
LEFT_OUT = ", with the guide left out"


class Leaves(NamedTuple):
    """Where the values come from: a guide, so many random actions, or else the problem's heuristic."""

    guide: Parts | None = None
    random_rollout: int | None = None
    weight: float = 1.0

    def estimate(self, problem: Problem, key: Array, state: State, steps_left: Array) -> Array:
        if self.guide is not None:
            value = state_value(self.guide, problem, key, state, steps_left)
        elif self.random_rollout is None:
            value = calls.heuristic(problem, key, state, steps_left)
        else:
            value = calls.random_rollout(problem.replace(rollout_steps=self.random_rollout), key, state, steps_left)
        return self.weight * value

    def random_steps(self, problem: Problem) -> int | None:
        """Returns the length of the random rollout that gives the estimate, or None if a heuristic or a guide does."""
        if self.random_rollout is None and self.guide is None and not defines(problem, "heuristic"):
            return problem.rollout_steps
        return self.random_rollout

    def tries_first_action(self, problem: Problem) -> bool:
        """Tells whether the root tries the problem's `first_action`. With `random_rollout` it does without."""
        return defines(problem, "first_action") and self.random_rollout is None

    def fault(self, problem: Problem) -> Fault:
        """Returns what is to blame for an estimate that is not finite."""
        if self.guide is not None:
            return Fault.GUIDE
        return Fault.HEURISTIC if self.random_steps(problem) is None else Fault.ROLLOUT

    def describe(self, problem: Problem) -> str:
        if self.guide is not None:
            return "a learned guide"
        steps = self.random_steps(problem)
        return "the problem's" if steps is None else f"{steps} random steps"


def play_actions(problem: Problem, key: Array, state: State, actions: Array, steps_left: Array) -> Array:
    """`Planner.rollout` describes it."""

    def step(carry: tuple[State, Array, Array], inputs: tuple[Array, Array, Array]) -> tuple[Any, None]:
        (state, total, weight), (taken, key, action) = carry, inputs
        outcome = calls.step(problem, key, state, problem.action_space.clip(action))
        total += jnp.where(weight > 0, weight * outcome.reward, 0)
        goes_on = (weight > 0) & ~outcome.terminal & (taken + 1 < steps_left)
        return (select(goes_on, outcome.state, state), total, jnp.where(goes_on, weight * problem.discount, 0)), None

    chex.assert_shape(actions, (None, problem.action_space.size))
    keys = jax.random.split(key, len(actions) + 1)
    start = jax.tree.map(calls.strong, state), jnp.zeros(()), jnp.ones(())
    state, total, weight = jax.lax.scan(step, start, (jnp.arange(len(actions)), keys[1:], actions))[0]
    if not defines(problem, "heuristic"):
        return total
    return total + jnp.where(
        weight > 0, weight * calls.heuristic(problem, keys[0], state, steps_left - len(actions)), 0
    )
