"""Decides whether a cell goes on from a stored one, so that a folder never pools episodes of different things."""

import dataclasses
import warnings
from typing import Any

from advt_jax.errors import AdvtWarning, InputError
from advt_jax.model.fingerprint import toolchain
from advt_jax.sweeps.specifying.cells import Cell, axis_of

Entry = dict[str, Any]
"""A cell as `Cell.describe` stores it."""

_SOURCE = "problem code"
_WAYS_OUT = "undo the change, or use another folder or another label"


def resume_all(stored: dict[str, Entry], cells: list[Cell]) -> list[Cell]:
    """Returns the cells as they are to run, each under the id of the stored cell that it continues, if any.

    A cell with the labels of a stored one may differ from it in grid values alone. Otherwise it is refused.
    """
    namesakes: dict[tuple[str, ...], dict[str, Entry]] = {}
    for name, entry in stored.items():
        namesakes.setdefault((entry["problem"], entry["settings"]["variant"], entry["solver"]), {})[name] = entry
        if cells and entry["settings"]["seed"] != cells[0].seed:
            raise InputError(f"the folder holds results with seed {entry['settings']['seed']}, not {cells[0].seed}")
    resumed, notes = [], []
    for cell in cells:
        entries = namesakes.get((cell.problem_label, cell.settings["variant"], cell.solver_label), {})
        if entries:
            axes = {axis for entry in entries.values() for axis in entry["grid"]} | set(cell.grid)
            # Whole numbers in a grid change what is traced, so the nearest cell is the one to compare with.
            nearest = min(entries.values(), key=lambda entry, cell=cell: len(_differences(entry, cell)))  # type: ignore[misc]
            cell, said = resume(nearest, cell, f"{cell}", axes)
            same = (name for name, entry in entries.items() if not _differences(entry, cell))
            cell = dataclasses.replace(cell, stored_id=next(same, None))
            notes += said
        resumed.append(cell)
    for note in dict.fromkeys(notes):
        warnings.warn(note, AdvtWarning, stacklevel=2)
    return resumed


def resume(entry: Entry, cell: Cell, what: str, axes: set[str]) -> tuple[Cell, list[str]]:
    """Returns the cell with any stored values that have since ceased to be defaults, and what to warn of."""
    notes, label = [], f"{cell.problem_label}, {cell.solver_label}"
    if kept := _former_defaults(entry, cell):
        changes = ", ".join(f"{name} = {value!r} (now {cell.defaults[name]!r})" for name, value in kept.items())
        notes.append(f"{label} was stored under another preset, and goes on with its stored settings: {changes}")
        cell = dataclasses.replace(cell, solver=cell.solver.replace(**kept), former_defaults=kept)
    differences = _differences(entry, cell)
    if refused := [text for key, text in differences.items() if axis_of(key) not in axes]:
        raise InputError(f"the folder holds {what} with other settings: {'; '.join(refused)}; {_WAYS_OUT}")

    before = entry.get("computation", {}).get(toolchain())
    if before is None:
        if entry["settings"].get(_SOURCE) not in (None, cell.settings.get(_SOURCE)):
            raise InputError(f"the folder holds {what}, and the problem's file has changed since; {_WAYS_OUT}")
        if _SOURCE in cell.settings:
            notes.append(
                f"{label} was stored under other versions, so only the problem's own file could be compared; if "
                "anything else that it computes has changed, use another folder"
            )
    elif before and cell.digests and not _reshaped(entry, cell, differences):
        changed = [name for name in before | cell.digests if before.get(name) != cell.digests.get(name)]
        if changed:
            raise InputError(
                f"the folder holds {what}, and what its {' and '.join(changed)} compute{'s' * (len(changed) == 1)} "
                f"has changed since, through code or a constant; {_WAYS_OUT}"
            )
    return cell, notes


def _differences(entry: Entry, cell: Cell) -> dict[str, str]:
    """A parameter that is newer than the stored cell counts only if it has left its default."""
    before, now = entry["settings"], cell.settings
    return {
        key: f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in before | now
        if key != _SOURCE
        and before.get(key) != now.get(key)
        and (key in before or not key.startswith("solver.") or not _is_default(cell, key.removeprefix("solver.")))
    }


def _is_default(cell: Cell, name: str) -> bool:
    return name in cell.defaults and cell.defaults[name] == cell.settings[f"solver.{name}"]


def _former_defaults(entry: Entry, cell: Cell) -> dict[str, Any]:
    """The stored values of the parameters that the user sets neither now nor, as far as is known, then."""
    before = {key.removeprefix("solver."): value for key, value in entry["settings"].items()}
    then = entry.get("defaults", before)
    return {
        name: before[name]
        for name in cell.defaults
        if name in before
        and name not in (*cell.given, *entry["grid"], "simulations")
        and _is_default(cell, name)
        and then.get(name) == before[name] != cell.defaults[name]
    }


def _reshaped(entry: Entry, cell: Cell, differences: dict[str, str]) -> bool:
    """Whether a new grid value is one that tracing sees, as it does a size or a flag, and unlike a real number."""
    return any(
        {type(entry["settings"].get(key)), type(cell.settings.get(key))} != {float}
        for key in differences
        if not key.startswith("world.")
    )
