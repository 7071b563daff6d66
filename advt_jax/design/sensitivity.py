"""The slopes of a planner's mean return by its problem's parameters."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from advt_jax.design import differences
from advt_jax.design.estimators import REPLANNING, REPLAY, Chooser
from advt_jax.design.playing import Player
from advt_jax.errors import AdvtWarning
from advt_jax.gradients.entries import Entries
from advt_jax.model import objective
from advt_jax.model.parameters import LAST_SEED, coerce, plain, whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.evaluation import progress_bar
from advt_jax.planning.intervals import half_width
from advt_jax.planning.preflight import Setup, require_memory
from advt_jax.planning.results import EPISODE
from advt_jax.search.contract import Planner


@dataclasses.dataclass(frozen=True, eq=False)
class Slopes:
    """What `sensitivity` found. Each dictionary is by the parameters' names, and a slope has its parameter's shape.

    Attributes:
      parameters: The values at which the slopes were taken.
      mean: The slopes of the mean discounted return.
      ci95: The half-widths of their 95% intervals.
      cost_mean: Those of the mean discounted cost, if the problem limits one. Several costs make the first axis.
      cost_ci95: Likewise.
      estimators: "replay" or "differences", which hold the agent fixed, or "replanning", which doesn't.
      reasons: Why a parameter's estimator is not the replay.
      mean_return: The mean return at these values, and `return_ci95` the half-width of its interval.
      episodes: How many episodes each slope rests on, and `played` how many were played in all.
    """

    parameters: dict[str, Any]
    mean: dict[str, Any]
    ci95: dict[str, Any]
    cost_mean: dict[str, Any] | None
    cost_ci95: dict[str, Any] | None
    estimators: dict[str, str]
    reasons: dict[str, str]
    mean_return: float
    return_ci95: float
    episodes: int
    played: int

    def tenths(self) -> dict[str, tuple[float, float]]:
        """Returns what a tenth more of each entry is worth, with the half-width of its interval, by its label."""
        return {
            label: (float(slope * abs(value) / 10), float(ci95 * abs(value) / 10))
            for label, _, value, slope, ci95 in self._rows()
        }

    def to_dict(self) -> dict[str, Any]:
        """Returns the attributes as plain values, for JSON."""
        return {name: plain(value) for name, value in vars(self).items()}

    def summary(self) -> str:
        """Returns a table of the slopes, for people."""
        rows, tenths = [("parameter", "value", "slope", "a tenth more", "estimator")], self.tenths()
        for label, name, value, slope, ci95 in self._rows():
            worth = "{:+.4g} ± {:.2g}".format(*tenths[label])
            rows.append((label, f"{value:.4g}", f"{slope:+.4g} ± {ci95:.2g}", worth, self.estimators[name]))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"return {self.mean_return:.5g} ± {self.return_ci95:.2g} over {self.episodes:,} episodes"]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        for name, slope in (self.cost_mean or {}).items():
            assert self.cost_ci95 is not None
            lines.append(f"{name}: the cost's slope is {_shown(slope, 4)} ± {_shown(self.cost_ci95[name], 2)}")
        lines += [f"{name}: {self.estimators[name]}; {reason}" for name, reason in self.reasons.items()]
        return "\n".join(lines)

    def _rows(self) -> Iterable[tuple[Any, ...]]:
        entries = Entries(tuple(self.parameters), tuple(map(np.shape, self.parameters.values())))
        columns = (np.concatenate([*map(np.ravel, each.values())]) for each in (self.parameters, self.mean, self.ci95))
        return zip(entries.labels, entries.owners, *columns, strict=True)


def sensitivity(
    problem: Problem,
    solver: Planner,
    names: str | Iterable[str],
    *,
    episodes: int = 256,
    seed: int = 0,
    replan: bool = False,
    progress: bool | None = None,
) -> Slopes:
    """Returns the slope of the solver's mean return by each named parameter of the problem, with its 95% interval.

    The agent is held fixed, with its model, while the world changes. For an optimal agent that is also the slope when
    it plans anew. One batch of episodes serves all the smooth parameters, and any other takes four more for each entry.

    Args:
      problem: The POMDP, with its parameters at the values of interest.
      solver: Any solver, `Policy` or `Planner`.
      names: Real-valued parameters, which may be arrays.
      episodes: Those of a batch. They are the ones that `evaluate` plays.
      seed: From 0 to 2³² − 1.
      replan: Whether the planner's model changes with the world. Every slope is then a difference.
      progress: Whether to show a bar on standard error. By default, only on a terminal.
    """
    episodes, seed = whole_number("episodes", episodes, 2, LAST_SEED), whole_number("seed", seed, 0, LAST_SEED)
    setup, entries = Setup.checked(problem, solver).with_an_end(), Entries.of(problem, names)
    point, numbers = entries.vector(problem), range(episodes)
    require_memory(episodes * (EPISODE.itemsize + point.nbytes), f"the slopes of {episodes:,} episodes")
    replan, player = coerce("replan", replan, "bool"), Player(setup, entries, seed, episodes)
    chooser = Chooser(player, replan)
    with progress_bar(chooser.batches * episodes, progress) as player.advance:
        totals, slopes, chosen = chooser.replayed(point, numbers)
        for entry, name in enumerate(entries.owners):
            if chosen[name].name != REPLAY:
                found = differences.settled(player, point, entry, totals, numbers, chosen[name].name == REPLANNING)
                slopes[..., entry] = found.slopes
                _warn_of_doubts(entries.labels[entry], found)

    def of_costs(figures: np.ndarray) -> dict[str, Any] | None:
        if not objective.is_constrained(problem):
            return None
        return entries.by_name(figures[1:].reshape(*objective.limit_shape(problem), -1))

    mean, ci95 = slopes.mean(axis=0), np.apply_along_axis(half_width, 0, slopes)
    return Slopes(
        parameters=entries.by_name(point),
        mean=entries.by_name(mean[0]),
        ci95=entries.by_name(ci95[0]),
        cost_mean=of_costs(mean),
        cost_ci95=of_costs(ci95),
        estimators={name: each.name for name, each in chosen.items()},
        reasons={name: each.reason for name, each in chosen.items() if each.reason},
        mean_return=float(totals[:, 0].mean()),
        return_ci95=half_width(totals[:, 0]),
        episodes=episodes,
        played=player.played,
    )


def _warn_of_doubts(label: str, found: differences.Difference) -> None:
    if not found.slopes.any():
        doubt = f"no episode changed with {label} ± {found.width:.3g}, so its slope is 0 or needs more episodes to show"
    elif not found.is_smooth:
        doubt = f"the return has a corner or a jump at this {label}, so its slope is a mean over ± {found.width:.3g}"
    else:
        return
    warnings.warn(doubt, AdvtWarning, stacklevel=3)


def _shown(values: Any, digits: int) -> str:
    return np.array2string(np.asarray(values), formatter={"all": f"{{:.{digits}g}}".format}, separator=", ")
