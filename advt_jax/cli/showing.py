"""`advt show`."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from advt_jax.cli import options
from advt_jax.errors import InputError
from advt_jax.model.registry import registered
from advt_jax.planning.recording import Recording, record
from advt_jax.plots import episode as pictures
from advt_jax.sweeps.reporting.formats import printable
from advt_jax.sweeps.storing import replaying
from advt_jax.sweeps.storing.loading import load_cells


@options.with_shared
def show(
    source: Annotated[str, typer.Argument(metavar="PROBLEM|DIR", help="A problem, as for run, or a results folder.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .pdf, .svg or .jpg; a .gif animates. By default a new episode.png."),
    ] = None,
    solver: options.SolverName = None,
    episode: Annotated[int | None, typer.Option(help="Which of the seed's episodes; by default 0.")] = None,
    step: Annotated[int | None, typer.Option(help="Draw only the moment after this many steps.")] = None,
    cells: Annotated[bool, typer.Option("--cells", help="Add the root's cells, for 2-D actions.")] = False,
    failed: Annotated[bool, typer.Option("--failed", help="Replay a folder's worst or failed episodes.")] = False,
    cell: Annotated[str | None, typer.Option(help="A folder's cell, by its number or its description.")] = None,
    problem: Annotated[str | None, typer.Option(metavar="FILE", help="Your own problem, to replay a folder.")] = None,
    shared: options.Shared = options.Shared(),
) -> None:
    """Plan one episode, or replay a stored one, and save it as a picture or an animation."""
    if out is not None:
        pictures.check_picture(out, animated=True)
    if failed or cell or problem or (Path(source).is_dir() and source not in registered()):
        supplied = replaying.Supplied(problem, solver, shared.guide, shared.policy)
        if dataclasses.replace(shared, guide=None, policy=None) != options.Shared():
            raise InputError("a replay has the stored settings, so it takes no seed, budget or other parameter")
        recordings = _replayed(Path(source), cell, episode, failed, supplied)
    else:
        (planned,) = shared.cells([source], [solver] if solver else None)
        pictures.check_request(planned.problem.action_space.size, out, cells)
        world = planned.runnable.world if planned.world else None
        recordings = {"": record(planned.problem, planned.solver, seed=shared.seed, episode=episode or 0, world=world)}
    for (label, recording), path in zip(recordings.items(), _file_names(out), strict=False):
        pictures.show(recording, path, step=step, cells=cells)
        print(f"{label}return {recording.discounted_return:.5g} in {len(recording.actions)} steps; saved {path}")


def _replayed(
    folder: Path, given: str | None, episode: int | None, failed: bool, supplied: replaying.Supplied
) -> dict[str, Recording]:
    if failed and episode is not None:
        raise InputError("give --failed or --episode, not both")
    if not (stored := load_cells(folder)):
        raise InputError(f"{folder} holds no finished episode yet")
    cell = replaying.choose_cell(stored, given, failed)
    numbers = replaying.worst_episodes(cell) if failed else [episode or 0]
    labels = [printable(f"{replaying.describe(cell)}, episode {number}: ") for number in numbers]
    return dict(zip(labels, replaying.replay(cell, numbers, supplied), strict=True))


def _file_names(out: Path | None) -> Iterator[Path]:
    """Yields the names to draw to. Only the file that was named is ever replaced."""
    first = out or Path("episode.png")
    if out or not first.exists():
        yield first
    numbered = (first.with_stem(f"{first.stem}-{number}") for number in itertools.count(2))
    yield from (path for path in numbered if not path.exists())
