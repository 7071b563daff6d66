"""Expands a sweep file, or a dictionary with the same keys, into cells."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from advt_jax.errors import AdvtWarning, InputError, canonical, lookup
from advt_jax.guides.guide import Guide
from advt_jax.model.horizon import with_an_end
from advt_jax.model.parameters import LAST_SEED, coerce, whole_number
from advt_jax.model.problem import Problem
from advt_jax.model.registry import identify, make_problem
from advt_jax.model.tables.problem import is_pomdp_file
from advt_jax.search.catalog import DEFAULT_SOLVER, SOLVERS, as_controller, make_solver, refuse_parameter_of_advt
from advt_jax.search.contract import Planner, require_objective
from advt_jax.search.engine import engine
from advt_jax.search.tree_solver import TreeSolver
from advt_jax.search.wide.controller.solver import with_controller
from advt_jax.search.wide.solver import WideSolver
from advt_jax.sweeps.specifying.cells import Cell, axis_of, configure, parameter_names, resolve
from advt_jax.sweeps.specifying.settings import Settings, read_settings, settings_for
from advt_jax.sweeps.specifying.toml import known_keys, read_toml

MOST_CELLS = 10_000
KEYS = (
    "problems",
    "solvers",
    "episodes",
    "simulations",
    "seed",
    "variant",
    "max_steps",
    "preset",
    "guide",
    "policy",
    "settings",
    "set",
    "grid",
)

Source = str | os.PathLike[str] | Mapping[str, Any]


class Specification(NamedTuple):
    cells: list[Cell]
    episodes: int
    without_solver: frozenset[str] = frozenset()  # The labels of the problems that were left to the default solver.


def read_specification(source: Source, settings: str | os.PathLike[str] | None = None) -> Specification:
    """Checks every name and value. Paths in a file are relative to it. `settings` replaces the file's own."""
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    table = known_keys("sweep key", source if isinstance(source, Mapping) else read_toml(Path(source)), KEYS)
    if "problems" not in table:
        raise InputError('a sweep needs problems, as in problems = ["pushbox2d"]')
    episodes = whole_number("episodes", table.get("episodes", 128), 1, LAST_SEED)
    seed = whole_number("seed", table.get("seed", 0), 0, LAST_SEED)
    fixed = _flatten("set", table.get("set", {}))
    grid = {name: _listed(name, values) for name, values in _flatten("grid", table.get("grid", {})).items()}
    fixed, grid = _with_key(table, "simulations", "solver.simulations", fixed, grid)
    variants = _listed("variant", table.get("variant"))
    aids = _Aids(table.get("guide"), table.get("policy"))
    entries = [_with_solvers(entry, table.get("solvers"), aids) for entry in _listed("problems", table["problems"])]
    count = sum(len(solvers) for _, solvers, _ in entries) * math.prod(map(len, (variants, *grid.values())))
    if count > MOST_CELLS:
        raise InputError(f"the sweep has {count:,} cells, and the limit is {MOST_CELLS:,}; split it or thin the grid")

    if settings is None and "settings" in table:
        settings = folder / coerce("settings", table["settings"], "str")
    tuned = {} if settings is None else read_settings(Path(settings))
    pairs, without_solver = [], set()
    for (entry, solvers, aids), variant in itertools.product(entries, variants):
        task = _task(entry, variant, folder)
        if solvers == [None]:
            solvers = [_default_solver(tuned, identify(task.problem)[0])]
            without_solver |= {task.label} if solvers == [DEFAULT_SOLVER] else set()
        pairs += [_pair(task, solver, tuned, folder, table.get("preset", True), aids) for solver in solvers]
    if "guide" in table and not any(isinstance(pair.solver, TreeSolver) for pair in pairs):
        raise InputError(f"{pairs[0].solver.name} does not search a tree, so it can't use a guide")
    if "policy" in table and not any(isinstance(pair.solver, WideSolver) for pair in pairs):
        raise InputError(f"{pairs[0].solver.name} can't use a policy; advt-wide can")
    if settings is not None:
        _check_coverage(pairs, tuned, settings)
    known = list(dict.fromkeys(name for pair in pairs for name in parameter_names(pair.problem, pair.solver)))
    for name in *fixed, *grid:
        if canonical(name) not in map(canonical, known):
            refuse_parameter_of_advt(name, pairs[0].solver)
        lookup("parameter", name, known)
    traces: dict[Any, Any] = {}
    cells = []
    for pair in pairs:
        # The planner of an endless task is not told where its episodes are cut.
        owner = "world" if _is_endless(pair.problem, fixed) else "problem"
        cells += _cells(pair, *_with_key(table, "max_steps", f"{owner}.horizon", fixed, grid), seed, traces)
    return Specification(_distinct(cells), episodes, frozenset(without_solver))


def _with_key(
    table: Mapping[str, Any], key: str, name: str, fixed: dict[str, Any], grid: dict[str, list[Any]]
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Gives the parameter `name` the one value or the several of one of the sweep's own keys."""
    if key not in table or name.partition(".")[2] in map(canonical, grid):
        return fixed, grid
    values = _listed(key, table[key])
    return (fixed, grid | {name: values}) if len(values) > 1 else (fixed | {name: values[0]}, grid)


def _is_endless(problem: Problem, fixed: dict[str, Any]) -> bool:
    given = [value for name, value in fixed.items() if canonical(name) in ("horizon", "problem.horizon")]
    return [problem.horizon, *given][-1] in (None, "none")


class _Pair(NamedTuple):
    problem: Problem
    solver: Planner
    problem_label: str
    solver_label: str
    own: dict[str, Any]  # Values in the two entries, which outrank the sweep's fixed ones.
    tuned: dict[str, Any]  # What else is not a preset's, and the solver has already.


class _Aids(NamedTuple):
    """What a sweep gives each solver that can use it."""

    guide: Any
    policy: Any


def _with_solvers(entry: Any, solvers: Any, aids: _Aids) -> tuple[Any, list[Any], _Aids]:
    """A problem's table may name its own solvers, guide and policy."""
    if isinstance(entry, Mapping):
        entry = dict(entry)
        solvers, aids = entry.pop("solvers", solvers), _Aids(*map(entry.pop, aids._fields, aids))
    return entry, _listed("solvers", solvers), aids


class _Task(NamedTuple):
    problem: Problem
    label: str
    world: dict[str, Any]  # The entry's values for the true world alone, as "world.NAME".


def _task(entry: Any, variant: Any, folder: Path) -> _Task:
    if isinstance(entry, Problem):
        return _Task(entry, identify(entry)[0], {})
    name, label, values = _entry("problem", entry)
    variant = values.pop("variant", variant)
    world = {key: value for key, value in values.items() if canonical(key).startswith("world.")}
    own = {key.removeprefix("problem."): value for key, value in values.items() if key not in world}
    problem = make_problem(_beside(folder, name), variant=variant, **own)
    return _Task(problem, label or _default_label(identify(problem)[0], values), world)


def _default_solver(tuned: Settings, problem: str) -> str:
    """A settings file that was tuned for another solver names that one."""
    named = [name for name in (DEFAULT_SOLVER, *SOLVERS) if settings_for(tuned, problem, name)]
    return named[0] if named else DEFAULT_SOLVER


def _beside(folder: Path, name: str) -> str:
    if is_pomdp_file(name):
        return str(folder / Path(name).expanduser())
    source, _, attribute = name.rpartition(":")
    return f"{folder / Path(source).expanduser()}:{attribute}" if source.endswith(".py") else name


def _pair(task: _Task, entry: Any, tuned: Settings, folder: Path, preset: Any, aids: _Aids) -> _Pair:
    problem = task.problem
    name, label, values = (entry.name, None, {}) if isinstance(entry, Planner) else _entry("solver", entry)
    label_values, preset = dict(values), coerce("preset", values.pop("preset", preset), "bool")
    solver = entry if isinstance(entry, Planner) else make_solver(_beside(folder, name), problem, preset=preset)
    found = settings_for(tuned, identify(problem)[0], solver.name)
    label = label or _default_label(solver.name, label_values)
    solver = solver.replace(**found)
    # A solver's own guide outranks the sweep's, which a baseline that doesn't search goes without.
    guide = values.pop("guide", engine(solver).guide or (aids.guide if isinstance(solver, TreeSolver) else None))
    if guide := _guide(guide, folder, problem):
        solver = solver.replace(guide=guide)
        found |= {"random_rollout": None} if engine(solver).learned and "random_rollout" in solver.parameters() else {}
    if policy := values.pop("policy", aids.policy if isinstance(solver, WideSolver) else None):
        controller = as_controller(_beside(folder, policy) if isinstance(policy, str) else policy)
        solver = with_controller(problem, solver, controller)
    engine(solver).require_controller()
    return _Pair(problem, solver, task.label, label, task.world | values, found if preset else solver.parameters())


def _guide(given: Any, folder: Path, problem: Problem) -> Guide | None:
    if given is None or given is False or given == "none":
        return None
    if not isinstance(given, Guide | str | os.PathLike):
        raise InputError(f"guide must name a file that `advt learn` wrote, or be false, not {given!r}")
    guide = given if isinstance(given, Guide) else Guide.read(folder / Path(given).expanduser())
    # Parameter values are compared in each cell, where they are final.
    guide.compare(problem, "the guide" if guide is given else given, parameters=False)
    return guide


def _cells(
    pair: _Pair, fixed: dict[str, Any], grid: dict[str, list[Any]], seed: int, traces: dict[Any, Any]
) -> list[Cell]:
    """A pair skips the parameters that only other pairs have, but for one that changes the objective."""
    known = set(map(canonical, parameter_names(pair.problem, pair.solver)))
    skipped = {axis_of(canonical(name)) for name in (*fixed, *grid) if canonical(name) not in known}
    require_objective(pair.solver, ["risk"] if "risk" in skipped else [])
    fixed, grid = (
        {name: value for name, value in table.items() if canonical(name) in known} for table in (fixed, grid)
    )
    base = pair.problem, pair.solver
    axes = [".".join(resolve(*base, name)) for name in grid]
    # A name that the problem and the solver both have on the grid, such as horizon, keeps its prefix.
    names = {key: axis_of(key) if list(map(axis_of, axes)).count(axis_of(key)) == 1 else key for key in axes}
    resolved = (resolve(*base, name) for name in (*fixed, *pair.own, *grid, *(f"solver.{key}" for key in pair.tuned)))
    given, cells = frozenset(name for owner, name in resolved if owner == "solver"), []
    for values in itertools.product(*grid.values()):
        problem, solver, world = configure(*base, fixed, pair.own, dict(zip(grid, values, strict=True)))
        if guide := engine(solver).guide:
            guide.compare_parameters(problem)
        with_an_end(problem.replace(**world))  # Refuses episodes that could last for ever, before any has run.
        cell = Cell(problem, solver, seed, pair.problem_label, pair.solver_label, {}, world, given, traces=traces)
        cells.append(dataclasses.replace(cell, grid={name: cell.settings[key] for key, name in names.items()}))
    return cells


def _entry(kind: str, entry: Any) -> tuple[str, str | None, dict[str, Any]]:
    values = _flatten(kind, entry) if isinstance(entry, Mapping) else {"name": entry}
    if not isinstance(values.get("name"), str):
        raise InputError(f'a {kind} must be a name, or a table such as {{name = "...", label = "..."}}, not {entry!r}')
    return values.pop("name").strip(), coerce("label", values.pop("label", None), "str | None"), values


def _default_label(name: str, values: dict[str, Any]) -> str:
    return " ".join(
        [name, *(f"{key}={value:g}" if type(value) is float else f"{key}={value}" for key, value in values.items())]
    )


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, range) and values[MOST_CELLS:]:
        raise InputError(f"{name} has too many values for a sweep, whose limit is {MOST_CELLS:,} cells")
    listed = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if not listed:
        raise InputError(f"{name} is an empty list")
    return listed


def _flatten(what: str, table: Any) -> dict[str, Any]:
    """TOML reads `problem.discount = 1` as a nested table."""
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of parameters, not {table!r}")
    flat: dict[str, Any] = {}
    for name, value in table.items():
        flat |= (
            {f"{name}.{key}": inner for key, inner in value.items()} if isinstance(value, Mapping) else {name: value}
        )
    return flat


def _check_coverage(pairs: list[_Pair], tuned: Settings, path: object) -> None:
    names = [(identify(pair.problem)[0], pair.solver.name) for pair in pairs]
    missing = [f"{problem}.{solver}" for problem, solver in names if not settings_for(tuned, problem, solver)]
    if len(missing) == len(names):
        held = [f"{problem}.{solver}" for problem, solvers in tuned.items() for solver in solvers]
        raise InputError(f"{path} has no settings for {missing[0]}, only for {', '.join(held) or 'nothing'}")
    if missing:
        message = (
            f"{path} has no settings for {len(missing)} of {len(names)} pairs, such as {missing[0]}; presets apply"
        )
        warnings.warn(message, AdvtWarning, stacklevel=2)


def _distinct(cells: list[Cell]) -> list[Cell]:
    named: dict[str, Cell] = {}
    for cell in cells:
        if named.setdefault(str(cell), cell) is not cell and named[str(cell)].id != cell.id:
            raise InputError(f"two different cells are both called {cell}; give their entries different labels")
    return list(named.values())
