"""Time plots of an episode, for a problem that doesn't draw itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from advt_jax.planning.recording import Recording
from advt_jax.plots.text import as_text
from advt_jax.xla.leaves import real_leaves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LABELS = 16
"""With more, a legend or an axis shows only some."""


def draw_time_plots(row: list[Axes], recording: Recording, steps: int) -> None:
    """Draws the state with the belief, the action, the observation and the reward, up to so many steps."""
    names = recording.problem.value_names
    if "state" in names:
        _draw_named_states(row[0], recording, steps, len(names["state"]))
    else:
        _draw_states(row[0], recording, steps)
    seen = jax.tree.map(lambda leaf: leaf[int(recording.problem.observes_start) :], recording.observations)
    series = {"action": recording.actions, "observation": seen, "reward": recording.rewards}
    for axes, (title, values) in zip(row[1:], series.items(), strict=True):
        lines = axes.plot(range(1, steps + 1), _columns(values, 1)[:steps], marker=".")
        _add_legend(axes, lines, entry_names(values))
        axes.set_title(title)
    for axes, title in zip(row, ("state", *series), strict=True):
        axes.set(xlabel="step", xlim=(-0.5, len(recording.actions) + 0.5))
        axes.locator_params(axis="x", integer=True)
        if title in names:
            stride = -(-len(names[title]) // MOST_LABELS)
            axes.set_yticks(range(0, len(names[title]), stride), list(map(as_text, names[title][::stride])))


def entry_names(series: Any) -> list[str]:
    """Returns a name for each number in one step of a series: its field, and its place in that."""
    names = []
    for path, field in jax.tree.leaves_with_path(series):
        name, parts = jax.tree_util.keystr(path, simple=True, separator="."), real_leaves(field)
        for part, suffix in zip(parts, ("",) if len(parts) == 1 else (".real", ".imag"), strict=True):
            names += [f"{name}{suffix}{list(index) or ''}" for index in np.ndindex(part.shape[1:])]
    return names


def _draw_states(axes: Axes, recording: Recording, steps: int) -> None:
    lines = axes.plot(_columns(recording.states, 1)[: steps + 1], marker=".")
    low, high = np.percentile(_columns(recording.particles, 2)[: steps + 1], [5, 95], axis=1)
    for entry, line in enumerate(lines):
        axes.fill_between(range(steps + 1), low[:, entry], high[:, entry], color=line.get_color(), alpha=0.2, lw=0)
    _add_legend(axes, lines, entry_names(recording.states))
    axes.set_title("state, and 90% of the belief")


def _draw_named_states(axes: Axes, recording: Recording, steps: int, count: int) -> None:
    beliefs = _columns(recording.particles, 2)[: steps + 1, :, 0].astype(int)
    shares = np.array([np.bincount(belief, minlength=count) / len(belief) for belief in beliefs])
    axes.imshow(shares.T, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    axes.plot(_columns(recording.states, 1)[: steps + 1], ".", color="tab:orange")
    axes.set_title("state, on the belief")


def _add_legend(axes: Axes, lines: Sequence[Any], names: list[str]) -> None:
    if any(names) and names != ["[0]"]:
        shown = list(map(as_text, names[:MOST_LABELS]))
        axes.legend(lines[:MOST_LABELS], shown, fontsize=7, ncols=1 + (len(shown) > MOST_LABELS // 2))


def _columns(values: Any, leading: int) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in real_leaves(values)]
    flat = [leaf.reshape(*leaf.shape[:leading], int(np.prod(leaf.shape[leading:]))) for leaf in leaves]
    return np.concatenate(flat, axis=-1)
