"""Estimates what readings will earn under `information_weight` and `belief_reward`, along open-loop plans.

Each scenario keeps a small belief of its own: weights on a few particles that play the same actions. The scenario is
among them, so the estimate of information is the contrastive lower bound of Foster et al. (2020), which can't pass the
log of their number. They are never resampled. That of a single step, such as the root's, is extended beyond it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import readings
from advt_jax.belief.information import beyond_particles
from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.rollout import each
from advt_jax.xla.control import barrier, select

ROOT_PARTICLES, PLAN_PARTICLES = 128, 32
"""The fewest that weigh the reading after a root's action, and those along a plan."""
SCENARIOS_PER_READING, FEWEST_READINGS = 4, 4
"""Along a plan, neighbouring scenarios share the readings of one, unless a risk needs each return to be its own."""
INFORMATION_DISCOUNT = 0.98
"""A further discount on information. Most long plans reach the bound, and the one that does so soonest is to win."""

Scenarios = tuple[Array, State]
"""One row of keys and of states."""


class _Beliefs(NamedTuple):
    states: State  # [..., plans, particles]
    alive: Array  # [plans, particles]
    weights: Array  # [plans, readings, particles] By all readings so far.
    recent: Array  # Likewise, without the first reading. That alone may use up the bound, and hide the later ones.


@dataclasses.dataclass(frozen=True)
class BeliefRewards:
    """Estimates them from the belief of these `particles`. The `risk` is the solver's."""

    problem: Problem
    particles: State
    steps_left: Array
    risk: Any

    def after(self, drawn: Scenarios, actions: Array, particles: int) -> Array:
        """Returns what one step of `actions` [size, candidates] earns, as [candidates, scenarios]."""
        return self._play(drawn, actions[None], particles)[0]

    def along(self, drawn: Scenarios, plans: Array) -> Array:
        """Returns what `plans` [steps, size, plans] earn, discounted, as [steps, plans, scenarios]."""
        count = drawn[0].shape[1]
        wanted = count if self.risk is not None else min(max(count // SCENARIOS_PER_READING, FEWEST_READINGS), count)
        sources = (2 * np.arange(wanted) + 1) * count // (2 * wanted)
        rewards = self._play(jax.tree.map(lambda leaf: leaf[..., sources], drawn), plans, PLAN_PARTICLES)
        return rewards[..., np.arange(count) * wanted // count]

    def _play(self, drawn: Scenarios, actions: Array, particles: int) -> Array:
        count = drawn[0].shape[1]
        if particles > count:
            others = scenarios.draw_scenarios(scenarios.particle_key(drawn[0]), self.particles, (1, particles - count))
            drawn = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), drawn, others)
        keys, states = drawn
        shape = actions.shape[-1], keys.shape[1]
        weights = jnp.ones((shape[0], count, shape[1]))
        first = _Beliefs(scenarios.broadcast(states, shape), jnp.ones(shape, bool), weights, weights)
        numbers = jnp.arange(len(actions))
        rewards = jax.lax.scan(
            functools.partial(self._step, keys, len(actions) == 1), first, (numbers, actions[..., None])
        )[1]
        numbers = numbers[:, None, None]
        return jnp.where(numbers < self.steps_left, self.problem.discount**numbers * rewards, 0)

    def _step(
        self, keys: Array, is_single: bool, before: _Beliefs, inputs: tuple[Array, Array]
    ) -> tuple[_Beliefs, Array]:
        problem, (number, actions), (plans, count, _) = self.problem, inputs, before.weights.shape
        move_keys, observe_keys = scenarios.transition_keys(keys, number), scenarios.observation_keys(keys, number)
        moved = barrier(lambda: each(problem, calls.transition, move_keys, before.states, actions))
        goes_on = barrier(lambda: before.alive & ~each(problem, calls.terminal, moved))
        sources = jnp.broadcast_to(np.arange(count), (plans, count))
        scores = readings.cross_scores(problem, observe_keys, (before.states, actions, moved), before.alive, sources)[1]
        if defines(problem, "allowed"):  # A forbidden action gives no reading.
            scores = jnp.where(each(problem, calls.allowed, before.states, actions)[:, :count, None], scores, 0)

        alike = goes_on[:, :count, None] == goes_on[:, None]
        weights, recent, nats = before.weights, before.recent, jnp.zeros((plans, count))
        if defines(problem, "belief_reward"):
            weights = jnp.where(alike, objective.condition(weights, scores)[0], 0)
        if objective.pays_for_information(problem):
            recent, nats = objective.condition(recent, scores)
            if is_single:
                nats = beyond_particles(problem, scores, recent, nats)
            recent = jnp.where(alike, jnp.where(number == 0, 1, recent), 0)

        stacked = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, (-2, -1), (0, 1)), scenarios.broadcast(moved, goes_on.shape)
        )
        of_one_plan = jax.vmap(functools.partial(objective.reading_reward, problem), (None, 0, 0))
        rewards = jax.vmap(of_one_plan)(stacked, weights, INFORMATION_DISCOUNT**number * nats)
        after = _Beliefs(select(goes_on, moved, before.states), goes_on, weights, recent)
        return after, jnp.where(before.alive[:, :count], rewards, 0)
