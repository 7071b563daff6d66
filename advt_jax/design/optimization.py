"""Finds the values of a problem's parameters under which a planner earns most, less their price."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from advt_jax.design.bounds import Bounds
from advt_jax.design.climbing import Price, Worth
from advt_jax.design.playing import Player
from advt_jax.errors import InputError
from advt_jax.gradients.ascent import decaying_adam
from advt_jax.model import objective
from advt_jax.model.parameters import LAST_SEED, coerce, plain, whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.evaluation import progress_bar
from advt_jax.planning.intervals import cost_figure, half_width, sides
from advt_jax.planning.preflight import Setup
from advt_jax.search.contract import Planner

if TYPE_CHECKING:
    from optax import GradientTransformation

RATE = 0.15
"""Adam's first step, in shares of the bounds. It decays to 0."""
TRIALS = 4, 16
"""The confirmation plays so many times an iteration's episodes, and goes on to the second if that leaves a doubt."""


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """What `optimize_problem` found. A design's *worth* is its mean return less its price.

    Attributes:
      problem: The problem with the best design, or with the start's if no better one was confirmed.
      parameters: Its values, by name.
      improved: Whether it is another than the start.
      candidate: The values that the climb reached, whether or not they were confirmed.
      gain: The candidate's worth less the start's, on fresh paired episodes. It is NaN if those were interrupted.
      gain_ci95: The half-width of its 95% interval.
      verdict: Why the candidate was taken or left, in a few words.
      path: Each parameter's values at the iterations, along a first axis.
      history: The worth at each, on that iteration's own episodes.
      played: How many episodes were played in all.
      interrupted: Whether Ctrl-C cut it short.
    """

    problem: Problem
    parameters: dict[str, Any]
    improved: bool
    candidate: dict[str, Any]
    gain: float
    gain_ci95: float
    verdict: str
    path: dict[str, np.ndarray]
    history: np.ndarray
    played: int
    interrupted: bool

    def to_dict(self) -> dict[str, Any]:
        """Returns the attributes but the problem as plain values, for JSON."""
        figures = {name: plain(value) for name, value in vars(self).items() if name != "problem"}
        return figures | dict.fromkeys(("gain", "gain_ci95") if np.isnan(self.gain) else ())

    def summary(self) -> str:
        """Returns the design and its gain, for people."""
        with np.printoptions(precision=4):
            lines = [
                f"{name} = {value if np.ndim(value) else f'{value:.4g}'}" for name, value in self.parameters.items()
            ]
        gain = "" if np.isnan(self.gain) else f": a gain of {self.gain:+.4g} ± {self.gain_ci95:.2g} over the start"
        return "\n".join([*lines, f"{self.verdict}{gain}", f"{len(self.history)} iterations, {self.played:,} episodes"])


def optimize_problem(
    problem: Problem,
    solver: Planner,
    bounds: Mapping[str, Any],
    *,
    price: Price | None = None,
    iterations: int = 32,
    episodes: int = 32,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
    replan: bool = False,
    progress: bool | None = None,
) -> Design:
    """Returns the design within the bounds that gives the solver the greatest mean return, less any price.

    It climbs the slopes of `sensitivity` from the problem's own values, and plans anew at each point. The answer must
    then beat the start on fresh episodes, or else the start is returned. Ctrl-C ends the climb and goes on to that
    confirmation, and a second one returns the start.

    Args:
      problem: The POMDP. A value outside its bounds starts at the nearer one.
      solver: Any solver, `Policy` or `Planner`.
      bounds: (low, high) for each parameter that may change. For an array, each is a number or an array.
      price: A function from a problem to what its design costs, in units of the return.
      iterations: The steps of the climb.
      episodes: Those of each step. The confirmation plays 4 or 16 times as many of each design.
      optimizer: From Optax. It works in shares of the bounds, on a log scale where both are positive. By default, Adam.
      seed: From 0 to 2³² − 1.
      replan: As in `sensitivity`. It is always so under a limit on cost, which a fixed agent would break.
      progress: Whether to show a bar on standard error. By default, only on a terminal.
    """
    iterations, episodes = whole_number("iterations", iterations, 1), whole_number("episodes", episodes, 2)
    setup, box = Setup.checked(problem, solver).with_an_end(), Bounds.of(problem, bounds)
    if price is not None and not callable(price):
        raise InputError(f"the price must be a function of a problem, not {price!r}")
    entries, replan = box.entries, coerce("replan", replan, "bool") or objective.is_constrained(problem)
    start = np.clip(entries.vector(problem), box.low, box.high)
    player = Player(setup, entries, whole_number("seed", seed, 0, LAST_SEED), episodes)
    worth = Worth(player, box, price, replan)
    chosen = optimizer or decaying_adam(RATE, iterations)

    path, history = [box.shares(start)], list[float]()
    state = chosen.init(path[0])
    with contextlib.suppress(KeyboardInterrupt), progress_bar(iterations, progress, "iterations") as advance:
        for _ in range(iterations):
            value, gradient = worth.gradient(path[-1], episodes)
            updates, state = chosen.update(-gradient, state, path[-1])
            path.append(np.clip(path[-1] + np.asarray(updates), 0, 1))
            history.append(value)
            advance(1)

    # A whole climb ends by wandering about the peak, which the mean of its last quarter averages out.
    last = path[len(path) * 3 // 4 :] if len(history) == iterations else path[-1:]
    candidate, gains, verdict = box.point(np.mean(last, axis=0)), np.array([np.nan]), _INTERRUPTED
    with contextlib.suppress(KeyboardInterrupt):
        if history:
            gains, verdict = _trial(player, worth, start, candidate, episodes)
    best = candidate if verdict == _BETTER else start
    return Design(
        problem=entries.replaced(problem, best),
        parameters=entries.by_name(best),
        improved=verdict == _BETTER,
        candidate=entries.by_name(candidate),
        gain=float(gains.mean()),
        gain_ci95=half_width(gains),
        verdict=verdict,
        path=entries.by_name(box.point(np.array(path[: len(history) + 1]))),
        history=np.array(history),
        played=player.played,
        interrupted=len(history) < iterations or verdict == _INTERRUPTED,
    )


_BETTER = "confirmed on fresh episodes"
_IN_DOUBT = "the start is kept, since the climb's design was not clearly better"
_OVER_LIMIT = "the start is kept, since the climb's design breaks a limit on cost"
_INTERRUPTED = "the start is kept, since the climb's design was never confirmed"


def _trial(
    player: Player, worth: Worth, start: np.ndarray, candidate: np.ndarray, episodes: int
) -> tuple[np.ndarray, str]:
    """Returns the candidate's gain in each of the episodes that both designs played, and the verdict."""
    setups, parts = [player.at(start), player.at(candidate)], list[np.ndarray]()
    for count in np.diff([0, *TRIALS]) * episodes:
        parts.append(player.totals(setups, worth.fresh(int(count))))
        old, new = np.concatenate(parts, axis=1)
        gains = new[:, 0] - old[:, 0] - worth.price(candidate) + worth.price(start)
        if abs(gains.mean()) > 1.5 * half_width(gains) or not np.ptp(gains):  # A wide margin, since it may look twice.
            break
    limits = np.asarray(objective.limits(setups[1].world)) if new.shape[1] > 1 else np.zeros(0)
    if any(cost_figure(costs, limit)["verdict"] == "broken" for costs, limit in zip(new.T[1:], limits, strict=True)):
        return gains, _OVER_LIMIT
    return gains, _BETTER if gains.mean() > sides(gains)[0] else _IN_DOUBT
