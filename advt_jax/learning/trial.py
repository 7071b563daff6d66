"""Measures the ways to use a guide against playing without it, on the same fresh episodes, and keeps the best."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from advt_jax.errors import ModelError
from advt_jax.guides.guide import Guide
from advt_jax.guides.use import WAYS, Use
from advt_jax.learning.episodes import MOST_EPISODES, TRACED_EPISODES, Episodes, Trajectory
from advt_jax.model.problem import Problem
from advt_jax.planning.intervals import half_width, is_above_zero, sides
from advt_jax.search.contract import Planner
from advt_jax.search.wide.controller.solver import controller_digest
from advt_jax.search.wide.solver import WideSolver

SIMULATIONS = 2**14
"""Of a guided search. Its rival has the whole default budget."""
UNGUIDED, CONTROLLER, EARLIER = WAYS[Use.NOTHING], WAYS[Use.CONTROLLER], "the earlier guide"
FEWEST_EPISODES = 4
"""A trial plays so many whatever its deadline."""
ENOUGH_EPISODES, ENOUGH_STEPS = 32, 1000
"""Without a deadline, either ends the trial. With one, the first does once the best way is clear."""
CONVINCING_EPISODES = 16
"""With fewer, no way leaves the race, and a guide is used only if its whole interval is above the unguided search."""
OPENING_SHARE, EPISODE_SHARE = 0.03, 0.06
"""Of the budget: for more than the fewest episodes before learning, and the most for any one episode."""
CLOSING_SHARES, SHARE_OF_REST = (0.1, 0.25), 0.4
"""The least and the most of the budget that is kept for the end, and the most of what compiling has left."""
HURRIED_SHARE = 1 / 4
"""If more of the budget is gone before the first stage, training needs the time more than the trial does."""
COST_OF_ALL_WAYS = 2.0
"""An episode under all of them, in multiples of an unguided one."""

Returns = dict[str, np.ndarray]
"""Each way's, on its first episodes."""


class Trial:
    """`seconds` is the whole budget of learning. Without one, the same seed gives the same trial."""

    def __init__(
        self, problems: list[Problem], seed: int, seconds: float | None, controller: Planner | None = None
    ) -> None:
        self._episodes, self._seconds = Episodes(problems, seed, timed=seconds is not None), seconds
        self._problem, self._unguided, self._controller = problems[0], unguided_rival(problems[0]), controller
        self._episode_seconds, self._closing_episodes = 0.0, ENOUGH_EPISODES
        self._episode_allowance = EPISODE_SHARE * (seconds or math.inf)
        self._is_hurried = False

    def open(self) -> list[Trajectory]:
        """Plays the first episodes without a guide, before learning, which starts from where they went."""
        controlled = self._controllers_trajectories()
        played = self._first_trajectories(UNGUIDED, self._unguided)
        size = self._episodes.batch(self._unguided).size
        self._closing_episodes = max(ENOUGH_EPISODES, size)  # A part of a batch takes as long as the whole.
        self._episode_seconds = self._episodes.seconds_each(UNGUIDED)
        if controlled:
            return controlled + played
        return played + self._more_trajectories(UNGUIDED, self._unguided)

    def returns(self, way: str) -> np.ndarray:
        return self._episodes.returns(way)

    def play_earlier(self, guide: Guide) -> None:
        """Plays the guide that learning starts from, on the episodes so far."""
        self._episodes.play(EARLIER, _guided(guide), len(self.returns(UNGUIDED)))

    def hurry_if_late(self, spent: float) -> None:
        """A hurried trial leaves out the search on the guide's values, which is slow to compile and to play."""
        self._is_hurried = spent > HURRIED_SHARE * (self._seconds or math.inf)

    def closing_seconds(self, spent: float) -> float:
        """Returns the time to keep for `close`, when so many seconds are `spent` before training."""
        if self._seconds is None:
            return 0.0
        least, most = (share * self._seconds for share in CLOSING_SHARES)
        needed = self._closing_episodes * self._episode_seconds * (1 if self._is_hurried else COST_OF_ALL_WAYS)
        if self._controller is not None:  # Beating it takes the whole interval.
            needed = most
        return min(max(needed, least), most, SHARE_OF_REST * max(self._seconds - spent, 0))

    def compilations(self, guide: Guide) -> list[Callable[[], Any]]:
        """Returns tasks that compile the trial of any guide with these shapes."""
        return [functools.partial(self._episodes.batch, _guided(way)) for way in self._ways(guide).values()]

    def close(self, guide: Guide, earlier: Guide | None, deadline: float | None) -> Guide:
        """Returns the better of the two guides, under its best use and with its report.

        The deadline is `time.monotonic`'s.
        """
        ways = ({EARLIER: earlier} if earlier else {}) | self._ways(guide)
        solvers: dict[str, Planner] = {UNGUIDED: self._unguided}
        solvers |= {} if self._controller is None else {CONTROLLER: self._controller}
        solvers |= {name: _guided(way) for name, way in ways.items()}
        returns, contenders = self._race(solvers, deadline)
        name = best_way({name: returns[name] for name in contenders})
        guided = best_guided({way: returns[way] for way in ways})
        best = ways.get(name) or ways[guided].replaced(use=Use.CONTROLLER if name == CONTROLLER else Use.NOTHING)
        return best.replaced(report=guide.report | {"trial": self._report(returns, name, guided)})

    def _ways(self, guide: Guide) -> dict[str, Guide]:
        if guide.parts.beliefs is None:
            uses = [Use.PLANS]
        elif guide.parts.prices is not None:  # A limit on cost needs a search.
            uses = [Use.VALUES]
        else:
            uses = [Use.PROPOSALS] if self._is_hurried else [Use.VALUES, Use.PROPOSALS]
        return {WAYS[use]: guide.replaced(use=use) for use in uses}

    def _controllers_trajectories(self) -> list[Trajectory]:
        if self._controller is None:
            return []
        try:
            played = self._first_trajectories(CONTROLLER, self._controller)
            return played + self._more_trajectories(CONTROLLER, self._controller)
        except ModelError as error:
            raise ModelError(f"under the controller {self._controller.name}, {error}") from error

    def _first_trajectories(self, name: str, solver: Planner) -> list[Trajectory]:
        """Plays the fewest episodes or, where time is counted, a whole batch."""
        count = FEWEST_EPISODES if self._seconds is None else max(FEWEST_EPISODES, self._episodes.batch(solver).size)
        return self._episodes.trajectories(name, solver, count, self._episode_allowance)

    def _more_trajectories(self, name: str, solver: Planner) -> list[Trajectory]:
        """Plays on for the opening's share of the budget or, without one, until there are enough steps."""
        wanted = ENOUGH_STEPS * len(self.returns(name)) // max(self._episodes.steps_played(name), 1)
        if self._seconds is not None:
            wanted = int(OPENING_SHARE * self._seconds / self._episodes.seconds_each(name))
        return self._episodes.trajectories(name, solver, min(wanted, TRACED_EPISODES), self._episode_allowance)

    def _race(self, solvers: dict[str, Planner], deadline: float | None) -> tuple[Returns, list[str]]:
        """Doubles the episodes of the ways that may yet be the best. Returns all the returns, and those ways."""
        count, wanted = 0, max(FEWEST_EPISODES, self._episodes.batch(self._unguided).size * (deadline is not None))
        returns, contenders = {}, list(solvers)
        while wanted > count:
            for name in contenders:
                self._episodes.play(name, solvers[name], wanted)
                returns[name] = self._episodes.returns(name, wanted)
            count, eligible = wanted, self._within_limit(contenders)
            behind = clearly_behind({name: returns[name] for name in eligible})
            is_clear = len(eligible) - len(behind) == 1 and count >= ENOUGH_EPISODES
            if count >= CONVINCING_EPISODES:  # Fewer may not show the leader's rare losses.
                contenders = [name for name in contenders if name == CONTROLLER or name not in behind]
            wanted = count if is_clear else self._next_count(count, contenders, deadline)
        return returns, self._within_limit(contenders)

    def _within_limit(self, names: list[str]) -> list[str]:
        """A way that breaks a limit on cost is out, unless the unguided search does so too."""
        if self._episodes.breaks_limit(UNGUIDED):
            return names
        return [name for name in names if not self._episodes.breaks_limit(name)] or [UNGUIDED]

    def _next_count(self, count: int, contenders: list[str], deadline: float | None) -> int:
        if deadline is None:
            mean_steps = self._episodes.steps_played(UNGUIDED) / len(self.returns(UNGUIDED))
            return min(math.ceil(ENOUGH_STEPS / max(mean_steps, 1)), ENOUGH_EPISODES)
        affordable = int((deadline - time.monotonic()) / sum(map(self._episodes.seconds_each, contenders)))
        return min(count + min(affordable // 2 * 2, count), MOST_EPISODES)

    def _report(self, returns: Returns, best: str, guided: str) -> dict[str, Any]:
        shown = returns | {"with the guide": returns[best]}
        report = ({"steps": self._episodes.steps} if self._episodes.cut else {}) | {
            "episodes": len(returns[best]),
            "seed": self._episodes.seed,
            "simulations": WideSolver(simulations=SIMULATIONS).budget,
            "unguided_simulations": self._unguided.budget,
            "returns": {name: _interval(each) for name, each in shown.items()},
            "counts": {name: len(each) for name, each in shown.items()},
        }
        if self._controller is not None:
            identity = {"name": self._controller.name, "digest": controller_digest(self._problem, self._controller)}
            report["controller"] = identity | _gain(returns, guided if best == CONTROLLER else best, CONTROLLER)
        return report | _gain(returns, best, UNGUIDED)


def unguided_rival(problem: Problem) -> WideSolver:
    """Returns the planner that a user gets without a guide."""
    return WideSolver().with_default_budget(problem)


def clearly_behind(returns: Returns) -> list[str]:
    """Returns the ways that are behind the best by their whole interval.

    A guide's gain is measured against the unguided search, so that must be behind every way that is left.
    """
    leader = max(returns, key=lambda name: returns[name].mean())
    behind = [name for name in returns if name != UNGUIDED and _beats(returns, leader, name)]
    left = [name for name in returns if name not in (UNGUIDED, *behind)]
    is_last = UNGUIDED in returns and bool(left) and all(_beats(returns, name, UNGUIDED) for name in left)
    return behind + [UNGUIDED] * is_last


def best_way(returns: Returns) -> str:
    """Chooses from paired returns. A guide that is behind the unguided search is never chosen.

    Only a way that beats the controller by its whole interval takes that one's place.
    """
    guided = {name: each for name, each in returns.items() if name not in (UNGUIDED, CONTROLLER)}
    best = best_guided(guided) if guided else next(iter(returns))
    if guided and UNGUIDED in returns:
        gains = _gains(returns, best, UNGUIDED)
        # No search checks the proposals, so they may be far worse, and must win by a standard error.
        least = _standard_error(gains) if best == WAYS[Use.PROPOSALS] else 0
        if len(gains) < CONVINCING_EPISODES and best != EARLIER:  # That one has been measured before.
            least = half_width(gains)
        best = best if gains.mean() >= least else UNGUIDED
    if CONTROLLER not in returns:
        return best
    return best if len(returns[best]) >= CONVINCING_EPISODES and _beats(returns, best, CONTROLLER) else CONTROLLER


def best_guided(returns: Returns) -> str:
    """The ways come in the order of preference, and a later one must win by a standard error."""
    best, *rivals = returns
    for rival in rivals:
        gains = _gains(returns, rival, best)
        if gains.mean() > _standard_error(gains):
            best = rival
    return best


def _gains(returns: Returns, way: str, other: str) -> np.ndarray:
    count = min(len(returns[way]), len(returns[other]))
    gains: np.ndarray = returns[way][:count] - returns[other][:count]
    return gains


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def _beats(returns: Returns, way: str, other: str) -> bool:
    return is_above_zero(_gains(returns, way, other))


def _gain(returns: Returns, way: str, other: str) -> dict[str, Any]:
    gains = _gains(returns, way, other)
    return {"gain": _interval(gains), "gain_sides": list(sides(gains))}


def _guided(guide: Guide) -> WideSolver:
    return WideSolver(simulations=SIMULATIONS, guide=guide)


def _interval(values: np.ndarray) -> list[float]:
    return [float(values.mean()), half_width(values)]
