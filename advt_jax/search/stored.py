"""Describes a solver in plain values, and makes it again from them without running any stored code."""

from typing import Any

from advt_jax.errors import InputError
from advt_jax.guides.guide import Guide
from advt_jax.model.parameters import Parameters, plain
from advt_jax.model.problem import Problem
from advt_jax.search.catalog import SOLVERS
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine
from advt_jax.search.sequential.action_rules import ActionWidening, VoronoiOptimistic
from advt_jax.search.sequential.observation_rules import ObservationMatching, ObservationWidening
from advt_jax.search.sequential.partitions import FocusedVoronoiTree, Rectangles, VoronoiTree

_RULES: tuple[type, ...] = ActionWidening, VoronoiOptimistic, FocusedVoronoiTree, Rectangles, VoronoiTree
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (*_RULES, ObservationMatching, ObservationWidening, *(e.kind for e in SOLVERS.values()))
}


def describe_solver(problem: Problem, solver: Planner) -> dict[str, Any]:
    parts = {name: type(part).__name__ for name, part in vars(solver).items() if isinstance(part, Parameters)}
    guide = engine(solver).guide
    return ({} if guide is None else {"guide": guide.digest}) | {
        "kind": type(solver).__name__,
        "name": solver.name,
        "parts": parts,
        "parameters": plain(solver.parameters()),
        "own code": list(engine(solver).users_code(problem)),
    }


def restore_solver(stored: dict[str, Any], file: object, guide: Guide | None) -> Planner:
    if stored["own code"] or not {stored["kind"], *stored["parts"].values()} <= _KINDS.keys():
        own = " and ".join(stored["own code"]) or stored["kind"]
        raise InputError(f"{file} can't hold the {own} of your solver {stored['name']}; pass the solver to load")
    parts = {name: _KINDS[kind]() for name, kind in stored["parts"].items()}
    solver: Planner = _KINDS[stored["kind"]](name=stored["name"], guide=guide, **parts, **stored["parameters"])
    return solver
