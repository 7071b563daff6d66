"""What the solvers that search in waves have in common."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.parameters import require
from advt_jax.model.problem import MOST_ROLLOUT_STEPS, Problem, State, defines
from advt_jax.model.spaces import Space
from advt_jax.search.contract import PlanInfo, require_size
from advt_jax.search.leaves import LEFT_OUT, Leaves
from advt_jax.search.tree_solver import TreeSolver
from advt_jax.xla.compiling import size_in_bytes

NEARBY, NEARBY_STEPS = 256, (1e-3, 0.3)
"""How many actions near a forbidden one are tried, and the least and greatest step to them, as shares of the ranges."""
NEAR = 0.1
"""An allowed action within this distance of the best site is preferred to any other site."""


class Faults(NamedTuple):
    """The first fault that each position in a wave has met, and the root's action then."""

    codes: Array  # [candidates]
    actions: Array  # [size, candidates]

    @classmethod
    def none(cls, space: Space, candidates: int) -> "Faults":
        return cls(jnp.zeros(candidates, jnp.int32), jnp.zeros((space.size, candidates)))

    def merged(self, codes: Array, actions: Array) -> "Faults":
        return Faults(jnp.where(self.codes == 0, codes, self.codes), jnp.where(self.codes == 0, actions, self.actions))

    def info(self, value: Array, visits: Array, depth: Any, nodes: Any, also: Array) -> PlanInfo:
        first = jnp.argmax(self.codes != 0)
        visits, depth, nodes = (jnp.asarray(count, jnp.int32) for count in (visits, depth, nodes))
        return PlanInfo(value, visits, depth, nodes, jnp.bool_(False), self.codes[first] | also, self.actions[:, first])


class WaveSolver(TreeSolver):
    """Base of `advt-wide` and `lceopt`.

    Attributes:
      simulations: The budget of a step, which is rounded down to whole rounds, and up to one. A simulation is one
        state played to the full depth.
      heuristic_weight: Scales the values of the states where simulations stop.
      random_rollout: Values them by this many random actions, in place of the problem's heuristic.
    """

    simulations: int = 2**17
    heuristic_weight: float = 1.0
    random_rollout: int | None = None

    @property
    def leaves(self) -> Leaves:
        return Leaves(self.learned, self.random_rollout, self.heuristic_weight)

    @property
    def round_size(self) -> int:
        """Returns the simulations of one round, which is the least that `plan` can do."""
        raise NotImplementedError

    def extent(self, problem: Problem) -> tuple[int, int]:
        """Returns the simulations in flight, and their depth."""
        raise NotImplementedError

    @property
    def budget(self) -> int:
        return self.rounded(self.simulations)

    def rounded(self, simulations: int) -> int:
        return max(simulations // self.round_size, 1) * self.round_size

    def working_bytes(self, problem: Problem) -> int:
        width, depth = self.extent(problem)
        step = size_in_bytes((calls.shapes(problem), problem.action_space.low))
        layers = 0 if self.learned is None else sum(weight.shape[0] for weight in self.learned.states.weights)
        return width * (8 * step + 64 * depth + 256 + 8 * layers)

    def leaf_values(self, problem: Problem) -> str:
        return self.leaves.describe(problem) + LEFT_OUT * self.leaves_guide_out

    def validate(self) -> None:
        super().validate()
        require_size("simulations", self.simulations)
        require("heuristic_weight", self.heuristic_weight, 0)
        require("random_rollout", self.random_rollout, 0, MOST_ROLLOUT_STEPS)


def allowed_near(problem: Problem, key: Array, particles: State, sites: Array, values: Array) -> tuple[Array, Array]:
    """The best of the `sites` [size, count], or the nearest action to it that every particle allows, and a fault.

    Scenarios are only a sample of the belief. So actions at all distances from the sites meet all the particles here.
    """
    best = sites[:, jnp.argmax(values)]
    if not defines(problem, "allowed"):
        return best, jnp.int32(0)
    space, count = problem.action_space, sites.shape[1]
    noise_key, uniform_key = jax.random.split(key)
    steps = (
        jax.random.normal(noise_key, (space.size, NEARBY)) * np.geomspace(*NEARBY_STEPS, NEARBY) * space.width[:, None]
    )
    anywhere = jax.vmap(space.sample, out_axes=1)(jax.random.split(uniform_key, NEARBY))
    pool = jnp.concatenate([sites, diagram.clip(space, best[:, None] + steps), anywhere], axis=1)
    fine = jax.vmap(lambda action: calls.all_allow(problem, particles, action), 1)(pool)
    # Other choices come after all nearby actions, in the order of their values, and untried ones last.
    distances = jnp.linalg.norm(diagram.offset(space, best[:, None], pool), axis=0) / np.sqrt(space.size)
    ranks = jnp.concatenate([jnp.sum(values[:, None] > values, axis=0), jnp.full(2 * NEARBY, count)])
    near = diagram.same_choices(space, pool, best[:, None]) & (distances < NEAR)
    costs = jnp.where(near, 0, ranks + 1) + distances
    return pool[:, jnp.argmin(jnp.where(fine, costs, jnp.inf))], Fault.NO_ACTION.unless(fine.any())
