"""A growing list of records in fixed-shape arrays."""

import dataclasses
import math
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.xla.leaves import unwrapped, wrapped

Record = TypeVar("Record", bound=tuple)

NONE = 0
"""The index of no record. Reading it gives the table's blank record, and writing to it does nothing."""
FIRST = 1


class _Column(NamedTuple):
    dtype: str
    start: int
    shape: tuple[int, ...]
    blank: float
    given_dtype: Any  # Which differs for a random key, whose words are stored.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table(Generic[Record]):
    """Records of one named-tuple type, whose fields are pytrees of arrays.

    A record's fields share a row, so that a visit touches one or two cache lines however large the table is.
    A write that is switched off goes to a spare last row, which needs no branch and no select over the table.
    """

    rows: dict[str, Array]  # One [capacity + 2, width] array for each dtype.
    end: Array  # One past the last record.
    # Each field's name, structure and columns.
    layout: tuple[tuple[str, Any, tuple[_Column, ...]], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def empty(cls, blank: Record, capacity: int) -> "Table[Record]":
        """A field's blank value is the plain number that `blank` gives it, or zeros for an array or a shape."""
        widths: dict[str, int] = {}
        layout = []
        for name, value in cast(Any, blank)._asdict().items():
            leaves, structure = jax.tree.flatten(value)
            columns = []
            for leaf in leaves:
                kind, plain = jax.typeof(unwrapped(leaf)), isinstance(leaf, int | float | np.generic)
                start = widths.get(kind.dtype.name, 0)
                columns.append(
                    _Column(kind.dtype.name, start, kind.shape, leaf if plain else 0, jax.typeof(leaf).dtype)
                )
                widths[kind.dtype.name] = start + math.prod(kind.shape)
            layout.append((name, structure, tuple(columns)))
        rows = {dtype: jnp.zeros((capacity + 2, width), dtype) for dtype, width in widths.items()}
        return cls(rows, jnp.int32(FIRST), tuple(layout)).cleared(True)

    def cleared(self, enabled: Any) -> Self:
        """An empty table, if `enabled`. It may have been all zeros."""
        corner = jnp.where(enabled, NONE, self.capacity + 1)
        rows = {
            t: _write(self.rows[t], row, corner, 0) if row.any() else self.rows[t] for t, row in self._blank.items()
        }
        return dataclasses.replace(self, rows=rows).cut(jnp.where(enabled, FIRST, self.end))

    @property
    def capacity(self) -> int:
        return next(iter(self.rows.values())).shape[-2] - 2

    @property
    def has_room(self) -> Array:
        return self.end <= self.capacity

    def __getitem__(self, index: Any) -> Record:
        """Returns the record at `index`. A field is read only where it is used."""
        return cast(Record, _Row(self, jnp.asarray(index, jnp.int32)))

    def column(self, name: str) -> Array:
        """One array-valued field of every row, from `NONE` up."""
        (column,) = self._field(name)[1]
        values = self.rows[column.dtype][:-1, column.start : column.start + math.prod(column.shape)]
        return values.reshape(-1, *column.shape)

    def set(self, index: Any, enabled: Any = True, /, **fields: Any) -> Self:
        """Writes some fields of one record, if `enabled`."""
        rows, row = dict(self.rows), self._target(index, enabled)
        for name, value in fields.items():
            for column, leaf in zip(self._field(name)[1], jax.tree.leaves(value), strict=True):
                update = jnp.asarray(unwrapped(leaf), column.dtype).reshape(1, -1)
                rows[column.dtype] = _write(rows[column.dtype], update, row, column.start)
        return dataclasses.replace(self, rows=rows)

    def raw(self, index: Any) -> dict[str, Array]:
        """One whole row, for `put`."""
        row = jnp.asarray(index, jnp.int32)
        return {dtype: _read(rows, row, 0, rows.shape[1]) for dtype, rows in self.rows.items()}

    def put(self, index: Any, enabled: Any, raw: dict[str, Any]) -> Self:
        """Overwrites one whole row, if `enabled`."""
        row = self._target(index, enabled)
        return dataclasses.replace(self, rows={t: _write(rows, raw[t], row, 0) for t, rows in self.rows.items()})

    def append(self, enabled: Array, /, **fields: Any) -> Self:
        """Adds a record at `end` if `enabled`, blank but for `fields`. The caller checks `has_room`."""
        blank = {
            t: row if row.any() else jnp.zeros_like(row) for t, row in self._blank.items()
        }  # Zeros need no buffer.
        return self.put(self.end, enabled, blank).set(self.end, enabled, **fields).cut(self.end + enabled)

    def without_leftovers(self) -> Self:
        """A copy in NumPy, with zeros in the rows past the end."""
        rows = {dtype: np.array(rows) for dtype, rows in self.rows.items()}
        for array in rows.values():
            array[max(int(self.end), FIRST) :] = 0
        return dataclasses.replace(self, rows=cast(Any, rows))

    def cut(self, end: Any) -> Self:
        """Makes `end` the index of the next record."""
        return dataclasses.replace(self, end=jnp.asarray(end, jnp.int32))

    @property
    def _blank(self) -> dict[str, np.ndarray]:
        blank = {dtype: np.zeros((1, rows.shape[-1]), rows.dtype) for dtype, rows in self.rows.items()}
        for column in (column for _, _, columns in self.layout for column in columns):
            blank[column.dtype][0, column.start : column.start + math.prod(column.shape)] = column.blank
        return blank

    def _target(self, index: Any, enabled: Any) -> Array:
        return jnp.where(enabled & (index != NONE), index, self.capacity + 1).astype(jnp.int32)

    def _field(self, name: str) -> tuple[Any, tuple[_Column, ...]]:
        for field, structure, columns in self.layout:
            if field == name:
                return structure, columns
        raise AttributeError(name)


class _Row:
    def __init__(self, table: Table, index: Array) -> None:
        self._table, self._index = table, index

    def __getattr__(self, name: str) -> Any:
        structure, columns = self._table._field(name)
        rows = self._table.rows
        leaves = [_read(rows[c.dtype], self._index, c.start, math.prod(c.shape)).reshape(c.shape) for c in columns]
        return jax.tree.unflatten(
            structure, [wrapped(leaf, c.given_dtype) for leaf, c in zip(leaves, columns, strict=True)]
        )


def _read(rows: Array, row: Array, start: int, width: int) -> Array:
    return jax.lax.dynamic_slice(rows, _corner(row, start), (1, width))


def _write(rows: Array, update: Any, row: Array, start: int) -> Array:
    return jax.lax.dynamic_update_slice(rows, update, _corner(row, start))


def _corner(row: Array, start: int) -> tuple[Any, Any]:
    return row.astype(jnp.uint32), np.uint32(start)  # An unsigned index is checked against one bound only.
