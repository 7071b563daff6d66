"""The value of a state: the problem's heuristic, if the guide builds on it, plus a network's correction."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.encoding import Encoding, entries_of, squash
from advt_jax.guides.networks import Network
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.batch_last import vmap_last


class Parts(NamedTuple):
    """All that a guide has learned."""

    encoding: Encoding
    heuristic: Any  # The centre and the scale of the problem's heuristic, or None if the values don't lean on it.
    states: Network
    beliefs: Network | None = None
    proposals: Network | None = None  # It reads what `beliefs` reads.


class StateValues(NamedTuple):
    """Of one state or an array of them."""

    inputs: Array  # [..., features] The standardised entries come first.
    base: Array  # The heuristic's share of the value.
    hidden: Array
    value: Array


def state_value(parts: Parts, problem: Problem, key: Array, state: State, steps_left: Array) -> Array:
    base = jnp.zeros(()) if parts.heuristic is None else calls.heuristic(problem, key, state, steps_left)
    return values_of_entries(parts, problem, entries_of(state), base, steps_left).value


def state_values(
    parts: Parts, problem: Problem, keys: Array, states: State, steps_left: Array, shape: tuple[int, ...]
) -> StateValues:
    """For keys and states that end in two axes, which broadcast to `shape`."""
    base = jnp.zeros(shape)
    if parts.heuristic is not None:
        base += vmap_last(lambda key, state: calls.heuristic(problem, key, state, steps_left), keys, states)
    return values_of_entries(parts, problem, entries_of(states, shape), base, steps_left)


def values_of_entries(parts: Parts, problem: Problem, entries: Array, base: Array, steps_left: Array) -> StateValues:
    chex.assert_shape(entries, (*base.shape, len(parts.encoding.centre)))
    inputs = inputs_of(parts, problem, entries, base, steps_left)
    hidden = parts.states.hidden(inputs)
    return StateValues(inputs, base, hidden, base + parts.states.read(hidden)[..., 0])


def inputs_of(parts: Parts, problem: Problem, entries: Array, base: Array, steps_left: Array) -> Array:
    left = jnp.clip(steps_left, 1, problem.horizon).astype(float)
    discount = jnp.clip(problem.discount, 1e-3, 1 - 1e-3 / min(problem.horizon, 1000))
    # The share of the whole horizon's discounted weight that is gone, and a finer measure for the last few steps.
    times = [1 - jnp.expm1(left * jnp.log(discount)) / jnp.expm1(problem.horizon * jnp.log(discount)), 1 / left]
    if parts.heuristic is not None:
        times.append(squash((base - parts.heuristic[0]) / parts.heuristic[1]))
    extras = [jnp.broadcast_to(value, base.shape)[..., None] for value in times]
    return jnp.concatenate([*parts.encoding(entries), *extras], axis=-1)
