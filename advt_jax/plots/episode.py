"""Pictures and animations of one episode."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from advt_jax.errors import InputError
from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import defines
from advt_jax.planning.recording import Recording
from advt_jax.plots.cells import draw_cells
from advt_jax.plots.series import draw_time_plots
from advt_jax.plots.text import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".gif")
MOST_SCENES = 4
FILM_SECONDS, FRAME_RATES = 6, (2, 20)
"""A film lasts about so long, at a rate between these."""


def show(
    recording: Recording, path: str | os.PathLike[str] | None = None, *, step: int | None = None, cells: bool = False
) -> Figure:
    """Draws an episode with the problem's `draw`, or as time plots if it has none.

    Args:
      recording: From `record`.
      path: Where to save the picture. A .gif is an animation, with a frame for each step.
      step: Draws the episode as it stood after this many steps. By default, four moments from start to end.
      cells: Adds the root's cells, coloured by value. Needs 2-D actions.
    """
    from matplotlib.animation import PillowWriter  # Matplotlib is slow to import, and planning never needs it.
    from matplotlib.figure import Figure

    last = len(recording.actions)
    if cells and not recording.explanations:
        raise InputError("no tree was searched in this episode, so there are no cells to draw")
    check_request(recording.problem.action_space.size, path, cells)
    if cells and last == 0:
        raise InputError("the episode began in a terminal state, so there are no cells to draw")
    figure = Figure(layout="constrained")
    if path is not None and Path(path).suffix.lower() == ".gif":
        writer = PillowWriter(fps=int(np.clip(last / FILM_SECONDS, *FRAME_RATES)))
        _draw(figure, recording, [0], cells)
        with writer.saving(figure, os.fspath(path), dpi=80):
            for moment in range(last + 1):
                _draw(figure, recording, [moment], cells)
                writer.grab_frame()
        return figure
    moments = sorted({round(share * last) for share in np.linspace(0, 1, MOST_SCENES)})
    _draw(figure, recording, moments if step is None else [whole_number("step", step, 0, last)], cells)
    if path is not None:
        figure.savefig(path, dpi=110)
    return figure


def check_request(action_size: int, path: str | os.PathLike[str] | None, cells: bool) -> None:
    """Raises `InputError` if `show` would."""
    if cells and action_size != 2:
        raise InputError(f"cells can be drawn only for 2-D actions, and these have {action_size} entries")
    if path is not None:
        check_picture(Path(path), animated=True)


def check_picture(path: Path, animated: bool) -> None:
    """Raises `InputError` if no picture can be saved there, before any work is done for it."""
    suffixes = [suffix for suffix in SUFFIXES if animated or suffix != ".gif"]
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"{path} can't be saved, since there is no folder {path.parent}")


def _draw(figure: Figure, recording: Recording, moments: list[int], cells: bool) -> None:
    figure.clear()
    title = as_text(type(recording.problem).__name__)
    figure.suptitle(f"{title}: return {recording.discounted_return:.4g} in {len(recording.actions)} steps")
    if defines(recording.problem, "draw"):
        row_height = 4.3 if cells else 1.2 + 3.1 * _scene_proportion(recording)
        figure.set_size_inches(4.2 * len(moments) + 0.6, row_height * (1 + cells))
        grid = figure.subplots(1 + cells, len(moments), squeeze=False)
        for axes, moment in zip(grid[0], moments, strict=True):
            _draw_scene(axes, recording, moment)
            stale = " (belief a step behind)" if 0 < moment == len(recording.actions) else ""
            axes.set_title(f"after {moment} step{'s' * (moment != 1)}{stale}")
        handles, labels = grid[0, 0].get_legend_handles_labels()
        if handles:
            figure.legend(
                handles, labels, loc="outside lower center", ncols=3 * len(moments), frameon=False, markerscale=2
            )
    else:
        figure.set_size_inches(13, 3.6 * (1 + cells))
        grid = figure.subplots(1 + cells, MOST_SCENES, squeeze=False)
        draw_time_plots(list(grid[0]), recording, moments[-1])
    if cells:
        for axes in grid[1, len(moments) :]:
            axes.remove()
        for axes, moment in zip(grid[1], moments, strict=False):
            step = min(moment, len(recording.actions) - 1)
            draw_cells(axes, recording.explanations[step])
            axes.set_title(f"cells for step {step + 1}")


def _draw_scene(axes: Axes, recording: Recording, moment: int) -> None:
    states = jax.tree.map(lambda leaf: leaf[: moment + 1], recording.states)
    recording.problem.draw(axes, states, jax.tree.map(lambda leaf: leaf[moment], recording.particles))


def _scene_proportion(recording: Recording) -> float:
    """Height over width, up to 1. It is that of the first scene, since all frames of a film must be of one size."""
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    _draw_scene(axes, recording, 0)
    return 1.0 if axes.get_aspect() == "auto" else min(axes.get_data_ratio(), 1.0)
