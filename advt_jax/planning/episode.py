"""The phases of an episode, which `Agent` and batches compile and time apart.

Each takes what it carries from step to step first, and returns that and its outputs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.filter import Belief, BeliefStatus, UpdateInfo, filter_belief, initial_belief, rebuild_belief
from advt_jax.belief.history import Use
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.contract import Memory, PlanInfo, Situation
from advt_jax.xla.compiling import Packed
from advt_jax.xla.control import select
from advt_jax.xla.kernel import aside
from advt_jax.xla.random import FAST

STREAMS = START, BELIEF, WORLD, SEARCH, FILTER = range(5)
FIRST_READING = -1
"""The step at which a problem that `observes_start` gives its reading, and nothing moves."""


class Ticket(NamedTuple):
    """One step of one episode, and the random words from which all its draws follow."""

    words: Any  # One for each stream.
    step: Any

    @classmethod
    def issue(cls, seed: int, episode: int, step: int) -> "Ticket":
        """Depends on nothing else, so an episode is the same in any batch and under any solver."""
        words = np.random.SeedSequence([seed, episode, step % 2**32]).generate_state(len(STREAMS))
        return cls(words, np.int32(step))

    def key(self, stream: int) -> Array:
        return jax.random.wrap_key_data(self.words[stream : stream + 1], impl=FAST)


class Request(NamedTuple):
    """What a search is to do."""

    action: Any  # Of the latest real step,
    observation: Any
    steps: Any  # How many there have been since the previous search.
    span: Any = None  # The simulations to start from and to stop at. Without it, loops have the budget's known length.


class World(NamedTuple):
    """The true state and the belief. The search is given only the belief's particles."""

    state: State
    belief: Belief


class Event(NamedTuple):
    """What happened in a real step."""

    observation: Any
    reward: Array
    ended: Array
    success: Array
    refused: Array  # Whether the true state forbade an action that the belief allowed.
    update: UpdateInfo


def begin(world: World, models: Packed, ticket: Ticket) -> tuple[World, Event]:
    """Starts an episode in place of `world`. The `models` are the planner's problem and the true one."""
    particles = len(jax.tree.leaves(world.belief.particles)[0])
    return aside(lambda models, ticket: first_world(models[0], models[1], particles, ticket), models.open(), ticket)


def first_state(truth: Problem, ticket: Ticket) -> State:
    return calls.initial_state(truth, calls.model_key(truth, ticket.key(START)))


def first_world(problem: Problem, truth: Problem, particles: int, ticket: Ticket) -> tuple[World, Event]:
    state = first_state(truth, ticket)
    world = World(state, initial_belief(problem, ticket.key(BELIEF), particles, calls.known_at_start(problem, state)))
    observation, no = jnp.zeros_like(calls.shapes(problem)[1]), jnp.bool_(False)
    update = _no_update(Fault.INITIAL_STATE.unless(calls.is_finite(state)))
    return world, Event(observation, jnp.zeros(()), calls.terminal(truth, state), _success(truth, state), no, update)


def decide(
    memory: Memory, pair: Packed, particles: State, ticket: Ticket, request: Request
) -> tuple[Memory, tuple[Array, PlanInfo]]:
    """Follows the real steps since the previous search, and searches."""
    problem, solver = pair.open()
    start, stop = (0, solver.budget) if request.span is None else request.span
    memory = solver.follow(memory, request.action, request.observation, request.steps)
    action, memory, info = solver.plan(
        problem, memory, Situation(particles, ticket.step, ticket.key(SEARCH)), start, stop
    )
    return memory, (action, info)


def act(world: World, models: Packed, refresh_below: Array, ticket: Ticket, action: Array) -> tuple[World, Event]:
    """Plays `action` in the true state, and filters the belief if the episode goes on."""
    problem, truth = models.open()
    action = problem.action_space.clip(action)
    state, event = aside(move, truth, world.state, ticket, action)
    use = jnp.where(event.refused, Use.REFUSAL if defines(problem, "allowed") else Use.NOTHING, Use.WHOLE)
    use = jnp.where(ticket.step == FIRST_READING, Use.START, use).astype(jnp.int32)
    filtered = filter_belief(problem, world.belief, ticket.key(FILTER), action, event.observation, use, refresh_below)
    belief, update = select(~event.ended & (event.update.fault == 0), filtered, (world.belief, event.update))
    return World(state, belief), event._replace(update=update)


def move(problem: Problem, state: State, ticket: Ticket, action: Array) -> tuple[State, Event]:
    """One step of the true state."""
    move_key, observe_key = jax.random.split(calls.model_key(problem, ticket.key(WORLD)))
    action = problem.action_space.clip(action)
    outcome, refused = calls.step(problem, move_key, state, action), ~calls.allowed(problem, state, action)
    if problem.observes_start:
        still = calls.Outcome(state, jnp.zeros(()), calls.terminal(problem, state)), jnp.bool_(False)
        outcome, refused = select(ticket.step == FIRST_READING, still, (outcome, refused))
    observation = calls.observe(problem, observe_key, state, action, outcome.state)
    fault = (
        Fault.TRANSITION.unless(calls.is_finite(outcome.state))
        | Fault.OBSERVE.unless(calls.is_finite(observation))
        | Fault.REWARD.unless(jnp.isfinite(outcome.reward))
    )
    ended = outcome.terminal | (ticket.step + 1 >= problem.horizon)
    success = _success(problem, outcome.state)
    return outcome.state, Event(observation, outcome.reward, ended, success, refused, _no_update(fault))


def rebuild(belief: Belief, model: Packed, ticket: Ticket, update: UpdateInfo) -> tuple[Belief, UpdateInfo]:
    """Finishes an update that left the belief thin. It is slow to compile, so that waits until an episode needs it."""
    return rebuild_belief(model.open(), belief, ticket.key(FILTER), update)


def _no_update(fault: Array) -> UpdateInfo:
    return UpdateInfo(jnp.int32(BeliefStatus.FILTERED), jnp.int32(0), fault)


def _success(problem: Problem, state: State) -> Array:
    return jnp.asarray(problem.success(state) if defines(problem, "success") else jnp.nan).astype(float)
