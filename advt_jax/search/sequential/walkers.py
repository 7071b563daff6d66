"""What a simulation carries down the tree: one state, as in the paper, or a bundle of scenarios."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief.particles import count as count_particles
from advt_jax.belief.readings import draw_and_score
from advt_jax.model import calls
from advt_jax.model.calls import Fault, is_finite
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.sequential.observation_rules import Edge
from advt_jax.search.sequential.particles import draw_particle
from advt_jax.search.sequential.settings import Settings
from advt_jax.search.sequential.tree import Tree
from advt_jax.xla.control import barrier, when
from advt_jax.xla.kernel import NONE
from advt_jax.xla.noise import Parted, part

BLOCKS = 32
"""How many different bundles of scenarios one search cycles through."""


class Move(NamedTuple):
    """The result of playing one action."""

    load: Any  # What the simulation carries on with.
    reward: Array
    survival: Array  # The probability that the episode goes on.
    observation: Array
    edge: Edge
    particle: Any  # The state and log-weight that join the child, under observation widening.
    fault: Array


class Turn(NamedTuple):
    """Where in a simulation an action is played."""

    draws: Any  # From the walker's `draw_step`.
    record: Array  # The action's index in the tree; NONE for a new one.
    action: Array
    deepens: Array  # Whether the depth limit allows a node below.
    steps_left: Array  # Until the horizon, after this step.


def pick_state(key: Array, particles: State) -> State:
    index = jax.random.bits(key, dtype=jnp.uint32) % len(jax.tree.leaves(particles)[0])
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), particles)


class OneState:
    """Carries one state, drawn from the belief. The model's noise is drawn ahead, for many steps at once."""

    def __init__(self, problem: Problem, settings: Settings, particles: State, key: Array) -> None:
        self.problem, self.settings, self.particles = problem, settings, particles
        state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), particles)
        action, steps = jnp.zeros(problem.action_space.size), jnp.int32(0)
        self._move: Parted = part(functools.partial(calls.transition, problem), key, state, action)
        self._observe: Parted = part(functools.partial(calls.observe, problem), key, state, action, state)
        self._estimate: Parted = part(functools.partial(settings.leaves.estimate, problem), key, state, steps)

    def draw_ends(self, key: Array) -> tuple[State, Any]:
        start_key, leaf_key = jax.random.split(key)
        return pick_state(start_key, self.particles), self._estimate.draw(leaf_key)

    def draw_step(self, key: Array) -> tuple[Any, Any, Array]:
        move_key, observe_key, tree_key = jax.random.split(key, 3)
        return self._move.draw(move_key), self._observe.draw(observe_key), tree_key

    def start(self, ends: tuple[State, Any], visits: Array) -> State:
        return ends[0]

    def allows(self, state: State, action: Array) -> Array:
        return calls.allowed(self.problem, state, action)

    def idle_reward(self, state: State, action: Array) -> Array:
        """Returns what a forbidden step earns."""
        return calls.reward(self.problem, state, action, state)

    def play(self, tree: Tree, state: State, turn: Turn) -> Move:
        problem, action, (move_draws, observe_draws, key) = self.problem, turn.action, turn.draws
        branch_key, likelihood_key, particle_key = jax.random.split(key, 3)
        next_state = barrier(lambda: self._move.finish(move_draws, state, action))
        fault = Fault.TRANSITION.unless(is_finite(next_state))
        observation, edge = _branch(
            self.settings,
            tree,
            turn,
            branch_key,
            lambda: self._observe.finish(observe_draws, state, action, next_state),
        )
        particle = None
        if self.settings.observations.weighted:
            label = jnp.where(edge.child == NONE, observation, tree.nodes[edge.child].observation)
            log_weight = when(
                turn.deepens,
                lambda: draw_and_score(problem, likelihood_key, label, (state, action, next_state)),
                jnp.zeros(()),
            )
            fault |= Fault.LOG_LIKELIHOOD.unless(log_weight < jnp.inf)
            particle = next_state, log_weight
            next_state = draw_particle(particle_key, tree, edge.child, *particle)
        reward = calls.reward(problem, state, action, next_state)
        fault |= Fault.OBSERVE.unless(is_finite(observation)) | Fault.REWARD.unless(jnp.isfinite(reward))
        survival = 1 - calls.terminal(problem, next_state).astype(float)
        return Move(next_state, reward, survival, observation, edge, particle, fault)

    def leaf_value(self, ends: tuple[State, Any], state: State, steps_left: Array) -> Array:
        return self._estimate.finish(ends[1], state, steps_left)


class _Bundle(NamedTuple):
    states: State  # The scenarios lie along the last axis, where they fill vector registers.
    estimates: Array  # The heuristic of each.
    weights: Array
    key: Array  # Common to all simulations with this bundle.


class _Advance(NamedTuple):
    """Each scenario after one action, and the shaped reward of them all."""

    states: State
    rewards: Array
    ended: Array
    estimates: Array
    reward: Array


@dataclasses.dataclass(frozen=True)
class Scenarios:
    """Carries `settings.scenarios` weighted states at once, and scores an action by their mean.

    The n-th visit of every root action meets the same states and the same noise, so that actions differ by
    their merit and not by their luck. Rewards are shaped by the heuristic, r + γ·h(s') − h(s), which changes
    no ranking but cancels most of the variance between states. Values are thus gains over the heuristic.
    """

    problem: Problem
    settings: Settings
    blocks: _Bundle  # BLOCKS bundles.

    @classmethod
    def draw(cls, problem: Problem, settings: Settings, particles: State, key: Array, steps_left: Array) -> "Scenarios":
        count, size = settings.scenarios, count_particles(particles)

        def block(key: Array) -> _Bundle:
            offset_key, heuristic_key, key = jax.random.split(key, 3)
            strata = (jnp.arange(count) + jax.random.uniform(offset_key, (count,))) / count
            indices = jnp.minimum((strata * size).astype(jnp.int32), size - 1)
            states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[indices], 0, -1), particles)
            value = jax.vmap(lambda key, state: settings.leaves.estimate(problem, key, state, steps_left), (0, -1))
            return _Bundle(
                states, value(jax.random.split(heuristic_key, count), states), jnp.full(count, 1 / count), key
            )

        return cls(problem, settings, jax.vmap(block)(jax.random.split(key, BLOCKS)))

    def draw_ends(self, key: Array) -> None:
        """A bundle's noise follows from the number of the visit."""

    def draw_step(self, key: Array) -> Array:
        return key

    def start(self, ends: None, visits: Array) -> _Bundle:
        return self._bundle(visits)

    def score(self, number: Array, action: Array, steps_left: Array) -> Array:
        """Returns the value of `action`, one step ahead, on the bundle of its `number`-th visit."""
        bundle = self._bundle(number)
        return jnp.where(self.allows(bundle, action), self._advance(bundle, action, steps_left).reward, -jnp.inf)

    def allows(self, bundle: _Bundle, action: Array) -> Array:
        allowed = jax.vmap(lambda state: calls.allowed(self.problem, state, action), -1)(bundle.states)
        return jnp.all(allowed | (bundle.weights == 0))

    def idle_reward(self, bundle: _Bundle, action: Array) -> Array:
        """Returns the shaped reward of a forbidden step, which leaves every state as it is."""
        rewards = jax.vmap(lambda state: calls.reward(self.problem, state, action, state), -1)(bundle.states)
        shaped = rewards + (self.problem.discount - 1) * bundle.estimates
        return jnp.sum(jnp.where(bundle.weights > 0, bundle.weights * shaped, 0))

    def play(self, tree: Tree, bundle: _Bundle, turn: Turn) -> Move:
        problem, action, count = self.problem, turn.action, self.settings.scenarios
        likelihood_key, next_key = jax.random.split(bundle.key, 4)[2:]
        leader_key, observe_key, edge_key = jax.random.split(turn.draws, 3)
        states = bundle.states
        moved, rewards, ended, estimates, reward = self._advance(bundle, action, turn.steps_left)
        alive = jnp.where(ended, 0, bundle.weights)
        fault = when(
            ~jnp.isfinite(reward),
            lambda: (
                Fault.TRANSITION.unless(is_finite(moved))
                | Fault.REWARD.unless(is_finite(rewards))
                | jnp.int32(self.settings.leaves.fault(problem))
            ),
            jnp.int32(0),
        )

        def observe_one() -> Array:
            leader = jnp.argmax(alive / -jnp.log(jax.random.uniform(leader_key, (count,))))  # Drawn by weight.
            state, next_state = jax.tree.map(lambda leaf: leaf[..., leader], (states, moved))
            return calls.observe(problem, observe_key, state, action, next_state)

        observation, edge = _branch(self.settings, tree, turn, edge_key, observe_one)

        def reweigh() -> tuple[Array, Array]:
            label = tree.nodes[edge.child].observation if self.settings.observations.weighted else observation
            log_weights = self._each(
                lambda key, s, n: draw_and_score(problem, key, label, (s, action, n)),
                likelihood_key,
                states,
                moved,
            )
            fault = Fault.LOG_LIKELIHOOD.unless(jnp.all(ended | (log_weights < jnp.inf)))
            log_weights = jnp.where(alive > 0, log_weights, -jnp.inf)
            weights = alive * jnp.exp(log_weights - jnp.max(log_weights))
            weights = jnp.where(jnp.sum(weights) > 0, weights, alive)  # Matching can miss every scenario.
            return weights / jnp.sum(weights), fault

        weights, likelihood_fault = when((edge.child != NONE) & (alive.sum() > 0), reweigh, (alive, jnp.int32(0)))
        fault |= likelihood_fault | Fault.OBSERVE.unless(is_finite(observation))
        # A scenario that has ended stays where it was, so that the model never steps a terminal state.
        moved = jax.tree.map(lambda old, new: jnp.where(ended, old, new), states, moved)
        return Move(_Bundle(moved, estimates, weights, next_key), reward, alive.sum(), observation, edge, None, fault)

    def leaf_value(self, ends: None, bundle: _Bundle, steps_left: Array) -> Array:
        return jnp.zeros(())  # The shaped reward has counted the heuristic.

    def _bundle(self, number: Array) -> _Bundle:
        bundle = jax.tree.map(lambda leaf: leaf[number % BLOCKS], self.blocks)
        return bundle._replace(key=jax.random.fold_in(bundle.key, number))

    def _advance(self, bundle: _Bundle, action: Array, steps_left: Array) -> _Advance:
        problem, states = self.problem, bundle.states
        move_key, heuristic_key = jax.random.split(bundle.key, 4)[:2]

        def assess(key: Array, state: State, next_state: State) -> tuple[Array, Array, Array]:
            ended = calls.terminal(problem, next_state)
            value = jnp.where(
                ended | (steps_left <= 0), 0, self.settings.leaves.estimate(problem, key, next_state, steps_left)
            )
            return calls.reward(problem, state, action, next_state), ended, value

        moved = barrier(lambda: self._each(lambda key, s: calls.transition(problem, key, s, action), move_key, states))
        rewards, ended, estimates = barrier(lambda: self._each(assess, heuristic_key, states, moved))
        if defines(problem, "allowed"):  # A scenario without weight may forbid the action.
            rewards = jnp.where(bundle.weights > 0, rewards, 0)
        reward = jnp.sum(bundle.weights * (rewards + problem.discount * estimates - bundle.estimates))
        return _Advance(moved, rewards, ended, estimates, reward)

    def _each(self, function: Callable[..., Any], key: Array, *states: State) -> Any:
        keys = jax.random.split(key, self.settings.scenarios)
        return jax.vmap(function, (0, *[-1] * len(states)), -1)(keys, *states)


def _branch(settings: Settings, tree: Tree, turn: Turn, key: Array, observe: Callable[[], Array]) -> tuple[Array, Edge]:
    """Draws an observation and follows it, except at the depth limit, where it would go unused."""

    def follow() -> tuple[Array, Edge]:
        observation = barrier(observe)
        return observation, settings.observations.follow(key, tree, turn.record, observation)

    nowhere = jnp.zeros_like(tree.nodes[NONE].observation), Edge(jnp.int32(NONE), jnp.bool_(False))
    return when(turn.deepens, follow, nowhere)
