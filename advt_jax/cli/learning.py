"""`advt learn`."""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.errors import InputError
from advt_jax.learning.budget import Budget
from advt_jax.learning.learn import Learner
from advt_jax.model.registry import make_problem

DEFAULT_FILE = Path("guide.npz")


def learn(
    problem: options.ProblemName,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help=f"Where the guide is saved, as it improves. By default {DEFAULT_FILE}, if that is free.",
        ),
    ] = None,
    minutes: Annotated[float | None, typer.Option(help="The whole budget; by default 5.")] = None,
    iterations: Annotated[int | None, typer.Option(help="A budget that repeats exactly, in place of minutes.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the random draws.")] = 0,
    start: Annotated[Path | None, typer.Option(metavar="FILE", help="A guide to go on from.")] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW,HIGH", help="A parameter that the guide is to serve a range of. Repeatable."),
    ] = None,
    policy: options.Controller = None,
    variant: options.Variant = None,
    values: options.Assignments = None,
    as_json: options.Json = False,
) -> None:
    """Learn a guide from the model alone, for `--guide`. Ctrl-C stops early, and saves the best one so far."""
    # A problem's own prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr), contextlib.nullcontext(out) if out else _default_file() as out:
        model = make_problem(problem, variant=variant, **options.assignments(values))
        ranges = options.ranges(vary) if vary else None
        learner = Learner(model, Budget(minutes, iterations), seed, True, start, ranges, out, policy)
        guide = learner.run()
    figures = {"guide": guide.digest, "file": str(out), "helps": guide.helps, "use": guide.use} | guide.report
    print(json.dumps(figures) if as_json else f"{guide.summary()}\nsaved {out}")
    if learner.interrupted:
        raise typer.Exit(130)


@contextlib.contextmanager
def _default_file() -> Iterator[Path]:
    """Claims the name by an empty file, so that neither an earlier guide nor another run's is replaced."""
    try:
        DEFAULT_FILE.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(f"{DEFAULT_FILE} exists; give --out another name, or that one to replace it") from None
    try:
        yield DEFAULT_FILE
    finally:
        if DEFAULT_FILE.exists() and not DEFAULT_FILE.stat().st_size:
            DEFAULT_FILE.unlink()
