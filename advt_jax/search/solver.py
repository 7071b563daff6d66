"""A solver: one choice of each rule, with the constants and the budget of the search."""

from typing import Any

from jax import Array

from advt_jax.errors import InputError, lookup
from advt_jax.model import calls
from advt_jax.model.parameters import LABEL, Parameters, coerce, require
from advt_jax.model.problem import Problem, State
from advt_jax.search.action_rules import ActionRule
from advt_jax.search.observation_rules import ObservationMatching, ObservationRule
from advt_jax.search.partitions import VoronoiTree
from advt_jax.xla.kernel import BATCHING

_RULES = ("actions", "observations")
_MOST = 2**31 - 8  # Records are indexed by 32-bit integers.


class Solver(Parameters):
    """The settings of the search. The parameters of its rules can be set and read as if they were its own.

    >>> solver = Solver(backup="monte_carlo", refinement=5)
    >>> solver.actions.refinement, solver.replace(refinement=1).refinement
    (5.0, 1.0)

    Attributes:
      actions: The rule that adds actions.
      observations: The rule that branches on observations.
      backup: "bellman" or "monte_carlo".
      reuse: Keeps the subtree of the real action and observation for the next step.
      simulations: The budget of one step.
      max_depth: The most actions in one simulation.
      particles: The size of the belief.
      exploration: C. By default it follows the spread of the returns at the current belief.
      lipschitz: L, for diameters relative to the whole space's. By default it follows that spread too.
      random_rollout: Values new nodes by this many random actions, in place of the problem's heuristic.
      heuristic_weight: Scales those values. Below 1 it offsets a heuristic that takes the state as known.
      scenarios: How many states each simulation carries.
      prior_visits: The weight, in visits, that a node's heuristic value keeps in a Bellman backup.
      min_visits: The final choice is among the actions with this many visits, or else the most visited.
      refresh_below: The filter rebuilds the belief from the history when fewer distinct particles survive.
      capacity: The most nodes, and the most actions, in the tree. By default it follows the budget.
      batching: Whether the episodes of a batch take turns ("serial") or advance in "lockstep". "auto" is the
        first on a CPU and the second elsewhere.
      name: The label of results.
    """

    actions: ActionRule = VoronoiTree()
    observations: ObservationRule = ObservationMatching()
    backup: str = "bellman"
    reuse: bool = True
    simulations: int = 2000
    max_depth: int = 5
    particles: int = 2000
    exploration: float | None = None
    lipschitz: float | None = None
    random_rollout: int | None = None
    heuristic_weight: float = 1.0
    scenarios: int = 1
    prior_visits: float = 0.0
    min_visits: float = 1.0
    refresh_below: float = 32.0
    capacity: int | None = None
    batching: str = "auto"

    @property
    def name(self) -> str:
        return vars(self).get(LABEL, "custom")

    def parameters(self) -> dict[str, Any]:
        """Returns every parameter by name, the rules' included, but not the rules."""
        own = {name: value for name, value in super().parameters().items() if name not in _RULES}
        return own | self.actions.parameters() | self.observations.parameters()

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            for rule in self.actions, self.observations:
                if name in rule.parameters():
                    return getattr(rule, name)
        raise AttributeError(f"the solver has no parameter {name!r}")

    def __repr__(self) -> str:
        return f"Solver({', '.join(f'{k}={v!r}' for k, v in Parameters.parameters(self).items())})"

    def validate(self) -> None:
        for name in "simulations", "max_depth", "particles", "scenarios", "capacity":
            require(name, getattr(self, name), 1)
            if (getattr(self, name) or 0) > _MOST // 3:
                raise InputError(f"{name}={getattr(self, name):,} can't fit in memory")
        amounts = "exploration", "lipschitz", "heuristic_weight", "prior_visits", "min_visits", "refresh_below"
        for name in *amounts, "random_rollout":
            require(name, getattr(self, name), 0)
        vars(self)["backup"] = lookup("backup", self.backup, ("bellman", "monte_carlo"))
        vars(self)["batching"] = lookup("batching", self.batching, BATCHING)

    def _assign(self, values: dict[str, Any]) -> None:
        for slot, kind in zip(_RULES, (ActionRule, ObservationRule), strict=True):
            vars(self)[slot] = values.pop(slot, getattr(self, slot))
            if not isinstance(getattr(self, slot), kind):
                raise InputError(f"{slot} must be an instance of {kind.__name__}, not {getattr(self, slot)!r}")
        vars(self)[LABEL] = coerce("name", values.pop("name", self.name), "str")
        values = {lookup(f"{self.name} parameter", name, self.parameters()): value for name, value in values.items()}
        for slot in _RULES:
            rule = getattr(self, slot)
            vars(self)[slot] = rule.replace(**{name: values.pop(name) for name in rule.parameters() if name in values})
        super()._assign(values)


def estimate(problem: Problem, solver: Solver, key: Array, state: State) -> Array:
    """The value that the solver gives a state at a new node or at the depth limit."""
    if solver.random_rollout is None:
        value = calls.heuristic(problem, key, state)
    else:
        value = Problem.heuristic(problem.replace(rollout_steps=solver.random_rollout), key, state)
    return solver.heuristic_weight * value


def keeps_particles(solver: Solver) -> bool:
    """Whether nodes hold weighted particles. Scenarios carry weights of their own."""
    return solver.observations.weighted and solver.scenarios == 1


def capacities(solver: Solver) -> tuple[int, int]:
    """How many nodes or actions, and how many particles, the solver's tree has room for.

    A simulation adds at most one node and one action. The rest is for the subtree of the previous step.
    """
    records = solver.capacity or (3 if solver.reuse else 1) * solver.simulations + 1
    return records, min(records * solver.max_depth, _MOST) if keeps_particles(solver) else 0
