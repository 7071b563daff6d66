"""Estimates a slope by playing the same episodes on each side of a parameter's value. That is right for any model."""

from typing import NamedTuple

import numpy as np

from advt_jax.design.playing import Player
from advt_jax.errors import InputError, ModelError
from advt_jax.planning.intervals import half_width

FIRST_WIDTH, MOST_HALVINGS = 0.2, 8
"""The first half-width, as a share of the entry's size, or of 1 if that is 0."""
INTERVALS, TOLERANCE = 1.5, 0.03
"""A departure from a parabola counts if it passes so many half-intervals, and this share of the slope."""


class Difference(NamedTuple):
    slopes: np.ndarray  # [episodes, 1 + costs]
    width: float  # How far each side lay from the value.
    is_smooth: bool


def sides(
    player: Player, point: np.ndarray, entry: int, ends: tuple[float, float], episodes: range, replan: bool
) -> np.ndarray:
    """Returns the totals [2, episodes, 1 + costs] with one entry at each of these `ends`."""
    moved = [np.where(np.arange(len(point)) == entry, end, point) for end in ends]
    return player.totals([player.at(each if replan else point, each) for each in moved], episodes)


def settled(
    player: Player, point: np.ndarray, entry: int, middle: np.ndarray, episodes: range, replan: bool
) -> Difference:
    """Halves the width until a parabola fits the `middle` totals and two pairs of sides, and takes the inner pair.

    A central difference is exact for a parabola. So what bias is left is at most a third of what the test can't see.
    """
    value, width, outer, found = point[entry], FIRST_WIDTH * (abs(point[entry]) or 1), None, None
    for _ in range(MOST_HALVINGS + 1):
        try:
            low, high = sides(player, point, entry, (value - width, value + width), episodes, replan)
        except (InputError, ModelError) as error:  # A side may lie where the model makes no sense.
            refusal, outer, width = error, None, width / 2
            continue
        inner = (high - low) / (2 * width), (high + low - 2 * middle) / width**2
        found = Difference(inner[0], width, is_smooth=False)
        if outer is not None and all(
            _is_small(gap, inner[0]) for gap in (outer[0] - inner[0], (outer[1] - inner[1]) * width)
        ):
            return found._replace(is_smooth=True)
        outer, width = inner, width / 2
    if found is None:
        raise InputError(f"{player.entries.labels[entry]} can't be moved to both sides of {value:g}: {refusal}")
    return found


def deviation(player: Player, point: np.ndarray, entry: int, episodes: range) -> float:
    """Returns that of one episode's slope at the usual width, or infinity if the model refuses that width."""
    value, width = point[entry], FIRST_WIDTH / 2 * (abs(point[entry]) or 1)
    try:
        low, high = sides(player, point, entry, (value - width, value + width), episodes, replan=False)[..., 0]
    except (InputError, ModelError):
        return np.inf
    return float(np.std(high - low, ddof=1) / (2 * width))


def _is_small(gaps: np.ndarray, slopes: np.ndarray) -> bool:
    return all(
        abs(gap.mean()) <= max(INTERVALS * half_width(gap), TOLERANCE * abs(slope.mean()))
        for gap, slope in zip(gaps.T, slopes.T, strict=True)
    )
