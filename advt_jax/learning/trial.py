"""Measures the ways to use a guide against the search without it, on the same fresh episodes, and keeps the best."""

import math
import time
from typing import Any

import numpy as np

from advt_jax.guides.guide import Guide
from advt_jax.guides.use import WAYS, Use
from advt_jax.learning.episodes import MOST_EPISODES, TRACED_EPISODES, Episodes, Trajectory
from advt_jax.model.problem import Problem
from advt_jax.planning.intervals import half_width, sides
from advt_jax.search.wide.solver import WideSolver

SIMULATIONS = 2**14
"""Of a guided search. Its rival has the whole default budget."""
UNGUIDED, EARLIER = WAYS[Use.NOTHING], "the earlier guide"
FEWEST_EPISODES, FEWEST_STEPS = 4, 300
"""A trial plays so many whatever its deadline. The steps count only until it has enough episodes."""
ENOUGH_EPISODES, ENOUGH_STEPS = 32, 1000
"""Without a deadline, either ends the trial."""
CONVINCING_EPISODES = 16
"""With fewer, a guide is used only if its whole interval is above the unguided search."""
OPENING_SHARE, EPISODE_SHARE = 0.03, 0.06
"""Of the budget: for more than the fewest episodes before learning, and the most for any one episode."""
CLOSING_SHARES = 0.1, 0.25
"""The least and the most of the budget that is kept for the end."""
COST_OF_ALL_WAYS = 2.0
"""An episode under all of them, in multiples of an unguided one."""


class Trial:
    """`seconds` is the whole budget of learning. Without one, the same seed gives the same trial."""

    def __init__(self, problems: list[Problem], seed: int, seconds: float | None) -> None:
        self._episodes, self._seconds = Episodes(problems, seed, timed=seconds is not None), seconds
        self._unguided = unguided_rival(problems[0])
        self._episode_seconds, self._closing_episodes = 0.0, ENOUGH_EPISODES

    def open(self) -> list[Trajectory]:
        """Plays the first episodes without a guide, before learning, which starts from where they went."""
        size = self._episodes.batch(self._unguided).size
        self._closing_episodes = max(ENOUGH_EPISODES, size)  # A part of a batch takes as long as the whole.
        allowance = math.inf if self._seconds is None else EPISODE_SHARE * self._seconds
        count = FEWEST_EPISODES if self._seconds is None else max(FEWEST_EPISODES, size)
        played = self._episodes.trajectories(UNGUIDED, self._unguided, count, allowance)
        self._episode_seconds = self._episodes.seconds / count
        wanted = ENOUGH_STEPS * count // max(self._episodes.steps_played(UNGUIDED), 1)
        if self._seconds is not None:
            wanted = int(OPENING_SHARE * self._seconds / self._episode_seconds)
        return played + self._episodes.trajectories(UNGUIDED, self._unguided, min(wanted, TRACED_EPISODES), allowance)

    def unguided_returns(self) -> np.ndarray:
        return self._episodes.returns(UNGUIDED)

    def earlier_returns(self, guide: Guide) -> np.ndarray:
        """Of the guide that learning starts from, on the episodes so far."""
        self._episodes.play(EARLIER, _guided(guide), len(self.unguided_returns()))
        return self._episodes.returns(EARLIER)

    def closing_seconds(self) -> float:
        """The time to keep for `close`."""
        least, most = (share * (self._seconds or 0) for share in CLOSING_SHARES)
        return min(max(self._closing_episodes * COST_OF_ALL_WAYS * self._episode_seconds, least), most)

    def compile(self, guide: Guide) -> None:
        """For any guide of these shapes."""
        for way in _ways(guide).values():
            self._episodes.batch(_guided(way))

    def close(self, guide: Guide, earlier: Guide | None, deadline: float | None) -> Guide:
        """The better of the two guides, under its best use and with its report. The deadline is `time.monotonic`'s."""
        ways = ({EARLIER: earlier} if earlier else {}) | _ways(guide)
        solvers = {UNGUIDED: self._unguided} | {name: _guided(way) for name, way in ways.items()}
        count, wanted = 0, max(FEWEST_EPISODES, self._episodes.batch(self._unguided).size * (deadline is not None))
        while wanted > count:
            before = self._episodes.seconds
            for name, solver in solvers.items():
                self._episodes.play(name, solver, wanted)
            seconds_each = max((self._episodes.seconds - before) / (wanted - count), self._episode_seconds)
            count, wanted = wanted, self._next_count(wanted, seconds_each, deadline)

        returns = {name: self._episodes.returns(name, count) for name in solvers}
        # A way that breaks a limit on cost is out, unless the unguided search does so too.
        out = [] if self._episodes.breaks_limit(UNGUIDED) else list(filter(self._episodes.breaks_limit, solvers))
        name = best_way({name: each for name, each in returns.items() if name not in out})
        best = ways.get(name) or ways[best_guided({way: returns[way] for way in ways})].replaced(use=Use.NOTHING)
        return best.replaced(report=guide.report | {"trial": self._report(returns, name)})

    def _next_count(self, count: int, seconds_each: float, deadline: float | None) -> int:
        enough_steps = ENOUGH_STEPS if deadline is None else FEWEST_STEPS
        mean_steps = self._episodes.steps_played(UNGUIDED) / len(self.unguided_returns())
        least = min(math.ceil(enough_steps / max(mean_steps, 1)), ENOUGH_EPISODES)
        if deadline is None:
            return least
        affordable = int((deadline - time.monotonic()) / seconds_each)
        return max(least, min(count + min(affordable // 2 * 2, count), MOST_EPISODES))

    def _report(self, returns: dict[str, np.ndarray], best: str) -> dict[str, Any]:
        gains = returns[best] - returns[UNGUIDED]
        return ({"steps": self._episodes.steps} if self._episodes.cut else {}) | {
            "episodes": len(returns[best]),
            "seed": self._episodes.seed,
            "simulations": WideSolver(simulations=SIMULATIONS).budget,
            "unguided_simulations": self._unguided.budget,
            "returns": {name: _interval(each) for name, each in (returns | {"with the guide": returns[best]}).items()},
            "gain": _interval(gains),
            "gain_sides": list(sides(gains)),
        }


def unguided_rival(problem: Problem) -> WideSolver:
    """The planner that a user gets without a guide."""
    return WideSolver().with_default_budget(problem)


def best_way(returns: dict[str, np.ndarray]) -> str:
    """Chooses from paired returns. A guide that was measured to be behind the unguided search is never chosen."""
    if len(returns) == 1:
        return UNGUIDED
    best = best_guided({name: each for name, each in returns.items() if name != UNGUIDED})
    gains = returns[best] - returns[UNGUIDED]
    # An earlier guide has been measured before, and needn't convince again.
    least = half_width(gains) if len(gains) < CONVINCING_EPISODES and best != EARLIER else 0
    return best if gains.mean() >= least else UNGUIDED


def best_guided(returns: dict[str, np.ndarray]) -> str:
    """The ways come in the order of preference, and a later one must win by a standard error."""
    best, *rivals = returns
    for rival in rivals:
        gains = returns[rival] - returns[best]
        if gains.mean() > gains.std(ddof=1) / math.sqrt(len(gains)):
            best = rival
    return best


def _ways(guide: Guide) -> dict[str, Guide]:
    uses = [Use.PLANS] if guide.parts.beliefs is None else [Use.VALUES]
    if guide.parts.beliefs is not None and guide.parts.prices is None:  # A limit on cost needs a search.
        uses.append(Use.PROPOSALS)
    return {WAYS[use]: guide.replaced(use=use) for use in uses}


def _guided(guide: Guide) -> WideSolver:
    return WideSolver(simulations=SIMULATIONS, guide=guide)


def _interval(values: np.ndarray) -> list[float]:
    return [float(values.mean()), half_width(values)]
