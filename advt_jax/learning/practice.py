"""Batches of episodes to learn from, planned by a single wave of the wide search.

The same code serves both stages. To learn the values of states, the belief is one state and no reading is needed. To
learn those of beliefs, it is a plain particle filter, and each step's true state is one of its particles.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.particles import take
from advt_jax.belief.readings import posteriors
from advt_jax.belief.resampling import systematic
from advt_jax.guides.encoding import entries_of
from advt_jax.guides.networks import Network
from advt_jax.guides.proposals import Mixture
from advt_jax.guides.values import Parts
from advt_jax.learning.places import Places
from advt_jax.learning.survey import ruined, run_length
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Space
from advt_jax.search.wide import outlook
from advt_jax.search.wide.playout import Player, Policies
from advt_jax.xla.control import apart, select
from advt_jax.xla.devices import backend
from advt_jax.xla.lanes import across

STEPS = 16
"""Of each lane in one call."""
MOST_LISTED = 16
"""With no more actions than this, every one is a candidate."""
BOLDNESS = np.array([[0.7], [1.0], [1.4], [3.0]])
"""For each candidate that is drawn from the proposals."""
RUINED_STEPS = 10
AT_ONCE = 4096
"""How many states a CPU's cache holds the activations of."""


class Sizes(NamedTuple):
    lanes: int
    particles: int
    scenarios: int  # That judge the candidates.
    summarised: int  # The particles that give a belief's features.


class Lane(NamedTuple):
    particles: State
    step: Array
    action: Array  # The exploring action,
    run: Array  # and for how many more steps it is kept up.
    total: Array  # The return so far.
    reward: Array  # The latest.


class Experience(NamedTuple):
    """Each field starts with [lanes, steps]. A value is its base plus a network's output for its features."""

    features: Array
    base: Array
    best: Array  # The best candidate.
    greedy: Array  # Whether that was played. Otherwise the step says nothing of the value.
    reward: Array  # The mean over the belief.
    discount: Array  # γ, times the probability that the episode goes on.
    next_features: Array
    next_base: Array
    goes_on: Array  # Whether the lane's next step is of the same episode.


class Log(NamedTuple):
    """Likewise."""

    returns: Array  # Where an episode of an examined lane has just ended, and otherwise NaN.
    faults: Array
    fault_actions: Array
    visited: Places | None  # In the first stage.


class _Leaves(NamedTuple):
    learned: Parts
    random_rollout: None = None
    heuristic_weight: float = 1.0


def curiosities(lanes: int) -> np.ndarray:
    """Each lane's probability of starting to explore at a step. The lanes that never do are *examined*."""
    return np.concatenate([np.zeros(lanes // 4), np.geomspace(0.005, 0.25, lanes - lanes // 4)]).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Practice:
    """Plays with the networks as they stand.

    Attributes:
      actor: The proposals for known states.
      ruin: As the survey found it.
    """

    problem: Problem
    parts: Parts
    actor: Network
    ruin: Array
    sizes: Sizes

    def play(self, seed: Array, lanes: Lane, places: Places | None) -> tuple[Lane, Experience, Log]:
        """Advances every lane. One at step −1 starts anew.

        Given `places`, every other exploring lane *roams*: it starts from its place, and soon from another.
        """
        problem, count = self.problem, self.sizes.lanes
        curiosity = curiosities(count)
        roams = (curiosity > 0) & (np.arange(count) % 2 == 1) & (places is not None)
        # The other exploring lanes are cut short now and then, so that they are not all at the same step.
        restarts = np.where(roams, 0.7, (curiosity > 0) * min(STEPS / 2 / problem.horizon, 0.1))

        def play_lane(inputs: tuple[Any, ...]) -> tuple[Lane, Experience, Log]:
            key, lane, place, curiosity, roams, restart = inputs
            keys = jax.random.split(key, STEPS + 2)
            start, (coin, delay) = first_lane(problem, keys[0], self.sizes.particles), jax.random.uniform(keys[1], (2,))
            if place is not None:  # A state can always be reached later, but not sooner.
                step = place.steps + (jnp.maximum(2 * delay - 1, 0) * (problem.horizon - place.steps)).astype(jnp.int32)
                there = start._replace(particles=jax.tree.map(lambda leaf: leaf[None], place.states), step=step)
                start = select(roams, there, start)
            lane = select((lane.step < 0) | (coin < restart), start, lane)
            lane, rows = jax.lax.scan(lambda lane, key: self._advance(start, curiosity, lane, key), lane, keys[2:])
            return lane, *rows

        keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), count)
        together = AT_ONCE // (8 * self.sizes.scenarios) if backend() == "cpu" else count
        inputs = keys, lanes, places, *map(jnp.asarray, (curiosity, roams, restarts))
        together = math.gcd(together, count)
        chunks = jax.tree.map(lambda leaf: leaf.reshape(count // together, together, *leaf.shape[1:]), inputs)
        played = jax.lax.map(jax.vmap(play_lane), chunks)  # Its own batch_size fails on a state with an empty array.
        results: tuple[Lane, Experience, Log] = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), played)
        return results

    def _advance(self, start: Lane, curiosity: Array, lane: Lane, key: Array) -> tuple[Lane, tuple[Experience, Log]]:
        problem, keys, steps_left = self.problem, jax.random.split(key, 9), self.problem.horizon - lane.step
        features, base, one_state = self._look(keys[0], lane.particles, steps_left)
        candidates = self._candidates(keys[1], features, one_state)
        values, faults = self._judge(keys[2], lane.particles, steps_left, candidates)
        best = candidates[jnp.argmax(values)]

        begins = (lane.run == 0) & (jax.random.uniform(keys[3]) < curiosity)
        whim = candidates[jax.random.randint(keys[4], (), 0, len(candidates))]
        whim, run = select(begins, (whim, run_length(keys[5])), (lane.action, lane.run))
        action = jnp.where((run > 0) & calls.all_allow(problem, lane.particles, whim), whim, best)
        particles, reward, survival = self._move(keys[6], lane.particles, action)
        survival *= steps_left > 1
        state = take(particles, 0)
        # A ruined episode ends, and pays as if its latest cost went on, since no network is trained beyond it.
        lost = ruined(entries_of(state), lane.reward, reward, self.ruin) & (survival > 0)
        rest = jnp.minimum(steps_left, RUINED_STEPS)
        reward, survival = jnp.where(lost, rest * reward, reward), jnp.where(lost, 0, survival)
        goes_on = jax.random.uniform(keys[7]) < survival

        total = lane.total + problem.discount**lane.step * reward
        ahead = self._look(keys[8], particles, steps_left - 1)[:2]
        greedy = jnp.all(action == best) & (values.max() > -jnp.inf)
        experience = Experience(features, base, best, greedy, reward, problem.discount * survival, *ahead, goes_on)
        log = Log(
            jnp.where(~goes_on & (curiosity == 0), total, jnp.nan),
            faults.max() | calls.Fault.REWARD.unless(jnp.isfinite(reward)),
            candidates[jnp.argmax(faults)],
            Places(state, lane.step + 1, entries_of(state)) if self.parts.beliefs is None else None,
        )
        lane = Lane(particles, lane.step + 1, whim, jnp.maximum(run - 1, 0), total, reward)
        return select(goes_on, lane, start), (experience, log)

    def _look(self, key: Array, particles: State, steps_left: Array) -> tuple[Array, Array, Array]:
        """The features and the base of the belief's value, and the features of one of its states."""
        states = outlook.appraise_some(self.parts, self.problem, key, particles, steps_left, self.sizes.summarised)
        if self.parts.beliefs is None:
            return states.inputs[0, 0], states.base[0, 0], states.inputs[0, 0]
        return *outlook.summary(self.parts, states), states.inputs[0, self.sizes.summarised // 2]

    def _candidates(self, key: Array, features: Array, one_state: Array) -> Array:
        space = self.problem.action_space
        if not space.continuous.any() and space.choice_count <= MOST_LISTED:
            return jnp.asarray(_every_action(space))
        keys = jax.random.split(key, 3)
        if_known = Mixture.read(space, self.actor(one_state))
        mixture = if_known if self.parts.proposals is None else Mixture.read(space, self.parts.proposals(features))
        modes = mixture.modes(space)[0]
        other = modes[1] if self.parts.proposals is None else if_known.modes(space)[0][0]
        plain = jnp.stack([modes[0], other, space.sample(keys[0]), space.sample(keys[1])])
        return jnp.concatenate([plain, mixture.sample(space, keys[2], len(BOLDNESS), BOLDNESS)])

    def _judge(self, key: Array, particles: State, steps_left: Array, candidates: Array) -> tuple[Array, Array]:
        """Each candidate's value one step ahead, and its faults."""
        leaves = _Leaves(self.parts)
        player = Player(self.problem, leaves, particles, steps_left, key, self.sizes.scenarios, 1, every_level=True)
        playout = player.play(jnp.int32(0), Policies.of(candidates.T[:, None], jnp.zeros((1, len(candidates))), 1))
        values = jnp.mean(playout.steps.rewards[0] + self.problem.discount * playout.leaf_values, axis=1)
        if playout.steps.barred is not None:
            values = jnp.where(playout.steps.barred[0].any(axis=1), -jnp.inf, values)
        return values, playout.faults

    def _move(self, key: Array, particles: State, action: Array) -> tuple[State, Array, Array]:
        """The next belief if the episode goes on, the mean reward, and the probability that it goes on."""
        problem, count, keys = self.problem, self.sizes.particles, jax.random.split(key, 4)
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None, :], particles)
        actions = action[:, None, None]
        step_keys = jax.random.split(keys[0], (1, count))
        moved = apart(lambda: across(functools.partial(calls.transition, problem), step_keys, states, actions))
        rewards = across(functools.partial(calls.reward, problem), states, actions, moved)
        played = across(functools.partial(calls.allowed, problem), states, actions)
        alive = apart(lambda: jnp.broadcast_to(~across(functools.partial(calls.terminal, problem), moved), (1, count)))
        moved = select(alive, moved, states)
        particles = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0, :], -1, 0), moved)
        if count > 1:
            particles = _after_reading(problem, keys[1:], (states, actions, moved), alive, particles)
        return particles, jnp.mean(jnp.where(played, rewards, 0)), jnp.mean(alive, dtype=float)


def _after_reading(problem: Problem, keys: Array, step: Any, alive: Array, particles: State) -> State:
    """Resamples the particles by the reading of one of them."""
    count = alive.shape[1]
    truth = jnp.argmax(alive + jax.random.uniform(keys[0], (count,)), axis=1, keepdims=True)
    shares = posteriors(problem, jax.random.split(keys[1], (1, count)), step, alive, truth)
    return take(particles, systematic(keys[2], jnp.log(shares[0][0, 0]), count))


def first_lane(problem: Problem, key: Array, count: int) -> Lane:
    first_key, key = jax.random.split(key)
    known = calls.known_at_start(problem, calls.initial_state(problem, first_key))

    def draw(key: Array) -> tuple[State, Array]:
        state = calls.initial_state(problem, key) if known is None else calls.initial_state_given(problem, key, known)
        return state, calls.terminal(problem, state)

    states, ended = jax.vmap(draw)(jax.random.split(key, count))
    particles = take(states, jnp.where(ended, jnp.argmin(ended), jnp.arange(count)))
    if problem.observes_start and count > 1:
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None, :], particles)
        step = states, jnp.asarray(problem.action_space.rest)[:, None, None], states
        particles = _after_reading(problem, jax.random.split(first_key, 3), step, jnp.ones((1, count), bool), particles)
    return Lane(particles, jnp.int32(0), jnp.asarray(problem.action_space.low), jnp.int32(0), *jnp.zeros(2))


def _every_action(space: Space) -> np.ndarray:
    grids = np.meshgrid(*(axis.options or (axis.low,) for axis in space.axes))
    return np.stack([grid.ravel() for grid in grids], axis=1).astype(space.low.dtype)
