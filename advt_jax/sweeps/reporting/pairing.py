"""Finds each cell's baseline, and compares the two episode by episode. The cost is linear in the cells."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from advt_jax.errors import InputError, lookup
from advt_jax.planning.intervals import half_width
from advt_jax.sweeps.reporting.axes import axes_of, coordinate, describe, has_true_model
from advt_jax.sweeps.specifying.cells import axis_of, hashable
from advt_jax.sweeps.storing.loading import StoredCell

Difference = dict[str, Any]


def differences(cells: list[StoredCell], axis: str = "solver", baseline: str | None = None) -> list[Difference | None]:
    """Returns each cell's paired difference from the one that has the `baseline` on this axis and is otherwise alike.

    By default that is the first solver. On another axis it is the first cell whose model is true, or else the first.
    """
    if baseline is not None:
        baseline = _known_value(cells, axis, baseline)
    others = _by_solver(cells, baseline) if axis == "solver" else _by_axis(cells, axis, baseline)
    found = [
        None if other is None else _difference(cell, other, axis) for cell, other in zip(cells, others, strict=True)
    ]
    if axis != "solver" and not any(found):
        raise InputError(f"no two cells differ in {axis} alone, so there is nothing to pair")
    return found


def paired_gains(cell: StoredCell, other: StoredCell) -> np.ndarray:
    """Episodes of the same number have the same start and noise, so their returns are compared in pairs."""
    numbers = cell.result.episodes["episode"], other.result.episodes["episode"]
    _, mine, theirs = np.intersect1d(*numbers, return_indices=True)
    return np.asarray(cell.result.returns[mine] - other.result.returns[theirs])


def has_same_model(cell: StoredCell, other: StoredCell) -> bool:
    return all(other.model[toolchain] == cell.model[toolchain] for toolchain in other.model.keys() & cell.model.keys())


def _known_value(cells: list[StoredCell], axis: str, given: str) -> str:
    values = {describe(value): value for value in (coordinate(cell, axis) for cell in cells)}
    try:
        return next(text for text, value in values.items() if value == float(given))
    except (ValueError, StopIteration):
        return lookup(axis, given, values)


def _by_axis(cells: list[StoredCell], axis: str, baseline: str | None) -> Iterator[StoredCell | None]:
    others = [name for name in axes_of(cells) if name != axis]
    places = [tuple(coordinate(cell, name) for name in others) for cell in cells]
    chosen: dict[Hashable, StoredCell] = {}
    for place, cell in sorted(zip(places, cells, strict=True), key=lambda pair: not has_true_model(pair[1])):
        if baseline in (None, describe(coordinate(cell, axis))):
            chosen.setdefault(place, cell)
    for place, cell in zip(places, cells, strict=True):
        yield None if chosen.get(place) is cell else chosen.get(place)


class _Kind:
    """Cells of one solver on one task, with the same grid and the same parameters, by their values on any axes."""

    def __init__(self) -> None:
        self.cells: list[StoredCell] = []
        self._by_axes: dict[tuple[str, ...], dict[Hashable, list[StoredCell]]] = {}

    def match(self, cell: StoredCell) -> StoredCell | None:
        """Returns the first that agrees with `cell` on each parameter that both have and either's grid holds."""
        first = self.cells[0]
        axes = {f"solver.{axis_of(name)}" for name in first.result.grid | cell.result.grid}
        keys = tuple(sorted(axes & first.settings.keys() & cell.settings.keys()))
        if keys not in self._by_axes:
            self._by_axes[keys] = {}
            for other in self.cells:
                self._by_axes[keys].setdefault(_values(other, keys), []).append(other)
        return next(
            (other for other in self._by_axes[keys].get(_values(cell, keys), ()) if has_same_model(cell, other)), None
        )


def _by_solver(cells: list[StoredCell], baseline: str | None) -> Iterator[StoredCell | None]:
    tasks, index = _tasks(cells), dict[Hashable, dict[str, dict[Hashable, _Kind]]]()
    for task, cell in zip(tasks, cells, strict=True):
        if baseline in (None, cell.result.solver):
            kinds = index.setdefault(task, {}).setdefault(cell.result.solver, {})
            kinds.setdefault((tuple(cell.result.grid), tuple(cell.settings)), _Kind()).cells.append(cell)
    for task, cell in zip(tasks, cells, strict=True):
        matches = (
            [found for kind in kinds.values() if (found := kind.match(cell))] for kinds in index.get(task, {}).values()
        )
        nearest = min(
            next(filter(None, matches), []),
            key=lambda other: sum(other.settings.get(key) != value for key, value in cell.settings.items()),
            default=None,
        )
        yield None if nearest is None or nearest.result.solver == cell.result.solver else nearest


def _tasks(cells: list[StoredCell]) -> list[Hashable]:
    """Returns what cells that met the same episodes have in common. A parameter that only some know doesn't count."""
    shared: dict[str, set[str]] = {}
    for cell in cells:
        keys = {key for key in cell.settings if key.startswith("problem.")}
        shared[cell.result.problem] = shared.get(cell.result.problem, keys) & keys
    tasks: list[Hashable] = []
    for cell in cells:
        result, world = cell.result, {key for key in cell.settings if key.startswith("world.")}
        names = tuple(sorted(shared[result.problem] | world))
        tasks.append((result.problem, result.variant, result.seed, names, _values(cell, names)))
    return tasks


def _values(cell: StoredCell, keys: tuple[str, ...]) -> Hashable:
    return hashable([cell.settings[key] for key in keys])


def _difference(cell: StoredCell, other: StoredCell, axis: str) -> Difference | None:
    gains = paired_gains(cell, other)
    if not len(gains):
        return None
    cautions = [f"{side.result.solver}: {text}" for side in (cell, other) for text in side.result.cautions]
    if set(cell.made_with) != set(other.made_with):
        cautions.append("the two ran under different versions or precisions")
    point = _point(other, cell) if axis == "solver" else {axis: describe(coordinate(other, axis))}
    return {
        "solver": other.result.solver,
        "settings": ", ".join(f"{name}={value}" for name, value in point.items()),
        "episodes": len(gains),
        "mean_return": float(gains.mean()),
        "ci95": half_width(gains) if len(gains) > 1 else None,
        "cautions": "; ".join(cautions),
    }


def _point(other: StoredCell, cell: StoredCell) -> dict[str, Any]:
    """Returns the baseline cell's values on the grids of both."""
    values = {axis_of(key): value for key, value in other.settings.items()}
    return {name: values[name] for name in cell.result.grid if name in values} | other.result.grid
