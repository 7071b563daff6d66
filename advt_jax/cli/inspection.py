"""`advt check` and `advt list`."""

import inspect
import json
import textwrap
from typing import Any

import typer

from advt_jax.cli import options
from advt_jax.errors import first_line
from advt_jax.model.parameters import plain
from advt_jax.model.problem import defines
from advt_jax.model.registry import make_problem, registered
from advt_jax.planning import checking
from advt_jax.planning.results import LEARNING_HINT
from advt_jax.search.catalog import SOLVERS


def check(problem: options.ProblemName, variant: options.Variant = None, values: options.Assignments = None) -> None:
    """Look for mistakes in a problem. The status is 1 if there are errors; warnings leave it 0."""
    model = make_problem(problem, variant=variant, **options.assignments(values))
    findings = checking.check(model)
    if findings.ok and not defines(model, "heuristic"):
        print(f"hint: {LEARNING_HINT}")
    print(findings)
    raise typer.Exit(0 if findings.ok else 1)


def list_all(as_json: options.Json = False) -> None:
    """List the problems and the solvers, with their parameters' defaults."""
    listing = {
        "problems": {name: _describe_problem(name) for name in sorted(registered())},
        "solvers": {
            name: {"summary": entry.summary, "parameters": plain(entry.kind(**entry.settings).parameters())}
            for name, entry in SOLVERS.items()
        },
    }
    if as_json:
        print(json.dumps(listing))
        return
    for title, entries in listing.items():
        print(f"{title.capitalize()}:")
        for name, entry in entries.items():
            variants = f" Variants: {', '.join(entry['variants'])}." if "variants" in entry else ""
            parameters = " ".join(
                f"{key}={json.dumps(value)}".replace("null", "none") for key, value in entry["parameters"].items()
            )
            print(f"  {name}: {entry['summary']}{variants}\n{textwrap.indent(textwrap.fill(parameters, 100), ' ' * 6)}")
        print()
    print("A problem's preset overrides a solver's defaults; `advt run --json` shows the values in force.")


def _describe_problem(name: str) -> dict[str, Any]:
    try:
        problem = make_problem(name)
    except Exception as error:  # Another package's problem may be broken, which must not hide the rest.
        return {"summary": f"can't be loaded: {first_line(error)}", "parameters": {}}
    summary = (inspect.getdoc(type(problem)) or "").partition("\n")[0]
    return {"summary": summary, "variants": list(problem.variants), "parameters": plain(problem.parameters())}
