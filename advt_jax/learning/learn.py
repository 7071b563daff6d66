"""`learn`: divides the budget among the survey, the two stages and the trial."""

import math
import sys
import time
import warnings

import numpy as np

from advt_jax.errors import AdvtWarning, InputError
from advt_jax.guides.guide import Guide
from advt_jax.learning import trial
from advt_jax.learning.stages import Stage
from advt_jax.learning.survey import Survey, survey
from advt_jax.model.identity import identity
from advt_jax.model.parameters import coerce, whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.evaluation import LAST_SEED
from advt_jax.planning.preflight import preflight
from advt_jax.search.wide.solver import WideSolver

MINUTES = 5.0
FIRST_STAGE, TRIAL = 0.3, 0.1
"""The first stage's share of the time that is left when it starts, and the trial's share of the whole."""
TRIAL_COMPILING = 1.5
"""How long the trial compiles, in multiples of what the first stage took."""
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
        found, about = survey(self._problem, self._random), identity(self._problem)
        before = time.monotonic()
        stages = [Stage(self._problem, found, self._random)]
        try:
            self._run_stages(stages, found, compile_seconds=time.monotonic() - before)
        except KeyboardInterrupt:
            if not stages[0].iterations:
                raise
            self.interrupted = True
            self.say("stopped, with the best guide so far; Ctrl-C again skips its measurement")
        trained = [stage for stage in stages if stage.iterations]
        iterations = [stages[0].iterations, sum(stage.iterations for stage in stages[1:])]
        report = {"seed": self._seed, "iterations": iterations, "seconds": time.monotonic() - self._started}
        return Guide(trained[-1].best().parts, about, report)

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

    def _run_stages(self, stages: list[Stage], found: Survey, compile_seconds: float) -> None:
        """Runs the stage of states and, if there is time, adds that of beliefs to the list and runs it."""
        end = self._started + (1 - TRIAL) * self._seconds - TRIAL_COMPILING * compile_seconds
        now = time.monotonic()
        if not self._iterations and end - now <= 2 * compile_seconds:
            self._run(stages[0], "states", deadline=end)
            self.say("the budget leaves no time for the values of beliefs")
            return
        # The second stage compiles for about as long as the first.
        self._run(stages[0], "states", deadline=now + FIRST_STAGE * (end - now - compile_seconds))
        stages.append(Stage(self._problem, found, self._random, earlier=stages[0].best()))
        self._run(stages[1], "beliefs", deadline=end)

    def _run(self, stage: Stage, name: str, deadline: float) -> None:
        started, progress = time.monotonic(), 0.0
        while progress < 1:
            stage.iterate(progress)
            before = progress
            if self._iterations:
                progress = stage.iterations / self._iterations
            else:
                progress = min((time.monotonic() - started) / max(deadline - started, 1e-9), 1)
            if stage.iterations == 1 or int(REPORTS * progress) > int(REPORTS * before):
                self._report(name, progress, stage.checkpoints.recent_return)

    def _report(self, name: str, progress: float, recent_return: float) -> None:
        recent = "" if math.isnan(recent_return) else f", recent return {recent_return:.4g}"
        self.say(f"{time.monotonic() - self._started:4.0f} s  values of {name}: {progress:.0%}{recent}")
