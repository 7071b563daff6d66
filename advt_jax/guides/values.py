"""The values of states and of beliefs.

A state's value is the problem's heuristic, if the guide leans on it, plus a network's correction. A belief's value is
the mean of its states' values, plus what a second network says that the uncertainty costs. That network reads the means
of the first one's inputs and of its last hidden layer, and the spread of the states and of their values.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from advt_jax.guides.encoding import Encoding, entries_of, squash
from advt_jax.guides.networks import Network
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.lanes import across


class Parts(NamedTuple):
    """All that a guide has learned."""

    encoding: Encoding
    heuristic: Any  # The centre and the scale of the problem's heuristic, or None if the values don't lean on it.
    states: Network
    beliefs: Network | None = None
    proposals: Network | None = None  # It reads what `beliefs` reads.


class Appraisal(NamedTuple):
    """Of one state or an array of them."""

    inputs: Array  # [..., features] The standardised entries come first.
    base: Array  # The heuristic's share of the value.
    hidden: Array
    value: Array


def state_value(parts: Parts, problem: Problem, key: Array, state: State, steps_left: Array) -> Array:
    base = jnp.zeros(()) if parts.heuristic is None else calls.heuristic(problem, key, state, steps_left)
    return appraise_entries(parts, problem, entries_of(state), base, steps_left).value


def appraise(
    parts: Parts, problem: Problem, keys: Array, states: State, steps_left: Array, lanes: tuple[int, ...]
) -> Appraisal:
    """For keys and states that end in two axes, which broadcast to `lanes`."""
    base = jnp.zeros(lanes)
    if parts.heuristic is not None:
        base += across(lambda key, state: calls.heuristic(problem, key, state, steps_left), keys, states)
    return appraise_entries(parts, problem, entries_of(states, lanes), base, steps_left)


def appraise_entries(parts: Parts, problem: Problem, entries: Array, base: Array, steps_left: Array) -> Appraisal:
    inputs = inputs_of(parts, problem, entries, base, steps_left)
    hidden = parts.states.hidden(inputs)
    return Appraisal(inputs, base, hidden, base + parts.states.read(hidden)[..., 0])


def inputs_of(parts: Parts, problem: Problem, entries: Array, base: Array, steps_left: Array) -> Array:
    left = jnp.clip(steps_left, 1, problem.horizon).astype(float)
    discount = jnp.clip(problem.discount, 1e-3, 1 - 1e-3 / min(problem.horizon, 1000))
    # The share of the whole horizon's discounted weight that is gone, and a finer measure for the last few steps.
    times = [1 - jnp.expm1(left * jnp.log(discount)) / jnp.expm1(problem.horizon * jnp.log(discount)), 1 / left]
    if parts.heuristic is not None:
        times.append(squash((base - parts.heuristic[0]) / parts.heuristic[1]))
    extras = [jnp.broadcast_to(value, base.shape)[..., None] for value in times]
    return jnp.concatenate([*parts.encoding(entries), *extras], axis=-1)


def summarise(parts: Parts, states: Appraisal, shares: Array) -> tuple[Array, Array]:
    """The features and the mean value of each belief that `shares` [rows, beliefs, states] weights the states by."""
    scale = parts.states.scale + (0 if parts.heuristic is None else parts.heuristic[1])
    points = jnp.concatenate([states.inputs[..., : len(parts.encoding.centre)], states.value[..., None] / scale], -1)
    offsets = points - points[:, :1]  # So that float32 can hold a small variance.
    mean, square = jnp.split(jnp.matmul(shares, jnp.concatenate([offsets, offsets**2], -1), precision="highest"), 2, -1)
    spreads = jnp.sqrt(jnp.sqrt(jnp.maximum(square - mean**2, 0)))  # The second root magnifies small deviations.
    features = jnp.concatenate([shares @ states.inputs, shares @ states.hidden, 2 * spreads], axis=-1)
    return features, scale * (mean[..., -1] + points[:, :1, -1])
