"""One step of policy improvement, by the rollout algorithm of Bertsekas and Castañón (1999).

An action is worth what it earns when the controller plays on after it. A controller reads beliefs, so each rollout
carries a small one. The readings and rewards come from other states, its *world*. Were the true state among the
controller's few particles, any reading would soon leave that one alone, and so seem to tell everything.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import particles
from advt_jax.belief.mdp import follow_belief, step_belief
from advt_jax.model import calls
from advt_jax.model.horizon import steps_to_horizon
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import Memory, Planner, Situation
from advt_jax.search.engine import Event, engine

CONTENDERS = 16, 4, 2
"""The actions in each round of successive halving. The controller's own stays in all of them."""
ROLLOUTS, PARTICLES, WORLD_STATES = 256, 32, 8
"""The rollouts of a round, which its contenders share, and the sizes of the belief and the world in each."""
MOST_STEPS, NEGLIGIBLE = 100, 0.01
"""A rollout stops after so many steps, or once the discount and the chance of going on leave so little."""
STANDARD_ERRORS = 2
"""By so many an action must beat the controller's in the last round."""
NEIGHBOUR_STEPS = 0.03, 0.6
"""The least and the greatest move from the controller's action, as shares of the ranges."""


class Improved(NamedTuple):
    action: Array
    value: Array
    visits: Array
    depth: Array


class _Rollout(NamedTuple):
    taken: Array
    world: State
    particles: State
    memory: Memory
    action: Array
    total: Array
    weight: Array


@dataclasses.dataclass(frozen=True)
class Improvement:
    """Improves on the controller in one `situation`, in which it has acted and been left with this `memory`."""

    problem: Problem
    controller: Planner
    memory: Memory
    situation: Situation

    def choose(self, key: Array, own: Array, suggested: Array) -> Improved:
        """Returns the controller's `own` action, unless a `suggested` one or a neighbour clearly earns more."""
        neighbour_key, *round_keys = jax.random.split(key, 1 + len(CONTENDERS))
        actions = jnp.concatenate([own[None], suggested, self._neighbours(neighbour_key, own)])[: CONTENDERS[0]]
        is_repeat = jnp.tril(jnp.all(actions[:, None] == actions, axis=-1), -1).any(axis=1)
        is_allowed = jax.vmap(lambda action: calls.all_allow(self.problem, self.situation.particles, action))(actions)
        is_eligible, lanes = is_allowed & ~is_repeat, np.arange(ROLLOUTS)

        def play_round(order: Array, inputs: tuple[Array, Array]) -> tuple[Array, _Rollout]:
            count, key = inputs
            places, keys = lanes % count, jax.random.split(key, ROLLOUTS)[lanes // count]
            played = jax.vmap(self._rollout)(keys, actions[order[places]])
            totals = jnp.sum(jnp.where(places == np.arange(len(order))[:, None], played.total, 0), axis=1)
            contends = (np.arange(len(order)) < count) & is_eligible[order] & jnp.isfinite(totals)
            scores = jnp.where(contends, totals, -jnp.inf).at[0].set(jnp.inf)
            return order[jnp.argsort(-scores)], played._replace(world=None, particles=None, memory=None)

        rounds = jnp.array(CONTENDERS), jnp.stack(round_keys)
        order, played = jax.lax.scan(play_round, jnp.arange(len(actions)), rounds)
        of_own, of_rival = played.total[-1].reshape(-1, 2).T
        gains = of_rival - of_own
        wins = is_eligible[order[1]] & (gains.mean() > STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))
        action, value = jnp.where(wins, actions[order[1]], own), jnp.where(wins, of_rival, of_own).mean()
        return Improved(action, value, jnp.int32(len(gains)), played.taken[-1].max())

    def _neighbours(self, key: Array, action: Array) -> Array:
        """Returns moves from `action` in opposite pairs, of mixed sizes."""
        space, pairs = self.problem.action_space, CONTENDERS[0] // 2
        direction_key, size_key = jax.random.split(key)
        directions = jax.random.normal(direction_key, (pairs, space.size))
        sizes = jax.random.permutation(size_key, np.geomspace(*NEIGHBOUR_STEPS, pairs))
        moves = directions / jnp.abs(directions).max(axis=1, keepdims=True) * sizes[:, None] * space.width
        return jax.vmap(space.clip)(action + jnp.stack([moves, -moves], axis=1).reshape(-1, space.size))

    def _rollout(self, key: Array, first_action: Array) -> _Rollout:
        problem, controller, situation = self.problem, engine(self.controller), self.situation
        steps = jnp.minimum(steps_to_horizon(problem, situation.step), MOST_STEPS)

        def advance(rollout: _Rollout) -> _Rollout:
            move_key, filter_key, act_key = jax.random.split(jax.random.fold_in(key, rollout.taken), 3)
            moved, taken = step_belief(problem, move_key, rollout.world, rollout.action), rollout.taken + 1
            belief = follow_belief(problem, filter_key, rollout.particles, rollout.action, moved.reading)
            memory = controller.follow(problem, rollout.memory, jnp.int32(Event.STEP), rollout.action, moved.reading)
            action, memory, _ = controller.plan(
                problem, memory, Situation(belief, situation.step + taken, act_key), 0, 0
            )
            total = rollout.total + rollout.weight * moved.reward
            weight = rollout.weight * problem.discount * moved.survival
            return _Rollout(taken, moved.particles, belief, memory, action, total, weight)

        drawn = jax.random.randint(key, (WORLD_STATES + PARTICLES,), 0, particles.count(situation.particles))
        world, belief = (particles.take(situation.particles, rows) for rows in jnp.split(drawn, [WORLD_STATES]))
        start = _Rollout(jnp.int32(0), world, belief, self.memory, first_action, jnp.zeros(()), jnp.ones(()))
        return jax.lax.while_loop(lambda each: (each.taken < steps) & (each.weight > NEGLIGIBLE), advance, start)
