"""The marks from which the bundled problems draw their scenes, so that a colour means the same in all."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # Matplotlib is slow to import, and planning never needs it.
    from matplotlib.axes import Axes

OWN, OTHER, BELIEF, GOAL, LIGHT, SOLID = "tab:blue", "tab:red", "tab:orange", "tab:green", "gold", "0.3"
FEWEST_ROWS = 12
"""Of a walk along a line."""


def cloud(axes: "Axes", points: Any, colour: str = BELIEF, label: str = "belief") -> None:
    """The belief's particles, [count, 2]."""
    axes.plot(*points.T, ".", color=colour, markersize=3, alpha=0.5, markeredgewidth=0, label=label)


def shares(axes: "Axes", points: Any, colour: str = BELIEF, label: str = "belief") -> None:
    """For particles that coincide, as on a grid. A mark's area is their share."""
    places, counts = np.unique(points, axis=0, return_counts=True)
    axes.scatter(places[:, 0], places[:, 1], s=500 * counts / len(points), color=colour, alpha=0.6, linewidths=0)
    axes.plot([], [], "o", color=colour, alpha=0.6, markersize=4, label=label)


def path(axes: "Axes", points: Any, colour: str, label: str) -> None:
    """The places so far, [count, 2]."""
    axes.plot(*points.T, ".-", color=colour, linewidth=1, markersize=4, label=label)
    axes.plot(*points[-1], "o", color=colour, markersize=5)


def origin(axes: "Axes", label: str) -> None:
    axes.plot(0, 0, "*", color=GOAL, markersize=10, label=label)


def disc(axes: "Axes", centre: Any, radius: float, colour: str, **style: Any) -> None:
    angles = np.linspace(0, 2 * np.pi, 64)
    axes.fill(centre[0] + radius * np.cos(angles), centre[1] + radius * np.sin(angles), color=colour, **style)


def frame(axes: "Axes", low: Any, high: Any, points: Any) -> None:
    """Shows the plane to scale between two corners, and further wherever the points have strayed."""
    margin = 0.03 * np.subtract(high, low)
    low, high = np.minimum(low, points.min(axis=0) - margin), np.maximum(high, points.max(axis=0) + margin)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")


def grid(axes: "Axes", columns: int, rows: int) -> None:
    """Cells whose centres are whole numbers."""
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5), aspect="equal")
    axes.vlines(np.arange(columns) - 0.5, -0.5, rows - 0.5, color="0.85", linewidth=0.8)
    axes.hlines(np.arange(rows) - 0.5, -0.5, columns - 0.5, color="0.85", linewidth=0.8)


def walk_to_light(axes: "Axes", positions: Any, believed: Any, light: float, goal_radius: float, reach: float) -> None:
    """Positions on a line, with time running down. The belief is a histogram on the latest step."""
    step, reach = len(positions) - 1, max(reach, np.abs(positions).max() + 1)
    rows = max(step + 1, FEWEST_ROWS)
    axes.set(xlim=(-reach, reach), ylim=(rows, -rows / 5), xlabel="position", ylabel="step")
    axes.axvspan(light - 0.5, light + 0.5, color=LIGHT, alpha=0.6, linewidth=0, label="light")
    axes.axvspan(-goal_radius, goal_radius, color=GOAL, alpha=0.4, linewidth=0, label="goal")
    counts, edges = np.histogram(believed, np.arange(-np.ceil(reach), reach + 1) - 0.5)
    heights = rows / 6 * counts / max(counts.max(), 1)
    axes.stairs(step - heights, edges, baseline=step, fill=True, color=BELIEF, alpha=0.7, label="belief")
    path(axes, np.column_stack([positions, np.arange(step + 1)]), OWN, "robot")
    axes.set_yticks(range(0, rows, -(-rows // FEWEST_ROWS) * 2))
