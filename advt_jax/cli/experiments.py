"""`advt sweep`, `advt tune` and `advt report`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.errors import AdvtWarning, InputError, lookup
from advt_jax.planning.preflight import preflight
from advt_jax.sweeps.reporting.formats import FORMATS, printable, terminal
from advt_jax.sweeps.reporting.report import figures
from advt_jax.sweeps.running.execution import groups
from advt_jax.sweeps.running.sweep import missing_work, run_cells
from advt_jax.sweeps.specifying.specification import read_specification
from advt_jax.sweeps.storing.folder import continued
from advt_jax.sweeps.storing.loading import empty_cells, load_cells
from advt_jax.sweeps.tuning import study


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
        cells, finished = (cells, {}) if out is None else continued(out, cells, episodes)
        work = missing_work(cells, episodes, finished)
        total = sum(len(item.episodes) for item in work)
        for _, cell, left, _ in work:
            print(f"{printable(str(cell))}: {len(left):,} episodes of {cell.solver.budget:,} simulations")
        print(f"{len(cells):,} cells, {total:,} episodes to run, {len(groups(work))} programs to compile")
        return
    if out is None:
        raise InputError("give a results folder with --out DIR")
    run_cells(specification, out, scheduler, batch_size, None)
    print(terminal(figures(load_cells(out))), end="")


@options.with_shared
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
    shared: options.Shared = options.Shared(seed=1000),
) -> None:
    """Tune solvers with Optuna, and write a settings file for `run` and `sweep`. The same command resumes."""
    ranges = {name: _limits(name, text) for name, text in options.assignments(limits).items()} or None
    cells = shared.cells(problems, solvers or ["advt"])
    for cell in cells:
        if cell.world:
            raise InputError("tune plays against the problem's own model, so it takes no world parameter")
        preflight(cell.problem, cell.solver)
    for cell in cells:
        tuned = study.tune(
            cell.problem,
            cell.solver,
            out,
            trials=trials,
            episodes=episodes,
            fresh_episodes=fresh_episodes,
            seed=shared.seed,
            ranges=ranges,
        )
        winner = ", ".join(f"{name}={value:g}" for name, value in tuned.parameters.items() if value is not None)
        if all(getattr(cell.solver, name) == value for name, value in tuned.parameters.items()):
            winner = "no trial beat the solver as given"
        print(f"{cell}: {winner}; {tuned.result.mean_return:.5g} ± {tuned.result.ci95:.3g} on fresh seeds", flush=True)
    print(f"settings are in {out / 'settings.toml'}")


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    form: Annotated[str, typer.Option("--format", help=f"One of {', '.join(FORMATS)}.")] = "table",
    baseline: Annotated[str | None, typer.Option(help="The solver to compare with; by default the first.")] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the plots that the cells allow here.")] = None,
    as_json: options.Json = False,
    risk: Annotated[float | None, typer.Option(help="Also show the mean of this worst share of the returns.")] = None,
) -> None:
    """Print a results folder's returns, costs, success rates and paired differences."""
    write = FORMATS["json" if as_json else lookup("format", form, FORMATS)]
    cells = load_cells(folder)
    for description in empty_cells(folder, cells):
        warnings.warn(f"left out: {printable(description)}", AdvtWarning, stacklevel=1)
    if not cells:
        raise InputError(f"{folder} holds no finished episode yet")
    if baseline is not None:
        baseline = lookup("solver", baseline, dict.fromkeys(cell.result.solver for cell in cells))
    print(write(figures(cells, baseline, risk)), end="")
    if plots is not None:
        from advt_jax.plots.results import save_plots  # Matplotlib is slow to import.

        saved = ", ".join(map(str, save_plots(cells, plots)))
        print(
            f"saved {saved}" if saved else "no plot: no budget, action dimension or parameter varies",
            file=sys.stderr,
        )


def _limits(name: str, text: object) -> tuple[float, float]:
    try:
        low, high = map(float, str(text).split(":"))
    except ValueError:
        raise InputError(f"expected --range {name}=LOW:HIGH, not {text!r}") from None
    return low, high
