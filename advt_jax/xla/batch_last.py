"""Maps a function over the last two axes of its arguments, and keeps those axes last in every operation.

`jax.vmap` moves a batch to the front at most operations. A state's few entries then lie innermost, where they can't
fill vector registers, and XLA adds transposes. An axis of length 1 is shared by all, and so is work on it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from advt_jax.xla import jaxprs, trigonometry
from advt_jax.xla.control import UNCHECKED, barrier
from advt_jax.xla.devices import backend

_ELEMENTWISE = frozenset(
    """
abs acos add and asin atan atan2 ceil clamp convert_element_type cos div eq erf erfc exp expm1 floor ge gt
integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sqrt
square stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905
)
_ON_LEADING_AXES = "concatenate", "stack", "unstack", "split", "squeeze", "rev", "argmax", "argmin", "cumsum"
_FOLDS = {
    "sum": jnp.add,
    "prod": jnp.multiply,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "and": jnp.bitwise_and,
    "or": jnp.bitwise_or,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
LONGEST_FOLD, SHORTEST_VECTOR = 16, 8


def vmap_last(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap` over the last two axes of every leaf of the arguments, which broadcast. Results end in them too."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one_of(arguments))
    results = _run(program, jax.tree.leaves(arguments))
    results = [
        _widened(result, shape.shape, (1, 1)) for result, shape in zip(results, jax.tree.leaves(shapes), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` over the first axis of every argument, worked out with that axis last. It has no derivatives."""

    def mapped(*arguments: Any) -> Any:
        count = len(jax.tree.leaves(arguments)[0])
        if count < SHORTEST_VECTOR:
            return jax.vmap(function)(*arguments)
        columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None, :], arguments)
        results = barrier(lambda: vmap_last(function, *columns))  # Or XLA would order its loops as the result is.
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(jnp.moveaxis(leaf[..., 0, :], -1, 0), (count, *leaf.shape[:-2])), results
        )

    return mapped


def one_of(values: Any) -> Any:
    """Returns the shapes without the last two axes."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-2], leaf.dtype), values)


def _run(program: jaxprs.Program, inputs: Sequence[Any]) -> list[Any]:
    """A value has the two axes if it has more than its variable."""
    jaxpr = jaxprs.body(program)
    values = jaxprs.constants(program) | dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        results = _apply(equation, [jaxprs.read(values, variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [jaxprs.read(values, variable) for variable in jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    name, parameters = equation.primitive.name, equation.params
    shapes = [jaxprs.shape_of(variable).shape for variable in equation.invars]
    own = [jnp.shape(value)[len(shape) :] for value, shape in zip(inputs, shapes, strict=True)]
    if not any(own):
        return jaxprs.bind(equation, *inputs)
    if name in _CALLS:
        return _run(parameters[_CALLS[name]], inputs)
    lanes, result = jnp.broadcast_shapes(*own), jaxprs.shape_of(equation.outvars[0]).shape if equation.outvars else ()
    if name in ("sin", "cos") and inputs[0].dtype == np.float32 and backend() == "cpu":
        return [getattr(trigonometry, name)(inputs[0])]
    if name == "erf_inv":  # It makes normal deviates. Fused into their uses, they would be drawn anew for each.
        return barrier(lambda: jaxprs.bind(equation, *inputs))
    if name in _ELEMENTWISE:
        spread = (
            jnp.broadcast_to(_widened(value, shape, lanes), (*result, *lanes))
            for value, shape in zip(inputs, shapes, strict=True)
        )
        return jaxprs.bind(equation, *spread)
    if name in _ON_LEADING_AXES:
        return jaxprs.bind(
            equation, *(_widened(value, shape, lanes) for value, shape in zip(inputs, shapes, strict=True))
        )
    if name == "scan":
        return _scan(equation, inputs, lanes)
    operand, rank = inputs[0], len(shapes[0])
    if name == "broadcast_in_dim" and len(inputs) == 1:
        return [
            jax.lax.broadcast_in_dim(
                operand, (*result, *lanes), (*parameters["broadcast_dimensions"], len(result), len(result) + 1)
            )
        ]
    if name == "reshape" and parameters["dimensions"] is None:
        return [operand.reshape(*result, *lanes)]
    if name == "transpose":
        return [operand.transpose(*parameters["permutation"], rank, rank + 1)]
    if name == "slice":
        return [
            operand[
                tuple(
                    map(
                        slice,
                        parameters["start_indices"],
                        parameters["limit_indices"],
                        parameters["strides"] or [1] * rank,
                    )
                )
            ]
        ]
    if name == "pad" and not own[1]:
        return [jax.lax.pad(operand, inputs[1], [*parameters["padding_config"], (0, 0, 0), (0, 0, 0)])]
    if name.startswith("reduce_") and (fold := _FOLDS.get(name.removeprefix("reduce_"))):
        if result or not 0 < jaxprs.size(equation.invars[0]) <= LONGEST_FOLD:
            return jaxprs.bind(equation, operand)
        return [functools.reduce(fold, list(operand.reshape(-1, *lanes)))]
    return _mapped(equation, inputs, own)


def _scan(equation: JaxprEqn, inputs: list[Any], lanes: tuple[int, ...]) -> list[Any]:
    first, carried = jaxprs.scan_counts(equation)
    shapes = [jaxprs.shape_of(variable).shape for variable in equation.invars[first : first + carried]]

    def widened(carry: Sequence[Any]) -> list[Any]:
        return [_widened(value, shape, lanes) for value, shape in zip(carry, shapes, strict=True)]

    def advance(carry: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(equation.params["jaxpr"], [*inputs[:first], *carry, *row])
        return widened(results[:carried]), results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = jax.lax.scan(advance, widened(inputs[first : first + carried]), inputs[first + carried :], **options)
    return [*carry, *rows]


def _mapped(equation: JaxprEqn, inputs: list[Any], own: list[tuple[int, ...]]) -> Sequence[Any]:
    """Any other operation is left to `vmap`."""
    lanes = jnp.broadcast_shapes(*own)
    function: Callable[..., Any] = functools.partial(jaxprs.bind, equation)
    for axis in 0, 1:
        function = jax.vmap(function, tuple(-1 if shape and shape[axis] == lanes[axis] else None for shape in own), -1)
    shared = ([axis - 2 for axis in (0, 1) if shape and shape[axis] != lanes[axis]] for shape in own)
    return function(*(jnp.squeeze(value, axes) if axes else value for value, axes in zip(inputs, shared, strict=True)))


def _widened(value: Any, shape: tuple[int, ...], lanes: tuple[int, ...]) -> Any:
    """Gives a value of this shape the two axes, at least as long as `lanes`."""
    value = value if jnp.ndim(value) > len(shape) else jax.lax.expand_dims(value, (len(shape), len(shape) + 1))
    return jnp.broadcast_to(value, (*shape, *jnp.broadcast_shapes(value.shape[-2:], lanes)))


def gather(values: Array, indices: Any, kept: int = 0) -> Array:
    """Returns the entries at these indices of the array, flattened but for its first `kept` axes.

    It checks no bounds.
    """
    starts = np.arange(math.prod(values.shape[:kept]), dtype=np.int32) * math.prod(values.shape[kept:])
    indices = starts.reshape(*values.shape[:kept], *[1] * indices.ndim) + indices
    return values.ravel().at[indices].get(**UNCHECKED)
