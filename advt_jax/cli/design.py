"""`advt sensitivity` and `advt optimize`."""

import contextlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from advt_jax.cli import options
from advt_jax.design import optimization
from advt_jax.design import sensitivity as slopes
from advt_jax.errors import InputError
from advt_jax.model.registry import find
from advt_jax.plots.design import draw_path, draw_slopes
from advt_jax.plots.episode import check_picture
from advt_jax.sweeps.specifying.cells import Cell

Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Where to save a picture: .png, .pdf, .svg or .jpg.")]
Replan = Annotated[bool, typer.Option("--replan", help="Change the planner's model with the world. It is slower.")]


@options.with_shared
def sensitivity(
    problem: options.ProblemName,
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="The problem's real-valued parameters.")],
    solver: options.SolverName = None,
    episodes: Annotated[int, typer.Option(help="Those of a batch.")] = 256,
    replan: Replan = False,
    plot: Plot = None,
    as_json: options.Json = False,
    shared: options.Shared = options.Shared(),
) -> None:
    """Print the slope of a planner's mean return by each named parameter, and what a tenth more of it is worth."""
    with contextlib.redirect_stdout(sys.stderr):  # A problem's own prints must not spoil the JSON.
        cell = _cell(problem, solver, shared, plot)
        parted = [name for text in names for name in text.replace(",", " ").split()]
        found = slopes.sensitivity(
            cell.problem, cell.solver, parted, episodes=episodes, seed=shared.seed, replan=replan
        )
    _report(found, as_json, plot, draw_slopes)


@options.with_shared
def optimize(
    problem: options.ProblemName,
    bounds: Annotated[list[str], typer.Argument(metavar="NAME=LOW,HIGH...", help="The parameters that may change.")],
    solver: options.SolverName = None,
    price: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="A function from a problem to what its design costs.")
    ] = None,
    iterations: Annotated[int, typer.Option(help="The steps of the climb.")] = 32,
    episodes: Annotated[int, typer.Option(help="Those of each step.")] = 32,
    replan: Replan = False,
    plot: Plot = None,
    as_json: options.Json = False,
    shared: options.Shared = options.Shared(),
) -> None:
    """Find the parameters with the greatest mean return less their price. Ctrl-C confirms the design so far."""
    with contextlib.redirect_stdout(sys.stderr):
        cell = _cell(problem, solver, shared, plot)
        found = optimization.optimize_problem(
            cell.problem,
            cell.solver,
            options.ranges(bounds),
            price=None if price is None else find(price),
            iterations=iterations,
            episodes=episodes,
            seed=shared.seed,
            replan=replan,
        )
    _report(found, as_json, plot, draw_path)
    if found.interrupted:
        raise typer.Exit(130)


def _cell(problem: str, solver: str | None, shared: options.Shared, plot: Path | None) -> Cell:
    if plot is not None:
        check_picture(plot, animated=False)
    (cell,) = shared.cells([problem], [solver] if solver else None)
    if cell.world:
        raise InputError("slopes are taken where the world is the planner's model, so world.NAME can't be set")
    return cell


def _report(found: Any, as_json: bool, plot: Path | None, draw: Callable[..., None]) -> None:
    print(json.dumps(found.to_dict()) if as_json else found.summary(), flush=True)
    if plot is not None:
        from matplotlib.figure import Figure  # It is slow to import.

        draw(figure := Figure(layout="constrained"), found)
        figure.savefig(plot, dpi=130)
