"""Products and factorisations as plain loops, for where no linear algebra library can be called.

That is in the CPU's kernel, for a CPU's batches, and in the belief's rebuild, which must lower for any device.

Each function stands in for the JAX primitive of its name, and takes that primitive's parameters. Batches lie along
the last axis while they are worked on, where they fill vector registers.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.xla.control import barrier

UNROLLED = 8
"""How many terms of a product one pass over its result adds."""


def dot_general(lhs: Array, rhs: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> Array:
    (lhs_summed, rhs_summed), (lhs_batch, rhs_batch) = dimension_numbers
    dtype = preferred_element_type or lhs.dtype
    wide = jnp.promote_types(dtype, jnp.float32) if jnp.issubdtype(dtype, jnp.floating) else dtype
    terms, batch = math.prod(lhs.shape[axis] for axis in lhs_summed), [lhs.shape[axis] for axis in lhs_batch]

    def arranged(operand: Array, summed: Any, batched: Any) -> tuple[Array, list[int]]:
        free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batched)]
        sides = [operand.shape[axis] for axis in free]
        operand = operand.astype(wide).transpose(*summed, *batched, *free)
        return operand.reshape(terms, math.prod(batch), math.prod(sides)), sides

    (left, rows), (right, columns) = arranged(lhs, lhs_summed, lhs_batch), arranged(rhs, rhs_summed, rhs_batch)
    if terms > UNROLLED and left.shape[-1] > right.shape[-1]:  # The longer side goes last.
        result = _sum_of_outer_products(right, left).swapaxes(1, 2)
    else:
        result = _sum_of_outer_products(left, right)
    return result.reshape([*batch, *rows, *columns]).astype(dtype)


def _sum_of_outer_products(left: Array, right: Array) -> Array:
    """Multiplies [terms, batch, rows] by [terms, batch, columns], and sums over the terms."""

    def add(total: Array, left: Array, right: Array) -> Array:
        for term in range(len(left)):
            total = total + left[term][:, :, None] * right[term][:, None, :]
        return total

    def add_chunk(chunk: Array, total: Array) -> Array:
        start = chunk.astype(jnp.uint32) * UNROLLED
        return add(total, *(jax.lax.dynamic_slice_in_dim(side, start, UNROLLED) for side in (left, right)))

    total, whole = jnp.zeros((*left.shape[1:], right.shape[2]), left.dtype), len(left) // UNROLLED * UNROLLED
    if len(left) <= UNROLLED:
        return add(total, left, right)
    if right.shape[2] < UNROLLED:  # Only the terms are many.
        products = left.transpose(1, 2, 0)[:, :, None] * right.transpose(1, 2, 0)[:, None]
        return products.sum(-1, dtype=left.dtype)
    return jax.lax.fori_loop(0, whole // UNROLLED, add_chunk, add(total, left[whole:], right[whole:]))


def conv_general_dilated(lhs: Array, rhs: Array, *, dimension_numbers: Any, padding: Any, **parameters: Any) -> Array:
    """Gathers each output's patch, and multiplies. It has no groups."""
    images, filters = lhs.transpose(dimension_numbers.lhs_spec), rhs.transpose(dimension_numbers.rhs_spec)
    edges = [(*pair, dilation - 1) for pair, dilation in zip(padding, parameters["lhs_dilation"], strict=True)]
    patches = jax.lax.pad(images, jnp.zeros((), images.dtype), [(0, 0, 0)] * 2 + edges)
    spacings = zip(filters.shape[2:], parameters["window_strides"], parameters["rhs_dilation"], strict=True)
    for axis, (side, stride, dilation) in zip(range(2, 2 * lhs.ndim, 2), spacings, strict=False):
        offsets = jnp.arange(side) * dilation
        starts = jnp.arange(0, patches.shape[axis] - (side - 1) * dilation, stride)
        patches = jnp.take(patches, starts[:, None] + offsets, axis, mode="clip")
    summed = (1, *range(3, patches.ndim, 2)), tuple(range(1, filters.ndim))
    result = jnp.tensordot(patches, filters, summed, preferred_element_type=parameters["preferred_element_type"])
    return jnp.moveaxis(jnp.moveaxis(result, -1, 1), range(lhs.ndim), dimension_numbers.out_spec)


def cholesky(matrices: Array, **_: Any) -> Array:
    """Eliminates a column at a time. As in LAPACK, only the lower triangle counts."""
    rows = jnp.arange(matrices.shape[-1])[:, None]

    def eliminate(index: Array, work: Array) -> Array:
        pivot = _at(_at(work, index), index)
        column = barrier(lambda: _at(work, index, 1) * jnp.where(pivot > 0, jax.lax.rsqrt(pivot), jnp.nan))
        reduced = jnp.where(rows > index, work - column[:, None] * column, work)
        return jnp.where(rows == index, column[:, None], reduced)

    work = jax.lax.fori_loop(0, len(rows), eliminate, _batch_last(matrices))
    work = jnp.where(jnp.isnan(work[-1, -1]), jnp.nan, jnp.where(rows[:, None] >= rows, work, 0))
    return _batch_first(work, matrices.shape)


def triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    matrix, known = _batch_last(a), _batch_last(b)
    if not left_side:  # X·A = B is Aᵀ·Xᵀ = Bᵀ.
        known, transpose_a = known.swapaxes(0, 1), not transpose_a
    if transpose_a:
        matrix, lower = matrix.swapaxes(0, 1), not lower
    rows = jnp.arange(len(matrix))[:, None, None]

    def substitute(step: Array, work: Array) -> Array:
        index = step if lower else len(matrix) - 1 - step
        solved = barrier(
            lambda: _at(work, index) if unit_diagonal else _at(work, index) / _at(_at(matrix, index), index)
        )
        reduced = jnp.where(
            rows > index if lower else rows < index, work - _at(matrix, index, 1)[:, None] * solved, work
        )
        return jnp.where(rows == index, solved, reduced)

    solution = jax.lax.fori_loop(0, len(matrix), substitute, known)
    return _batch_first(solution if left_side else solution.swapaxes(0, 1), b.shape)


def lu(matrices: Array, **_: Any) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting. Returns both factors in one matrix, the pivots and the row order."""
    *batch, height, width = matrices.shape
    work, steps = _batch_last(matrices), min(height, width)
    rows, columns = jnp.arange(height, dtype=jnp.int32)[:, None], jnp.arange(width)[:, None]

    def eliminate(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, pivots, order = carry
        pivot = jax.lax.argmax(jnp.where(rows >= index, jnp.abs(_at(work, index, 1)), -1), 0, jnp.int32)
        work = barrier(lambda: _swapped(work, index, pivot))
        top = _at(work, index)
        factors = barrier(lambda: _at(work, index, 1) / jnp.where(_at(top, index) == 0, 1, _at(top, index)))[:, None]
        reduced = jnp.where(columns == index, factors, jnp.where(columns > index, work - factors * top, work))
        pivots = jnp.where(rows[:steps] == index, pivot, pivots)
        return jnp.where(rows[:, None] > index, reduced, work), pivots, _swapped(order, index, pivot)

    order = jnp.broadcast_to(rows, (height, work.shape[-1]))
    work, pivots, order = jax.lax.fori_loop(0, steps, eliminate, (work, order[:steps], order))
    return _batch_first(work, matrices.shape), pivots.T.reshape(*batch, steps), order.T.reshape(*batch, height)


def lu_pivots_to_permutation(pivots: Array, *, permutation_size: int, **_: Any) -> Array:
    swaps = pivots.reshape(-1, pivots.shape[-1]).T
    order = jnp.broadcast_to(jnp.arange(permutation_size, dtype=jnp.int32)[:, None], (permutation_size, swaps.shape[1]))
    order = jax.lax.fori_loop(0, len(swaps), lambda index, order: _swapped(order, index, _at(swaps, index)), order)
    return order.T.reshape(*pivots.shape[:-1], permutation_size)


def _swapped(values: Array, index: Array, others: Array) -> Array:
    """Exchanges the row `index` with another, which differs over the batch."""
    rows = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    other = jnp.sum(jnp.where(rows == others, values, 0), axis=0, dtype=values.dtype)
    return jnp.where(rows == index, other, jnp.where(rows == others, _at(values, index), values))


def _at(values: Array, index: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index.astype(jnp.uint32), axis, keepdims=False)


def _batch_last(matrices: Array) -> Array:
    return matrices.reshape(-1, *matrices.shape[-2:]).transpose(1, 2, 0)


def _batch_first(work: Array, shape: tuple[int, ...]) -> Array:
    return work.transpose(2, 0, 1).reshape(shape)
