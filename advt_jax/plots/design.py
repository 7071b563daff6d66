"""Pictures of slopes, and of a design's path."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from advt_jax.design.optimization import Design
from advt_jax.design.sensitivity import Slopes
from advt_jax.gradients.entries import Entries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BARS, MOST_PANELS, MOST_NAMED_LINES = 30, 11, 10


def draw_slopes(figure: Figure, slopes: Slopes) -> None:
    """Draws a bar for what a tenth more of each entry is worth, the greatest first."""
    every = sorted(slopes.tenths().items(), key=lambda item: -abs(item[1][0]))
    labels, figures = zip(*every[:MOST_BARS][::-1], strict=True)
    worths, errors = np.transpose(figures)
    figure.set_size_inches(6.4, 1.4 + 0.3 * len(labels))
    axes = figure.add_subplot()
    axes.barh(labels, worths, xerr=errors, color=np.where(worths > 0, "tab:blue", "tab:orange"), capsize=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel("change in the return for a tenth more, with its 95% interval")
    if len(every) > MOST_BARS:
        axes.set_title(f"the {MOST_BARS} greatest of {len(every)}")


def draw_path(figure: Figure, design: Design) -> None:
    """Draws the worth and each parameter against the iteration. A dot marks the design that was returned."""
    paths = list(design.path.items())[:MOST_PANELS]
    columns = min(len(paths) + 1, 3)
    rows = -(-(len(paths) + 1) // columns)
    figure.set_size_inches(4 * columns, 3 * rows)
    figure.suptitle(design.verdict)
    figure.add_subplot(rows, columns, 1, xlabel="iteration", ylabel="return less the price").plot(design.history, ".-")
    for panel, (name, path) in enumerate(paths, 2):
        axes, lines = (
            figure.add_subplot(rows, columns, panel, xlabel="iteration", ylabel=name),
            path.reshape(len(path), -1),
        )
        labels = Entries((name,), (path.shape[1:],)).labels
        for label, values, last in zip(labels, lines.T, np.ravel(design.parameters[name]), strict=True):
            (line,) = axes.plot(values, label=label)
            axes.plot(len(path) - 1, last, "o", color=line.get_color())
        if 1 < len(labels) <= MOST_NAMED_LINES:
            axes.legend()
