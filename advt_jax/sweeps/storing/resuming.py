"""Decides whether a cell goes on from a stored one, so that a folder never pools episodes of different things."""

import collections
import dataclasses
import itertools
import warnings
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from advt_jax.errors import AdvtWarning, InputError
from advt_jax.model.fingerprint import Digests, toolchain
from advt_jax.model.problem import Problem
from advt_jax.sweeps.specifying.cells import Cell, axis_of, hashable

Entry = dict[str, Any]
"""A cell as `Cell.describe` stores it."""

_SOURCE = "problem code"
_WAYS_OUT = "undo the change, or use another folder or another label"


class _Index:
    """Stored cells, which are found by their values without a search through all."""

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.axes: set[str] = set()
        self.shared_keys: set[str] = set()
        self._by_keys: dict[tuple[str, ...], dict[Hashable, dict[str, Entry]]] = {}

    def add(self, name: str, entry: Entry) -> None:
        self.shared_keys = self.shared_keys & entry["settings"].keys() if self.entries else set(entry["settings"])
        self.axes |= entry["grid"].keys()
        self.entries[name] = entry

    def agreeing(self, cell: Cell, keys: list[str]) -> dict[str, Entry]:
        """Returns those whose settings of these names are the cell's."""
        if tuple(keys) not in self._by_keys:
            table = self._by_keys[tuple(keys)] = {}
            for name, entry in self.entries.items():
                table.setdefault(hashable([entry["settings"].get(key, ...) for key in keys]), {})[name] = entry
        return self._by_keys[tuple(keys)].get(hashable([cell.settings[key] for key in keys]), {})


def resume_all(stored: dict[str, Entry], cells: list[Cell]) -> list[Cell]:
    """Returns the cells as they are to run, each under the id of the stored cell that it continues, if any.

    A cell with the labels of a stored one may differ from it in grid values alone. Otherwise it is refused.
    """
    namesakes: dict[tuple[str, ...], _Index] = collections.defaultdict(_Index)
    by_problem: dict[str, _Index] = collections.defaultdict(_Index)
    for name, entry in stored.items():
        namesakes[entry["problem"], entry["settings"]["variant"], entry["solver"]].add(name, entry)
        by_problem[entry["problem"]].add(name, entry)
        if cells and entry["settings"]["seed"] != cells[0].seed:
            raise InputError(f"the folder holds results with seed {entry['settings']['seed']}, not {cells[0].seed}")
    resumed, notes = [], []
    for cell in cells:
        index = namesakes[cell.problem_label, cell.settings["variant"], cell.solver_label]
        if index.entries:
            axes = index.axes | set(cell.grid)
            keys = [key for key in cell.settings if key in index.shared_keys and {key, axis_of(key)} & axes]
            alike = index.agreeing(cell, keys)
            candidates = alike.values() or itertools.islice(index.entries.values(), 1)
            nearest = min(candidates, key=lambda entry, cell=cell: len(_differences(entry, cell)))  # type: ignore[misc]
            cell, said = resume(nearest, cell, f"{cell}", axes)
            same = (name for name, entry in alike.items() if not _differences(entry, cell))
            cell = dataclasses.replace(cell, stored_id=next(same, None))
            notes += said
        else:
            notes += _other_models(by_problem[cell.problem_label], cell)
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
    if refused := [text for key, text in differences.items() if not _is_on_grid(key, cell, axes)]:
        raise InputError(f"the folder holds {what} with other settings: {'; '.join(refused)}; {_WAYS_OUT}")

    twin = _at_stored_values(entry, cell)
    if twin is None:
        notes.append(f"{label} has a grid value that a folder can't hold, so its model could not be compared")
        return cell, notes
    if changed := _changed_constants(entry, twin):
        raise InputError(
            f"the folder holds {what}, and the values in {' and '.join(changed)} have changed; {_WAYS_OUT}"
        )
    before = entry.get("computation", {}).get(toolchain())
    if before is None:
        notes += _compare_sources(entry, cell, what)
    elif changed := _changed_functions(before, twin.digests):
        raise InputError(
            f"the folder holds {what}, and what its {' and '.join(changed)} compute{'s' * (len(changed) == 1)} "
            f"has changed since, through code or a constant; {_WAYS_OUT}"
        )
    return cell, notes


def _is_on_grid(key: str, cell: Cell, axes: set[str]) -> bool:
    """Tells whether the grid varies this key.

    Where the problem and the solver share a name, the grid's is the one whose value it shows.
    """
    name = key if key in axes else axis_of(key)
    return name in axes and cell.grid.get(name, cell.settings.get(key)) == cell.settings.get(key)


def _at_stored_values(entry: Entry, cell: Cell) -> Cell | None:
    """Returns the cell with the stored one's parameter values, which then must compute the same.

    None if one can't be restored.

    A new grid value may change the traced program, as a size does, and so would hide any other change.
    """
    values: dict[str, dict[str, Any]] = {"problem": {}, "solver": {}}
    for key in _differences(entry, cell):
        owner, _, name = key.partition(".")
        if owner in values and key in entry["settings"] and key in cell.settings:
            current = getattr(cell, owner).parameters().get(name, ...)
            values[owner][name] = restored(current, entry["settings"][key])
    if any(value is ... for table in values.values() for value in table.values()):
        return None
    try:
        problem, solver = cell.problem.replace(**values["problem"]), cell.solver.replace(**values["solver"])
    except InputError:
        return None
    return dataclasses.replace(cell, problem=problem, solver=solver)


def restored(current: Any, stored: Any) -> Any:
    """Undoes `plain`, for a value of the kind of the `current` one. Returns `...` if that can't be done."""
    if isinstance(current, np.ndarray | jax.Array):
        return np.asarray(stored, current.dtype)
    if type(current) in (tuple, list) and isinstance(stored, list):
        return type(current)(stored)
    return stored if current is None or isinstance(current, bool | int | float | str | dict) else ...


def _changed_constants(entry: Entry, cell: Cell) -> list[str]:
    """One that only one side reads shows as a changed function. Cells of release 0.3 and before have none."""
    return [name for name, before in entry.get("constants", {}).items() if cell.constants.get(name, before) != before]


def _changed_functions(before: Digests, now: Digests) -> list[str]:
    """A side without digests could not be traced."""
    return [name for name in before | now if before.get(name) != now.get(name)] if before and now else []


def _compare_sources(entry: Entry, cell: Cell, what: str) -> list[str]:
    """Compares the user's sources between versions. The library's own files are expected to change."""
    if _SOURCE in cell.settings and entry["settings"].get(_SOURCE) not in (None, cell.settings[_SOURCE]):
        raise InputError(f"the folder holds {what}, and the problem's file has changed since; {_WAYS_OUT}")
    if type(cell.problem).__module__.startswith("advt_problems."):
        return []
    return [
        f"{cell.problem_label}, {cell.solver_label} was stored under other versions, so only the problem's own file "
        "could be compared; if anything else that it computes has changed, use another folder"
    ]


def _other_models(stored: _Index, cell: Cell) -> list[str]:
    """A new solver's cell pools nothing. But a table would show it beside the others as if their model were one."""
    alike = stored.agreeing(cell, [key for key in cell.settings if key.startswith(("problem.", "variant"))]).values()
    for entry in [*itertools.islice(alike, 1), *itertools.islice(reversed(alike), 1)]:  # The latest and the earliest.
        before = problem_digests(entry.get("computation", {}).get(toolchain(), {}))
        constants = [name for name in _changed_constants(entry, cell) if name.startswith("problem.")]
        if changed := constants + _changed_functions(before, cell.model_digests):
            return [
                f"{cell.problem_label} has changed in its {' and '.join(changed)} since the folder's {entry['solver']} "
                f"ran on it, so {cell.solver_label} meets another model; give it another label"
            ]
    return []


def problem_digests(digests: Digests) -> Digests:
    """Returns the digests without those of the solver's code."""
    return {name: digest for name, digest in digests.items() if hasattr(Problem, name) or name == "action_space"}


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
    """Returns the stored values of the parameters that the user sets neither now nor, as far as is known, then."""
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
