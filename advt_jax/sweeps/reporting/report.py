"""Turns a results folder into tables: each cell's figures, and paired differences."""

import json
import math
from typing import Any, NamedTuple

from advt_jax.planning.intervals import binomial_interval, describe_cost
from advt_jax.sweeps.reporting.pairing import differences
from advt_jax.sweeps.storing.loading import StoredCell


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int  # How many leading columns are text.


class Bold(str):
    """An entry that stands out."""


class Printout(NamedTuple):
    tables: list[Table]  # For people.
    records: list[dict[str, Any]]  # For programs,
    flat_records: list[dict[str, Any]]  # and for spreadsheets.


def listed(
    cells: list[StoredCell], paired: str = "solver", baseline: str | None = None, risk: float | None = None
) -> Printout:
    """Returns the report with a row for each cell."""
    rows = figures(cells, baseline, risk, paired)
    return Printout(tables(rows), rows, list(map(flat, rows)))


def figures(
    cells: list[StoredCell], baseline: str | None = None, risk: float | None = None, paired: str = "solver"
) -> list[dict[str, Any]]:
    """Returns a dictionary for each cell: the result's, with intervals, published figures and its paired difference.

    With a `risk`, or else one of its solver's own, a cell also shows the mean of that worst share of its returns.
    """
    rows = []
    for cell, difference in zip(cells, differences(cells, paired, baseline), strict=True):
        result = cell.result
        rate = result.success_rate
        rows.append(
            result.to_dict()
            | {
                "success_interval": None if math.isnan(rate) else binomial_interval(rate, len(result.episodes)),
                "published": [dict(zip(("source", "mean_return", "ci95"), row, strict=True)) for row in cell.published],
                "difference": difference,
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
        published = {figure["source"]: interval(figure) for figure in row["published"]}
        success = ""
        if row["success_interval"]:
            success = "{:.1%} ({:.1%} to {:.1%})".format(row["success_rate"], *row["success_interval"])
        return [f"{row['episodes']:,}", interval(row), success, *(published.get(source, "") for source in sources)]

    returns = Table(
        "Mean return and success rate, with 95% intervals",
        [*headings, "episodes", "return", "success", *(f"published ({source})" for source in sources)],
        [labels(row) + measured(row) for row in rows],
        3,
    )
    gains = Table(
        "Paired differences in return, with 95% intervals",
        [*headings, "less", "pairs", "difference"],
        [
            [
                *labels(row),
                ", ".join(filter(None, (pair["solver"], pair["settings"]))),
                f"{pair['episodes']:,}",
                interval(pair, "+"),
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
    gains = _with_column(gains, "caution", [row["difference"]["cautions"] for row in rows if row["difference"]])
    return [returns, gains] if gains.rows else [returns]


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
    return f"{100 * row['risk']:g}%: " + interval({"mean_return": row["cvar"], "ci95": row["cvar_ci95"]})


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


def interval(figure: dict[str, Any], sign: str = "") -> str:
    """Shows at least one decimal, and more if the interval needs them for two digits."""
    mean, ci95 = figure["mean_return"], figure["ci95"]
    if not ci95:
        return f"{mean:{sign}.4g}" + ("" if ci95 is None else " ± 0")
    decimals = 1 if ci95 >= 0.3 else 1 - math.floor(math.log10(ci95))
    return f"{mean:{sign}.{decimals}f} ± {ci95:.{decimals}f}"
