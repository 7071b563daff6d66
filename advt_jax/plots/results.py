"""Plots of a results folder: return against budget, action dimension, one parameter or two, and costs."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from advt_jax.plots.text import as_text
from advt_jax.sweeps.storing.loading import StoredCell

Groups = dict[Any, list[StoredCell]]

MOST_PANELS = 12
"""In one picture. More go on to further files."""
LOG_SCALE_RATIO = 30
"""A parameter whose values differ by this factor is shown on a log scale."""


def save_plots(cells: list[StoredCell], folder: Path) -> list[Path]:
    """Saves each kind of plot that the cells allow. File names are fixed, whatever the labels."""
    grids = _grid_panels(cells)
    kinds: dict[str, tuple[Groups, Callable[..., None]]] = {
        "budget": (_budget_panels(cells), _draw_budget),
        "dimension": (_dimension_panels(cells), _draw_dimension),
        "parameter": (_parameter_panels(cells), _draw_parameter),
        "grid": (grids, functools.partial(_draw_grid, _colour_scales(grids))),
        "cost": (_cost_panels(cells), _draw_costs),
    }
    paths = []
    for kind, (panels, draw) in kinds.items():
        for page, figure in enumerate(_pages(panels, draw), 1):
            folder.mkdir(parents=True, exist_ok=True)
            paths.append(folder / (f"{kind}.png" if page == 1 else f"{kind}-{page}.png"))
            figure.savefig(paths[-1], dpi=130)
    return paths


def _pages(panels: Groups, draw: Callable[[Axes, list[StoredCell]], None]) -> Iterator[Figure]:
    items = list(panels.items())
    for first in range(0, len(items), MOST_PANELS):
        page = items[first : first + MOST_PANELS]
        columns = min(len(page), 3)
        rows = math.ceil(len(page) / columns)
        figure = Figure(figsize=(6.2 * columns, 4.2 * rows), layout="constrained")
        for index, (title, cells) in enumerate(page, 1):
            axes = figure.add_subplot(rows, columns, index)
            axes.set_title(as_text(title))
            draw(axes, cells)
        yield figure


def _budget_panels(cells: list[StoredCell]) -> Groups:
    panels = _group(cells, lambda cell: f"{cell.result.problem} ({cell.result.variant})")
    return {
        title: group for title, group in panels.items() if _varies(group, _budget_line, lambda c: c.result.simulations)
    }


def _draw_budget(axes: Axes, cells: list[StoredCell]) -> None:
    axes.set(xscale="log", xlabel="simulations a step")
    budgets = sorted({cell.result.simulations for cell in cells})
    axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
    axes.minorticks_off()
    _draw_lines(axes, _group(cells, _budget_line), lambda cell: cell.result.simulations)


def _budget_line(cell: StoredCell) -> str:
    return _with_grid(cell.result.solver, cell, "simulations")


def _dimension_panels(cells: list[StoredCell]) -> Groups:
    related = [cell for cell in cells if cell.family != "Problem"]
    panels = _group(related, lambda cell: f"{cell.family} ({cell.result.variant})")
    return {title: group for title, group in panels.items() if _varies(group, _dimension_line, lambda c: c.action_size)}


def _draw_dimension(axes: Axes, cells: list[StoredCell]) -> None:
    axes.set(xlabel="action dimension", xticks=sorted({cell.action_size for cell in cells}))
    _draw_lines(axes, _group(cells, _dimension_line), lambda cell: cell.action_size)


def _dimension_line(cell: StoredCell) -> str:
    return _with_grid(cell.result.solver, cell)


def _parameter_panels(cells: list[StoredCell]) -> Groups:
    swept = [cell for cell in cells if _parameter(cell)]
    panels = _group(swept, lambda cell: f"{cell.result.problem} ({cell.result.variant}), by {_parameter(cell)}")
    return {title: group for title, group in panels.items() if _varies(group, _parameter_line, _parameter_value)}


def _draw_parameter(axes: Axes, cells: list[StoredCell]) -> None:
    values = list(map(_parameter_value, cells))
    is_wide = min(values) > 0 and max(values) >= LOG_SCALE_RATIO * min(values)
    axes.set(xlabel=as_text(_parameter(cells[0])), xscale="log" if is_wide else "linear")
    _draw_lines(axes, _group(cells, _parameter_line), _parameter_value)


def _parameter(cell: StoredCell) -> str:
    """Returns the name of the one number, beside the budget, that the grid gave this cell.

    It is empty without such a one.
    """
    names = [name for name in cell.result.grid if name != "simulations"]
    return names[0] if len(names) == 1 and type(cell.result.grid[names[0]]) in (int, float) else ""


def _parameter_value(cell: StoredCell) -> float:
    return float(cell.result.grid[_parameter(cell)])


def _parameter_line(cell: StoredCell) -> str:
    return _with_grid(cell.result.solver, cell, _parameter(cell))


def _draw_lines(axes: Axes, lines: Groups, position: Callable[[StoredCell], float]) -> None:
    handles = []
    for cells, marker in zip(lines.values(), itertools.cycle("osD^vP<X>*h")):
        cells = sorted(cells, key=position)
        means, errors = [cell.result.mean_return for cell in cells], [cell.result.ci95 for cell in cells]
        handles.append(axes.errorbar(list(map(position, cells)), means, errors, marker=marker, markersize=4, capsize=2))
    axes.legend(handles, list(map(as_text, lines)), fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_ylabel("mean return, with 95% interval")
    axes.grid(alpha=0.3)


def _grid_panels(cells: list[StoredCell]) -> Groups:
    panels: Groups = {}
    for title, group in _group(cells, lambda c: f"{c.result.problem} ({c.result.variant}), {c.result.solver}").items():
        names = _varying(group)[-2:]
        if len(names) == 2:
            panels |= _group(group, lambda cell, title=title, names=names: _with_grid(title, cell, *names))
    return {title: group for title, group in panels.items() if len(_varying(group)) == 2}


def _colour_scales(panels: Groups) -> dict[str, tuple[float, float]]:
    """Returns the least and the greatest mean return of each problem, whose panels share that scale."""
    problems = _group(list(itertools.chain(*panels.values())), lambda cell: cell.settings["problem"])
    means = {name: [cell.result.mean_return for cell in cells] for name, cells in problems.items()}
    return {name: (min(values), max(values)) for name, values in means.items()}


def _draw_grid(scales: dict[str, tuple[float, float]], axes: Axes, cells: list[StoredCell]) -> None:
    names, (low, high) = _varying(cells), scales[cells[0].settings["problem"]]
    ticks = [sorted({_value(cell, name) for cell in cells}, key=lambda v: (isinstance(v, str), v)) for name in names]
    means = np.full([len(values) for values in ticks], np.nan)
    for cell in cells:
        means[tuple(values.index(_value(cell, name)) for name, values in zip(names, ticks, strict=True))] = (
            cell.result.mean_return
        )
    image = axes.imshow(means, origin="lower", aspect="auto", vmin=low, vmax=high)
    axes.figure.colorbar(image, label="mean return")
    for axis, name, values in zip((axes.yaxis, axes.xaxis), names, ticks, strict=True):
        axis.set_ticks(range(len(values)), [as_text(value) for value in values])
        axis.set_label_text(as_text(name))
    if means.size <= 100:
        for row, column in np.argwhere(~np.isnan(means)):
            shade = "black" if means[row, column] > low + 0.6 * (high - low) else "white"
            axes.text(column, row, f"{means[row, column]:.4g}", ha="center", va="center", color=shade, fontsize=8)


def _cost_panels(cells: list[StoredCell]) -> Groups:
    limited = [cell for cell in cells if cell.result.cost_limit is not None]
    return _group(limited, lambda cell: f"{cell.result.problem} ({cell.result.variant})")


def _draw_costs(axes: Axes, cells: list[StoredCell]) -> None:
    """A row for each cost of each cell, with a bar at its limit."""
    rows = [
        (_with_grid(cell.result.solver, cell) + f", cost {number}" * (cell.result.costs.ndim > 1), cost)
        for cell in cells
        for number, cost in enumerate(cell.result.cost_figures(), 1)
    ]
    for row, (_, cost) in enumerate(rows):
        colour = {"kept": "tab:blue", "in doubt": "tab:orange", "broken": "tab:red"}[cost["verdict"]]
        sides = cost["ci95"] and [[cost["mean"] - cost["low"]], [cost["high"] - cost["mean"]]]
        axes.errorbar(cost["mean"], row, xerr=sides, marker="o", color=colour, capsize=2)
        axes.vlines(cost["limit"], row - 0.4, row + 0.4, color="black")
    axes.set_yticks(range(len(rows)), [as_text(f"{label}: {cost['verdict']}") for label, cost in rows], fontsize=8)
    axes.invert_yaxis()
    axes.set_xlabel("mean cost, with 95% interval and limit")


def _value(cell: StoredCell, name: str) -> Any:
    value = cell.result.grid.get(name, cell.settings.get(f"solver.{name}", cell.settings.get(f"problem.{name}")))
    return value if isinstance(value, int | float) else str(value)


def _varying(cells: list[StoredCell]) -> list[str]:
    names = dict.fromkeys(name for cell in cells for name in cell.result.grid)
    return [name for name in names if len({_value(cell, name) for cell in cells}) > 1]


def _varies(
    cells: list[StoredCell], line: Callable[[StoredCell], str], position: Callable[[StoredCell], float]
) -> bool:
    return any(len(set(map(position, group))) > 1 for group in _group(cells, line).values())


def _with_grid(label: str, cell: StoredCell, *without: str) -> str:
    return ", ".join([label, *(f"{name}={value}" for name, value in cell.result.grid.items() if name not in without)])


def _group(cells: list[StoredCell], key: Callable[..., Hashable]) -> Groups:
    groups: Groups = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return groups
