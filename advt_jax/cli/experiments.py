"""`advt sweep`, `advt tune` and `advt report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.errors import InputError, lookup
from advt_jax.planning.preflight import preflight
from advt_jax.sweeps import tuning
from advt_jax.sweeps.execution import Work, groups
from advt_jax.sweeps.folder import check_conflicts, existing_manifest, finished_episodes
from advt_jax.sweeps.formats import FORMATS, printable, terminal
from advt_jax.sweeps.loading import load_cells
from advt_jax.sweeps.report import figures
from advt_jax.sweeps.specification import read_specification
from advt_jax.sweeps.sweep import missing, run_cells


def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The problems, solvers and grid.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The results folder.")] = None,
    settings: options.SettingsFile = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    batch_size: options.BatchSize = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List the cells, and run nothing.")] = False,
) -> None:
    """Run problems × solvers × a grid of parameters into a results folder. The same command resumes."""
    specification = cells, episodes = read_specification(file, settings)
    if dry_run:
        finished = {} if out is None else finished_episodes(out)
        if out is not None:
            check_conflicts(existing_manifest(out), cells)
        work = [Work(index, cell, missing(cell, episodes, finished)) for index, cell in enumerate(cells)]
        total = sum(len(item.episodes) for item in work)
        for _, cell, left in work:
            print(f"{printable(str(cell))}: {len(left):,} episodes of {cell.solver.simulations:,} simulations")
        print(f"{len(cells):,} cells, {total:,} episodes to run, {len(groups(work))} programs to compile")
        return
    if out is None:
        raise InputError("give a results folder with --out DIR")
    run_cells(specification, out, scheduler, batch_size, None)
    print(terminal(figures(load_cells(out))), end="")


def tune(
    problems: Annotated[list[str], typer.Argument(metavar="PROBLEM...", help="Each is tuned by itself.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the trials and settings.toml.")] = Path(
        "results/tuning"
    ),
    solvers: Annotated[list[str] | None, typer.Option("--solver", help="By default advt. Repeatable.")] = None,
    trials: Annotated[int, typer.Option(help="For each problem and solver.")] = 24,
    episodes: Annotated[int, typer.Option(help="For each trial.")] = 32,
    fresh_episodes: Annotated[int, typer.Option(help="To measure the winner, on the next seed.")] = 128,
    limits: Annotated[
        list[str] | None, typer.Option("--range", metavar="NAME=LOW:HIGH", help="Tune only these. Repeatable.")
    ] = None,
    simulations: options.Simulations = None,
    seed: options.Seed = 1000,
    max_steps: options.MaxSteps = None,
    variant: options.Variant = None,
    values: options.Assignments = None,
    settings: options.SettingsFile = None,
) -> None:
    """Tune solvers with Optuna, and write a settings file for `run` and `sweep`. The same command resumes."""
    ranges = {name: _limits(name, text) for name, text in options.assignments(limits).items()} or None
    cells = options.cells(
        problems,
        solvers or ["advt"],
        simulations=simulations,
        seed=seed,
        max_steps=max_steps,
        variant=variant,
        values=values,
        settings=settings,
    )
    for cell in cells:
        preflight(cell.problem, cell.solver)
    for cell in cells:
        tuned = tuning.tune(
            cell.problem,
            cell.solver,
            out,
            trials=trials,
            episodes=episodes,
            fresh_episodes=fresh_episodes,
            seed=seed,
            ranges=ranges,
        )
        winner = ", ".join(f"{name}={value:g}" for name, value in tuned.parameters.items())
        print(f"{cell}: {winner}; {tuned.result.mean_return:.5g} ± {tuned.result.ci95:.3g} on fresh seeds", flush=True)
    print(f"settings are in {out / 'settings.toml'}")


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    form: Annotated[str, typer.Option("--format", help=f"One of {', '.join(FORMATS)}.")] = "table",
    baseline: Annotated[str | None, typer.Option(help="The solver to compare with; by default the first.")] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the plots that the cells allow here.")] = None,
    as_json: options.Json = False,
) -> None:
    """Print a results folder's returns, success rates and paired differences."""
    write = FORMATS["json" if as_json else lookup("format", form, FORMATS)]
    cells = load_cells(folder)
    if not cells:
        raise InputError(f"{folder} holds no finished episode yet")
    if baseline is not None:
        baseline = lookup("solver", baseline, dict.fromkeys(cell.result.solver for cell in cells))
    print(write(figures(cells, baseline)), end="")
    if plots is not None:
        from advt_jax.plots.results import save_plots  # Matplotlib is slow to import.

        saved = ", ".join(map(str, save_plots(cells, plots)))
        print(
            f"saved {saved}" if saved else "no plot: no budget, action dimension or pair of parameters varies",
            file=sys.stderr,
        )


def _limits(name: str, text: object) -> tuple[float, float]:
    try:
        low, high = map(float, str(text).split(":"))
    except ValueError:
        raise InputError(f"expected --range {name}=LOW:HIGH, not {text!r}") from None
    return low, high
