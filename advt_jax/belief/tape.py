"""Turns a sampler into a function of standard normal numbers, which a Markov chain can move a little at a time.

A problem gives no density for its start or its noise, only functions of a key, and a new key is an unrelated draw.
But the numbers on a tape have a known density, and nearby tapes give nearby draws. A normal draw is read straight
from the tape, which also reaches the tails beyond 5 deviations that float32 bits can't. Any other draw gets its
random bits from the tape's quantiles.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from advt_jax.xla import jaxprs

LONGEST = 4096
"""Draws beyond this many numbers use the key."""


class _Draw(NamedTuple):
    key: Any
    shape: tuple[int, ...]  # For each of the keys, if there are several.
    size: int


def taped(sample: Callable[..., Any], key: Array, *arguments: Any) -> tuple[Callable[..., Any], int]:
    """Returns `replay(tape, key, *arguments)`, for arguments like these, and the length of its tape.

    With a standard normal tape, `replay` has the distribution of `sample`. Draws inside loops and branches use the key.
    """
    program, shapes = jax.make_jaxpr(sample, return_shape=True)(key, *arguments)
    starts, words = _lay_out(program, jax.tree.leaves((key, arguments)))
    positions = _first_occurrences(words)

    def replay(tape: Array, key: Array, *arguments: Any) -> Any:
        remaining = iter(starts)

        def read(equation: JaxprEqn, inputs: list[Any]) -> list[Array] | None:
            if not _drawn_shape(equation) or (start := next(remaining)) is None:
                return None
            result = jaxprs.shape_of(equation.outvars[0])
            span = slice(start, start + math.prod(result.shape))
            numbers = tape[span if positions is None else positions[span]].reshape(result.shape)
            return [numbers.astype(result.dtype) if equation.primitive.name == "jit" else _bits(numbers, result.dtype)]

        return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, jax.tree.leaves((key, arguments)), read))

    return replay, sum(map(len, words))


def is_random(sample: Callable[..., Any], *arguments: Any) -> bool:
    return any(map(_draws, jaxprs.body(jax.make_jaxpr(sample)(*arguments)).eqns))


def _lay_out(program: jaxprs.Program, inputs: list[Any]) -> tuple[list[int | None], list[Array]]:
    """Returns where each draw starts on the tape, or None if it isn't there, and the bits of those that are."""
    draws: list[_Draw] = []
    hidden_keys: list[Any] = []  # Those that go into a loop or branch.

    def note(equation: JaxprEqn, inputs: list[Any]) -> None:
        if shape := _drawn_shape(equation):
            draws.append(_Draw(inputs[0], shape[0], jaxprs.size(equation.outvars[0])))
        elif equation.primitive.name != "jit" and len(list(jaxprs.nested(equation))) > 1:
            hidden_keys.extend(inputs)

    _run(program, inputs, note)
    starts: list[int | None] = []
    words: list[Array] = []
    for draw in draws:
        start = sum(map(len, words))
        on_tape = start + draw.size <= LONGEST and not any(draw.key is other for other in hidden_keys)
        starts.append(start if on_tape else None)
        if on_tape:
            bits = functools.partial(jax.random.bits, shape=draw.shape, dtype=jnp.uint32)
            words.append(jax.vmap(bits)(draw.key.ravel()).ravel())
    return starts, words


def _first_occurrences(words: list[Array]) -> Array | None:
    """Two draws from one key have the same bits, and so must read the same part of the tape."""
    if len(words) < 2:
        return None
    every = jnp.concatenate(words)
    return jnp.argmax(every[:, None] == every, axis=1)


def _drawn_shape(equation: JaxprEqn) -> tuple[tuple[int, ...]] | None:
    """Returns the shape that each key draws, if the equation makes normal deviates or random bits."""
    normal = equation.primitive.name == "jit" and equation.params["name"] == "_normal_real"
    if not (normal or equation.primitive.name == "random_bits") or not jaxprs.size(equation.outvars[0]):
        return None
    keys, result = jaxprs.shape_of(equation.invars[0]), jaxprs.shape_of(equation.outvars[0])
    return (result.shape[keys.ndim :],) if result.shape[: keys.ndim] == keys.shape else None


def _run(program: jaxprs.Program, inputs: list[Any], intercept: Callable[..., list[Array] | None]) -> list[Any]:
    jaxpr = jaxprs.body(program)
    values = jaxprs.constants(program) | dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        arguments = [jaxprs.read(values, variable) for variable in equation.invars]
        results = intercept(equation, arguments)
        if results is None and equation.primitive.name == "jit" and not _drawn_shape(equation) and _draws(equation):
            results = _run(equation.params["jaxpr"], arguments, intercept)
        values.update(zip(equation.outvars, results or jaxprs.bind(equation, *arguments), strict=True))
    return [jaxprs.read(values, variable) for variable in jaxpr.outvars]


def _draws(equation: JaxprEqn) -> bool:
    return any(inner.primitive.name.startswith("random_") for inner in jaxprs.nested(equation))


def _bits(numbers: Array, dtype: Any) -> Array:
    """Uniform bits that rise with the numbers. Each tail is computed from its own end, to keep its precision."""
    width = 8 * jnp.dtype(dtype).itemsize
    tail = (jax.lax.erfc(jnp.abs(numbers) / math.sqrt(2)) * 2.0 ** (width - 1)).astype(dtype)
    return jnp.where(numbers < 0, tail, ~tail)
