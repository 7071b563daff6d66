"""Turns a sampler into a function of its random bits, which a Markov chain can then move a little at a time.

A problem gives no density for its initial belief, only `initial_state(key)`, and a new key is an unrelated
state. But uniform bits have a known density, and nearby bits give nearby states.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal


def taped(sample: Callable[[Array], Any], example_key: Array) -> tuple[Callable[[Array, Array], Any], int]:
    """Returns `replay(tape, key)` and the length of its tape of 32-bit words.

    With a uniform tape, `replay` has the distribution of `sample`. Draws inside loops and branches use the key.
    """
    program, shapes = jax.make_jaxpr(sample, return_shape=True)(example_key)

    def replay(tape: Array, key: Array) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, [key], tape, 0)[0])

    return replay, _length(program)


def _length(program: ClosedJaxpr) -> int:
    return sum(
        _length(equation.params["jaxpr"]) if equation.primitive.name == "jit" else _words(equation)
        for equation in program.jaxpr.eqns
    )


def _words(equation: Any) -> int:
    return math.prod(equation.outvars[0].aval.shape) if equation.primitive.name == "random_bits" else 0


def _run(program: ClosedJaxpr, inputs: list[Any], tape: Array, position: int) -> tuple[list[Any], int]:
    values = dict(zip((*program.jaxpr.constvars, *program.jaxpr.invars), (*program.consts, *inputs), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in program.jaxpr.eqns:
        arguments = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            results, position = _run(equation.params["jaxpr"], arguments, tape, position)
        else:
            results = equation.primitive.bind(*arguments, **equation.primitive.get_bind_params(equation.params))
            results = results if equation.primitive.multiple_results else [results]
            if _words(equation):
                results = [_overwrite(results[0], tape[position : position + _words(equation)])]
                position += _words(equation)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in program.jaxpr.outvars], position


def _overwrite(bits: Array, words: Array) -> Array:
    """Puts `words` in the most significant part of `bits`."""
    words, width = words.reshape(bits.shape), 8 * bits.dtype.itemsize
    if width > 32:
        return (words.astype(bits.dtype) << 32) | (bits >> 32)
    return (words >> jnp.uint32(32 - width)).astype(bits.dtype)
