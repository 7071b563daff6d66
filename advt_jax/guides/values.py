"""The value of a state: the problem's heuristic, if the guide builds on it, plus a network's correction."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from advt_jax.guides import ranges
from advt_jax.guides.encoding import Encoding, entries_of, squash
from advt_jax.guides.networks import Network
from advt_jax.guides.offset import Offset, detrended, worth
from advt_jax.guides.ranges import Ranges
from advt_jax.guides.scenes import Scene
from advt_jax.model import calls
from advt_jax.model.horizon import step_limit
from advt_jax.model.problem import Problem, State
from advt_jax.xla.batch_last import vmap_last


class Parts(NamedTuple):
    """All that a guide has learned."""

    encoding: Encoding
    heuristic: Any  # The centre and the scale of the problem's heuristic, or None if the values don't lean on it.
    states: Network
    beliefs: Network | None = None
    proposals: Network | None = None  # It reads what `beliefs` reads.
    state_proposals: Network | None = None  # For a state that is known. Only learning uses them.
    offset: Offset | None = None
    ranges: Ranges | None = None
    scene: Scene | None = None
    prices: Any = None  # Of the costs, which the values include, if the problem limits any.
    input_ranges: Ranges | None = None  # Those that scale the inputs, if learning went on to other `ranges`.

    @property
    def read_ranges(self) -> Ranges:
        return self.input_ranges or self.ranges or {}


class StateValues(NamedTuple):
    """What a guide says of one state, or of an array of them."""

    inputs: Array  # [..., features] The standardised entries come first.
    base: Array  # The heuristic's and the offset's share of the value.
    hidden: Array
    value: Array


def state_value(parts: Parts, problem: Problem, key: Array, state: State, steps_left: Array) -> Array:
    estimate = jnp.zeros(()) if parts.heuristic is None else calls.heuristic(problem, key, state, steps_left)
    return values_of_entries(parts, problem, entries_of(state), estimate, steps_left).value


def state_values(
    parts: Parts, problem: Problem, keys: Array, states: State, steps_left: Array, shape: tuple[int, ...]
) -> StateValues:
    """Values states whose leaves, like the keys, end in two axes that broadcast to `shape`."""
    estimates = jnp.zeros(shape)
    if parts.heuristic is not None:
        estimates += vmap_last(lambda key, state: calls.heuristic(problem, key, state, steps_left), keys, states)
    return values_of_entries(parts, problem, entries_of(states, shape), estimates, steps_left)


def values_of_entries(
    parts: Parts, problem: Problem, entries: Array, estimates: Array, steps_left: Array
) -> StateValues:
    """`estimates` are the heuristic's, or 0 if the values don't lean on it."""
    chex.assert_shape(entries, (*estimates.shape, None))
    if parts.heuristic is not None:
        estimates = detrended(parts.offset, problem, estimates, steps_left)
    inputs = inputs_of(parts, problem, entries, estimates, steps_left)
    hidden, base = parts.states.hidden(inputs), estimates + worth(parts.offset, problem, steps_left)
    return StateValues(inputs, base, hidden, base + parts.states.read(hidden)[..., 0])


def inputs_of(parts: Parts, problem: Problem, entries: Array, estimates: Array, steps_left: Array) -> Array:
    """Returns the networks' inputs. The parameters that vary come last."""
    left = jnp.clip(steps_left, 1, step_limit(problem)).astype(float)
    discount = jnp.clip(problem.discount, 1e-3, 1 - 1e-3 / min(step_limit(problem), 1000))
    # The share of the whole horizon's discounted weight that is gone, and a finer measure for the last few steps.
    numbers = [1 - jnp.expm1(left * jnp.log(discount)) / jnp.expm1(step_limit(problem) * jnp.log(discount)), 1 / left]
    if parts.heuristic is not None:
        numbers.append(squash((estimates - parts.heuristic[0]) / parts.heuristic[1]))

    inputs = list(parts.encoding(entries if parts.scene is None else parts.scene.flat(entries)))
    inputs += [jnp.broadcast_to(number, estimates.shape)[..., None] for number in numbers]
    if parts.scene is not None:
        inputs += [view(entries) for view in parts.scene.views]
    for values in ranges.inputs(parts.read_ranges, problem):
        inputs.append(jnp.broadcast_to(values, (*estimates.shape, len(values))))
    return jnp.concatenate(inputs, axis=-1)
