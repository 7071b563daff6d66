"""Plays a stored episode again, from its cell's settings and whatever code and guide the folder can't hold."""

import math
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from advt_jax.errors import AdvtError, InputError
from advt_jax.guides.guide import Guide
from advt_jax.model.parameters import Parameters, plain, settable
from advt_jax.model.problem import Problem
from advt_jax.model.registry import make_problem, registered
from advt_jax.model.tables.problem import TabularProblem
from advt_jax.planning.recording import Recording, record
from advt_jax.search.catalog import SOLVERS, make_solver
from advt_jax.search.contract import Planner
from advt_jax.sweeps.storing.loading import StoredCell
from advt_jax.sweeps.storing.resuming import restored
from advt_jax.version import VERSION

P = TypeVar("P", bound=Parameters)

MOST_FAILURES, MOST_LISTED = 3, 20
TOLERANCE = 1e-4
"""By this share of all its rewards' sizes, a replay's return may miss the stored one."""


class Supplied(NamedTuple):
    """What the user names, since a folder holds no code and no guide."""

    problem: str | None = None
    solver: str | None = None
    guide: Path | None = None
    policy: str | None = None


def describe(cell: StoredCell) -> str:
    grid = "".join(f", {name}={value}" for name, value in cell.result.grid.items())
    return f"{cell.result.problem}, {cell.result.solver}{grid}"


def choose_cell(cells: list[StoredCell], given: str | None, failed: bool) -> StoredCell:
    """Returns the cell of this number, id or description. With `failed` it defaults to the one that did worst."""
    if given is None and failed:
        return min(cells, key=lambda cell: (np.nan_to_num(cell.result.success_rate, nan=1), cell.result.mean_return))
    found = cells
    if given is not None:
        exact = [
            cell
            for number, cell in enumerate(cells, 1)
            if given in (str(number), cell.id, describe(cell), cell.result.solver)
        ]
        found = exact or [cell for cell in cells if not given.isdigit() and given.lower() in describe(cell).lower()]
    if len(found) == 1:
        return found[0]
    ids = {id(cell) for cell in found or cells}
    listed = [f"  {number}: {describe(cell)}" for number, cell in enumerate(cells, 1) if id(cell) in ids]
    cause = "the folder has several cells" if given is None else f"{len(found)} cells match {given!r}"
    raise InputError("\n".join([f"{cause}; give --cell one of these numbers:", *listed[:MOST_LISTED]]))


def worst_episodes(cell: StoredCell) -> list[int]:
    """Returns the failed episodes with the lowest returns or, if none failed, the one with the lowest."""
    episodes = np.sort(cell.result.episodes, order=["return", "episode"])
    failed = episodes[episodes["success"] == 0][:MOST_FAILURES]
    return [int(number) for number in (failed if len(failed) else episodes[:1])["episode"]]


def replay(cell: StoredCell, numbers: list[int], supplied: Supplied) -> list[Recording]:
    """Raises an error unless each replay earns the stored return in the stored steps."""
    stored = {int(episode["episode"]): episode for episode in cell.result.episodes}
    if missing := [number for number in numbers if number not in stored]:
        raise InputError(f"{describe(cell)} has no episode {missing[0]}; its last is {max(stored)}")
    problem = _problem(cell, supplied.problem)
    solver, world = _solver(cell, problem, supplied), _with_stored(problem, cell, "world")
    recordings = []
    for number in numbers:
        recording = record(problem, solver, seed=cell.result.seed, episode=number, world=world)
        earned, expected, steps = recording.discounted_return, stored[number]["return"], stored[number]["steps"]
        slack = TOLERANCE * float(np.abs(recording.rewards).sum())
        if len(recording.actions) != steps or not math.isclose(earned, expected, rel_tol=0, abs_tol=slack):
            raise AdvtError(
                f"episode {number} earned {expected:.6g} in {steps} steps, and its replay {earned:.6g} in "
                f"{len(recording.actions)}, so nothing was drawn; it was played by {cell.made_with[0]} on "
                f"{cell.result.device}, and this is advt-jax {VERSION}; the model or the planner may have changed too"
            )
        recordings.append(recording)
    return recordings


def _problem(cell: StoredCell, given: str | None) -> Problem:
    name = cell.settings["problem"]
    if given is None and (name not in registered() or cell.family == TabularProblem.__name__):
        raise InputError(f"a folder holds no model, so name the file of {name} with --problem")
    return _with_stored(make_problem(given or name, variant=cell.settings["variant"]), cell, "problem")


def _solver(cell: StoredCell, problem: Problem, supplied: Supplied) -> Planner:
    settings = cell.settings
    if supplied.solver is None and settings["solver"] not in SOLVERS:
        raise InputError(f"a folder holds no code, so name the planner {settings['solver']} with --solver")
    for name in "guide", "policy":
        if name in settings and getattr(supplied, name) is None:
            raise InputError(f"the cell was played with a {name}, which a folder doesn't hold; name it with --{name}")
    guide = Guide.read(supplied.guide) if supplied.guide and "guide" in settings else None
    if guide is not None and guide.digest != settings["guide"]:
        raise InputError(
            f"the cell was played with the guide {settings['guide']}, and {supplied.guide} is {guide.digest}"
        )
    name, policy = supplied.solver or settings["solver"], supplied.policy if "policy" in settings else None
    solver: Planner = make_solver(name, problem, preset=False, guide=guide, policy=policy)
    return _with_stored(solver, cell, "solver")


def _with_stored(owner: P, cell: StoredCell, prefix: str) -> P:
    """Returns the problem or the solver with the cell's values, as far as a folder can hold them."""
    current, values = owner.parameters(), dict[str, Any]()
    for name in settable(owner):
        stored = cell.settings.get(f"{prefix}.{name}", ...)
        if stored is not ... and stored != plain(current.get(name)):
            values[name] = restored(current.get(name), stored)
    return owner.replace(**{name: value for name, value in values.items() if value is not ...})
