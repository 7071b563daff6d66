"""Tunes a solver's real-valued parameters with Optuna."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from advt_jax.errors import InputError, ModelError
from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem
from advt_jax.model.registry import identify
from advt_jax.planning.evaluation import LAST_SEED, progress_bar
from advt_jax.planning.preflight import preflight
from advt_jax.planning.results import Result
from advt_jax.search.solver import Solver
from advt_jax.sweeps.cells import Cell
from advt_jax.sweeps.execution import Work, run_locally
from advt_jax.sweeps.folder import exclusively
from advt_jax.sweeps.ranges import Range, search_space
from advt_jax.sweeps.settings import read_settings, write_settings
from advt_jax.sweeps.specification import Specification
from advt_jax.sweeps.sweep import run_cells

FORMAT = 1
TRIALS_AT_ONCE = 4
FINALISTS = 3


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The outcome of tuning.

    Attributes:
      parameters: The winning values.
      solver: The solver with them.
      result: Its episodes on fresh seeds, which no trial has seen.
    """

    parameters: dict[str, float]
    solver: Solver
    result: Result


def tune(
    problem: Problem,
    solver: Solver,
    out: str | os.PathLike[str],
    *,
    trials: int = 24,
    episodes: int = 32,
    fresh_episodes: int = 128,
    seed: int = 1000,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Searches for better parameters, and adds the winner to `out`/settings.toml. The same call resumes.

    Every trial meets the same `episodes` of `seed`, and the first tries the solver as given. That and the best two
    others then run as many again, so that one lucky trial doesn't win. The winner is measured on `seed` + 1.

    Args:
      problem: The POMDP.
      solver: The starting point, which also fixes the budget.
      out: A folder, which several problems and solvers may share.
      trials: How many in all, earlier calls' included.
      episodes: For each trial.
      fresh_episodes: For the winner's measurement.
      seed: Its default is far from the 0 that results are usually reported on.
      ranges: The least and greatest value of each parameter to tune. By default, the main ones.
      progress: As in `evaluate`.
    """
    try:
        import optuna
    except ImportError:
        raise InputError("tuning needs Optuna; install advt-jax with the extra [tune]") from None
    trials, episodes = whole_number("trials", trials, 1), whole_number("episodes", episodes, 1)
    fresh_episodes, seed = (
        whole_number("fresh_episodes", fresh_episodes, 1),
        whole_number("seed", seed, 0, LAST_SEED - 1),
    )
    preflight(problem, solver)
    space, name, folder = search_space(problem, solver, ranges), identify(problem)[0], Path(out)
    optuna.logging.set_verbosity(optuna.logging.WARNING)

    with exclusively(folder):
        storage = optuna.storages.RDBStorage(f"sqlite:///{folder.resolve() / 'trials.db'}")
        study = optuna.create_study(
            storage=storage, study_name=f"{name}/{solver.name}", direction="maximize", load_if_exists=True
        )
        start = Cell(problem, solver, seed, name, solver.name)
        _check_resumable(study, start.settings | {"format": FORMAT, "episodes": episodes, "ranges": space})
        with progress_bar(episodes * (max(trials - len(_complete(study)), 0) + FINALISTS), progress) as advance:
            _run_trials(optuna, study, start, space, trials, range(episodes), advance)
            winner = _final_round(study, start, range(episodes, 2 * episodes), advance)

        path = folder / "settings.toml"
        settings = read_settings(path) if path.exists() else {}
        settings.setdefault(name, {})[solver.name] = winner
        write_settings(path, settings)
        cell = Cell(problem, solver.replace(**winner), seed + 1, name, solver.name, winner)
        (result,) = run_cells(Specification([cell], fresh_episodes), folder / "fresh", None, None, progress)
    return Tuned(winner, cell.solver, result)


def _check_resumable(study: Any, settings: dict[str, Any]) -> None:
    settings = json.loads(json.dumps(settings))
    if "settings" not in study.user_attrs:
        study.set_user_attr("settings", settings)
    before = study.user_attrs["settings"]
    differences = [
        f"{key} was {before.get(key)!r} and is now {value!r}"
        for key, value in settings.items()
        if before.get(key) != value
    ]
    if differences:
        raise InputError(f"the folder holds trials with other settings: {'; '.join(differences)}; use another folder")


def _complete(study: Any) -> list[Any]:
    return [trial for trial in study.trials if trial.state.name == "COMPLETE"]


def _run_trials(
    optuna: Any,
    study: Any,
    start: Cell,
    space: dict[str, Range],
    trials: int,
    episodes: range,
    advance: Callable[[int], None],
) -> None:
    distributions = {
        name: optuna.distributions.FloatDistribution(r.low, r.high, log=r.low > 0) for name, r in space.items()
    }
    while (done := len(_complete(study))) < trials:
        # Proposals come from a copy of the study, so an interrupted batch leaves no trace and is proposed again.
        scratch = optuna.create_study(
            direction="maximize",
            sampler=optuna.samplers.TPESampler(seed=start.seed + done, n_startup_trials=8, constant_liar=True),
        )
        scratch.add_trials(_complete(study))
        if done == 0:
            scratch.enqueue_trial({name: limits.start for name, limits in space.items()})
        proposals = [
            _rounded(scratch.ask(distributions).params, space) for _ in range(min(TRIALS_AT_ONCE, trials - done))
        ]
        for values, mean in zip(proposals, _mean_returns(start, proposals, episodes, advance), strict=True):
            study.add_trial(optuna.trial.create_trial(params=values, distributions=distributions, value=mean))


def _final_round(study: Any, start: Cell, episodes: range, advance: Callable[[int], None]) -> dict[str, float]:
    first, *others = _complete(study)
    finalists = [first, *sorted(others, key=lambda trial: -trial.value)[: FINALISTS - 1]]
    scores = study.user_attrs.get("final round", {})
    waiting = [trial for trial in finalists if str(trial.number) not in scores]
    means = _mean_returns(start, [trial.params for trial in waiting], episodes, advance)
    scores |= {str(trial.number): mean for trial, mean in zip(waiting, means, strict=True)}
    study.set_user_attr("final round", scores)
    return dict(max(finalists, key=lambda trial: trial.value + scores[str(trial.number)]).params)


def _mean_returns(
    start: Cell, candidates: list[dict[str, float]], episodes: range, advance: Callable[[int], None]
) -> list[float]:
    cells = [dataclasses.replace(start, solver=start.solver.replace(**values)) for values in candidates]
    returns = np.zeros((len(cells), len(episodes)))
    for index, result, _ in run_locally(Work(index, cell, episodes) for index, cell in enumerate(cells)):
        if isinstance(result, str):
            raise ModelError(f"the trial of {candidates[index]} failed: {result}")
        returns[index, result["episode"] - episodes.start] = result["return"]
        advance(1)
    return returns.mean(axis=1).tolist()


def _rounded(values: dict[str, float], space: dict[str, Range]) -> dict[str, float]:
    """Three digits are more than the noise of a trial can tell apart, and they read well in a file."""
    return {name: min(max(float(f"{value:.3g}"), space[name].low), space[name].high) for name, value in values.items()}
