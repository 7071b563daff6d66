"""Sorts, scatters and long reductions as plain loops, for the kernel, which can't call XLA's own.

Each function stands in for JAX primitives, and takes their parameters.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.xla.control import barrier

Combine = Callable[[Array, Array], Array]

LONGEST_SORT = 256
"""The sort compares all pairs, which vectorises, and beyond this length costs more than leaving the kernel."""

PARTIAL_RESULTS = 64


def sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """A stable sort, with NaN last."""
    order = _order([jnp.moveaxis(keys, dimension, 0) for keys in operands[:num_keys]])
    order = jnp.moveaxis(order, 0, dimension)
    return [jnp.take_along_axis(operand, order, dimension, mode="promise_in_bounds") for operand in operands]


def top_k(operand: Array, *, k: int, axis: int = -1, **_: Any) -> tuple[Array, Array]:
    order = jnp.moveaxis(_order([jnp.moveaxis(operand, axis, 0)], descending=True)[:k], 0, axis)
    return jnp.take_along_axis(operand, order, axis, mode="promise_in_bounds"), order


def _order(keys: list[Array], descending: bool = False) -> Array:
    """Returns the indices that sort along the first axis. An entry's place is the number of those that precede it."""
    index = jax.lax.broadcasted_iota(jnp.int32, keys[0].shape, 0)

    def less(first: Array, second: Array) -> Array:
        return (first < second) | ((second != second) & (first == first))

    def count(other: Array, places: Array) -> Array:
        precedes = other < index
        for key in reversed(keys):
            first, second = (key, key[other]) if descending else (key[other], key)
            precedes = less(first, second) | (precedes & ~less(second, first))
        return places + precedes

    places = jax.lax.fori_loop(0, len(index), lambda i, places: count(jnp.uint32(i), places), jnp.zeros_like(index))
    return jax.lax.fori_loop(
        0, len(index), lambda i, order: jnp.where(places[jnp.uint32(i)] == index, jnp.int32(i), order), index
    )


def reduce(combine: Combine, operand: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    """Folds the operand's rows together, each of which holds enough partial results to fill vector registers."""
    kept = [axis for axis in range(operand.ndim) if axis not in axes]
    shape = [operand.shape[axis] for axis in kept]
    rows = operand.transpose(*axes, *kept).reshape(-1, math.prod(shape))

    def fold(rows: Array, start: Array) -> Array:
        return jax.lax.scan(lambda total, row: (combine(total, row), None), start, rows)[0]

    group = min(max(PARTIAL_RESULTS // rows.shape[1], 1), len(rows))
    whole = len(rows) // group * group
    groups = rows[:whole].reshape(-1, group, rows.shape[1])
    rest = jnp.concatenate([fold(groups[1:], groups[0]), rows[whole:]])
    return fold(rest[1:], rest[0]).reshape(shape)


def accumulate(combine: Combine, operand: Array, *, axis: int, reverse: bool, **_: Any) -> Array:
    rows = jnp.moveaxis(operand, axis, 0)[:: -1 if reverse else 1]
    later = jax.lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], later])[:: -1 if reverse else 1], 0, axis)


def scatter(combine: Combine, operand: Array, indices: Array, updates: Array, **parameters: Any) -> Array:
    """Writes one window after another. One that lies outside the operand is moved inside or, by default, dropped."""
    numbers, grid = parameters["dimension_numbers"], indices.shape[:-1]
    if not updates.size or not operand.size:
        return operand
    thin = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sides = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    window = [1 if axis in thin else next(sides) for axis in range(operand.ndim)]
    outer = [axis for axis in range(updates.ndim) if axis not in numbers.update_window_dims]
    updates = updates.transpose(*outer, *numbers.update_window_dims).reshape(-1, *window)
    indices = indices.reshape(len(updates), indices.shape[-1])

    def write(number: Array, operand: Array) -> Array:
        def read() -> tuple[Array, list[Array]]:
            corner, fits = [jnp.int32(0)] * operand.ndim, jnp.bool_(True)
            for axis, start in zip(numbers.scatter_dims_to_operand_dims, indices[number], strict=True):
                last = min(operand.shape[axis] - window[axis], np.iinfo(start.dtype).max)
                corner[axis], fits = jnp.clip(start, 0, last).astype(jnp.int32), fits & (start >= 0) & (start <= last)
            for axis, source in zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True):
                corner[axis] = jnp.int32(number) // math.prod(grid[source + 1 :]) % grid[source]
            old = jax.lax.dynamic_slice(operand, corner, window)
            writes = fits | (parameters["mode"] == jax.lax.GatherScatterMode.CLIP)
            return jnp.where(writes, combine(old, updates[number]), old), corner

        return jax.lax.dynamic_update_slice(operand, *barrier(read))

    return write(jnp.int32(0), operand) if len(updates) == 1 else jax.lax.fori_loop(0, len(updates), write, operand)
