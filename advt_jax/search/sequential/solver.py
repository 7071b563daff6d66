"""The sequential solver: one choice of each rule, with the constants and the budget of the search."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError, lookup
from advt_jax.model import calls
from advt_jax.model.parameters import LABEL, Parameters, coerce, require
from advt_jax.model.problem import MOST_ROLLOUT_STEPS, Problem, defines
from advt_jax.search.contract import MOST, PlanInfo, Situation, require_size
from advt_jax.search.engine import Event
from advt_jax.search.explanation import Explanation
from advt_jax.search.leaves import LEFT_OUT, Leaves
from advt_jax.search.sequential.action_rules import ActionRule
from advt_jax.search.sequential.explaining import read_tree
from advt_jax.search.sequential.observation_rules import ObservationMatching, ObservationRule
from advt_jax.search.sequential.partitions import Rectangles, VoronoiTree
from advt_jax.search.sequential.search import search
from advt_jax.search.sequential.settings import Settings
from advt_jax.search.sequential.tree import LOST_TRAIL, NodeView, Trail, Tree, empty_tree
from advt_jax.search.sequential.walkers import BLOCKS
from advt_jax.search.tree_solver import TreeSolver
from advt_jax.xla.compiling import size_in_bytes, zeros
from advt_jax.xla.control import select

_RULES = ("actions", "observations")

ROOMY_BYTES = 2**25
"""The size of an agent's tree unless the solver sets a capacity."""

_tree_shapes = jax.jit(empty_tree, static_argnums=(1, 2))


class Solver(TreeSolver):
    """This is the sequential search. The parameters of its rules can be set and read as if they were its own.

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
      exploration: The constant C. By default it follows the spread of the returns at the current belief.
      lipschitz: L, for diameters relative to the whole space's. By default it follows that spread too.
      random_rollout: Values new nodes by this many random actions, in place of the problem's heuristic.
      heuristic_weight: Scales those values. Below 1 it offsets a heuristic that takes the state as known.
      scenarios: How many states each simulation carries.
      prior_visits: The weight, in visits, that a node's heuristic value keeps in a Bellman backup.
      min_visits: The final choice is among the actions with this many visits, or else the most visited.
      capacity: The most nodes, and the most actions, in the tree. By default it follows the budget.

    Like every solver, it also has `particles`, `refresh_below`, `batching` and a `name`.
    """

    uses_kernel = True
    only_mean_reward = True

    actions: ActionRule = VoronoiTree()
    observations: ObservationRule = ObservationMatching()
    backup: str = "bellman"
    reuse: bool = True
    simulations: int = 2000
    max_depth: int = 5
    exploration: float | None = None
    lipschitz: float | None = None
    random_rollout: int | None = None
    heuristic_weight: float = 1.0
    scenarios: int = 1
    prior_visits: float = 0.0
    min_visits: float = 1.0
    capacity: int | None = None

    @property
    def settings(self) -> Settings:
        """Returns the parameters as the search reads them."""
        leaves = Leaves(self.learned, self.random_rollout, self.heuristic_weight)
        return Settings(leaves=leaves, **{name: getattr(self, name) for name in Settings._fields if name != "leaves"})

    @property
    def keeps_particles(self) -> bool:
        """Tells whether the tree's nodes hold weighted states."""
        return self.settings.keeps_particles

    def check(self, problem: Problem) -> None:
        self.actions.check_space(problem.action_space)
        if not calls.is_continuous(calls.shapes(problem)[1]):
            return
        if self.observations.weighted and self.reuse:
            raise InputError(
                "the solver can't reuse its tree here, because a continuous observation never matches a "
                "widened one; use pomcpow, vomcpow or advt-pw, or set reuse to false"
            )
        if (self.observations.weighted or self.scenarios > 1) and not defines(problem, "log_likelihood"):
            raise InputError(
                "the solver weights states by the likelihood of continuous observations, and "
                f"{type(problem).__name__} has no log_likelihood; write one, or use advt"
            )

    def working_bytes(self, problem: Problem) -> int:
        return size_in_bytes(calls.shapes(problem)[0]) * (BLOCKS * self.scenarios + self.max_depth)

    def open_ended(self, problem: Problem) -> Self:
        if self.capacity is not None:
            return self
        small, large = (size_in_bytes(self.replace(capacity=count).memory(problem)) for count in (1, 2))
        return self.replace(capacity=max(self._records, ROOMY_BYTES // (large - small)))

    def leaf_values(self, problem: Problem) -> str:
        return self.settings.leaves.describe(problem) + LEFT_OUT * self.leaves_guide_out

    def users_code(self, problem: Problem) -> dict[str, tuple[Any, ...]]:
        space = problem.action_space

        def add_action(rule: ActionRule, tree: Tree, key: Array, index: Array, action: Array) -> Any:
            suggestion = rule.suggest(key, space, lambda number, action: number * action.sum())
            node = NodeView(space, tree, index, suggestion, index > 0)
            return suggestion, rule.widens(key, node), rule.propose(key, node)

        def branch(rule: ObservationRule, tree: Tree, key: Array, index: Array, action: Array) -> Any:
            return rule.weighted * index, rule.follow(key, tree, index, tree.trail.observation)

        key = calls.key_shape(problem)
        inputs = _tree_shapes.eval_shape(problem, 2, 2), key, np.int32(0), space.low
        rules = {"action rule": (add_action, self.actions), "observation rule": (branch, self.observations)}
        return {
            name: (function, rule, *inputs)
            for name, (function, rule) in rules.items()
            if not type(rule).__module__.startswith("advt_jax.")
        }

    def memory(self, problem: Problem) -> Tree:
        particles = min(self._records * self.max_depth, 2 * MOST) if self.keeps_particles else 0
        return _tree_shapes.eval_shape(problem, self._records, particles)

    def without_leftovers(self, memory: Tree) -> Tree:
        return memory._replace(
            nodes=memory.nodes.without_leftovers(),
            actions=memory.actions.without_leftovers(),
            seats=dataclasses.replace(memory.seats, end=2 * memory.actions.end).without_leftovers(),
            particles=memory.particles.without_leftovers(),
            relocations=zeros(memory.relocations),
        )

    def follow(self, problem: Problem, memory: Tree, event: Array, action: Array, observation: Array) -> Tree:
        """Notes a step. The next search finds its node, if it is the only step and had a reading."""
        steps = jnp.where(event == Event.STEP, jnp.minimum(memory.trail.steps + 1, LOST_TRAIL), LOST_TRAIL)
        trail = Trail(steps.astype(jnp.int32), action, observation)
        return memory._replace(trail=select(event == Event.NOTHING, memory.trail, trail))

    def plan(
        self, problem: Problem, memory: Tree, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Tree, PlanInfo]:
        return search(problem, self.settings, memory, situation, start, stop)

    def explain(self, problem: Problem, memory: Tree, info: PlanInfo, levels: int = 1) -> Explanation:
        return read_tree(problem, memory, info, levels, self.scenarios > 1, isinstance(self.actions, Rectangles))

    @property
    def _records(self) -> int:
        """A simulation adds at most one node and one action. The rest is for the subtree of the previous step."""
        return self.capacity or min((3 if self.reuse else 1) * self.simulations + 1, MOST)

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
        super().validate()
        for name in "simulations", "max_depth", "scenarios", "capacity":
            require_size(name, getattr(self, name))
        for name in "exploration", "lipschitz", "heuristic_weight", "prior_visits", "min_visits":
            require(name, getattr(self, name), 0)
        require("random_rollout", self.random_rollout, 0, MOST_ROLLOUT_STEPS)
        vars(self)["backup"] = lookup("backup", self.backup, ("bellman", "monte_carlo"))

    def _assign(self, values: dict[str, Any]) -> None:
        for slot, kind in zip(_RULES, (ActionRule, ObservationRule), strict=True):
            vars(self)[slot] = values.pop(slot, getattr(self, slot))
            if not isinstance(getattr(self, slot), kind):
                raise InputError(f"{slot} must be an instance of {kind.__name__}, not {getattr(self, slot)!r}")
        vars(self)[LABEL] = coerce("name", values.pop("name", self.name), "str")
        self._take_guide(values)
        values = self._by_own_names(values)
        for slot in _RULES:
            rule = getattr(self, slot)
            vars(self)[slot] = rule.replace(**{name: values.pop(name) for name in rule.parameters() if name in values})
        super()._assign(values)
