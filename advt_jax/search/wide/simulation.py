"""Plays many candidate policy trees on many scenarios at once, a level at a time.

Arrays end in the axes [candidates, scenarios], where they fill vector registers. A candidate has one action for each
branch of each level.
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
from advt_jax.search.wide import branching, open_loop, scenarios
from advt_jax.search.wide.belief_rewards import ROOT_PARTICLES, BeliefRewards
from advt_jax.search.wide.codebook import Codebook
from advt_jax.search.wide.open_loop import each
from advt_jax.xla.batch_last import gather
from advt_jax.xla.control import barrier, select


class Policies(NamedTuple):
    """The candidates."""

    first: Array  # [size, candidates] The root's action.
    later: Array  # [levels - 1, size, branches, candidates]
    cells: Array  # [levels - 1, branches, candidates] Where each of those is from, which also decides the next branch.

    @classmethod
    def of(cls, actions: Array, branches: int, cells: Array | None = None) -> "Policies":
        """From arrays that end in [rows, candidates]. The rows are the root, and then each level's branches."""
        size, rows, count = actions.shape
        cells = jnp.zeros((rows, count), jnp.int32) if cells is None else cells
        chex.assert_shape(cells, (rows, count))
        axes = (rows - 1) // branches, branches, count
        return cls(actions[:, 0], actions[:, 1:].reshape(size, *axes).swapaxes(0, 1), cells[1:].reshape(axes))


class Steps(NamedTuple):
    """Each is [levels, candidates, scenarios]."""

    branches: Array
    rewards: Array
    estimates: Array | None  # Of the state after the step, if every level has them.
    alive: Array  # Whether the episode was still running before this step.
    forbidden: Array | None  # Whether the state forbade the action, where any can.


class Rollouts(NamedTuple):
    steps: Steps
    leaf_values: Array  # [candidates, scenarios]
    faults: Array  # [candidates]


class _Frontier(NamedTuple):
    """The latest step of each simulation."""

    states: State
    actions: Array
    moved: State
    alive: Array
    history: Array  # A hash of the observations so far.
    faults: Array


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Plays candidates from one belief.

    Attributes:
      common_noise: Whether all candidates meet the same scenarios, so that they differ by merit and not by luck.
      estimates_every_level: Whether the state after every step gets an estimate, and not only the last.
      tail: [steps, size]. If given, these actions value the leaves.
      codebook: It is needed to branch on discrete observations, and `with_codebook` makes it.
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
    tail: Array | None = None
    codebook: Codebook | None = None
    risk: Any = None
    belief_particles: int = ROOT_PARTICLES

    def with_codebook(self, branches: int) -> "Simulator":
        if self.levels == 1 or calls.is_continuous(calls.shapes(self.problem)[1]):
            return self
        key = self.wave_key(scenarios.SpareWave.CODEBOOK)
        return dataclasses.replace(
            self, codebook=Codebook.of(key, self.problem, self.particles, self.levels - 1, branches)
        )

    @functools.cached_property
    def references(self) -> int:
        """How many reference scenarios come before the others."""
        return branching.REFERENCES * (self.levels > 1 and calls.is_continuous(calls.shapes(self.problem)[1]))

    def wave_key(self, wave: Array | int) -> Array:
        return jax.random.fold_in(self.key, wave + 1)

    def play(self, wave: Array | int, policies: Policies) -> Rollouts:
        count = policies.first.shape[1]
        chex.assert_shape(policies.later, (self.levels - 1, self.problem.action_space.size, None, count))
        keys, states = self._draw(wave, count)
        shape = count, self.references + self.scenarios
        alive, faults = jnp.ones(shape, bool), jnp.zeros(shape, jnp.int32)
        frontier, first = self._step(keys, 0, states, policies.first[..., None], alive, faults)
        steps = jax.tree.map(lambda one: one[None], first)
        if self.levels > 1:
            levels = jnp.arange(1, self.levels), policies.later, policies.cells
            frontier, later = jax.lax.scan(
                functools.partial(self._descend, keys), scenarios.broadcast(frontier, shape), levels
            )
            # Fused into its uses, a concatenation would keep them from vectorising.
            joined = barrier(lambda: jax.tree.map(lambda *parts: jnp.concatenate(parts), steps, later))
            steps = jax.tree.map(lambda leaf: leaf[..., self.references :], joined)
        if objective.rewards_beliefs(self.problem) and self.belief_particles:
            earned = self._belief_rewards((keys, states), policies.first)
            steps = steps._replace(rewards=steps.rewards.at[0].add(earned))
            fault = Fault.BELIEF_REWARD.unless(jnp.isfinite(earned).all(axis=1, keepdims=True))
            frontier = frontier._replace(faults=frontier.faults | fault)
        if steps.estimates is not None:
            return Rollouts(steps, steps.estimates[-1], jnp.max(frontier.faults, axis=1))
        values, faults, _ = self._estimate(keys, self.levels, frontier.moved, frontier.alive)
        return Rollouts(steps, values[:, self.references :], jnp.max(frontier.faults | faults, axis=1))

    def advance(self, keys: Array, states: State, actions: Array) -> tuple[State, Array]:
        """The states after the root's step, and whether each episode goes on."""
        frontier, _ = self._step(keys, 0, states, actions, jnp.ones(keys.shape, bool), jnp.zeros(keys.shape, jnp.int32))
        return frontier.moved, frontier.alive

    def action_values(self, keys: Array, states: State, alive: Array, actions: Array) -> Array:
        """[count, scenarios]. Of `actions` [size, count] as the second step, with the estimate of what follows."""
        alive = jnp.broadcast_to(alive, (actions.shape[1], alive.shape[1]))
        _, steps = self._step(keys, jnp.int32(1), states, actions[..., None], alive, jnp.zeros(alive.shape, jnp.int32))
        assert steps.estimates is not None
        return steps.rewards + self.problem.discount * steps.estimates

    def _belief_rewards(self, drawn: tuple[Array, State], first: Array) -> Array:
        """[candidates, scenarios]. After the root's action and along any tail, where all scenarios act alike."""
        drawn = jax.tree.map(lambda leaf: leaf[..., self.references :], drawn)
        rewards = BeliefRewards(self.problem, self.particles, self.steps_left, self.risk)
        earned = rewards.after(drawn, first, self.belief_particles)
        if self.tail is None:
            return earned
        assert self.levels == 1
        actions = jnp.concatenate([first[None], jnp.tile(self.tail[..., None], first.shape[1])])
        return earned + self.leaves.weight * rewards.along(drawn, actions)[1:].sum(axis=0)

    def _draw(self, wave: Array | int, count: int) -> tuple[Array, State]:
        rows = 1 if self.common_noise else count
        drawn = scenarios.draw_scenarios(self.wave_key(wave), self.particles, (rows, self.scenarios))
        if not self.references:
            return drawn
        fixed = scenarios.draw_scenarios(jax.random.fold_in(self.key, 0), self.particles, (1, self.references))
        fixed = scenarios.broadcast(fixed, (rows, self.references))
        keys, states = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), fixed, drawn)
        return keys, states

    def _descend(self, keys: Array, frontier: _Frontier, inputs: tuple[Array, Array, Array]) -> tuple[_Frontier, Steps]:
        """Observes the latest step, and takes the action of the branch that this leads to."""
        level, actions, cells = inputs
        branch_count, count = cells.shape
        latest = frontier.states, frontier.actions, frontier.moved
        observation_keys = scenarios.observation_keys(keys, level - 1)
        codes, faults = branching.observation_codes(self.problem, self.codebook, observation_keys, latest)
        branches = branching.branch_of(frontier.history, codes, branch_count)
        branches, indices = barrier(lambda: (branches, branches * count + np.arange(count)[:, None]))
        faults = frontier.faults | jnp.where(frontier.alive, faults, 0)
        frontier, steps = self._step(keys, level, frontier.moved, gather(actions, indices, 1), frontier.alive, faults)
        history = branching.history_after(branches, gather(cells, indices))
        return frontier._replace(history=history), steps._replace(branches=branches)

    def _step(
        self, keys: Array, level: Any, states: State, actions: Array, alive: Array, faults: Array
    ) -> tuple[_Frontier, Steps]:
        moved = barrier(
            lambda: each(self.problem, calls.transition, scenarios.transition_keys(keys, level), states, actions)
        )
        rewards, forbidden = open_loop.step_rewards(self.problem, states, actions, moved, alive)
        faults |= Fault.TRANSITION.unless(~alive | branching.all_finite(moved)) | Fault.REWARD.unless(
            jnp.isfinite(rewards)
        )
        goes_on = barrier(lambda: alive & ~each(self.problem, calls.terminal, moved) & (level + 1 < self.steps_left))
        # A scenario that has ended stays where it was, so that the model never steps a terminal state.
        moved = select(goes_on, moved, states)

        estimates = None
        if self.estimates_every_level:
            estimates, leaf_faults, values = self._estimate(keys, level + 1, moved, goes_on)
            faults |= leaf_faults
            if isinstance(level, int) and values is not None:  # Only the root's level is a plain number.
                rewards += self._value_of_uncertainty(keys, (states, actions, moved), goes_on, values)
        frontier = _Frontier(states, actions, moved, goes_on, jnp.zeros(alive.shape, jnp.uint32), faults)
        return frontier, Steps(jnp.zeros(alive.shape, jnp.int32), rewards, estimates, alive, forbidden)

    def _estimate(
        self, keys: Array, taken: Any, states: State, alive: Array
    ) -> tuple[Array, Array, StateValues | None]:
        """The values of states after so many steps, their faults, and all that a guide says of them."""
        leaf_keys, steps_left, guided = scenarios.leaf_keys(keys), self.steps_left - taken, None
        if self.tail is not None:
            played = open_loop.play(
                self.problem, keys, states, alive, self.tail[..., None, None], self.steps_left, taken
            )
            values = self.leaves.weight * played.rewards.sum(axis=0)
        elif self.leaves.guide is None:
            values = each(
                self.problem, functools.partial(self.leaves.estimate, steps_left=steps_left), leaf_keys, states
            )
        else:
            guided = state_values(self.leaves.guide, self.problem, leaf_keys, states, steps_left, alive.shape)
            values = self.leaves.weight * guided.value
        values = jnp.where(alive, values, 0)
        return values, self.leaves.fault(self.problem).unless(jnp.isfinite(values)), guided

    def _value_of_uncertainty(self, keys: Array, step: Any, alive: Array, values: StateValues) -> Array | float:
        """[candidates, 1]. What a guide says that the beliefs after the root's action add to their states' values."""
        guide = self.leaves.guide
        if guide is None or guide.beliefs is None:
            return 0.0
        added = beliefs.value_of_uncertainty(
            guide, self.problem, scenarios.observation_keys(keys, 0), step, alive, values
        )
        return self.problem.discount * self.leaves.weight * added[:, None]
