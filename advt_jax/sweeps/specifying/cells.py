"""A cell: one problem under one solver, with every parameter fixed."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import json
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, cast

from advt_jax.errors import AdvtError, InputError, lookup
from advt_jax.guides.guide import Guide
from advt_jax.model.fingerprint import Digests, constant_digests, digest, real_valued, stamped, toolchain, trace_model
from advt_jax.model.objective import plain_limit
from advt_jax.model.parameters import Parameters, plain, settable
from advt_jax.model.problem import Problem
from advt_jax.model.registry import identify
from advt_jax.planning.preflight import Setup
from advt_jax.search.catalog import SOLVERS, make_solver
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine
from advt_jax.search.sequential.solver import Solver
from advt_jax.version import VERSION
from advt_jax.xla.compiling import abstract, signature

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """A problem, a solver and a seed.

    Attributes:
      problem_label: The problem's name in tables. It is only ever text, never part of a path.
      solver_label: Likewise.
      grid: The values that set this cell apart from others with the same labels.
      world: The parameters in which the true world differs from the problem.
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
    world: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    given: frozenset[str] = frozenset()
    former_defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    stored_id: str | None = None
    traces: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """Returns the seed and every parameter, as plain values."""
        solver = self.solver
        name, variant = identify(self.problem)
        settings = {"problem": name, "variant": variant, "solver": solver.name, "seed": self.seed}
        if not type(self.problem).__module__.startswith(("advt_problems.", "advt_jax.")):
            settings["problem code"] = _code_digest(cast(Any, type(self.problem)))
        if guide := engine(solver).guide:
            settings["guide"] = guide.digest
        if engine(solver).controller is not None:
            settings["policy"] = True  # Its code and values are among the digests.
        for rule in "actions", "observations":
            if isinstance(solver, Solver):
                settings[f"solver.{rule}"] = type(getattr(solver, rule)).__name__
        for owner, values in ("problem", self.problem.parameters()), ("solver", solver.parameters()):
            settings |= {f"{owner}.{key}": plain(value) for key, value in values.items()}
        return settings | {f"world.{key}": plain(value) for key, value in self.world.items()}

    @functools.cached_property
    def defaults(self) -> dict[str, Any]:
        """Returns the solver's parameters as they are for this problem when a user sets none."""
        name = self.solver.name
        with contextlib.suppress(AdvtError):  # A broken problem is reported when its cell runs.
            if name in SOLVERS:
                return plain(make_solver(name, self.problem).parameters())
        return plain(self.solver.class_defaults())

    @property
    def digests(self) -> Digests:
        """Returns what the problem and the user's rules compute."""
        return self.model_digests | self._shared(_solver_digests, self.problem, self.solver)

    @property
    def model_digests(self) -> Digests:
        return self._shared(trace_model, self.problem).functions

    @functools.cached_property
    def constants(self) -> Digests:
        """Returns the values that the problem and the user's rules read, and that `settings` doesn't hold in full."""
        found = {"problem": constant_digests(self.problem, self._shared(trace_model, self.problem).read)}
        found["solver"] = _solver_constants(self.solver)
        return {f"{owner}.{name}": value for owner, digests in found.items() for name, value in digests.items()}

    @functools.cached_property
    def runnable(self) -> Setup:
        """Returns a setup for which no earlier trace of other code can stand in."""
        problem = stamped(self.problem, self.model_digests)
        solver = stamped(self.solver, self._shared(_solver_digests, self.problem, self.solver))
        return Setup(problem, solver, problem.replace(**self.world) if self.world else problem).with_an_end()

    def _shared(self, function: Callable[..., T], *arguments: Any) -> T:
        key = function, signature(arguments)
        if key not in self.traces:
            self.traces[key] = function(*arguments)
        return cast(T, self.traces[key])

    def describe(self) -> dict[str, Any]:
        """Returns the cell as a results folder stores it."""
        published = self.problem.published(self.solver.name) if self.solver.name in SOLVERS and not self.world else ()
        limit = plain_limit(self.problem.replace(**self.world))
        return ({} if limit is None else {"cost_limit": limit}) | {
            "problem": self.problem_label,
            "solver": self.solver_label,
            "grid": plain(dict(self.grid)),
            "action_size": self.problem.action_space.size,
            "family": type(self.problem).__mro__[1].__name__,
            "heuristic": self.solver.leaf_values(self.problem),
            "gradients": self._shared(_uses_gradients, self.problem, self.solver),
            "published": [list(figure) for figure in published],
            "settings": self.settings,
            "defaults": self.defaults | dict(self.former_defaults),
            "constants": self.constants,
            "computation": {toolchain(): self.digests},
        }

    @functools.cached_property
    def id(self) -> str:
        parts = [self.problem_label, self.solver_label, self.settings, self.digests | self.constants, VERSION]
        identity = json.dumps(parts, sort_keys=True)
        # The letter keeps readers from seeing a number.
        return self.stored_id or "c" + hashlib.sha256(identity.encode()).hexdigest()[:15]

    def __str__(self) -> str:
        grid = "".join(f", {name}={value}" for name, value in self.grid.items())
        return f"{self.problem_label} ({self.settings['variant']}), {self.solver_label}{grid}"


def parameter_names(problem: Problem, solver: Planner) -> list[str]:
    """Returns the names that `resolve` takes: each parameter's, bare or after "problem.", "solver." or "world."."""
    owners = {"problem": settable(problem), "solver": settable(solver)}
    names = [f"{prefix}{name}" for owner, names in owners.items() for name in names for prefix in ("", f"{owner}.")]
    return names + [f"world.{name}" for name in owners["problem"]]


def configure(problem: Problem, solver: Planner, *tables: Mapping[str, Any]) -> tuple[Problem, Planner, dict[str, Any]]:
    """Gives each value to the problem, the solver or the world's differences. A later table outranks an earlier."""
    changes: dict[str, dict[str, Any]] = {"problem": {}, "solver": {}, "world": {}}
    for spelling, value in (item for table in tables for item in table.items()):
        owner, name = resolve(problem, solver, spelling)
        changes[owner][name] = value
    problem = problem.replace(**changes["problem"])
    world = problem.replace(**changes["world"])
    return problem, solver.replace(**changes["solver"]), {name: getattr(world, name) for name in changes["world"]}


def resolve(problem: Problem, solver: Planner, spelling: str) -> tuple[str, str]:
    """Returns whose parameter is meant, "problem", "solver" or "world", and its name."""
    owner, _, name = lookup("parameter", spelling, parameter_names(problem, solver)).rpartition(".")
    if not owner and name in problem.parameters() and name in solver.parameters():
        raise InputError(f"both the problem and the solver have {name}; write problem.{name} or solver.{name}")
    return owner or ("problem" if name in settable(problem) else "solver"), name


def axis_of(key: str) -> str:
    """Returns the name under which a setting stands in a grid."""
    return key.removeprefix("problem.").removeprefix("solver.")


def hashable(value: Any) -> Hashable:
    """Returns a plain value as one that a dictionary can be keyed by. Equal values stay equal."""
    if isinstance(value, dict):
        return tuple((key, hashable(item)) for key, item in sorted(value.items()))
    return tuple(map(hashable, value)) if isinstance(value, list) else cast(Hashable, value)


def _solver_digests(problem: Problem, solver: Planner) -> Digests:
    """Returns digests of the solver's code that is not the library's.

    There are none if that can't be traced, and the cell then fails.
    """
    try:
        parts = engine(abstract(solver)).users_code(abstract(problem))
        return {name: digest(function, *arguments) for name, (function, *arguments) in parts.items()}
    except Exception:
        return {}


def _solver_constants(solver: Parameters) -> Digests:
    """A rule's count as the solver's. A guide has a digest of its own."""
    found: Digests = {}
    for name in dict.fromkeys(real_valued(solver)):
        value = getattr(solver, name)
        if isinstance(value, Parameters):
            found |= _solver_constants(value)
        elif not isinstance(value, Guide):
            found |= constant_digests(solver, [name])
    return found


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


def _uses_gradients(problem: Problem, solver: Planner) -> bool:
    return engine(solver).uses_gradients(problem)
