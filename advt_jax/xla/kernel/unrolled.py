"""The factorisations of `linalg` for the smallest matrices, entry by entry, as one would write them out by hand."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LONGEST_SIDE = 4
"""The code grows with the cube of the side."""

Entries = list[list[Array]]


def cholesky(matrices: Array, **_: Any) -> Array:
    given, side = _entries(matrices), matrices.shape[-1]
    root: Entries = [[jnp.zeros_like(given[0][0])] * side for _ in range(side)]
    for column in range(side):
        for row in range(column, side):
            rest = given[row][column] - sum(root[row][k] * root[column][k] for k in range(column))
            root[row][column] = jnp.sqrt(rest) if row == column else rest / root[column][column]
    return _stacked([[jnp.where(root[-1][-1] > 0, entry, jnp.nan) for entry in row] for row in root])


def triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    flipped = transpose_a == left_side  # X·A = B is Aᵀ·Xᵀ = Bᵀ.
    matrix, known = _entries(a.mT if flipped else a), _entries(b if left_side else b.mT)
    solved: dict[int, list[Array]] = {}
    for row in range(len(matrix))[:: 1 if lower != flipped else -1]:
        rest = [entry - sum(matrix[row][k] * solved[k][j] for k in solved) for j, entry in enumerate(known[row])]
        solved[row] = rest if unit_diagonal else [entry / matrix[row][row] for entry in rest]
    solution = _stacked([solved[row] for row in range(len(matrix))])
    return solution if left_side else solution.mT


def lu(matrices: Array, **_: Any) -> tuple[Array, Array, Array]:
    *batch, height, width = matrices.shape
    rows = [[*row, jnp.full(batch, index, jnp.int32)] for index, row in enumerate(_entries(matrices))]
    pivots = []
    for step in range(min(height, width)):
        pivot, top, displaced = jnp.full(batch, step, jnp.int32), rows[step], rows[step]
        for index in range(step + 1, height):
            greater = jnp.abs(rows[index][step]) > jnp.abs(top[step])
            pivot, top = jnp.where(greater, index, pivot), _either(greater, rows[index], top)
        pivots.append(pivot)
        rows[step] = top
        for index in range(step + 1, height):
            row = rows[index] = _either(pivot == index, displaced, rows[index])
            row[step] /= jnp.where(top[step] == 0, 1, top[step])
            for column in range(step + 1, width):
                row[column] -= row[step] * top[column]
    return _stacked([row[:-1] for row in rows]), jnp.stack(pivots, -1), jnp.stack([row[-1] for row in rows], -1)


def _either(flag: Array, chosen: list[Array], otherwise: list[Array]) -> list[Array]:
    return [jax.lax.select(flag, first, second) for first, second in zip(chosen, otherwise, strict=True)]


def _entries(matrices: Array) -> Entries:
    return [[matrices[..., row, column] for column in range(matrices.shape[-1])] for row in range(matrices.shape[-2])]


def _stacked(entries: Entries) -> Array:
    return jnp.stack([jnp.stack(row, -1) for row in entries], -2)
