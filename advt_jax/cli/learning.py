"""`advt learn`."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.errors import InputError
from advt_jax.learning.learn import Learner
from advt_jax.model.registry import make_problem


def learn(
    problem: options.ProblemName,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the guide.")] = Path("guide.npz"),
    minutes: Annotated[float | None, typer.Option(help="The whole budget; by default 5.")] = None,
    iterations: Annotated[int | None, typer.Option(help="A budget that repeats exactly, in place of minutes.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the random draws.")] = 0,
    variant: options.Variant = None,
    values: options.Assignments = None,
    as_json: options.Json = False,
) -> None:
    """Learn a guide from the model alone, for `--guide`. Ctrl-C stops early, and saves the best one so far."""
    if out.is_dir() or not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise InputError(f"can't write {out}: it must name a file in a folder that exists and is writable")
    with contextlib.redirect_stdout(sys.stderr):  # A problem's own prints must not spoil the JSON.
        model = make_problem(problem, variant=variant, **options.assignments(values))
        learner = Learner(model, minutes, iterations, seed, progress=True)
        guide = learner.train()
        guide.save(out)  # Whatever happens in the measurement, the guide is kept.
        learner.measured(guide).save(out)
    figures = {"guide": guide.digest, "file": str(out), "helps": guide.helps} | guide.report
    print(json.dumps(figures) if as_json else f"{guide.summary()}\nsaved {out}")
    if learner.interrupted:
        raise typer.Exit(130)
