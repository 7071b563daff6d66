"""`learn`: divides the budget among the survey, the two stages and the trial."""

import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from advt_jax.errors import AdvtWarning, InputError
from advt_jax.guides.guide import Guide
from advt_jax.learning import trial
from advt_jax.learning.stages import Stage
from advt_jax.learning.survey import survey
from advt_jax.model.identity import identity
from advt_jax.model.parameters import coerce, whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.evaluation import LAST_SEED
from advt_jax.planning.preflight import preflight
from advt_jax.search.wide.solver import WideSolver

MINUTES = 5.0
FIRST_STAGE, TRIAL = 0.3, 0.1
"""The first stage's share of the time that is left when it starts, and the trial's share of the whole."""
REPORTS = 5
"""Lines of progress for each stage."""


def learn(
    problem: Problem,
    *,
    minutes: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Guide:
    """Learns a guide from the model alone: values of states and of beliefs, and proposals for actions.

    It ends by measuring `advt-wide` with and without the guide, and warns if the guide doesn't help. Ctrl-C ends the
    learning with the best guide so far, and a second one skips the measurement.

    Args:
      problem: The POMDP. If it has a heuristic, the values start from that.
      minutes: The whole budget, compiling and measuring included. It is 5 by default.
      iterations: A budget for each of the two stages, in place of `minutes`. The same call then gives the same guide.
      seed: From 0 to 2³² − 1.
      progress: Whether to report on standard error.
    """
    learner = Learner(problem, minutes, iterations, seed, progress)
    guide = learner.measured(learner.train())
    learner.say(guide.summary())
    if guide.helps is False:
        warnings.warn(guide.summary().splitlines()[-1], AdvtWarning, stacklevel=2)
    return guide


class Learner:
    """The two halves of `learn`, between which the command saves the guide."""

    def __init__(
        self, problem: Problem, minutes: float | None, iterations: int | None, seed: int, progress: bool
    ) -> None:
        if minutes is not None and iterations is not None:
            raise InputError("give learn a budget in minutes or in iterations, not both")
        self._seconds = 60 * coerce("minutes", MINUTES if minutes is None else minutes, "float")
        if self._seconds <= 0:
            raise InputError(f"minutes must be positive, not {minutes}")
        self._iterations = None if iterations is None else whole_number("iterations", iterations, 1)
        self._seed, self._progress, self._started = whole_number("seed", seed, 0, LAST_SEED), progress, time.monotonic()
        preflight(problem, WideSolver())
        self._problem, self._random = problem, np.random.default_rng(self._seed)
        self.interrupted = False

    def train(self) -> Guide:
        self.say("exploring the model, and compiling")
        found, about, counts = survey(self._problem, self._random), identity(self._problem), [0, 0]
        before = time.monotonic()
        stage = Stage(self._problem, found, self._random)
        # The second stage and the trial each compile for about as long as the first.
        compiling = time.monotonic() - before
        end = self._started + (1 - TRIAL) * self._seconds - 1.5 * compiling
        earlier = None
        try:
            both = self._iterations or end - time.monotonic() > 2 * compiling
            share = FIRST_STAGE if both else 1
            for counts[0] in self._run(stage, "states", lambda now: now + share * (end - now - compiling * bool(both))):
                pass
            if both:
                stage = Stage(self._problem, found, self._random, earlier := stage.best())
                for counts[1] in self._run(stage, "beliefs", lambda now: end):
                    pass
            else:
                self.say("the budget leaves no time for the values of beliefs")
        except KeyboardInterrupt:
            if not counts[0]:
                raise
            self.interrupted = True
            self.say("stopped, with the best guide so far; Ctrl-C again skips its measurement")
        best = earlier if earlier and not counts[1] else stage.best()
        report = {"seed": self._seed, "iterations": counts, "seconds": time.monotonic() - self._started}
        return Guide(best.parts, about, report)

    def measured(self, guide: Guide) -> Guide:
        # Far from the small seeds that results are reported on.
        seed = int(np.random.default_rng([self._seed, 1]).integers(2**31, 2**32))
        deadline = None if self._iterations or self.interrupted else self._started + self._seconds
        try:
            self.say("measuring the planner with and without the guide")
            guide.report["trial"] = trial.measure(self._problem, guide, seed, deadline)
        except KeyboardInterrupt:
            self.interrupted = True
        return guide

    def say(self, text: str) -> None:
        if self._progress and sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)

    def _run(self, stage: Stage, name: str, deadline: Callable[[float], float]) -> Iterator[int]:
        """Yields the number of iterations after each."""
        started, done = time.monotonic(), 0.0
        seconds = max(deadline(started) - started, 1e-9)
        for count in itertools.count(1):
            stage.iterate(before := done)
            done = min(count / self._iterations if self._iterations else (time.monotonic() - started) / seconds, 1)
            yield count
            if count == 1 or int(REPORTS * done) > int(REPORTS * before):
                recent = "" if math.isnan(value := stage.recent_return) else f", recent return {value:.4g}"
                self.say(f"{time.monotonic() - self._started:4.0f} s  values of {name}: {done:.0%}{recent}")
            if done == 1:
                return
