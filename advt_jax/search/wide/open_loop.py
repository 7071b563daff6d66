"""Plays fixed sequences of actions on many scenarios at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.wide import scenarios
from advt_jax.xla.batch_last import vmap_last
from advt_jax.xla.control import barrier, select


class Trajectories(NamedTuple):
    """Each is [steps, ...], and ends in the two axes of the simulations."""

    rewards: Array  # Discounted.
    discounts: Array  # What each reward was multiplied by. It is 0 once the episode has ended.


def play(
    problem: Problem, keys: Array, states: State, alive: Array, actions: Array, steps_left: Array, first_step: int = 0
) -> Trajectories:
    """Plays `actions` [steps, size, ...] from the scenarios' step `first_step`. All broadcast to `alive`'s shape."""

    def step(carry: tuple[State, Array], inputs: tuple[Array, Array]) -> tuple[Any, Trajectories]:
        (states, discounts), (number, action) = carry, inputs
        running = discounts > 0
        step_keys = scenarios.transition_keys(keys, number)
        moved = barrier(lambda: _each(problem, calls.transition, step_keys, states, action))
        rewards, _ = step_rewards(problem, states, action, moved, running)
        goes_on = running & ~_each(problem, calls.terminal, moved) & (number + 1 < steps_left)
        carry = select(goes_on, moved, states), jnp.where(goes_on, discounts * problem.discount, 0)
        return carry, Trajectories(discounts * rewards, discounts)

    start = scenarios.broadcast(states, alive.shape), alive.astype(float)
    return jax.lax.scan(step, start, (first_step + jnp.arange(len(actions)), actions))[1]


def step_rewards(
    problem: Problem, states: State, actions: Array, moved: State, alive: Array
) -> tuple[Array, Array | None]:
    """Also marks the forbidden steps. Each is idle, and as bad as the worst of the others."""
    rewards = jnp.where(alive, _each(problem, calls.reward, states, actions, moved), 0)
    if not defines(problem, "allowed"):
        return rewards, None
    forbidden = alive & ~_each(problem, calls.allowed, states, actions)
    worst = jnp.min(jnp.where(forbidden, 0, rewards))
    return jnp.where(forbidden, worst, rewards), forbidden


def _each(problem: Problem, function: Any, *arguments: Any) -> Any:
    return vmap_last(functools.partial(function, problem), *arguments)
