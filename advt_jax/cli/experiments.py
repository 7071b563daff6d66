"""`advt sweep`, `advt tune` and `advt report`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.errors import AdvtWarning, InputError, lookup
from advt_jax.planning.preflight import preflight
from advt_jax.sweeps.reporting.axes import find_axis
from advt_jax.sweeps.reporting.crossing import crossed
from advt_jax.sweeps.reporting.formats import FORMATS, printable, terminal
from advt_jax.sweeps.reporting.report import listed
from advt_jax.sweeps.running.execution import groups
from advt_jax.sweeps.running.sweep import missing_work, require_same_default, run_cells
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
    specification = read_specification(file, settings)
    if dry_run:
        cells, episodes, finished = specification.cells, specification.episodes, dict[str, set[int]]()
        if out is not None:
            require_same_default(specification, out)
            cells, finished = continued(out, cells, episodes)
        work = missing_work(cells, episodes, finished)
        total = sum(len(item.episodes) for item in work)
        for _, cell, left, _ in work:
            print(f"{printable(str(cell))}: {len(left):,} episodes of {cell.solver.budget:,} simulations")
        print(f"{len(cells):,} cells, {total:,} episodes to run, {len(groups(work))} programs to compile")
        return
    if out is None:
        raise InputError("give a results folder with --out DIR")
    run_cells(specification, out, scheduler, batch_size, None)
    print(terminal(listed(load_cells(out))), end="")


@options.with_shared
def tune(
    problems: Annotated[list[str], typer.Argument(metavar="PROBLEM...", help="Each is tuned by itself.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the trials and settings.toml.")] = Path(
        "results/tuning"
    ),
    solvers: Annotated[list[str] | None, typer.Option("--solver", help="By default advt-wide. Repeatable.")] = None,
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
    cells = shared.cells(problems, solvers or None)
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
    baseline: Annotated[str | None, typer.Option(help="The paired axis's value to compare with.")] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the plots that the cells allow here.")] = None,
    as_json: options.Json = False,
    risk: Annotated[float | None, typer.Option(help="Also show the mean of this worst share of the returns.")] = None,
    rows: Annotated[str | None, typer.Option(metavar="AXIS", help="Cross two axes, with this one down.")] = None,
    columns: Annotated[str | None, typer.Option(metavar="AXIS", help="Cross two axes, with this one across.")] = None,
    paired: Annotated[str | None, typer.Option(metavar="AXIS", help="Compare along it; by default solver.")] = None,
) -> None:
    """Print a results folder's returns, costs, success rates and paired differences, or a paper's table."""
    write = FORMATS["json" if as_json else lookup("format", form, FORMATS)]
    cells = load_cells(folder)
    for description in empty_cells(folder, cells):
        warnings.warn(f"left out: {printable(description)}", AdvtWarning, stacklevel=1)
    if not cells:
        raise InputError(f"{folder} holds no finished episode yet")
    rows, columns, paired = (axis and find_axis(cells, axis) for axis in (rows, columns, paired))
    if not rows and not columns:
        print(write(listed(cells, paired or "solver", baseline, risk)), end="")
    elif baseline is not None or risk is not None:
        raise InputError("a crossed table compares mean returns with the best, so it takes no baseline or risk")
    else:
        print(write(crossed(cells, rows, columns or ("problem" if rows == "solver" else "solver"), paired)), end="")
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
