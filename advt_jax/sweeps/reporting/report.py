"""Turns a results folder into tables: each cell's figures, and paired differences between solvers."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from advt_jax.planning.intervals import binomial_interval, describe_cost, half_width
from advt_jax.sweeps.specifying.cells import axis_of
from advt_jax.sweeps.storing.loading import StoredCell


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int  # How many leading columns are text.


def figures(cells: list[StoredCell], baseline: str | None = None, risk: float | None = None) -> list[dict[str, Any]]:
    """One dictionary for each cell: the result's, with intervals, published figures and differences.

    Each solver is compared with the `baseline` or, by default, with the first solver of its problem. With a `risk`,
    or else one of its solver's own, a cell also shows the mean of that worst share of its returns.
    """
    rows = []
    for cell in cells:
        result = cell.result
        rate = result.success_rate
        other = _baseline(cells, cell, baseline)
        rows.append(
            result.to_dict()
            | {
                "success_interval": None if math.isnan(rate) else binomial_interval(rate, len(result.episodes)),
                "published": [dict(zip(("source", "mean_return", "ci95"), row, strict=True)) for row in cell.published],
                "difference": None
                if other is None or other.result.solver == result.solver
                else _difference(cell, other),
                "settings": cell.settings,
            }
            | _worst_share(cell, cell.settings.get("solver.risk") if risk is None else risk)
        )
    return rows


def tables(rows: list[dict[str, Any]]) -> list[Table]:
    """Lays `figures` out for people."""
    grid = list(dict.fromkeys(name for row in rows for name in row["grid"] if name != "simulations"))
    sources = list(dict.fromkeys(figure["source"] for row in rows for figure in row["published"]))
    grid += dict.fromkeys(
        key for row in rows for key in row["settings"] if key.startswith("world.") and key not in grid
    )
    headings = ["problem", "variant", "solver", *grid, "simulations"]

    def labels(row: dict[str, Any]) -> list[str]:
        point = [str((row["settings"] | row["grid"]).get(name, "")) for name in grid]
        return [row["problem"], row["variant"], row["solver"], *point, f"{row['simulations']:,}"]

    def measured(row: dict[str, Any]) -> list[str]:
        published = {figure["source"]: _interval(figure) for figure in row["published"]}
        success = ""
        if row["success_interval"]:
            success = "{:.1%} ({:.1%} to {:.1%})".format(row["success_rate"], *row["success_interval"])
        return [f"{row['episodes']:,}", _interval(row), success, *(published.get(source, "") for source in sources)]

    returns = Table(
        "Mean return and success rate, with 95% intervals",
        [*headings, "episodes", "return", "success", *(f"published ({source})" for source in sources)],
        [labels(row) + measured(row) for row in rows],
        3,
    )
    differences = Table(
        "Paired differences in return, with 95% intervals",
        [*headings, "less", "pairs", "difference"],
        [
            [
                *labels(row),
                ", ".join(filter(None, (pair["solver"], pair["settings"]))),
                f"{pair['episodes']:,}",
                _interval(pair, "+"),
            ]
            for row in rows
            if (pair := row["difference"])
        ],
        3,
    )
    returns = _with_column(returns, "mean of the worst", [_describe_worst_share(row) for row in rows])
    returns = _with_column(returns, "cost", ["; ".join(map(describe_cost, row.get("constraints", ()))) for row in rows])
    for name in "discount", "horizon":
        returns = _with_column(returns, name, [str(row[name]) for row in rows if name not in grid])
    returns = _with_column(returns, "caution", [row["cautions"] for row in rows])
    differences = _with_column(
        differences, "caution", [row["difference"]["cautions"] for row in rows if row["difference"]]
    )
    return [returns, differences] if differences.rows else [returns]


def _with_column(table: Table, heading: str, texts: list[str]) -> Table:
    """Unless it would be empty."""
    if not any(texts):
        return table
    rows = [[*row, text] for row, text in zip(table.rows, texts, strict=True)]
    return table._replace(headings=[*table.headings, heading], rows=rows)


def _worst_share(cell: StoredCell, risk: float | None) -> dict[str, Any]:
    if risk is None:
        return {}
    mean, ci95 = cell.result.cvar(risk)
    return {"risk": risk, "cvar": mean, "cvar_ci95": None if math.isnan(ci95) else ci95}


def _describe_worst_share(row: dict[str, Any]) -> str:
    if "risk" not in row:
        return ""
    return f"{100 * row['risk']:g}%: " + _interval({"mean_return": row["cvar"], "ci95": row["cvar_ci95"]})


def flat(row: dict[str, Any]) -> dict[str, Any]:
    """One row of `figures` without nesting, for a spreadsheet."""
    values = {name: value for name, value in row.items() if not isinstance(value, dict | list | tuple)}
    values = {name: value for name, value in values.items() if name not in ("difference", "success_interval")}
    values |= {f"grid_{name}": json.dumps(v) if isinstance(v, list) else v for name, v in row["grid"].items()}
    values |= dict(zip(("success_low", "success_high"), row["success_interval"] or (), strict=False))
    values |= {f"difference_{name}": value for name, value in (row["difference"] or {}).items()}
    for number, cost in enumerate(row.get("constraints", ()), 1):
        values |= {f"cost_{number}_{name}": value for name, value in cost.items()}
    for figure in row["published"]:
        values |= {f"published_{figure['source']}_{name}": figure[name] for name in ("mean_return", "ci95")}
    return values


def _baseline(cells: list[StoredCell], cell: StoredCell, solver: str | None) -> StoredCell | None:
    """Among the baseline solver's cells that can be paired with `cell`, the one whose settings are nearest."""
    candidates = [other for other in cells if solver in (None, other.result.solver) and _comparable(other, cell)]
    return min(
        (other for other in candidates if other.result.solver == candidates[0].result.solver),
        key=lambda other: sum(other.settings.get(key) != value for key, value in cell.settings.items()),
        default=None,
    )


def _comparable(other: StoredCell, cell: StoredCell) -> bool:
    """Both must have met the same episodes, and agree on every parameter that is on a grid for either."""
    first, second = other.result, cell.result
    axes = {f"solver.{name}" for name in first.grid | second.grid}
    shared, either = other.settings.keys() & cell.settings.keys(), other.settings | cell.settings
    return (
        (first.problem, first.variant, first.seed) == (second.problem, second.variant, second.seed)
        and all(
            other.settings[key] == cell.settings[key] for key in shared if key in axes or key.startswith("problem.")
        )
        and all(other.settings.get(key) == cell.settings.get(key) for key in either if key.startswith("world."))
        and all(other.model[toolchain] == cell.model[toolchain] for toolchain in other.model.keys() & cell.model.keys())
    )


def _difference(cell: StoredCell, other: StoredCell) -> dict[str, Any] | None:
    """Episodes of the same number have the same start and noise, so their returns are compared in pairs."""
    _, mine, theirs = np.intersect1d(
        cell.result.episodes["episode"], other.result.episodes["episode"], return_indices=True
    )
    gains = cell.result.returns[mine] - other.result.returns[theirs]
    if not len(gains):
        return None
    ci95 = half_width(gains) if len(gains) > 1 else None
    cautions = [f"{side.result.solver}: {text}" for side in (cell, other) for text in side.result.cautions]
    if set(cell.made_with) != set(other.made_with):
        cautions.append("the two ran under different versions or precisions")
    return {
        "solver": other.result.solver,
        "settings": ", ".join(f"{name}={value}" for name, value in _point(other, cell).items()),
        "episodes": len(gains),
        "mean_return": float(gains.mean()),
        "ci95": ci95,
        "cautions": "; ".join(cautions),
    }


def _point(other: StoredCell, cell: StoredCell) -> dict[str, Any]:
    """The baseline cell's values on the grids of both."""
    values = {axis_of(key): value for key, value in other.settings.items()}
    return {name: values[name] for name in cell.result.grid if name in values} | other.result.grid


def _interval(figure: dict[str, Any], sign: str = "") -> str:
    """Shows at least one decimal, and more if the interval needs them for two digits."""
    mean, ci95 = figure["mean_return"], figure["ci95"]
    if not ci95:
        return f"{mean:{sign}.4g}" + ("" if ci95 is None else " ± 0")
    decimals = 1 if ci95 >= 0.3 else 1 - math.floor(math.log10(ci95))
    return f"{mean:{sign}.{decimals}f} ± {ci95:.{decimals}f}"
