"""The axes of a results folder: whatever tells its cells apart."""

from collections.abc import Hashable
from typing import Any

from advt_jax.errors import lookup
from advt_jax.sweeps.specifying.cells import hashable
from advt_jax.sweeps.storing.loading import StoredCell

LABELS = "problem", "variant", "solver"


def axes_of(cells: list[StoredCell]) -> list[str]:
    """Returns the labels, and every parameter that is on some cell's grid."""
    return list(dict.fromkeys([*LABELS, *(name for cell in cells for name in cell.result.grid)]))


def find_axis(cells: list[StoredCell], spelling: str) -> str:
    axes = axes_of(cells)
    prefixed = {f"{owner}.{axis}": axis for axis in axes[len(LABELS) :] for owner in ("problem", "solver")}
    return prefixed[spelling] if spelling in prefixed else lookup("axis", spelling, axes)


def coordinate(cell: StoredCell, axis: str) -> Hashable:
    """Returns the cell's value on an axis, or `...` if it has no such parameter."""
    if axis in LABELS:
        return hashable(getattr(cell.result, axis))
    if axis in cell.result.grid:
        return hashable(cell.result.grid[axis])
    # A world that doesn't set a parameter has the problem's.
    keys = axis, f"solver.{axis}", f"problem.{axis.removeprefix('world.')}"
    return hashable(next((cell.settings[key] for key in keys if key in cell.settings), ...))


def has_true_model(cell: StoredCell) -> bool:
    """Tells whether the planner's problem is the world's, but for where an endless task is cut."""
    names = [key.removeprefix("world.") for key in cell.settings if key.startswith("world.") and key != "world.horizon"]
    return all(cell.settings[f"world.{name}"] == cell.settings.get(f"problem.{name}") for name in names)


def describe(value: Any) -> str:
    if value is ...:
        return ""
    return f"{value:g}" if type(value) is float and float(f"{value:g}") == value else str(value)
