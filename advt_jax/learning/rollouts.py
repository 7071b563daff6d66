"""Collects experience: many lanes each play a segment of an episode, ε-greedily. The same code serves both stages."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.particles import take
from advt_jax.guides.encoding import entries_of
from advt_jax.learning import exploration
from advt_jax.learning.belief_mdp import BeliefStep, first_belief, step_belief
from advt_jax.learning.exploration import Repeat
from advt_jax.learning.policy import GreedyPolicy
from advt_jax.learning.replay import SEGMENT_STEPS, Experience
from advt_jax.learning.starts import Starts
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.control import select
from advt_jax.xla.devices import backend

UNSTARTED = -1
"""The step of a lane that has no episode yet."""
JUMP_PROBABILITY = 0.7
"""With which a lane that uses the archive of starts goes to another of them, before each segment."""
MOST_RESTART_PROBABILITY = 0.1
"""The other exploring lanes are cut short now and then, so that they are not all at the same step."""
DIVERGED_STEPS = 10
"""An episode that has diverged ends, and pays its latest cost so many times, since no network is trained beyond it."""
CACHED_SCENARIOS = 512
"""For how many a CPU's cache holds the activations of all candidates."""


class Lane(NamedTuple):
    """An episode in progress."""

    particles: State
    step: Array
    repeat: Repeat
    total: Array  # The return so far.
    reward: Array  # The latest.


class Log(NamedTuple):
    """Each field starts with [lanes, steps]."""

    returns: Array  # Where an episode of an evaluation lane has just ended, and otherwise NaN.
    faults: Array
    fault_actions: Array
    visited: Starts | None  # In the first stage.


class _Role(NamedTuple):
    """How a lane explores."""

    epsilon: Array
    uses_archive: Array
    restart_probability: Array


class _Keys(NamedTuple):
    """Of one step."""

    features: Array
    candidates: Array
    values: Array
    explore: Array
    random_action: Array
    repeat: Array
    move: Array
    survive: Array
    next_features: Array


def first_lane(problem: Problem, key: Array, particle_count: int) -> Lane:
    no_repeat, zero = Repeat(jnp.asarray(problem.action_space.low), jnp.int32(0)), jnp.zeros(())
    return Lane(first_belief(problem, key, particle_count), jnp.int32(0), no_repeat, zero, zero)


@dataclasses.dataclass(frozen=True)
class Collector:
    """`cost_limit` is the survey's."""

    policy: GreedyPolicy
    particle_count: int
    cost_limit: Array

    @property
    def problem(self) -> Problem:
        return self.policy.problem

    def collect(self, seed: Array, lanes: Lane, starts: Starts | None) -> tuple[Lane, Experience, Log]:
        """Plays a segment in every lane. Given one of the archive's `starts` for each, some begin from theirs."""
        count = len(lanes.step)
        keys = jax.random.split(calls.model_key(self.problem, jax.random.key(seed)), count)
        inputs = keys, lanes, starts, self._roles(count, has_archive=starts is not None)
        # The `batch_size` of `lax.map` would do this, but fails on a state with an empty array.
        together = math.gcd(CACHED_SCENARIOS // self.policy.scenarios, count) if backend() == "cpu" else count
        chunks = jax.tree.map(lambda leaf: leaf.reshape(count // together, together, *leaf.shape[1:]), inputs)
        played = jax.lax.map(lambda chunk: jax.vmap(self._play_segment)(*chunk), chunks)
        lanes, experience, log = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), played)
        return lanes, experience, log

    def _roles(self, count: int, has_archive: bool) -> _Role:
        epsilons = exploration.epsilons(count)
        uses_archive = (epsilons > 0) & (np.arange(count) % 2 == 1) & has_archive
        restart = (epsilons > 0) * min(SEGMENT_STEPS / 2 / self.problem.horizon, MOST_RESTART_PROBABILITY)
        return _Role(*map(jnp.asarray, (epsilons, uses_archive, np.where(uses_archive, JUMP_PROBABILITY, restart))))

    def _play_segment(self, key: Array, lane: Lane, start: Starts | None, role: _Role) -> tuple[Lane, Experience, Log]:
        keys = jax.random.split(key, SEGMENT_STEPS + 2)
        start_key, restart_key, step_keys = keys[0], keys[1], keys[2:]
        restart_draw, delay_draw = jax.random.uniform(restart_key, (2,))
        fresh = first_lane(self.problem, start_key, self.particle_count)
        if start is not None:
            fresh = select(role.uses_archive, self._from_archive(fresh, start, delay_draw), fresh)
        lane = select((lane.step == UNSTARTED) | (restart_draw < role.restart_probability), fresh, lane)
        lane, steps = jax.lax.scan(lambda lane, key: self._step(key, lane, fresh, role), lane, step_keys)
        return lane, *steps

    def _from_archive(self, fresh: Lane, start: Starts, uniform: Array) -> Lane:
        """Half of the time at a later step, since a state can always be reached later, but not sooner."""
        delay = jnp.maximum(2 * uniform - 1, 0) * (self.problem.horizon - start.steps)
        particles = jax.tree.map(lambda leaf: leaf[None], start.states)
        return fresh._replace(particles=particles, step=start.steps + delay.astype(jnp.int32))

    def _step(self, key: Array, lane: Lane, fresh: Lane, role: _Role) -> tuple[Lane, tuple[Experience, Log]]:
        """If the episode ends, the lane goes on from `fresh`."""
        problem, policy = self.problem, self.policy
        keys, steps_left = _Keys(*jax.random.split(key, len(_Keys._fields))), problem.horizon - lane.step
        features = policy.features(keys.features, lane.particles, steps_left)
        candidates = policy.candidates(keys.candidates, features)
        values, faults = policy.action_values(keys.values, lane.particles, steps_left, candidates)
        best = candidates[jnp.argmax(values)]

        action, repeat = self._epsilon_greedy(keys, lane, role.epsilon, candidates, best)
        moved = self._truncated(lane, step_belief(problem, keys.move, lane.particles, action), steps_left)
        goes_on = jax.random.uniform(keys.survive) < moved.survival
        total = lane.total + problem.discount**lane.step * moved.reward
        next_lane = Lane(moved.particles, lane.step + 1, repeat.counted_down(), total, moved.reward)

        next_features = policy.features(keys.next_features, moved.particles, steps_left - 1)
        experience = Experience(
            features=features.inputs,
            base=features.base,
            best_action=best,
            greedy=jnp.all(action == best) & (values.max() > -jnp.inf),
            reward=moved.reward,
            discount=problem.discount * moved.survival,
            next_features=next_features.inputs,
            next_base=next_features.base,
            goes_on=goes_on,
        )
        log = self._log(next_lane, ~goes_on & (role.epsilon == 0), faults, candidates)
        return select(goes_on, next_lane, fresh), (experience, log)

    def _epsilon_greedy(
        self, keys: _Keys, lane: Lane, epsilon: Array, candidates: Array, best: Array
    ) -> tuple[Array, Repeat]:
        random_action = candidates[jax.random.randint(keys.random_action, (), 0, len(candidates))]
        repeat = lane.repeat.renewed(jax.random.uniform(keys.explore) < epsilon, random_action, keys.repeat)
        explores = (repeat.steps > 0) & calls.all_allow(self.problem, lane.particles, repeat.action)
        return jnp.where(explores, repeat.action, best), repeat

    def _truncated(self, lane: Lane, moved: BeliefStep, steps_left: Array) -> BeliefStep:
        """Ends the episode at the horizon, or where it diverges."""
        survival = moved.survival * (steps_left > 1)
        entries = entries_of(take(moved.particles, 0))
        diverged = exploration.diverged(entries, lane.reward, moved.reward, self.cost_limit) & (survival > 0)
        reward = jnp.where(diverged, jnp.minimum(steps_left, DIVERGED_STEPS) * moved.reward, moved.reward)
        return moved._replace(reward=reward, survival=jnp.where(diverged, 0, survival))

    def _log(self, lane: Lane, evaluated: Array, faults: Array, candidates: Array) -> Log:
        state = take(lane.particles, 0)
        return Log(
            returns=jnp.where(evaluated, lane.total, jnp.nan),
            faults=faults.max() | calls.Fault.REWARD.unless(jnp.isfinite(lane.reward)),
            fault_actions=candidates[jnp.argmax(faults)],
            visited=Starts(state, lane.step, entries_of(state)) if self.policy.parts.beliefs is None else None,
        )
