"""The arguments that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from advt_jax.errors import InputError
from advt_jax.sweeps.cells import Cell
from advt_jax.sweeps.specification import read_specification

ProblemName = Annotated[str, typer.Argument(metavar="PROBLEM", help="A registered name, module:Name or file.py:Name.")]
SolverName = Annotated[str, typer.Option(help="See `advt list`.")]
Simulations = Annotated[int | None, typer.Option(help="The budget of a step; by default 2,000.")]
Seed = Annotated[int, typer.Option(help="Fixes every episode's start and noise.")]
MaxSteps = Annotated[int | None, typer.Option(help="Replaces the problem's horizon.")]
Variant = Annotated[str | None, typer.Option(help="By default, the problem's first.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A problem's or solver's parameter. Repeatable.")
]
SettingsFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Solver settings, as `advt tune` writes them.")]
BatchSize = Annotated[int | None, typer.Option(help="Episodes at once. By default it suits the device.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]


def assignments(texts: list[str] | None) -> dict[str, Any]:
    """Parses NAME=VALUE texts. A value is a number, true, false, none, a JSON list or else text."""
    values = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not name or not equals:
            raise InputError(f"expected NAME=VALUE, not {text!r}")
        values[name] = _value(value)
    return values


def cells(
    problems: list[str],
    solvers: list[str],
    *,
    simulations: int | None,
    seed: int,
    max_steps: int | None,
    variant: str | None,
    values: list[str] | None,
    settings: Path | None,
) -> list[Cell]:
    """The cells that a command's flags describe, checked as a sweep file's are."""
    table = {
        "problems": problems,
        "solvers": solvers,
        "simulations": simulations,
        "seed": seed,
        "max_steps": max_steps,
        "variant": variant,
        "set": assignments(values),
    }
    return read_specification({key: value for key, value in table.items() if value is not None}, settings).cells


def _value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for parse in int, float, json.loads:
        try:
            return parse(text)
        except ValueError:
            continue
    return text
