"""The arguments that several commands share."""

import ast
import contextlib
import dataclasses
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from advt_jax.errors import InputError
from advt_jax.sweeps.specifying.cells import Cell
from advt_jax.sweeps.specifying.specification import Specification, read_specification

ProblemName = Annotated[str, typer.Argument(metavar="PROBLEM", help="A name, file.py:Name, module:Name or file.pomdp.")]
SolverName = Annotated[
    str | None, typer.Option(help="By default advt-wide. See `advt list`, or give your own as file.py:name.")
]
Variant = Annotated[str | None, typer.Option(help="By default, the problem's first.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A parameter of the problem, the solver or, as world.NAME, the true world. Repeatable.",
    ),
]
SettingsFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Solver settings, as `advt tune` writes them.")]
Controller = Annotated[str | None, typer.Option(metavar="FILE.py:NAME", help="Your own controller, to improve on.")]
BatchSize = Annotated[int | None, typer.Option(help="Episodes at once. By default it suits the device.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]


@dataclasses.dataclass(frozen=True)
class Shared:
    """The options with which most commands describe what to plan."""

    simulations: Annotated[int | None, typer.Option(help="The budget of a step; by default the solver's.")] = None
    seed: Annotated[int, typer.Option(help="Fixes every episode's start and noise.")] = 0
    max_steps: Annotated[int | None, typer.Option(help="Replaces the horizon, or cuts an endless task.")] = None
    variant: Variant = None
    values: Assignments = None
    settings: SettingsFile = None
    preset: Annotated[bool, typer.Option(help="Start from the problem's preset for the solver.")] = True
    guide: Annotated[Path | None, typer.Option(metavar="FILE", help="A guide, as `advt learn` writes it.")] = None
    policy: Controller = None

    def cells(self, problems: list[str], solvers: list[str] | None) -> list[Cell]:
        """Returns the cells that the options describe, checked as a sweep file's are."""
        return self.specification(problems, solvers).cells

    def specification(self, problems: list[str], solvers: list[str] | None, episodes: int = 1) -> Specification:
        names = "simulations", "seed", "max_steps", "variant", "preset", "guide", "policy"
        keys = {name: getattr(self, name) for name in names} | {"solvers": solvers}
        table = {"problems": problems, "episodes": episodes, "set": assignments(self.values)}
        return read_specification(table | {k: v for k, v in keys.items() if v is not None}, self.settings)


def with_shared(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of a command's last parameter, `shared`, as options. Its default gives theirs."""
    *own, last = inspect.signature(command).parameters.values()
    fields = [
        inspect.Parameter(field.name, last.kind, default=getattr(last.default, field.name), annotation=field.type)
        for field in dataclasses.fields(Shared)
    ]

    def run(**values: Any) -> None:
        shared = Shared(**{field.name: values.pop(field.name) for field in fields})
        command(**values, shared=shared)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *fields)}
    run.__signature__ = inspect.Signature([*own, *fields])  # type: ignore[attr-defined]
    return run


def assignments(texts: list[str] | None) -> dict[str, Any]:
    """Parses NAME=VALUE texts. A value is a number, true, false, none, a JSON list or else text."""
    values = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not name or not equals:
            raise InputError(f"expected NAME=VALUE, not {text!r}")
        values[name] = _value(value)
    return values


def ranges(texts: list[str]) -> dict[str, Any]:
    """Parses NAME=LOW,HIGH. A colon or two dots may part the ends, and brackets may hold them. Either may be a list."""
    found = {}
    for name, given in assignments(texts).items():
        found[name] = given
        if isinstance(given, str):
            with contextlib.suppress(ValueError, SyntaxError, RecursionError, MemoryError):
                found[name] = ast.literal_eval(given.replace("..", ",").replace(":", ","))
    return found


def _value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    for parse in int, float, json.loads:
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    return text
