"""Tunes a solver's real-valued parameters with Optuna."""

import dataclasses
import functools
import os
import sqlite3
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from advt_jax.errors import AdvtError, AdvtWarning, InputError, ModelError
from advt_jax.model.fingerprint import toolchain
from advt_jax.model.objective import plain_limit
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem
from advt_jax.model.registry import identify
from advt_jax.planning.evaluation import progress_bar
from advt_jax.planning.intervals import describe_cost
from advt_jax.planning.preflight import preflight
from advt_jax.planning.results import Result, episode_type
from advt_jax.search.contract import Planner
from advt_jax.sweeps.running.execution import Work, run_locally
from advt_jax.sweeps.running.sweep import run_cells
from advt_jax.sweeps.specifying.cells import Cell
from advt_jax.sweeps.specifying.settings import read_settings, write_settings
from advt_jax.sweeps.specifying.specification import Specification
from advt_jax.sweeps.storing.folder import exclusively
from advt_jax.sweeps.storing.resuming import resume
from advt_jax.sweeps.tuning.ranges import Range, search_space
from advt_jax.sweeps.tuning.scores import Score
from advt_jax.version import VERSION

FORMAT = 1
TRIALS_AT_ONCE = 4
FINALISTS = 2
GIVEN = "as given"


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The outcome of tuning.

    Attributes:
      parameters: The winning values. They are those of the given solver, None included, if no trial beat it.
      solver: The solver with them.
      result: Its episodes on fresh seeds, which no trial has seen.
    """

    parameters: dict[str, Any]
    solver: Planner
    result: Result


def tune(
    problem: Problem,
    solver: Planner,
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

    Every trial meets the same `episodes` of `seed`, and so does the solver as given. That and the best two trials
    then run as many again, so that one lucky trial doesn't win, and a trial wins only if it beats the given solver
    both in that round and in all. The winner is measured on `seed` + 1.

    Trials are ranked by their mean return, or by that of the worst share if the solver has a `risk`. Under a
    `cost_limit`, a trial wins only if the whole interval of its cost is within the limit. If nothing keeps that, an
    `AdvtError` says so, and no settings are written.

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
        # A path in a URL would need escaping, which versions of SQLAlchemy disagree on.
        connect = functools.partial(sqlite3.connect, folder / "trials.db", check_same_thread=False)
        storage = optuna.storages.RDBStorage("sqlite:///trials.db", engine_kwargs={"creator": connect})
        study = optuna.create_study(
            storage=storage, study_name=f"{name}/{solver.name}", direction="maximize", load_if_exists=True
        )
        start, space = _resumed(study, Cell(problem, solver, seed, name, solver.name), episodes, space, ranges is None)
        rounds = max(trials - len(_complete(study)), 0) + 2 * (FINALISTS + 1)
        with progress_bar(episodes * rounds, progress) as advance:
            _run_trials(optuna, study, start, space, trials, range(episodes), advance)
            winner = _final_round(study, start, episodes, advance)
        given = {key: getattr(start.solver, key) for key in space}
        tuned = _confirmed(start, [winner, given] if winner else [given], fresh_episodes, folder / "fresh", progress)
        path = folder / "settings.toml"
        settings = read_settings(path) if path.exists() else {}
        settings.setdefault(name, {})[solver.name] = tuned.parameters
        write_settings(path, settings)
    return tuned


def _confirmed(start: Cell, choices: list[dict[str, Any]], episodes: int, out: Path, progress: bool | None) -> Tuned:
    """Returns the first of the choices that breaks no limit on fresh seeds."""
    for values in choices:
        solver = start.solver.replace(**values)
        cell = dataclasses.replace(start, solver=solver, seed=start.seed + 1, grid=values, given=frozenset(values))
        (result,) = run_cells(Specification([cell], episodes), out, None, None, progress)
        if not (broken := [cost for cost in result.cost_figures() if cost["verdict"] == "broken"]):
            return Tuned(values, solver, result)
    raise AdvtError(
        f"no trial was shown to keep the cost_limit, and the mean cost of {start.solver.name} as given is "
        f"{describe_cost(broken[0])}; no settings were written, so try more trials or episodes, or other ranges"
    )


def _resumed(
    study: Any, start: Cell, episodes: int, space: dict[str, Range], own_ranges: bool
) -> tuple[Cell, dict[str, Range]]:
    """Returns the starting point and the ranges to go on with.

    Ranges that the library chose stay as they first were.
    """
    if not _complete(study):
        study.set_user_attr("settings", start.settings | {"format": FORMAT, "episodes": episodes, "ranges": space})
        study.set_user_attr("cell", {key: start.describe()[key] for key in ("defaults", "constants", "computation")})
        return start, space
    settings, entry = dict(study.user_attrs["settings"]), study.user_attrs.get("cell", {})
    stored = {name: Range(*values) for name, values in settings.pop("ranges").items()}
    now = {"format": FORMAT, "episodes": episodes}
    before = {key: settings.pop(key) for key in now}
    if not own_ranges:
        before["ranges"], now["ranges"] = ({key: r[:2] for key, r in each.items()} for each in (stored, space))  # type: ignore[assignment]
    if differences := [f"{key} was {before[key]} and is now {now[key]}" for key in now if before[key] != now[key]]:
        raise InputError(f"the folder holds trials with other settings: {'; '.join(differences)}; use another folder")
    start, notes = resume(entry | {"settings": settings, "grid": {}}, start, "trials", set())
    if toolchain() not in entry.get("computation", {}):
        notes.append(f"the trials of {start} were run under other versions, so they only suggest what to try")
    for note in notes:
        warnings.warn(note, AdvtWarning, stacklevel=3)
    return start, stored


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
        for rank, trial in enumerate(_ranked(study)):  # The sampler heeds only their order.
            scratch.add_trial(optuna.trial.create_trial(params=trial.params, distributions=distributions, value=-rank))
        if done == 0:
            scratch.enqueue_trial({name: limits.start for name, limits in space.items()})
        proposals = [
            _rounded(scratch.ask(distributions).params, space) for _ in range(min(TRIALS_AT_ONCE, trials - done))
        ]
        for values, records in zip(proposals, _played(start, proposals, episodes, advance), strict=True):
            score = Score.of(start, records)
            outcome = {"value": score.value, "user_attrs": {"slack": score.slack}}
            study.add_trial(optuna.trial.create_trial(params=values, distributions=distributions, **outcome))


def _ranked(study: Any) -> list[Any]:
    """Returns the finished trials, the best first. Those of releases that knew no limits have no slack."""
    return sorted(_complete(study), key=lambda trial: (-trial.user_attrs.get("slack", 0), -trial.value))


def _final_round(study: Any, start: Cell, episodes: int, advance: Callable[[int], None]) -> dict[str, float] | None:
    """Returns the best trial's values, or None if the given solver is as good.

    Each entrant plays the trials' episodes and as many more, all under this release, whichever ran its trial.
    """
    entrants: dict[str, Any] = {GIVEN: {}} | {str(trial.number): trial.params for trial in _ranked(study)[:FINALISTS]}
    stored = study.user_attrs.get(f"final round of {VERSION}", {})
    waiting = {key: values for key, values in entrants.items() if key not in stored}
    played = _played(start, list(waiting.values()), range(2 * episodes), advance)
    for key, records in zip(waiting, played, strict=True):
        stored[key] = Score.of(start, records), Score.of(start, records[episodes:]).value
    study.set_user_attr(f"final round of {VERSION}", stored)

    scores = {key: (Score(*stored[key][0]), stored[key][1]) for key in entrants}
    given, given_anew = scores.pop(GIVEN)
    better = [
        key
        for key, (score, anew) in scores.items()
        if score.slack == 0 and (given.broken or (score.value > given.value and anew > given_anew))
    ]
    return dict(entrants[max(better, key=scores.__getitem__)]) if better else None


def _played(
    start: Cell, candidates: list[dict[str, float]], episodes: range, advance: Callable[[int], None]
) -> np.ndarray:
    """Returns the records [candidates, episodes]."""
    cells = [dataclasses.replace(start, solver=start.solver.replace(**values)) for values in candidates]
    records = np.zeros((len(cells), len(episodes)), episode_type(plain_limit(start.problem)))
    for index, result, _ in run_locally(Work(index, cell, episodes) for index, cell in enumerate(cells)):
        if isinstance(result, str):
            raise ModelError(f"the trial of {candidates[index]} failed: {result}")
        records[index, result["episode"]] = result
        advance(1)
    return records


def _rounded(values: dict[str, float], space: dict[str, Range]) -> dict[str, float]:
    """Three digits are more than the noise of a trial can tell apart, and they read well in a file."""
    return {name: min(max(float(f"{value:.3g}"), space[name].low), space[name].high) for name, value in values.items()}
