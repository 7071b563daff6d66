"""Plays and scores fixed sequences of actions."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from advt_jax.model import objective
from advt_jax.model.problem import Problem, State
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.belief_rewards import BeliefRewards
from advt_jax.search.wide.rollout import Frontier, Step, each, rollout


class Trajectories(NamedTuple):
    """Each ends in the two axes of the simulations."""

    rewards: Array  # [steps, ...] Discounted.
    discounts: Array | None  # [steps, ...] What each reward was multiplied by. It is 0 once the episode has ended.
    costs: Array | None  # [steps, costs, ...] Discounted.


@dataclasses.dataclass(frozen=True)
class FixedActions:
    """The `Player` whose table holds the actions themselves.

    Attributes:
      keeps_discounts: Whether to record them. XLA would not drop an unused output of the loop.
      keeps_costs: Likewise.
      deters: Whether a forbidden step scores as the worst of all. That is for improving plans, which would otherwise
        learn to stand still by actions that no planner may play.
    """

    problem: Problem
    keeps_discounts: bool = False
    keeps_costs: bool = False
    deters: bool = False

    def act(self, memory: None, row: Array) -> Array:
        return row

    def record(self, memory: None, row: Array, step: Step) -> tuple[None, Trajectories]:
        rewards, discounts, costs = step.rewards, step.before.discounts, None
        if self.deters and step.forbidden is not None:
            rewards = jnp.where(step.forbidden, jnp.minimum(rewards.min(), 0), rewards)
        if self.keeps_costs:
            costs = each(self.problem, objective.costs, step.before.states, step.actions, step.moved)
            costs = jnp.where(step.before.alive, costs, 0)
            if step.forbidden is not None:  # Or a plan could keep any limit by standing still on a forbidden action.
                costs = jnp.where(step.forbidden, costs.max(axis=(1, 2), keepdims=True), costs)
            costs *= discounts
        return None, Trajectories(discounts * rewards, discounts if self.keeps_discounts else None, costs)


@dataclasses.dataclass(frozen=True)
class OpenLoop:
    """Plays sequences of actions from the belief of these `particles`.

    Attributes:
      leaves: If given, they value the state where a sequence ends.
      risk: The solver's.
    """

    problem: Problem
    particles: State
    steps_left: Array
    leaves: Leaves | None
    risk: Any

    def play(
        self, drawn: tuple[Array, State], actions: Array, is_differentiated: bool = False, **kept: bool
    ) -> tuple[Frontier, Trajectories]:
        """Plays `actions` [steps, size, sequences] on a row of scenarios. The rewards include those on beliefs."""
        (keys, states), player = drawn, FixedActions(self.problem, **kept)
        start = Frontier(states, jnp.ones((actions.shape[-1], keys.shape[1])))
        end, played = rollout(
            self.problem, player, actions[..., None], keys, start, self.steps_left, is_differentiated=is_differentiated
        )
        if objective.rewards_beliefs(self.problem):
            played = played._replace(rewards=played.rewards + self.belief_rewards(drawn, actions))
        return end, played

    def belief_rewards(self, drawn: tuple[Array, State], actions: Array) -> Array:
        """Returns what the readings earn along `actions`, as [steps, sequences, scenarios]."""
        return BeliefRewards(self.problem, self.particles, self.steps_left, self.risk).along(drawn, actions)

    def end_values(self, keys: Array, end: Frontier, taken: Any) -> Array:
        """Returns the discounted values of the states where sequences have ended, after `taken` steps."""
        if self.leaves is None:
            return jnp.zeros(end.discounts.shape)
        steps_left = jnp.atleast_2d(self.steps_left - taken)
        values = each(self.problem, self.leaves.estimate, scenarios.leaf_keys(keys), end.states, steps_left)
        return jnp.where(end.alive, end.discounts * values, 0)
