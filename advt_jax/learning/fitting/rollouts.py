"""Collects experience: many lanes each play a segment of an episode, ε-greedily. The same code serves both stages."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.mdp import BeliefStep, first_belief, step_belief
from advt_jax.belief.particles import take
from advt_jax.guides.encoding import entries_of
from advt_jax.guides.offset import worth
from advt_jax.guides.values import Parts
from advt_jax.learning.exploring import exploration
from advt_jax.learning.exploring.exploration import Repeat, Runaway
from advt_jax.learning.exploring.starts import Starts
from advt_jax.learning.family import Family, draw_member
from advt_jax.learning.fitting.policy import Features, GreedyPolicy
from advt_jax.learning.fitting.replay import SEGMENT_STEPS, Experience
from advt_jax.learning.fitting.teacher import Teacher
from advt_jax.model import calls, horizon
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import Memory, Situation
from advt_jax.xla.control import select
from advt_jax.xla.devices import backend

UNSTARTED = -1
"""The step of a lane that has no episode yet."""
JUMP_PROBABILITY = 0.7
"""With which a lane that uses the archive of starts goes to another of them, before each segment."""
MOST_RESTART_PROBABILITY = 0.1
"""The other exploring lanes are cut short now and then, so that they are not all at the same step."""
CACHED_SCENARIOS = 512
"""For how many a CPU's cache holds the activations of all candidates."""


class Sizes(NamedTuple):
    lanes: int
    particles: int
    scenarios: int  # That value each candidate.
    summarised: int  # The particles that give a belief's features.


class Cutoffs(NamedTuple):
    runaway: Runaway
    counted_steps: Any  # An episode is left after so many steps, since the discount has made the rest negligible.


class Lane(NamedTuple):
    """An episode in progress."""

    member: Array  # Of the family of problems.
    particles: State
    features: Features
    step: Array
    repeat: Repeat
    total: Array  # The true return so far.
    reward: Array  # The latest.
    ran_away: Array  # Whether it is played on only for its return.
    costs: Array | None  # Discounted, so far.
    memory: Memory  # The teacher's.


class Log(NamedTuple):
    """Each field starts with [lanes, steps]."""

    returns: Array  # Where an episode of an evaluation lane has just ended, and otherwise NaN.
    costs: Array | None  # Of that episode.
    rewards: Array
    faults: Array
    fault_actions: Array
    visited: Starts | None  # In the first stage.


class _Role(NamedTuple):
    """How a lane explores."""

    epsilon: Array
    uses_archive: Array
    restart_probability: Array


class _Keys(NamedTuple):
    """The keys of one step."""

    candidates: Array
    values: Array
    explore: Array
    random_action: Array
    repeat: Array
    move: Array
    survive: Array
    features: Array


@dataclasses.dataclass(frozen=True)
class Collector:
    family: Family
    parts: Parts
    sizes: Sizes
    limits: Cutoffs
    teacher: Teacher | None = None

    def collect(self, seed: Array, lanes: Lane, starts: Starts | None) -> tuple[Lane, Experience, Log]:
        """Plays a segment in every lane. Given one of the archive's `starts` for each, some begin from theirs."""
        count = len(lanes.step)
        keys = jax.random.split(calls.model_key(self.family.first.open(), jax.random.key(seed)), count)
        inputs = keys, lanes, starts, self._roles(count, has_archive=starts is not None)
        # The `batch_size` of `lax.map` would do this, but fails on a state with an empty array.
        together = math.gcd(CACHED_SCENARIOS // self.sizes.scenarios, count) if backend() == "cpu" else count
        chunks = jax.tree.map(lambda leaf: leaf.reshape(count // together, together, *leaf.shape[1:]), inputs)
        played = jax.lax.map(lambda chunk: jax.vmap(self._play_segment)(*chunk), chunks)
        lanes, experience, log = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), played)
        return lanes, experience, log

    def first_lane(self, key: Array, start: Starts | None = None, uses_start: Any = False) -> Lane:
        member, (belief_key, features_key) = draw_member(key), jax.random.split(key)
        policy = self._policy(member)
        particles, step = first_belief(policy.problem, belief_key, self.sizes.particles), jnp.int32(0)
        if start is not None:
            known = jax.tree.map(lambda leaf: leaf[None], start.states)
            particles, step = select(uses_start, (known, start.steps), (particles, step))
        features = policy.features(features_key, particles, horizon.steps_left(policy.problem, step))
        no_repeat = Repeat(jnp.asarray(policy.problem.action_space.low), jnp.int32(0))
        usual = jnp.asarray(self.limits.runaway.usual_reward, float)
        costs = None if self.parts.prices is None else jnp.zeros_like(self.parts.prices)
        memory = None if self.teacher is None else self.teacher.first_memory(policy.problem)
        return Lane(member, particles, features, step, no_repeat, jnp.zeros(()), usual, jnp.bool_(False), costs, memory)

    def _policy(self, member: Array) -> GreedyPolicy:
        return GreedyPolicy(self.family.member(member), self.parts, self.sizes.scenarios, self.sizes.summarised)

    def _roles(self, count: int, has_archive: bool) -> _Role:
        epsilons = exploration.epsilons(count)
        uses_archive = (epsilons > 0) & (np.arange(count) % 2 == 1) & has_archive
        restart = (epsilons > 0) * jnp.minimum(SEGMENT_STEPS / 2 / self.limits.counted_steps, MOST_RESTART_PROBABILITY)
        return _Role(
            jnp.asarray(epsilons), jnp.asarray(uses_archive), jnp.where(uses_archive, JUMP_PROBABILITY, restart)
        )

    def _play_segment(self, key: Array, lane: Lane, start: Starts | None, role: _Role) -> tuple[Lane, Experience, Log]:
        keys = jax.random.split(key, SEGMENT_STEPS + 2)
        start_key, restart_key, step_keys = keys[0], keys[1], keys[2:]
        fresh = self.first_lane(start_key, start, role.uses_archive)
        restarts = (lane.step == UNSTARTED) | (jax.random.uniform(restart_key) < role.restart_probability)
        lane = select(restarts, fresh, lane)
        lane, steps = jax.lax.scan(lambda lane, key: self._step(key, lane, fresh, role), lane, step_keys)
        return lane, *steps

    def _step(self, key: Array, lane: Lane, fresh: Lane, role: _Role) -> tuple[Lane, tuple[Experience, Log]]:
        """If the episode ends, the lane goes on from `fresh`."""
        policy, keys = self._policy(lane.member), _Keys(*jax.random.split(key, len(_Keys._fields)))
        problem = policy.problem
        steps_left = horizon.steps_left(problem, lane.step)
        candidates = policy.candidates(keys.candidates, lane.features)
        teacher, memory = self.teacher, lane.memory
        if teacher is not None:
            taught, memory = teacher.act(problem, memory, Situation(lane.particles, lane.step, keys.candidates))
            candidates = jnp.concatenate([candidates, taught[None]])
        values, faults = policy.action_values(keys.values, lane.particles, steps_left, candidates)
        best = greedy = candidates[jnp.argmax(values)]
        if teacher is not None:
            best, greedy = (candidates[number] for number in teacher.choices(values, evaluates=role.epsilon == 0))

        action, repeat = _epsilon_greedy(problem, keys, lane, role.epsilon, candidates, greedy)
        moved = step_belief(problem, keys.move, lane.particles, action)
        if teacher is not None:
            memory = teacher.after(problem, memory, action, moved.reading)
        moved = moved._replace(survival=moved.survival * (steps_left > 1))
        ran_away, stops = self._ending(lane, moved, evaluates=role.epsilon == 0)
        goes_on = (jax.random.uniform(keys.survive) < moved.survival) & ~stops
        next_lane = lane._replace(
            particles=moved.particles,
            features=policy.features(keys.features, moved.particles, steps_left - 1),
            step=lane.step + 1,
            repeat=repeat.counted_down(),
            total=lane.total + problem.discount**lane.step * moved.reward,
            reward=moved.reward,
            ran_away=ran_away,
            costs=jax.tree.map(lambda total, cost: total + problem.discount**lane.step * cost, lane.costs, moved.costs),
            memory=memory,
        )

        reward, discount = self._as_learned(problem, moved, steps_left, ran_away)
        experience = Experience(
            features=lane.features.inputs,
            base=lane.features.base,
            best_action=best,
            greedy=jnp.all(action == best) & (values.max() > -jnp.inf) & ~lane.ran_away,
            reward=reward,
            discount=discount,
            next_features=next_lane.features.inputs,
            next_base=next_lane.features.base,
            goes_on=goes_on,
        )
        log = self._log(next_lane, ~goes_on & (role.epsilon == 0), faults, candidates)
        return select(goes_on, next_lane, fresh), (experience, log)

    def _ending(self, lane: Lane, moved: BeliefStep, evaluates: Array) -> tuple[Array, Array]:
        """Tells whether the system is running away, and whether to leave the episode although it would go on."""
        runaway, step = self.limits.runaway, (entries_of(take(moved.particles, 0)), lane.reward, moved.reward)
        ran_away = runaway.has_begun(*step) & (moved.survival > 0)
        negligible = evaluates & (lane.step + 1 >= self.limits.counted_steps)
        return ran_away, negligible | jnp.where(evaluates, runaway.is_hopeless(*step), ran_away)

    def _as_learned(
        self, problem: Problem, moved: BeliefStep, steps_left: Array, ran_away: Array
    ) -> tuple[Array, Array]:
        """Returns the step's reward and discount, with the offset's worth taken out of the values before and after it.

        The costs come off the reward at their prices.
        """
        before, after = (worth(self.parts.offset, problem, left) for left in (steps_left, steps_left - 1))
        discount = problem.discount * moved.survival
        reward = moved.reward + (discount * after - before)
        if moved.costs is not None:
            reward -= jnp.sum(self.parts.prices * moved.costs)
        return jnp.where(ran_away, -self.limits.runaway.charge(moved.reward), reward), jnp.where(ran_away, 0, discount)

    def _log(self, lane: Lane, evaluated: Array, faults: Array, candidates: Array) -> Log:
        state = take(lane.particles, 0)
        return Log(
            returns=jnp.where(evaluated, lane.total, jnp.nan),
            costs=lane.costs,
            rewards=lane.reward,
            faults=faults.max() | calls.Fault.REWARD.unless(jnp.isfinite(lane.reward)),
            fault_actions=candidates[jnp.argmax(faults)],
            visited=Starts(state, lane.step, entries_of(state)) if self.parts.beliefs is None else None,
        )


def _epsilon_greedy(
    problem: Problem, keys: _Keys, lane: Lane, epsilon: Array, candidates: Array, best: Array
) -> tuple[Array, Repeat]:
    random_action = candidates[jax.random.randint(keys.random_action, (), 0, len(candidates))]
    repeat = lane.repeat.renewed(jax.random.uniform(keys.explore) < epsilon, random_action, keys.repeat)
    explores = (repeat.steps > 0) & calls.all_allow(problem, lane.particles, repeat.action)
    return jnp.where(explores, repeat.action, best), repeat
