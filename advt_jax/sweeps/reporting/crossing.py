"""A table as papers print it: some axes down and one across, with the best returns in bold."""

import itertools
from collections.abc import Hashable
from typing import Any

from advt_jax.errors import InputError
from advt_jax.planning.intervals import is_above_zero
from advt_jax.sweeps.reporting.axes import axes_of, coordinate, describe
from advt_jax.sweeps.reporting.pairing import has_same_model, paired_gains
from advt_jax.sweeps.reporting.report import Bold, Printout, Table, interval
from advt_jax.sweeps.storing.loading import StoredCell

Place = tuple[Hashable, ...]
"""A value on each axis of the table. The last is its column."""

MOST_ENTRIES = 10**6
MARKS = {"†": "unfinished, or with another caution", "‡": "breaks its limit on cost"}


def crossed(cells: list[StoredCell], rows: str | None, columns: str, paired: str | None) -> Printout:
    """Lays the cells out. Any other axis that varies also labels the rows, so that no two cells are pooled.

    Cells that differ only on the `paired` axis compete. By default that is the solver, or else the columns' axis.
    """
    if rows == columns:
        raise InputError(f"the rows and the columns are both {rows}")
    varying = [axis for axis in axes_of(cells) if len({coordinate(cell, axis) for cell in cells} - {...}) > 1]
    down = [axis for axis in dict.fromkeys([rows or "problem", *varying]) if axis != columns]
    axes, paired = [*down, columns], paired or ("solver" if "solver" in varying else columns)
    if paired not in axes:
        raise InputError(f"no two cells differ in {paired}, so there is nothing to pair")
    placed = _placed(cells, axes)
    best = _best(placed, axes.index(paired), compares_models=paired == "solver")

    row_places = list(dict.fromkeys(place[:-1] for place in placed))
    column_values = list(dict.fromkeys(place[-1] for place in placed))
    if len(row_places) * len(column_values) > MOST_ENTRIES:
        raise InputError(f"the table would have over {MOST_ENTRIES:,} entries; choose other columns")
    headings = [
        describe(value) if columns in ("problem", "solver") else f"{columns}={describe(value)}"
        for value in column_values
    ]
    lines, records = [], []
    for row in row_places:
        line = list(map(describe, row))
        record: dict[str, Any] = dict(zip(down, line, strict=True))
        for heading, value in zip(headings, column_values, strict=True):
            cell, is_best = placed.get((*row, value)), (*row, value) in best
            line.append("" if cell is None else (Bold if is_best else str)(_entry(cell)))
            record |= {} if cell is None else _figures(heading, cell, is_best)
        lines.append(line)
        records.append(record)

    title = f"Mean return, with 95% intervals. Bold is the best {paired}, and any that a paired test can't tell from it"
    used = {mark for cell in cells for mark in _marks(cell)}
    title += "".join(f". {mark} {meaning}" for mark, meaning in MARKS.items() if mark in used)
    return Printout([Table(title, [*down, *headings], lines, len(down))], records, records)


def _placed(cells: list[StoredCell], axes: list[str]) -> dict[Place, StoredCell]:
    """A cell without some parameter stands at each value that its problem's other cells have for it."""
    values: dict[tuple[str, str], dict[Hashable, None]] = {}
    for cell, axis in itertools.product(cells, axes):
        if (value := coordinate(cell, axis)) is not ...:
            values.setdefault((cell.result.problem, axis), {})[value] = None
    placed: dict[Place, StoredCell] = {}
    for cell in cells:
        own = [coordinate(cell, axis) for axis in axes]
        spans = [
            values.get((cell.result.problem, axis), [...]) if value is ... else [value]
            for axis, value in zip(axes, own, strict=True)
        ]
        placed |= dict.fromkeys(itertools.product(*spans), cell)
    return placed


def _best(placed: dict[Place, StoredCell], paired: int, compares_models: bool) -> set[Place]:
    """Returns the winner of each group of rivals, and those level with it. An unfinished or broken one can't win."""
    groups: dict[Place, list[Place]] = {}
    for place in placed:
        groups.setdefault(place[:paired] + place[paired + 1 :], []).append(place)
    best = set()
    for places in groups.values():
        rivals = [place for place in places if _competes(placed[place])]
        if len(places) < 2 or not rivals:
            continue
        winner = max((placed[place] for place in rivals), key=lambda cell: cell.result.mean_return)
        if not compares_models or all(has_same_model(winner, placed[place]) for place in rivals):
            best |= {place for place in rivals if not is_above_zero(paired_gains(winner, placed[place]))}
    return best


def _competes(cell: StoredCell) -> bool:
    return "‡" not in _marks(cell) and not any("biased sample" in caution for caution in cell.result.cautions)


def _marks(cell: StoredCell) -> str:
    is_broken = any(cost["verdict"] == "broken" for cost in cell.result.cost_figures())
    return "†" * bool(cell.result.cautions) + "‡" * is_broken


def _entry(cell: StoredCell) -> str:
    return interval(cell.result.to_dict()) + _marks(cell)


def _figures(heading: str, cell: StoredCell, is_best: bool) -> dict[str, Any]:
    figures = {
        heading: cell.result.mean_return,
        f"{heading} ci95": cell.result.to_dict()["ci95"],
        f"{heading} best": is_best,
    }
    return figures | ({f"{heading} caution": "; ".join(MARKS[mark] for mark in _marks(cell))} if _marks(cell) else {})
