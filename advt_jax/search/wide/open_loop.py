"""Plays fixed sequences of actions on many scenarios at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.wide import scenarios
from advt_jax.xla.batch_last import one_of, vmap_last
from advt_jax.xla.control import barrier, select
from advt_jax.xla.noise import Parted, part


class Trajectories(NamedTuple):
    """Each ends in the two axes of the simulations."""

    rewards: Array  # [steps, ...] Discounted.
    discounts: Array | None  # [steps, ...] What each reward was multiplied by. It is 0 once the episode has ended.
    costs: Array | None  # [steps, costs, ...] Discounted, if the problem limits any.
    ends: State  # The states after the last step,
    end_discounts: Array  # and what a reward after them would be multiplied by.


def play(
    problem: Problem,
    keys: Array,
    states: State,
    alive: Array,
    actions: Array,
    steps_left: Array,
    first_step: int = 0,
    lengths: np.ndarray | None = None,
    keeps_discounts: bool = False,
    deters: bool = False,
) -> Trajectories:
    """Plays `actions` [steps, size, ...] from the scenarios' step `first_step`. All broadcast to `alive`'s shape.

    With `lengths`, each simulation stops after so many steps, and its later rewards mean nothing.
    The discounts of every step are kept only on request, since XLA would not drop an unused output of the loop.
    With `deters`, a forbidden step scores as the worst of all. That is for improving plans, which would otherwise learn
    to stand still by actions that no planner may play.
    """

    def step(carry: tuple[State, Array], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        (states, discounts), (number, action, draws) = carry, inputs
        action, draws, running = action.reshape(actions.shape[1:]), unflatten(draws), discounts > 0
        moved = barrier(lambda: vmap_last(transition.finish, draws, states, action))
        rewards, forbidden = step_rewards(problem, states, action, moved, running)
        if deters and forbidden is not None:
            rewards = jnp.where(forbidden, jnp.minimum(rewards.min(), 0), rewards)
        goes_on = running & ~each(problem, calls.terminal, moved) & (number + 1 < steps_left)
        after = select(goes_on, moved, states), jnp.where(goes_on, discounts * problem.discount, 0)
        if lengths is not None:
            after = select(number - first_step < lengths, after, carry)
        costs = None
        if objective.is_constrained(problem):
            costs = jnp.where(running, each(problem, objective.costs, states, action, moved), 0)
            if forbidden is not None:  # Or a plan could keep any limit by standing still on a forbidden action.
                costs = jnp.where(forbidden, costs.max(axis=(1, 2), keepdims=True), costs)
            costs *= discounts
        return after, (discounts * rewards, discounts if keeps_discounts else None, costs)

    one_action = jax.ShapeDtypeStruct(actions.shape[1:2], actions.dtype)
    transition = part(functools.partial(calls.transition, problem), *one_of((keys, states)), one_action)
    numbers = first_step + jnp.arange(len(actions), dtype=jnp.int32)
    draws, unflatten = _draws(transition, keys, numbers)
    start = scenarios.broadcast(states, alive.shape), alive.astype(float)
    # Each step's inputs are one flat row, or XLA would copy them into a layout of its own, and back at every step.
    last, (rewards, discounts, costs) = jax.lax.scan(step, start, (numbers, actions.reshape(len(actions), -1), draws))
    return Trajectories(rewards, discounts, costs, *last)


def _draws(transition: Parted, keys: Array, numbers: Array) -> tuple[Any, Callable[[Any], Any]]:
    """The noise of all these steps, since that of one is too little to fill vector registers.

    Each step has a flat row. Also returns the function that gives a row its shape, which ends in that of the keys.
    """
    count = len(numbers)
    step_keys = barrier(lambda: jax.vmap(scenarios.transition_keys, (None, 0))(keys, numbers).ravel())
    shapes = jax.eval_shape(transition.draw, one_of(keys))
    flat = barrier(lambda: jax.tree.map(jnp.ravel, jax.vmap(transition.draw)(step_keys)))

    def shaped(row: Array, one: jax.ShapeDtypeStruct) -> Array:
        return jnp.moveaxis(row.reshape(*keys.shape, *one.shape), (0, 1), (-2, -1))

    return jax.tree.map(lambda leaf: leaf.reshape(count, -1), flat), lambda rows: jax.tree.map(shaped, rows, shapes)


def step_rewards(
    problem: Problem, states: State, actions: Array, moved: State, alive: Array
) -> tuple[Array, Array | None]:
    """Also marks the forbidden steps. Each earns `reward(state, action, state)`, as it does in the world.

    If the state allows the rest action and that pays less, it earns that. A planner that knew the state would have to
    play an allowed action, and so can't count on the pay of this one.
    """
    rewards = jnp.where(alive, each(problem, calls.reward, states, actions, moved), 0)
    if not defines(problem, "allowed"):
        return rewards, None
    forbidden = alive & ~each(problem, calls.allowed, states, actions)

    def resting(problem: Problem, state: State) -> Array:
        rest = jnp.asarray(problem.action_space.rest)
        return jnp.where(calls.allowed(problem, state, rest), calls.reward(problem, state, rest, state), jnp.inf)

    return jnp.where(forbidden, jnp.minimum(rewards, each(problem, resting, states)), rewards), forbidden


def each(problem: Problem, function: Any, *arguments: Any) -> Any:
    """Calls a function of the model on each simulation."""
    return vmap_last(functools.partial(function, problem), *arguments)
