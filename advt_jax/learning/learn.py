"""`learn`: the opening episodes, the survey, the two stages and the closing trial, in their order."""

import contextlib
import functools
import math
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from advt_jax.archives import File
from advt_jax.errors import AdvtWarning, InputError
from advt_jax.guides.guide import Guide
from advt_jax.guides.ranges import at_low_end
from advt_jax.guides.use import Use
from advt_jax.guides.values import Parts
from advt_jax.learning import initial
from advt_jax.learning.budget import Budget
from advt_jax.learning.exploring.survey import Survey, survey
from advt_jax.learning.family import Family, checked_ranges, members
from advt_jax.learning.fitting.checkpoints import CHECKPOINTS, Checkpoint, clearly_better
from advt_jax.learning.fitting.prices import first_prices
from advt_jax.learning.fitting.stages import Stage
from advt_jax.learning.signals import before_termination
from advt_jax.learning.trial import CONTROLLER, EARLIER, UNGUIDED, Trial
from advt_jax.model.identity import identity
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem
from advt_jax.planning.preflight import preflight
from advt_jax.search.catalog import as_controller
from advt_jax.search.wide.controller.solver import check_controller
from advt_jax.search.wide.solver import WideSolver
from advt_jax.xla.threads import in_threads

SURVEY_SHARE = 0.15
"""The most that a survey which finds no goal takes, of the time that the first episodes have left."""
FIRST_STAGE = 0.3
"""Its share of the time that is left for training."""
REPORTS = 5
"""Lines of progress for each stage."""


def learn(
    problem: Problem,
    *,
    minutes: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    progress: bool = True,
    start: Guide | File | None = None,
    vary: Mapping[str, Any] | None = None,
    out: File | None = None,
    policy: Any = None,
) -> Guide:
    """Learns a guide from the model alone: values of states and of beliefs, and proposals for actions.

    It ends by measuring `advt-wide` with and without the guide, records in it the use that played best, and warns if it
    doesn't help. Ctrl-C ends the learning with the best guide so far, and a second one skips the measurement.

    Args:
      problem: The POMDP. If it has a heuristic, the values start from that.
      minutes: The whole budget, compiling and measuring included. It is 5 by default.
      iterations: A budget for each of the two stages, in place of `minutes`. The same call then gives the same guide.
      seed: From 0 to 2³² − 1.
      progress: Whether to report on standard error.
      start: A guide to go on from, or its file. The model may have changed, but not its shapes.
      vary: The least and the greatest value of each parameter that the guide is to serve a range of, as in
        `{"slip": (0.05, 0.5)}`. By default, those of `start`.
      out: A file to which the guide is saved as it improves, on SIGTERM, and in the end.
      policy: Your own controller to start from: a `Policy`, a `Planner`, or "file.py:name". A guide that doesn't
        clearly beat it says so, and is then refused without it.
    """
    learner = Learner(problem, Budget(minutes, iterations), seed, progress, start, vary, out, policy)
    guide = learner.run()
    learner.say(guide.summary())
    if guide.helps is False:
        warnings.warn(guide.summary().splitlines()[-1], AdvtWarning, stacklevel=2)
    return guide


class Learner:
    """One run of `learn`, which describes the arguments. Making it only checks them."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        seed: int = 0,
        progress: bool = False,
        start: Guide | File | None = None,
        vary: Mapping[str, Any] | None = None,
        out: File | None = None,
        policy: Any = None,
    ) -> None:
        self._budget, self._seed, self._progress = budget, whole_number("seed", seed, 0, LAST_SEED), progress
        self._out = None if out is None else _writable(Path(out))
        preflight(problem, WideSolver())
        self._controller = None if policy is None else as_controller(policy)
        if self._controller is not None:
            check_controller(problem, self._controller)
        self._start = _checked_start(start, problem)
        inherited = self._start.parts.ranges if self._start else None
        self._ranges = (inherited or {}) if vary is None else checked_ranges(problem, vary)
        if inherited:
            initial.require_readable(self._start.parts, self._ranges)  # type: ignore[union-attr]
        self._random = np.random.default_rng(self._seed)
        problems = members(problem, self._ranges, self._random)
        if problem.horizon is None and any(each.discount == 1 for each in problems):
            raise InputError("an endless task has values to learn only under a discount below 1; or set a horizon")
        self._problem, self._family = problems[0], Family.of(problems)
        self._identity = identity(at_low_end(self._ranges, problem))
        # Far from the small seeds that results are reported on.
        self._trial = Trial(problems, int(self._random.integers(2**31, 2**32)), budget.seconds, self._controller)
        self._stages: list[Stage] = []
        self._earlier: Guide | None = None  # The start, if it is worth using.
        self.interrupted = False

    def run(self) -> Guide:
        with before_termination(self._save_best) if self._out else contextlib.nullcontext():
            self.train()
            self._save_best()
            guide = self.measured()
        if self._out:
            guide.save(self._out)
        return guide

    def train(self) -> Guide:
        """Trains, and returns the best guide before any trial."""
        self.say("playing without a guide, exploring the model, and compiling")
        trajectories = self._trial.open()
        found = survey(self._family, trajectories, self._random, self._budget.meter(SURVEY_SHARE, kept=0))
        parts = self._first_parts(found)
        parts = parts._replace(prices=first_prices(self._problem, parts.prices, found.reward_scale))
        try:
            self._run_stages(found, parts)
        except KeyboardInterrupt:
            if not self._has_trained:
                raise
            self.interrupted = True
            self.say("stopped, with the best guide so far; Ctrl-C again skips its measurement")
        return self._best_guide()

    def measured(self) -> Guide:
        if self._lacks_what_start_has(self._best_checkpoint().parts):
            return self._best_guide()
        try:
            self.say("measuring the planner with and without the guide")
            latest = self._guide(self._best_checkpoint().parts)
            return self._trial.close(latest, self._earlier, None if self.interrupted else self._budget.deadline)
        except KeyboardInterrupt:
            self.interrupted = True
            return self._best_guide()

    def say(self, text: str) -> None:
        if self._progress and sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)

    def _first_parts(self, found: Survey) -> Parts:
        if self._start is None:
            return initial.fresh_parts(self._problem, found, self._ranges, self._random)
        parts = initial.with_ranges(self._start.parts, self._ranges, self._problem)
        parts = initial.with_state_proposals(self._problem, parts, self._random)
        if not self._start.use.is_left_out:
            self._earlier = self._guide(parts, self._start.use)
            self._trial.play_earlier(self._earlier)
        return parts

    def _run_stages(self, found: Survey, parts: Parts) -> None:
        self._trial.hurry_if_late(self._budget.spent)
        self._compile(found, parts)
        kept = self._trial.closing_seconds(self._budget.spent)
        states = Stage(self._family, found, self._random, Checkpoint(_for_states(parts), np.zeros(0)), self._controller)
        if self._start is None and found.estimates is not None and parts.heuristic is None:
            states.imitate_heuristic()
        self._run(states, FIRST_STAGE, kept)
        learned, returns = states.best()
        learned = learned._replace(beliefs=parts.beliefs, proposals=parts.proposals)
        learned = initial.with_beliefs(self._problem, learned, self._random)
        self._run(Stage(self._family, found, self._random, Checkpoint(learned, returns), self._controller), 1, kept)

    def _compile(self, found: Survey, parts: Parts) -> None:
        """Compiles both stages and the trial side by side, so that training has the cores to itself."""
        whole = initial.with_beliefs(self._problem, parts, np.random.default_rng(0))

        def stage(parts: Parts) -> None:
            Stage(self._family, found, np.random.default_rng(0), Checkpoint(parts, np.zeros(0)), self._controller)

        stages = [functools.partial(stage, each) for each in (whole, _for_states(parts))]
        in_threads([*self._trial.compilations(self._guide(whole)), *stages])

    def _run(self, stage: Stage, share: float, kept: float) -> None:
        """Trains for this share of the time that is left, apart from the seconds that are `kept` for the trial."""
        self._stages.append(stage)
        meter, progress = self._budget.meter(share, kept), 0.0
        while progress < 1:
            had_no_return = math.isnan(stage.checkpoints.recent_return)
            stage.iterate(progress)
            before, progress, recent = progress, meter(stage.iterations), stage.checkpoints.recent_return
            is_first = stage.iterations == 1 or (had_no_return and not math.isnan(recent))
            if is_first or int(REPORTS * progress) > int(REPORTS * before):
                shown = "" if math.isnan(recent) else f", recent return {recent:.5g}"
                self.say(f"{self._budget.spent:4.0f} s  values of {stage.name}: {progress:.0%}{shown}")
            if int(CHECKPOINTS * progress) > int(CHECKPOINTS * before):
                self._save_best()

    @property
    def _has_trained(self) -> bool:
        return any(stage.iterations for stage in self._stages)

    def _best_checkpoint(self) -> Checkpoint:
        return [stage for stage in self._stages if stage.iterations][-1].best()

    def _best_guide(self) -> Guide:
        """Judges the guide by its returns in training, for want of a trial. Those with the state known don't count.

        The start's file may be the one that is written, so only a clearly better guide is used in its place.
        """
        parts, returns = self._best_checkpoint()
        comparable = parts.beliefs is not None and len(returns) > 0
        if self._controller is not None and not (
            comparable and clearly_better(returns, self._trial.returns(CONTROLLER))
        ):
            return self._start or self._guide(parts, Use.CONTROLLER)
        if self._start is None:
            caught_up = comparable and returns.mean() >= self._trial.returns(UNGUIDED).mean()
            return self._guide(parts, Use.VALUES if caught_up else Use.NOTHING)
        if comparable and clearly_better(returns, self._trial.returns(EARLIER if self._earlier else UNGUIDED)):
            return self._guide(parts)
        if self._earlier or self._lacks_what_start_has(parts):
            return self._start
        return self._guide(parts, Use.NOTHING)

    def _lacks_what_start_has(self, parts: Parts) -> bool:
        """The first stage goes without the networks for beliefs."""
        return parts.beliefs is None and self._start is not None and self._start.parts.beliefs is not None

    def _guide(self, parts: Parts, use: Use = Use.VALUES) -> Guide:
        stages = [[each for each in self._stages if each.name == name] for name in ("states", "beliefs")]
        report: dict[str, Any] = {
            "seed": self._seed,
            "iterations": [sum(each.iterations for each in same) for same in stages],
            "steps": [sum(each.steps for each in same) for same in stages],
            "seconds": self._budget.spent,
        }
        if self._start:
            report["start"] = self._start.digest
        return Guide(parts, self._identity, report, use)

    def _save_best(self) -> None:
        if self._out and self._has_trained:
            self._best_guide().save(self._out)


def _for_states(parts: Parts) -> Parts:
    return parts._replace(beliefs=None, proposals=None)


def _checked_start(start: Guide | File | None, problem: Problem) -> Guide | None:
    if start is None:
        return None
    if not isinstance(start, Guide | str | os.PathLike):
        raise InputError(f"start must be a guide or the name of its file, not {start!r}")
    guide = start if isinstance(start, Guide) else Guide.read(start)
    guide.check(problem)
    return guide


def _writable(out: Path) -> Path:
    if out.is_dir() or not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise InputError(f"can't write {out}: it must name a file in a folder that exists and is writable")
    return out
