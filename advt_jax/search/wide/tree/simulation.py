"""Plays many candidate policy trees on many scenarios at once, a level at a time.

Arrays end in the axes [candidates, scenarios]. A candidate has one action for each branch of each level.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides import beliefs
from advt_jax.guides.values import StateValues, state_values
from advt_jax.model import calls, objective
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.belief_rewards import ROOT_PARTICLES, BeliefRewards
from advt_jax.search.wide.open_loop import FixedActions
from advt_jax.search.wide.rollout import Frontier, Step, each, rollout
from advt_jax.search.wide.tree import branching
from advt_jax.search.wide.tree.codebook import Codebook
from advt_jax.xla.batch_last import gather
from advt_jax.xla.control import barrier

SAMPLED = 64
"""So many of a wave's observations are shown to the codebook."""


class Policies(NamedTuple):
    """The candidates."""

    first: Array  # [size, candidates] The root's action.
    later: Array  # [levels - 1, size, branches, candidates]
    cells: Array  # [levels - 1, branches, candidates] Where each of those is from, which also decides the next branch.

    @classmethod
    def of(cls, actions: Array, branches: int, cells: Array | None = None) -> "Policies":
        """Makes policies from arrays that end in [rows, candidates].

        The rows are the root, and then each level's branches.
        """
        size, rows, count = actions.shape
        cells = jnp.zeros((rows, count), jnp.int32) if cells is None else cells
        chex.assert_shape(cells, (rows, count))
        axes = (rows - 1) // branches, branches, count
        return cls(actions[:, 0], actions[:, 1:].reshape(size, *axes).swapaxes(0, 1), cells[1:].reshape(axes))


class Rollouts(NamedTuple):
    """What a wave's simulations met. Each field is [levels, candidates, scenarios]."""

    branches: Array | None
    rewards: Array
    estimates: Array  # Of the state after the step, for every level or else for the last alone.
    alive: Array  # Whether the episode was still running before this step.
    forbidden: Array | None  # Whether the state forbade the action, where any can.


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Plays candidates from one belief.

    Attributes:
      common_noise: Whether all candidates meet the same scenarios, so that they differ by merit and not by luck.
      estimates_every_level: Whether the state after every step gets an estimate, and not only the last.
      plan: [steps, size]. If given, its actions beyond the levels value the leaves.
      risk: The solver's.
      belief_particles: How many weigh a reading, for the rewards on beliefs. With 0, there are no such rewards.
    """

    problem: Problem
    leaves: Leaves
    particles: State
    steps_left: Array
    key: Array
    scenarios: int
    levels: int
    common_noise: bool = True
    estimates_every_level: bool = False
    plan: Array | None = None
    risk: Any = None
    belief_particles: int = ROOT_PARTICLES

    @functools.cached_property
    def references(self) -> int:
        """Returns how many reference scenarios come before the others."""
        return branching.REFERENCES * (self.levels > 1 and calls.is_continuous(calls.shapes(self.problem)[1]))

    def play(
        self, wave: Array | int, policies: Policies, codebook: Codebook | None = None
    ) -> tuple[Rollouts, Array, Codebook | None]:
        """Returns the rollouts, each candidate's faults, and the codebook with any new observations."""
        chex.assert_shape(policies.later, (self.levels - 1, self.problem.action_space.size, None, None))
        keys, states = self._draw(wave, policies.first.shape[1])
        start = Frontier(states, jnp.ones((policies.first.shape[1], keys.shape[1])))
        zeros = jnp.zeros(start.discounts.shape, jnp.int32)
        root = _Place(zeros, zeros.astype(jnp.uint32), policies.first[..., None])
        root = scenarios.broadcast(root, zeros.shape) if self.levels > 1 else root
        player, table = _Branching(self, policies, keys, codebook), np.arange(self.levels, dtype=np.int32)
        end, (played, faults, sample) = rollout(
            self.problem, player, table, keys, start, self.steps_left, memory=root, unroll=self.levels <= 2
        )
        faults = functools.reduce(jnp.bitwise_or, faults)
        if not self.estimates_every_level:
            values, leaf_faults, _ = self.estimate(keys, self.levels, end)
            played, faults = played._replace(estimates=values[None]), faults | leaf_faults
        if self.levels > 1:  # Fused into its uses, the stacking of the levels would keep them from vectorising.
            played = barrier(lambda: jax.tree.map(lambda leaf: leaf[..., self.references :], played))
        if objective.rewards_beliefs(self.problem) and self.belief_particles:
            earned = self._belief_rewards((keys, states), policies.first)
            played = played._replace(rewards=played.rewards.at[0].add(earned))
            faults |= Fault.BELIEF_REWARD.unless(jnp.isfinite(earned).all(axis=1, keepdims=True))
        return played, faults.max(axis=1), codebook and codebook.extended(*(part[:-1].ravel() for part in sample))

    def estimate(self, keys: Array, taken: Any, frontier: Frontier) -> tuple[Array, Array, StateValues | None]:
        """Returns the values of the states after `taken` steps, their faults, and all that a guide says of them."""
        problem, states, alive = self.problem, frontier.states, frontier.alive
        leaf_keys, steps_left, guided = scenarios.leaf_keys(keys), self.steps_left - taken, None
        if self.plan is not None:
            tail, start = self.plan[taken:, :, None, None], Frontier(states, alive.astype(float))
            played = rollout(problem, FixedActions(problem), tail, keys, start, self.steps_left, first_step=taken)[1]
            values = self.leaves.weight * played.rewards.sum(axis=0)
        elif self.leaves.guide is None:
            values = each(problem, functools.partial(self.leaves.estimate, steps_left=steps_left), leaf_keys, states)
        else:
            guided = state_values(self.leaves.guide, problem, leaf_keys, states, steps_left, alive.shape)
            values = self.leaves.weight * guided.value
        values = jnp.where(alive, values, 0)
        return values, self.leaves.fault(problem).unless(jnp.isfinite(values)), guided

    def _belief_rewards(self, drawn: tuple[Array, State], first: Array) -> Array:
        """Returns what readings earn after the root's action and along any plan, where all scenarios act alike."""
        drawn = jax.tree.map(lambda leaf: leaf[..., self.references :], drawn)
        rewards = BeliefRewards(self.problem, self.particles, self.steps_left, self.risk)
        earned = rewards.after(drawn, first, self.belief_particles)
        if self.plan is None:
            return earned
        assert self.levels == 1
        actions = jnp.concatenate([first[None], jnp.tile(self.plan[1:, :, None], first.shape[1])])
        return earned + self.leaves.weight * rewards.along(drawn, actions)[1:].sum(axis=0)

    def _draw(self, wave: Array | int, count: int) -> tuple[Array, State]:
        rows = 1 if self.common_noise else count
        drawn = scenarios.draw_scenarios(jax.random.fold_in(self.key, wave + 1), self.particles, (rows, self.scenarios))
        if not self.references:
            return drawn
        fixed = scenarios.draw_scenarios(jax.random.fold_in(self.key, 0), self.particles, (1, self.references))
        fixed = scenarios.broadcast(fixed, (rows, self.references))
        keys, states = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), fixed, drawn)
        return keys, states


class _Place(NamedTuple):
    """Where in its policy each simulation's observations have led it."""

    branches: Array
    history: Array  # A hash of the observations so far.
    actions: Array


@dataclasses.dataclass(frozen=True)
class _Branching:
    """The `Player` of policy trees. Its memory is a `_Place`, and a row of its table is a level's number."""

    simulator: Simulator
    policies: Policies
    keys: Array
    codebook: Codebook | None

    def act(self, place: _Place, level: Array) -> Array:
        return place.actions

    def record(self, place: _Place, level: Array, step: Step) -> tuple[_Place, Any]:
        simulator, alive, rewards, estimates = self.simulator, step.before.alive, step.rewards, jnp.zeros(())
        faults = Fault.TRANSITION.unless(~alive | branching.all_finite(step.moved))
        faults |= Fault.REWARD.unless(jnp.isfinite(rewards))
        if simulator.estimates_every_level:
            estimates, leaf_faults, guided = simulator.estimate(self.keys, step.number + 1, step.after)
            faults |= leaf_faults
            if guided is not None:
                rewards += jnp.where(step.number == 0, self._value_of_uncertainty(step, guided), 0)
        played = Rollouts(place.branches, rewards, estimates, alive, step.forbidden)
        if simulator.levels == 1:
            return place, (played, faults, None)

        codes, observe_faults, sample = self._observe(step)
        faults |= jnp.where(step.after.alive & (level + 1 < simulator.levels), observe_faults, 0)
        return self._descend(place, level, codes), (played, faults, sample)

    def _descend(self, place: _Place, level: Array, codes: Array) -> _Place:
        """Takes the action of the branch that the observations lead to. After the last level it goes unused."""
        actions, cells = self.policies.later[level], self.policies.cells[level]
        branch_count, count = cells.shape
        branches = branching.branch_of(place.history, codes, branch_count)
        branches, indices = barrier(lambda: (branches, branches * count + np.arange(count)[:, None]))
        return _Place(branches, branching.history_after(branches, gather(cells, indices)), gather(actions, indices, 1))

    def _observe(self, step: Step) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """Returns a whole number for each observation, the faults on the way, and a sample for the codebook."""
        problem, alive, levels = self.simulator.problem, step.after.alive, self.simulator.levels
        keys = scenarios.observation_keys(self.keys, step.number)
        latest = step.before.states, step.actions, step.after.states
        seen = barrier(lambda: each(problem, calls.observe, keys, *latest))
        if self.codebook is None:
            return *branching.nearest_reference(problem, seen, latest), None
        prints = jnp.broadcast_to(self.codebook.fingerprints(seen), alive.shape)
        places = np.random.default_rng(0).integers(alive.size, size=max(SAMPLED // (levels - 1), 1))
        return self.codebook.numbers(prints), jnp.int32(0), (gather(prints, places), gather(alive, places))

    def _value_of_uncertainty(self, step: Step, values: StateValues) -> Array | float:
        """Returns what a guide says that the beliefs after each candidate's action add to their states' values."""
        problem, leaves = self.simulator.problem, self.simulator.leaves
        if leaves.guide is None or leaves.guide.beliefs is None:
            return 0.0
        keys, latest = scenarios.observation_keys(self.keys, 0), (step.before.states, step.actions, step.after.states)
        added = beliefs.value_of_uncertainty(leaves.guide, problem, keys, latest, step.after.alive, values)
        return problem.discount * leaves.weight * added[:, None]
