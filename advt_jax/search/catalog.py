"""The named solvers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from advt_jax.errors import InputError, canonical, lookup
from advt_jax.guides.guide import Guide
from advt_jax.model import calls
from advt_jax.model.parameters import coerce, settable
from advt_jax.model.problem import Problem
from advt_jax.model.registry import find
from advt_jax.model.signatures import check_signatures
from advt_jax.model.spaces import Space
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine
from advt_jax.search.mppi import Mppi
from advt_jax.search.policy import Policy
from advt_jax.search.sequential.action_rules import ActionRule, ActionWidening, VoronoiOptimistic
from advt_jax.search.sequential.observation_rules import ObservationWidening
from advt_jax.search.sequential.partitions import FocusedVoronoiTree, Rectangles, VoronoiTree
from advt_jax.search.sequential.solver import Solver
from advt_jax.search.wide.controller.solver import with_controller
from advt_jax.search.wide.lceopt import Lceopt
from advt_jax.search.wide.solver import WideSolver


class Entry(NamedTuple):
    summary: str
    settings: Mapping[str, Any]
    if_continuous: Mapping[str, Any] | None = None  # Further settings, for continuous observations.
    kind: type[Planner] = Solver


def _widening(name: str, title: str, actions: ActionRule) -> dict[str, Entry]:
    base = {"actions": actions, "observations": ObservationWidening(), "lipschitz": 0.0, "backup": "monte_carlo"}
    return {
        name: Entry(title, base | {"reuse": False}),
        f"{name}-i": Entry(f"{name} that reuses its tree", base),
        f"{name}-b": Entry(f"{name}-i with Bellman backups", base | {"backup": "bellman"}),
    }


DEFAULT_SOLVER = "advt-wide"
_WEIGHTED = {"observations": ObservationWidening(by_count=False), "backup": "monte_carlo", "reuse": False}

SOLVERS: dict[str, Entry] = {
    "advt": Entry("Voronoi trees, the diameter-aware bound, Bellman backups and tree reuse", {}),
    "advt-plus": Entry(
        "advt on bundles of scenarios, with splits near the best action and a careful final choice",
        {"actions": FocusedVoronoiTree(), "scenarios": 16, "prior_visits": 2.0, "min_visits": 5.0},
        _WEIGHTED | {"backup": "bellman"},
    ),
    "advt-wide": Entry(
        "advt with thousands of simulations in flight, for GPUs and for problems without a preset", {}, kind=WideSolver
    ),
    "advt-r": Entry("advt with halved rectangles for cells", {"actions": Rectangles()}),
    "advt-l0": Entry("advt without the diameter term", {"lipschitz": 0.0}),
    "advt-mc": Entry("advt with Monte Carlo backups", {"backup": "monte_carlo"}),
    "advt-pw": Entry("advt with observation widening and weighted particles", _WEIGHTED),
    **_widening("pomcpow", "Progressive widening of actions and observations", ActionWidening()),
    **_widening("vomcpow", "pomcpow with Voronoi optimistic sampling", VoronoiOptimistic()),
    "lceopt": Entry("The cross-entropy method over shallow policy trees", {}, kind=Lceopt),
    "mppi": Entry("Model predictive path integral control of one open-loop plan, as a baseline", {}, kind=Mppi),
    "random": Entry("Uniformly random actions, as a baseline", {}, kind=Policy),
}


def make_solver(
    name: str,
    problem: Problem,
    *,
    preset: bool = True,
    guide: Guide | None = None,
    policy: Any = None,
    **parameters: Any,
) -> Any:
    """Returns the named solver, with the problem's preset for it and then `parameters`.

    Args:
      name: One that `advt list` shows, or your own planner or policy function as "module:name" or "file.py:name".
      problem: The problem that it is to plan.
      preset: Whether to use the problem's preset. Without it, the solver is as it would be on a problem of your own.
      guide: What `learn` made for this problem. Its values take the place of the heuristic.
      policy: Your own controller, which `advt-wide` then improves on: a `Policy`, a `Planner`, or "file.py:name".
      **parameters: Values for the solver's parameters.
    """
    solver = _named_solver(name, problem, preset, guide, parameters)
    if policy is not None:
        solver = with_controller(problem, solver, as_controller(policy))
    engine(solver).require_controller()
    return solver


def refuse_parameter_of_advt(spelling: str, solver: Planner) -> None:
    """Raises `InputError` if the default solver is given a parameter that `advt` has in its place."""
    only_advts = {canonical(name) for name in settable(Solver()) if name not in settable(solver)}
    if solver.name == DEFAULT_SOLVER and canonical(spelling).removeprefix("solver.") in only_advts:
        raise InputError(f"{spelling} is a parameter of advt, and not of {DEFAULT_SOLVER}; name advt as the solver")


def as_controller(policy: Any) -> Planner:
    """Returns the planner that a `policy` argument stands for."""
    if isinstance(policy, str) and ":" not in policy:
        raise InputError(f"name a policy as file.py:name or module:name, not {policy!r}")
    return _own_solver(find(policy) if isinstance(policy, str) else policy, None, {})


def _named_solver(name: str, problem: Problem, preset: bool, guide: Guide | None, parameters: dict[str, Any]) -> Any:
    if isinstance(name, str) and ":" in name:
        return _own_solver(find(name), guide, parameters)
    name = lookup("solver", name, SOLVERS)
    if not isinstance(problem, Problem):
        raise InputError(f"make_solver takes a name and then a Problem instance, not {problem!r}")
    entry = SOLVERS[name]
    solver: Any = entry.kind(name=name, **entry.settings)
    if isinstance(getattr(solver, "actions", None), VoronoiTree) and isinstance(
        getattr(problem, "action_space", None), Space
    ):
        # A few boundary points underestimate a diameter more in more dimensions, which would stall the splits.
        growth = max(problem.action_space.continuous.sum() / 3, 1) ** 2
        solver = solver.replace(refinement=solver.refinement * growth)
    if isinstance(solver, WideSolver):
        solver = solver.with_default_budget(problem)
    if entry.if_continuous:
        check_signatures(problem)
        if calls.is_continuous(calls.shapes(problem)[1]):
            solver = solver.replace(**entry.if_continuous)
    solver = solver.replace(
        **{rule: parameters.pop(rule) for rule in ("actions", "observations") if rule in parameters}
    )
    # One preset can serve several solvers, each taking the parameters that it has.
    values = problem.preset(name) if coerce("preset", preset, "bool") else {}
    solver = solver.replace(**{key: value for key, value in values.items() if key in solver.parameters()})
    solver = solver.replace(guide=guide, **parameters)
    if guide is not None:
        guide.compare(problem)
    return solver


def _own_solver(found: Any, guide: Guide | None, parameters: dict[str, Any]) -> Planner:
    if isinstance(found, type) and issubclass(found, Planner):
        return found(guide=guide, **parameters)
    if isinstance(found, Planner):
        return found.replace(guide=guide or engine(found).guide, **parameters)
    return Policy(found, guide=guide, **parameters)
