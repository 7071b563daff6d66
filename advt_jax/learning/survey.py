"""Explores the model before any learning, for the scales of its states and rewards and for an archive of starts."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import bootstrap
from advt_jax.guides.encoding import Encoding, entries_of
from advt_jax.learning.exploration import COST_LIMIT_FACTOR
from advt_jax.learning.starts import Starts, useful_starts
from advt_jax.learning.walks import Walks, planned_walks, random_walks
from advt_jax.model import calls
from advt_jax.model.calls import Fault, raise_fault
from advt_jax.model.problem import Problem, defines
from advt_jax.xla.compiling import compiled, on_host

RANDOM_WALKS, PLANNED_WALKS, ROUNDS = 512, 6, 96
FIRST_STEPS = 2
"""So many random steps stay near their origin, even in an unstable system."""
MOSTLY, SELDOM = 3072, 1024
"""How many of the typical states come from each source."""


class Survey(NamedTuple):
    encoding: Encoding
    archive: Starts  # Spread evenly over all that was reached.
    reward_scale: float
    cost_limit: float  # See `exploration.diverged`.
    typical: Starts
    estimates: np.ndarray | None  # Two draws of the heuristic for each typical state, if there is one.


def survey(problem: Problem, random: np.random.Generator) -> Survey:
    """Typical states are mostly where the planner goes without a guide, since random actions may run far away."""
    explorer = _Explorer(problem, random)
    first = on_host(_first_states(problem, draw_seed(random)))
    if not np.isfinite(first.entries).all():
        raise_fault(Fault.INITIAL_STATE, None)
    explorer.explore(first, steps=FIRST_STEPS)
    explorer.cost_limit = COST_LIMIT_FACTOR * explorer.mean_reward_size(otherwise=math.inf)

    planned = explorer.explore(first.draw(random, PLANNED_WALKS), planned_walks)
    near_planned = explorer.explore(planned.draw(random, RANDOM_WALKS), steps=FIRST_STEPS)
    early = explorer.explore(first)
    reward_scale = explorer.mean_reward_size(otherwise=1.0)

    archive = early
    for _ in range(ROUNDS):
        archive = archive.joined(explorer.explore(archive.draw_rare(random, RANDOM_WALKS))).thinned(random)

    sources = (planned, MOSTLY), (near_planned, MOSTLY), (early, SELDOM), (archive, SELDOM)
    typical = functools.reduce(Starts.joined, (source.draw(random, count) for source, count in sources))
    encoding, estimates = Encoding.of(typical.entries.astype(float)), _heuristic_estimates(problem, random, typical)
    return Survey(encoding, archive, reward_scale, explorer.cost_limit, typical, estimates)


class _Explorer:
    """Runs walks, and notes the sizes of the rewards that they meet."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self._problem, self._random = problem, random
        self._reward_sizes = np.zeros(0)
        self.cost_limit = math.inf

    def explore(self, origins: Starts, walk: Callable[..., Walks] = random_walks, steps: int | None = None) -> Starts:
        """The origins, and the useful states of the first `steps` of a walk from each."""
        arguments = self._problem, draw_seed(self._random), origins, np.float32(self.cost_limit)
        walks = jax.tree.map(lambda leaf: leaf[:, :steps], on_host(compiled(walk, *arguments)(*arguments)))
        raise_first_fault(walks.faults, walks.actions)
        self._reward_sizes = np.append(self._reward_sizes, np.abs(walks.rewards[walks.rewards != 0]))
        stable = walks.alive & (walks.rewards >= -self.cost_limit)
        return origins.joined(useful_starts(self._problem, walks.visited, stable))

    def mean_reward_size(self, otherwise: float) -> float:
        """Of those so far that were not 0."""
        return float(self._reward_sizes.mean()) if self._reward_sizes.size else otherwise


@jax.jit
def _first_states(problem: Problem, seed: Array) -> Starts:
    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), RANDOM_WALKS)
    states = bootstrap.draw_starts(problem, keys, None)
    return Starts(states, jnp.zeros(RANDOM_WALKS, jnp.int32), jax.vmap(entries_of)(states))


def _heuristic_estimates(problem: Problem, random: np.random.Generator, starts: Starts) -> np.ndarray | None:
    if not defines(problem, "heuristic"):
        return None
    estimates = np.asarray(_estimate_twice(problem, draw_seed(random), starts))
    if not np.isfinite(estimates).all():
        raise_fault(Fault.HEURISTIC, problem.action_space.low)
    return estimates


@jax.jit
def _estimate_twice(problem: Problem, seed: Array, starts: Starts) -> Array:
    def estimate(key: Array, start: Starts) -> Array:
        return calls.heuristic(problem, key, start.states, problem.horizon - start.steps)

    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), (2, len(starts.steps)))
    return jax.vmap(jax.vmap(estimate), (0, None))(keys, starts)


def draw_seed(random: np.random.Generator) -> np.uint32:
    return random.integers(2**32, dtype=np.uint32)


def raise_first_fault(faults: np.ndarray, actions: np.ndarray) -> None:
    """Raises the error for the first of an array of faults, each of which has its action."""
    first = np.argmax(faults != 0)
    raise_fault(faults.flat[first], actions.reshape(faults.size, -1)[first])
