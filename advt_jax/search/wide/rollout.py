"""The one rollout, which steps the model for the tree's policies, the long plans, screened actions and the shield.

Every array ends in two axes of simulations, one for the candidates and one for the scenarios, where they fill vector
registers. XLA compiles the model anew for each call, so a search makes few.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.wide import scenarios
from advt_jax.xla.batch_last import one_of, vmap_last
from advt_jax.xla.control import barrier, select
from advt_jax.xla.noise import Parted, part


class Frontier(NamedTuple):
    """Where the simulations stand. One that has ended stays where it was, so the model never steps a terminal state."""

    states: State
    discounts: Array  # What the next reward is multiplied by. It is 0 once the episode has ended.

    @property
    def alive(self) -> Array:
        return self.discounts > 0


class Step(NamedTuple):
    """One step of all the simulations."""

    number: Array
    before: Frontier
    actions: Array
    moved: State
    rewards: Array  # Not discounted.
    forbidden: Array | None  # Whether the state forbade the action, where any can.
    after: Frontier


class Player(Protocol):
    """Chooses a rollout's actions, from a memory and the step's row of a table."""

    def act(self, memory: Any, row: Any) -> Array:
        """Returns the actions [size, ...]."""

    def record(self, memory: Any, row: Any, step: Step) -> tuple[Any, Any]:
        """Returns the next memory, and what is to be kept of the step."""


def rollout(
    problem: Problem,
    player: Player,
    table: Any,
    keys: Array,
    start: Frontier,
    steps_left: Array,
    *,
    memory: Any = None,
    first_step: int = 0,
    unroll: bool = False,
    is_differentiated: bool = False,
) -> tuple[Frontier, Any]:
    """Plays a step for each row of the `table`. Returns the last frontier, and the player's records, stacked.

    The `keys` are the scenarios'. With a further axis in front, each step has its own.
    """

    def step(carry: tuple[Frontier, Any], inputs: tuple[Array, Any, Any]) -> tuple[tuple[Frontier, Any], Any]:
        (before, memory), (number, row, draws) = carry, inputs
        row = jax.tree.map(lambda flat, whole: flat.reshape(whole.shape[1:]), row, table)
        actions = player.act(memory, row)
        moved = barrier(lambda: vmap_last(transition.finish, unflatten(draws), before.states, actions))
        rewards, forbidden = _rewards(problem, before, actions, moved)
        discounts = barrier(lambda: _next_discounts(problem, before, moved, number + 1 < steps_left))
        after = Frontier(select(discounts > 0, moved, before.states), discounts)
        memory, record = player.record(memory, row, Step(number, before, actions, moved, rewards, forbidden, after))
        return (after, memory), record

    one_key = jax.ShapeDtypeStruct((), keys.dtype)
    one_action = jax.ShapeDtypeStruct((problem.action_space.size,), jnp.result_type(float))
    transition = part(functools.partial(calls.transition, problem), one_key, one_of(start.states), one_action)
    numbers = first_step + jnp.arange(len(jax.tree.leaves(table)[0]), dtype=jnp.int32)
    draws, unflatten = _draws(transition, keys, numbers)
    # Each step's inputs are one flat row, or XLA would copy them into a layout of its own, and back at every step.
    rows = jax.tree.map(lambda whole: whole.reshape(len(whole), -1), table)
    start = scenarios.broadcast(start, start.discounts.shape)
    # Storing each value that a derivative needs would take a kernel apiece, so a step is worked out again instead.
    body = jax.checkpoint(step, prevent_cse=False) if is_differentiated else step
    (end, _), records = jax.lax.scan(body, (start, memory), (numbers, rows, draws), unroll=unroll)
    return end, records


def each(problem: Problem, function: Any, *arguments: Any) -> Any:
    """Calls a function of the model on each simulation."""
    return vmap_last(functools.partial(function, problem), *arguments)


def _next_discounts(problem: Problem, before: Frontier, moved: State, has_steps_left: Array) -> Array:
    return jnp.where(has_steps_left & ~each(problem, calls.terminal, moved), before.discounts * problem.discount, 0)


def _draws(transition: Parted, keys: Array, numbers: Array) -> tuple[Any, Callable[[Any], Any]]:
    """Returns the noise of all these steps, since that of one is too little to fill vector registers.

    Each step has a flat row. Also returns the function that gives a row its shape, which ends in that of the keys.
    """
    count, lanes = len(numbers), keys.shape[-2:]
    by_step, one_key = jnp.broadcast_to(keys, (count, *lanes)), jax.ShapeDtypeStruct((), keys.dtype)
    step_keys = barrier(lambda: jax.vmap(scenarios.transition_keys)(by_step, numbers).ravel())
    shapes = jax.eval_shape(transition.draw, one_key)
    flat = barrier(lambda: jax.tree.map(jnp.ravel, jax.vmap(transition.draw)(step_keys)))

    def shaped(row: Array, one: jax.ShapeDtypeStruct) -> Array:
        return jnp.moveaxis(row.reshape(*lanes, *one.shape), (0, 1), (-2, -1))

    return jax.tree.map(lambda leaf: leaf.reshape(count, -1), flat), lambda rows: jax.tree.map(shaped, rows, shapes)


def _rewards(problem: Problem, before: Frontier, actions: Array, moved: State) -> tuple[Array, Array | None]:
    """Returns the rewards, and marks the forbidden steps.

    Each of those earns `reward(state, action, state)`, as it does in the world.

    If the state allows the rest action and that pays less, it earns that. A planner that knew the state would have to
    play an allowed action, and so can't count on the pay of this one.
    """
    states, alive = before.states, before.alive
    rewards = jnp.where(alive, each(problem, calls.reward, states, actions, moved), 0)
    if not defines(problem, "allowed"):
        return rewards, None
    forbidden = alive & ~each(problem, calls.allowed, states, actions)

    def resting(problem: Problem, state: State) -> Array:
        rest = jnp.asarray(problem.action_space.rest)
        return jnp.where(calls.allowed(problem, state, rest), calls.reward(problem, state, rest, state), jnp.inf)

    return jnp.where(forbidden, jnp.minimum(rewards, each(problem, resting, states)), rewards), forbidden
