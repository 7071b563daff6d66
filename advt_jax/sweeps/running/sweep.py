"""Runs a sweep into a results folder."""

import contextlib
import os
from pathlib import Path
from typing import Any

from advt_jax.errors import AdvtError, InputError
from advt_jax.planning.evaluation import progress_bar
from advt_jax.planning.results import Result, Results
from advt_jax.search.catalog import DEFAULT_SOLVER
from advt_jax.sweeps.running.cluster import connected, run_on_cluster
from advt_jax.sweeps.running.execution import Work, run_locally
from advt_jax.sweeps.specifying.cells import Cell
from advt_jax.sweeps.specifying.specification import Source, Specification, read_specification
from advt_jax.sweeps.storing.folder import Writer, exclusively, existing_manifest
from advt_jax.sweeps.storing.loading import load_cells


class SweepError(AdvtError):
    """Some cells failed. The others ran to their end, and are in the folder.

    Attributes:
      failures: The cause, by the cell's description.
    """

    def __init__(self, failures: dict[str, str]) -> None:
        super().__init__("\n".join(f"{cell} failed: {cause}" for cell, cause in failures.items()))
        self.failures = failures


def sweep(
    specification: Source,
    out: str | os.PathLike[str],
    *,
    settings: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """Runs the episodes that the folder `out` still lacks, and returns a result for each cell.

    Args:
      specification: A sweep file, or a dictionary with its keys. That may hold `Problem` and `Solver` objects.
      out: The results folder, new or not.
      settings: A settings file, as `tune` writes, in place of the specification's.
      scheduler: A Dask scheduler's address, or a `distributed.Client`. Without it, this process does the work.
      batch_size: As in `evaluate`.
      progress: As in `evaluate`.

    Raises:
      SweepError: If cells failed, once the others have finished.
    """
    return run_cells(read_specification(specification, settings), Path(out), scheduler, batch_size, progress)


def run_cells(
    specification: Specification, out: Path, scheduler: Any, batch_size: int | None, progress: bool | None
) -> list[Result]:
    cells, episodes = specification.cells, specification.episodes
    failures = {}
    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        stack.enter_context(exclusively(out))
        require_same_default(specification, out)
        writer = Writer(out, cells, episodes)
        cells = writer.cells
        work = missing_work(cells, episodes, writer.finished)
        advance = stack.enter_context(progress_bar(sum(len(item.episodes) for item in work), progress))
        outcomes = run_locally(work, batch_size) if client is None else run_on_cluster(work, client, batch_size)
        for index, result, details in outcomes:
            if isinstance(result, str):
                failures[str(cells[index])] = result
                writer.fail(cells[index], result)
                continue
            writer.add(cells[index], details, result)
            advance(1)
    if failures:
        raise SweepError(failures)
    stored = {cell.id: cell.result for cell in load_cells(out, episodes)}
    return Results(stored[cell.id] for cell in cells)


def require_same_default(specification: Specification, out: Path) -> None:
    """Refuses to put the default solver's cells beside `advt`'s, which a sweep that names no solver once made."""
    stored = {(entry["problem"], entry["solver"]) for entry in existing_manifest(out)["cells"].values()}
    for problem in specification.without_solver:
        if (problem, "advt") in stored and (problem, DEFAULT_SOLVER) not in stored:
            raise InputError(
                f"{out} holds cells of advt for {problem}, and the default solver is {DEFAULT_SOLVER}; "
                "name advt as the solver to go on with them, or advt-wide to add its own"
            )


def missing_work(cells: list[Cell], episodes: int, finished: dict[str, set[int]]) -> list[Work]:
    """Returns the episodes of each cell that have no record yet."""
    work = []
    for number, cell in enumerate(cells):
        done = finished.get(cell.id)
        missing = [episode for episode in range(episodes) if episode not in done] if done else range(episodes)
        work.append(Work(number, cell, missing, episodes - len(missing)))
    return work
