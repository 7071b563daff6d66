"""Runs one episode and keeps every step of it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.belief.filter import BeliefStatus
from advt_jax.model.calls import fault_error
from advt_jax.model.parameters import whole_number
from advt_jax.model.problem import Problem, State
from advt_jax.planning import episode as phases
from advt_jax.planning.evaluation import LAST_SEED
from advt_jax.planning.preflight import preflight
from advt_jax.search.explanation import Explanation, explain
from advt_jax.search.solver import Solver, capacities
from advt_jax.search.tree import empty_tree

KEPT_PARTICLES = 500

_decide, _act = jax.jit(phases.decide), jax.jit(phases.act)


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """An episode of T steps. Every array has time on its first axis.

    Attributes:
      states: The T + 1 true states.
      particles: The T + 1 beliefs, thinned to 500 particles. The last repeats the one before it, since the
        filter doesn't run once the episode is over.
      statuses: How each belief update went.
      explanations: Why each action was chosen.
    """

    problem: Problem
    states: State
    particles: State
    actions: np.ndarray
    observations: np.ndarray
    rewards: np.ndarray
    statuses: list[BeliefStatus]
    explanations: list[Explanation]

    @property
    def discounted_return(self) -> float:
        return float(self.rewards @ float(self.problem.discount) ** np.arange(len(self.rewards)))


def record(problem: Problem, solver: Solver, *, seed: int = 0, episode: int = 0) -> Recording:
    """Plays the episode that `evaluate` gives this seed and number."""
    preflight(problem, solver)
    seed, episode = whole_number("seed", seed, 0, LAST_SEED), whole_number("episode", episode, 0, LAST_SEED)
    ticket = phases.Ticket.issue(seed, episode, 0)
    world, event = phases.begin(problem, solver.particles, ticket)
    tree, action = empty_tree(problem, *capacities(solver)), jnp.asarray(problem.action_space.low)
    stride = -(-solver.particles // KEPT_PARTICLES)
    scenes, steps, explanations = [], [], []
    while True:
        if error := fault_error(event.fault, action):
            raise error
        scenes.append(
            (world.state, jax.tree.map(lambda leaf: np.asarray(leaf)[::stride].copy(), world.belief.particles))
        )
        steps.append((action, event))
        if event.ended:
            break
        tree, (action, info) = _decide(problem, solver, tree, world.belief.particles, ticket, action, event.observation)
        if error := fault_error(info.fault, info.fault_action):
            raise error
        explanations.append(explain(problem, solver, tree, info))
        world, event = _act(problem, solver.refresh_below, world, ticket, action)
        ticket = phases.Ticket.issue(seed, episode, len(steps))
    actions, events = jax.tree.map(lambda leaf: leaf[1:], _stack(steps))  # The first entry only marks the start.
    states, particles = _stack(scenes)
    statuses = [BeliefStatus(status) for status in events.status]
    return Recording(problem, states, particles, actions, events.observation, events.reward, statuses, explanations)


def _stack(items: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)
