"""The phases of a seeded episode, from which `Agent` and batches make their programs: `step`, and the world's side."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.filter import Belief, BeliefStatus, UpdateInfo, initial_belief, rebuild_belief
from advt_jax.belief.history import Counted
from advt_jax.belief.rewards import real_reward
from advt_jax.belief.spending import Spending
from advt_jax.model import calls, objective
from advt_jax.model.calls import Fault
from advt_jax.model.horizon import step_limit
from advt_jax.model.problem import Problem, State, defines
from advt_jax.planning import step
from advt_jax.search.contract import Memory, PlanInfo
from advt_jax.xla.compiling import Packed
from advt_jax.xla.control import select
from advt_jax.xla.kernel import cold_kernel
from advt_jax.xla.random import FAST
from advt_jax.xla.seeding import seed_words

STREAMS = START, BELIEF, WORLD, SEARCH, FILTER = range(5)
FIRST_READING = -1
"""The step at which a problem that `observes_start` gives its reading, and nothing moves."""


class StepKeys(NamedTuple):
    """The random keys of one step of one episode."""

    words: Any  # The key of each stream, as a plain number.
    step: Any

    @classmethod
    def of(cls, seed: int, episode: int, step: int) -> "StepKeys":
        """Depends on nothing else, so an episode is the same in any batch and under any solver."""
        words = np.random.SeedSequence([seed, episode, step % 2**32]).generate_state(len(STREAMS))
        return cls(words, np.int32(step))

    @classmethod
    def on_device(cls, seeds: Array, step: Array) -> "StepKeys":
        """Returns the same keys within a compiled program. The `seeds` are the seed and the episode."""
        return cls(seed_words(jnp.append(seeds, step.astype(jnp.uint32)), len(STREAMS)), step)

    def key(self, stream: int) -> Array:
        return jax.random.wrap_key_data(self.words[stream : stream + 1], impl=FAST)


class Request(NamedTuple):
    """What a search is to do."""

    event: Any  # The `Event` since the previous search,
    action: Any  # and its action and observation, if it was a step.
    observation: Any
    span: Any = None  # The simulations to start from and to stop at. Without it, loops have the budget's known length.


class World(NamedTuple):
    """The true state and the belief. The search is given only the belief's particles."""

    state: State
    belief: Belief


class Outcome(NamedTuple):
    """What happened in a real step."""

    observation: Any
    reward: Array
    ended: Array
    success: Array
    refused: Array  # Whether the true state forbade an action that the belief allowed.
    update: UpdateInfo
    costs: Array | None = None  # The true ones, if the world limits any.


def begin(models: Packed, particles: int, step_keys: StepKeys) -> tuple[World, Outcome]:
    """Starts an episode. The `models` are the planner's problem and the true one."""
    return cold_kernel(
        lambda models, step_keys: first_world(models[0], models[1], particles, step_keys), models.open(), step_keys
    )


def first_state(truth: Problem, step_keys: StepKeys) -> State:
    return calls.initial_state(truth, calls.model_key(truth, step_keys.key(START)))


def first_world(problem: Problem, truth: Problem, particles: int, step_keys: StepKeys) -> tuple[World, Outcome]:
    state = first_state(truth, step_keys)
    world = World(
        state, initial_belief(problem, step_keys.key(BELIEF), particles, calls.known_at_start(problem, state))
    )
    observation, no = jnp.zeros_like(calls.shapes(problem)[1]), jnp.bool_(False)
    update = _no_update(Fault.INITIAL_STATE.unless(calls.is_finite(state)))
    costs = jnp.zeros_like(objective.limits(truth)) if objective.is_constrained(truth) else None
    ended, success = calls.terminal(truth, state), _success(truth, state)
    return world, Outcome(observation, jnp.zeros(()), ended, success, no, update, costs)


def follow(memory: Memory, pair: Packed, request: Request) -> Memory:
    problem, solver = pair.open()
    return step.follow(problem, solver, memory, request.event, request.action, request.observation)


def decide(
    memory: Memory,
    pair: Packed,
    particles: State,
    step_keys: StepKeys,
    request: Request,
    spending: Spending | None = None,
) -> tuple[Memory, tuple[Array, PlanInfo]]:
    """Follows what has happened since the previous search, and searches."""
    (problem, solver), memory = pair.open(), follow(memory, pair, request)
    action, memory, info = step.decide(
        problem, solver, memory, particles, spending, step_keys.step, step_keys.key(SEARCH), request.span
    )
    return memory, (action, info)


def act(
    world: World, models: Packed, refresh_below: Array, step_keys: StepKeys, action: Array
) -> tuple[World, Outcome]:
    """Plays `action` in the true state, and filters the belief if the episode goes on."""
    problem, truth = models.open()
    action = problem.action_space.clip(action)
    state, outcome = cold_kernel(move, truth, world.state, step_keys, action)
    if objective.rewards_beliefs(truth):
        outcome = _with_belief_reward(problem, truth, World(state, world.belief), step_keys, action, outcome)
    use = jnp.where(outcome.refused, Counted.REFUSAL if defines(problem, "allowed") else Counted.NOTHING, Counted.WHOLE)
    use = jnp.where(step_keys.step == FIRST_READING, Counted.START, use).astype(jnp.int32)
    belief, _, update = step.observe(
        problem, world.belief, step_keys.key(FILTER), action, outcome.observation, use, refresh_below
    )
    goes_on = ~outcome.ended & (outcome.update.fault == 0)
    belief, update = select(goes_on, (belief, update), (world.belief, outcome.update))
    return World(state, belief), outcome._replace(update=update)


def world_keys(truth: Problem, step_keys: StepKeys) -> Array:
    """Returns the keys of the true transition and of its reading."""
    return jax.random.split(calls.model_key(truth, step_keys.key(WORLD)))


def move(problem: Problem, state: State, step_keys: StepKeys, action: Array) -> tuple[State, Outcome]:
    """One step of the true state."""
    move_key, observe_key = world_keys(problem, step_keys)
    action = problem.action_space.clip(action)
    moved, refused = calls.step(problem, move_key, state, action), ~calls.allowed(problem, state, action)
    if problem.observes_start:
        still = calls.Transition(state, jnp.zeros(()), calls.terminal(problem, state)), jnp.bool_(False)
        moved, refused = select(step_keys.step == FIRST_READING, still, (moved, refused))
    observation = calls.observe(problem, observe_key, state, action, moved.state)
    fault = (
        Fault.TRANSITION.unless(calls.is_finite(moved.state))
        | Fault.OBSERVE.unless(calls.is_finite(observation))
        | Fault.REWARD.unless(jnp.isfinite(moved.reward))
    )
    ended = moved.terminal | (step_keys.step + 1 >= step_limit(problem))
    success = _success(problem, moved.state)
    costs = None
    if objective.is_constrained(problem):
        costs = jnp.where(step_keys.step == FIRST_READING, 0, objective.costs(problem, state, action, moved.state))
        fault |= Fault.CONSTRAINT_COST.unless(calls.is_finite(costs))
    return moved.state, Outcome(observation, moved.reward, ended, success, refused, _no_update(fault), costs)


def _with_belief_reward(
    problem: Problem, truth: Problem, world: World, step_keys: StepKeys, action: Array, outcome: Outcome
) -> Outcome:
    """The `world` has the state after the step, and the belief from before it."""
    key, end = jax.random.fold_in(step_keys.key(FILTER), 1), calls.terminal(truth, world.state)
    reward = real_reward(
        problem, truth, key, world.belief.particles, action, outcome.observation, ~outcome.refused, end
    )
    reward = jnp.where(step_keys.step == FIRST_READING, 0, reward)
    fault = outcome.update.fault | Fault.BELIEF_REWARD.unless(jnp.isfinite(reward))
    return outcome._replace(reward=outcome.reward + reward, update=_no_update(fault))


def rebuild(belief: Belief, model: Packed, step_keys: StepKeys, update: UpdateInfo) -> tuple[Belief, UpdateInfo]:
    """Finishes an update that left the belief thin. It is slow to compile, so that waits until an episode needs it."""
    return rebuild_belief(model.open(), belief, step_keys.key(FILTER), update)


def _no_update(fault: Array) -> UpdateInfo:
    return UpdateInfo(jnp.int32(BeliefStatus.FILTERED), jnp.int32(0), fault)


def _success(problem: Problem, state: State) -> Array:
    return jnp.asarray(problem.success(state) if defines(problem, "success") else jnp.nan).astype(float)
