"""A cell: one problem under one solver, with every parameter fixed."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import json
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from advt_jax.errors import AdvtError, InputError, lookup
from advt_jax.model.problem import Problem
from advt_jax.model.registry import identify
from advt_jax.search.catalog import SOLVERS, make_solver
from advt_jax.search.contract import Planner
from advt_jax.sweeps.specifying.fingerprint import Digests, model_digests, solver_digests, stamped, toolchain
from advt_jax.xla.compiling import signature

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """A problem, a solver and a seed.

    Attributes:
      problem_label: The problem's name in tables. It is only ever text, never part of a path.
      solver_label: Likewise.
      grid: The values that set this cell apart from others with the same labels.
      given: The solver's parameters that the user has set by name.
      former_defaults: The values that it keeps from a stored cell, whose preset has changed since.
      stored_id: The id of the stored cell that it continues.
      traces: Digests that the cells of one sweep share. They are never kept longer, since code may change.
    """

    problem: Problem
    solver: Planner
    seed: int
    problem_label: str
    solver_label: str
    grid: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    given: frozenset[str] = frozenset()
    former_defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    stored_id: str | None = None
    traces: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """The seed and every parameter, as plain values."""
        solver = self.solver
        name, variant = identify(self.problem)
        settings = {"problem": name, "variant": variant, "solver": solver.name, "seed": self.seed}
        if not type(self.problem).__module__.startswith("advt_problems."):
            settings["problem code"] = _code_digest(cast(Any, type(self.problem)))
        for rule in "actions", "observations":
            if hasattr(solver, rule):
                settings[f"solver.{rule}"] = type(getattr(solver, rule)).__name__
        for owner, values in ("problem", self.problem.parameters()), ("solver", solver.parameters()):
            settings |= {f"{owner}.{key}": plain(value) for key, value in values.items()}
        return settings

    @functools.cached_property
    def defaults(self) -> dict[str, Any]:
        """The solver's parameters as they are for this problem when a user sets none."""
        name = self.solver.name
        with contextlib.suppress(AdvtError):  # A broken problem is reported when its cell runs.
            if name in SOLVERS:
                return plain(make_solver(name, self.problem).parameters())
        return plain(self.solver.class_defaults())

    @property
    def digests(self) -> Digests:
        """What the problem and the user's rules compute."""
        return self._shared(model_digests, self.problem) | self._shared(solver_digests, self.problem, self.solver)

    @functools.cached_property
    def runnable(self) -> tuple[Problem, Planner]:
        """The problem and the solver, which no earlier trace of other code can stand in for."""
        return (
            stamped(self.problem, self._shared(model_digests, self.problem)),
            stamped(self.solver, self._shared(solver_digests, self.problem, self.solver)),
        )

    def _shared(self, function: Callable[..., T], *arguments: Any) -> T:
        key = function, signature(arguments)
        if key not in self.traces:
            self.traces[key] = function(*arguments)
        return cast(T, self.traces[key])

    def describe(self) -> dict[str, Any]:
        """The cell as a results folder stores it."""
        published = self.problem.published(self.solver.name) if self.solver.name in SOLVERS else ()
        return {
            "problem": self.problem_label,
            "solver": self.solver_label,
            "grid": plain(dict(self.grid)),
            "action_size": self.problem.action_space.size,
            "family": type(self.problem).__mro__[1].__name__,
            "heuristic": self.solver.leaf_values(self.problem),
            "published": [list(figure) for figure in published],
            "settings": self.settings,
            "defaults": self.defaults | dict(self.former_defaults),
            "computation": {toolchain(): self.digests},
        }

    @functools.cached_property
    def id(self) -> str:
        identity = json.dumps([self.problem_label, self.solver_label, self.settings, self.digests], sort_keys=True)
        # The letter keeps readers from seeing a number.
        return self.stored_id or "c" + hashlib.sha256(identity.encode()).hexdigest()[:15]

    def __str__(self) -> str:
        grid = "".join(f", {name}={value}" for name, value in self.grid.items())
        return f"{self.problem_label} ({self.settings['variant']}), {self.solver_label}{grid}"


def parameter_names(problem: Problem, solver: Planner) -> list[str]:
    """The names that `configure` takes: each parameter's, bare or after "problem." or "solver."."""
    owners = {"problem": problem.parameters(), "solver": solver.parameters()}
    return [f"{prefix}{name}" for owner, names in owners.items() for name in names for prefix in ("", f"{owner}.")]


def configure(problem: Problem, solver: Planner, values: Mapping[str, Any]) -> tuple[Problem, Planner]:
    """Gives each value to the problem or to the solver, whichever has a parameter of that name."""
    changes: dict[str, dict[str, Any]] = {"problem": {}, "solver": {}}
    for spelling, value in values.items():
        owner, name = resolve(problem, solver, spelling)
        changes[owner][name] = value
    return problem.replace(**changes["problem"]), solver.replace(**changes["solver"])


def resolve(problem: Problem, solver: Planner, spelling: str) -> tuple[str, str]:
    """Returns whose parameter is meant, "problem" or "solver", and its name."""
    owner, _, name = lookup("parameter", spelling, parameter_names(problem, solver)).rpartition(".")
    if not owner and name in problem.parameters() and name in solver.parameters():
        raise InputError(f"both the problem and the solver have {name}; write problem.{name} or solver.{name}")
    return owner or ("problem" if name in problem.parameters() else "solver"), name


def plain(value: Any) -> Any:
    """Converts a parameter's value to what JSON can hold."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", None) or (
        repr(value) if " at 0x" not in repr(value) else type(value).__name__
    )


@functools.cache
def _code_digest(kind: type) -> str | None:
    """A digest of the file that defines a user's problem, without its comments and layout.

    It is all that can be compared between versions of JAX.
    """
    try:
        source = inspect.getsource(sys.modules[kind.__module__] if kind.__module__ != "__main__" else kind)
        return hashlib.sha256(ast.unparse(ast.parse(source)).encode()).hexdigest()[:16]
    except (OSError, TypeError, KeyError, SyntaxError):
        return None  # Defined at a prompt.
