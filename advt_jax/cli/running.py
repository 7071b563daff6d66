"""`advt run`."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.planning.evaluation import evaluate
from advt_jax.planning.preflight import preflight
from advt_jax.planning.results import LEARNING_HINT
from advt_jax.sweeps.running.sweep import run_cells


@options.with_shared
def run(
    problem: options.ProblemName,
    solver: options.SolverName = None,
    episodes: Annotated[int, typer.Option(help="How many to plan.")] = 128,
    batch_size: options.BatchSize = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the episodes in a results folder.")] = None,
    as_json: options.Json = False,
    shared: options.Shared = options.Shared(),
) -> None:
    """Plan a batch of whole episodes, and print the return, the success rate and the speed."""
    with contextlib.redirect_stdout(sys.stderr):  # A problem's own prints must not spoil the JSON.
        specification = shared.specification([problem], [solver] if solver else None, episodes)
        (cell,) = specification.cells
        if out is None:
            world = cell.problem.replace(**cell.world) if cell.world else None
            result = evaluate(
                cell.problem, cell.solver, world=world, episodes=episodes, seed=shared.seed, batch_size=batch_size
            )
        else:
            preflight(cell.problem, cell.solver)
            (result,) = run_cells(specification, out, None, batch_size, None)
    if as_json and result.unguided:
        print(f"hint: {LEARNING_HINT}", file=sys.stderr)
    print(json.dumps(result.to_dict() | {"settings": cell.settings}) if as_json else result.summary())
