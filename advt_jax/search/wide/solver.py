"""`advt-wide`: its settings, the shape that it gives its budget, and its final choice."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides import beliefs
from advt_jax.model import calls
from advt_jax.model.parameters import require
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import PlanInfo, Situation
from advt_jax.search.explanation import Explanation
from advt_jax.search.leaves import steps_to_horizon
from advt_jax.search.wide.base import WaveSolver, allowed_near
from advt_jax.search.wide.cells import lower_bounds, with_proposals
from advt_jax.search.wide.explaining import read_tree
from advt_jax.search.wide.shape import Shape
from advt_jax.search.wide.simulation import Simulator
from advt_jax.search.wide.waves import WAVES_PER_ROUND, Tree, Waves
from advt_jax.xla.control import select

MOST_ROUNDS, BRANCHES = 8, 16
FEWEST_CELLS, MOST_CELLS, PROPOSAL_CELLS = 4, 16, 2
FEWEST_CANDIDATES, MOST_CANDIDATES, VECTOR_WIDTH = 32, 192, 16
DEPTH_BEFORE_HEURISTIC, DEPTH_BEFORE_ROLLOUT = 2, 5


class WideSolver(WaveSolver):
    """ADVT with thousands of simulations in flight. Only the budget needs setting.

    Attributes:
      max_depth: The actions in a simulation. By default 2 before a heuristic, and 5 before a random rollout.
      cells: The Voronoi cells of each node. By default 4, or more for choices. With 1, a node has one Gaussian.
      spread: The deviation that a cell's Gaussian starts with, as a share of each range.
      lipschitz: L, in units of how much the returns at a node differ.
    """

    max_depth: int | None = None
    cells: int | None = None
    spread: float = 0.1
    lipschitz: float = 1.0

    @property
    def round_size(self) -> int:
        return WAVES_PER_ROUND * math.prod(self._wave)

    @property
    def _wave(self) -> tuple[int, int]:
        """Candidates and scenarios. Beyond the default, more budget widens the waves and adds no kernel launch."""
        rounds = min(max(round(MOST_ROUNDS * (self.simulations / WaveSolver.simulations) ** 0.25), 1), MOST_ROUNDS)
        size = self.simulations / rounds / WAVES_PER_ROUND
        candidates = min(max(VECTOR_WIDTH * round(math.sqrt(size) / VECTOR_WIDTH), FEWEST_CANDIDATES), MOST_CANDIDATES)
        return candidates, max(int(size / candidates), 1)

    def shape(self, problem: Problem) -> Shape:
        space = problem.action_space
        has_heuristic = self.leaves.random_steps(problem) is None
        levels = self.max_depth or (DEPTH_BEFORE_HEURISTIC if has_heuristic else DEPTH_BEFORE_ROLLOUT)
        cells = max(2 * space.choice_count, FEWEST_CELLS) if space.continuous.any() else space.choice_count
        shape = Shape(*self._wave, min(levels, problem.horizon), self.cells or min(cells, MOST_CELLS), BRANCHES)
        return shape if self.learned is None or self.learned.beliefs is None else self._for_beliefs(problem, shape)

    def _for_beliefs(self, problem: Problem, shape: Shape) -> Shape:
        """The value of beliefs needs only one level, but many scenarios, since they are the beliefs' particles."""
        space, size = problem.action_space, shape.candidates * shape.scenarios
        enumerated = shape.enumerates(space)
        cells = self.cells or (shape.cells if enumerated else min(shape.cells + PROPOSAL_CELLS, MOST_CELLS))
        candidates = cells + 1 if enumerated else max(shape.candidates // 2, 2 * cells)
        levels = min(self.max_depth or 1, problem.horizon)
        scenarios = beliefs.READINGS * max(size // candidates // beliefs.READINGS, 1)
        return Shape(candidates, scenarios, levels, cells, BRANCHES)

    def extent(self, problem: Problem) -> tuple[int, int]:
        return math.prod(self._wave), self.shape(problem).levels

    def memory(self, problem: Problem) -> Tree:
        tree: Tree = jax.eval_shape(_first_tree, problem, self)
        return tree

    def plan(
        self, problem: Problem, memory: Tree, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Tree, PlanInfo]:
        key, scenario_key, choice_key = jax.random.split(calls.model_key(problem, situation.key), 3)
        shape, steps_left = self.shape(problem), steps_to_horizon(problem, situation.step)
        waves = Waves(problem, shape, self.spread, self.lipschitz, key)
        simulator = Simulator(
            problem,
            self.leaves,
            situation.particles,
            steps_left,
            scenario_key,
            shape.scenarios,
            shape.levels,
            estimates_every_level=self.leaves.random_steps(problem) is None,
        )
        tree = waves.first_tree()
        if not shape.enumerates(problem.action_space):
            tree = self._with_proposals(problem, tree, choice_key, situation.particles, steps_left)
        rounds = start // self.round_size, stop // self.round_size
        tree = jax.lax.fori_loop(*rounds, functools.partial(waves.round, simulator), select(start == 0, tree, memory))

        cells, values = tree.cells, lower_bounds(tree.cells)[:, 0]
        action, fault = allowed_near(problem, choice_key, situation.particles, cells.sites[..., 0], values)
        best, nodes = jnp.argmax(values), jnp.sum(cells.visits.sum(axis=0) > 0)
        depth = jnp.minimum(shape.levels, steps_left)
        return action, tree, tree.faults.info(tree.root_values[best], cells.visits[best, 0], depth, nodes, fault)

    def _with_proposals(self, problem: Problem, tree: Tree, key: Array, particles: State, steps_left: Array) -> Tree:
        """Starts some of the root's cells at the guide's proposals, or else at the problem's first action."""
        space = problem.action_space
        if self.learned is not None and self.learned.proposals is not None:
            proposed = beliefs.proposed_actions(self.learned, problem, key, particles, steps_left)
            return tree._replace(cells=with_proposals(space, tree.cells, *proposed))
        if not self.leaves.tries_first_action(problem):
            return tree
        first, fault = calls.first_action(problem, key, particles)
        cells = with_proposals(space, tree.cells, first[None], jnp.ones((1, space.size)))
        return tree._replace(cells=cells, faults=tree.faults.merged(fault, first[:, None]))

    def explain(self, problem: Problem, memory: Tree, info: PlanInfo, levels: int = 1) -> Explanation:
        return read_tree(problem.action_space, self.shape(problem), memory, info, levels)

    def validate(self) -> None:
        super().validate()
        require("max_depth", self.max_depth, 1, 256)
        require("cells", self.cells, 1, MOST_CELLS)
        require("spread", self.spread, 1e-4, 1)
        require("lipschitz", self.lipschitz, 0)


def _first_tree(problem: Problem, solver: WideSolver) -> Tree:
    return Waves(problem, solver.shape(problem), solver.spread, solver.lipschitz, jax.random.key(0)).first_tree()
