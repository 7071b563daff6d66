"""Runs one episode and keeps every step of it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from advt_jax.belief.filter import BeliefStatus
from advt_jax.belief.particles import take
from advt_jax.errors import ModelError
from advt_jax.model.observations import unpack
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem, State
from advt_jax.planning.batch import Batch
from advt_jax.planning.preflight import Setup
from advt_jax.planning.shard import Job, Lanes
from advt_jax.search.contract import Planner
from advt_jax.search.explanation import Explanation
from advt_jax.search.tree_solver import TreeSolver
from advt_jax.xla.compiling import on_host
from advt_jax.xla.leaves import concatenated

KEPT_PARTICLES = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """An episode of T steps. Every array has time on its first axis.

    Attributes:
      states: The T + 1 true states.
      particles: The T + 1 beliefs, thinned to 500 particles. The last repeats the one before it, since the
        filter doesn't run once the episode is over.
      observations: One after each action, and first that of the start if the problem `observes_start`.
      statuses: How each belief update went.
      explanations: Why each action was chosen. A `Policy`, `mppi` and your own `Planner` have none.
    """

    problem: Problem
    states: State
    particles: State
    actions: np.ndarray
    observations: Any
    rewards: np.ndarray
    statuses: list[BeliefStatus]
    explanations: list[Explanation]

    @property
    def discounted_return(self) -> float:
        return float(self.rewards @ float(self.problem.discount) ** np.arange(len(self.rewards)))


def record(
    problem: Problem, solver: Planner, *, seed: int = 0, episode: int = 0, world: Problem | None = None
) -> Recording:
    """Plays the episode that `evaluate` gives this seed and number."""
    setup = Setup.checked(problem, solver, world).with_an_end()
    seed, episode = whole_number("seed", seed, 0, LAST_SEED), whole_number("episode", episode, 0, LAST_SEED)
    stride = -(-solver.particles // KEPT_PARTICLES)
    scenes: list[Any] = []
    steps: list[Any] = []
    explanations: list[Explanation] = []

    batch = Batch(setup, 1, 1)
    (shard,) = batch.shards

    def watch(lanes: Lanes) -> bool:
        lane, particles = take(lanes, 0), on_host(shard.episodes.world.belief.particles)
        scenes.append((lane.states, jax.tree.map(lambda leaf: leaf[::stride].copy(), particles)))
        steps.append((lane.actions, lane.outcomes))
        if lane.steps and isinstance(solver, TreeSolver):
            explanation = solver.explain(problem, shard.searches.memory, lane.infos)
            explanations.append(explanation.named(problem.value_names))
        return False

    for _, record_or_error in batch.run([Job(setup, seed, episode)], watch):
        if isinstance(record_or_error, ModelError):
            raise record_or_error
    actions, outcomes = jax.tree.map(lambda leaf: leaf[1:], _stack(steps))  # The first entry only marks the start.
    seen = _stack(steps)[1].observation if problem.observes_start else outcomes.observation
    states, particles = _stack(scenes)
    statuses = [BeliefStatus(status) for status in outcomes.update.status]
    return Recording(
        setup.world,
        states,
        particles,
        actions,
        unpack(problem, seen),
        outcomes.reward,
        statuses,
        explanations,
    )


def _stack(items: list[Any]) -> Any:
    return concatenated([jax.tree.map(lambda leaf: leaf[None], item) for item in items])
