"""One simulated episode, cut into the three phases that a batch runs and times apart."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief.filter import Belief, BeliefStatus, UpdateInfo, initial_belief, update_belief
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.reuse import take_step
from advt_jax.search.search import PlanInfo, search
from advt_jax.search.solver import Solver
from advt_jax.search.tree import Tree
from advt_jax.xla.control import when
from advt_jax.xla.random import FAST
from advt_jax.xla.table import NONE

_STREAMS = _START, _BELIEF, _WORLD, _SEARCH, _FILTER = range(5)


class Ticket(NamedTuple):
    """One step of one episode, and the random words from which all its draws follow."""

    words: Any  # One for each stream.
    step: Any

    @classmethod
    def issue(cls, seed: int, episode: int, step: int) -> "Ticket":
        """Depends on nothing else, so an episode is the same in any batch and under any solver."""
        return cls(np.random.SeedSequence([seed, episode, step]).generate_state(len(_STREAMS)), np.int32(step))

    def key(self, stream: int) -> Array:
        return jax.random.wrap_key_data(self.words[stream : stream + 1], impl=FAST)


class World(NamedTuple):
    """The true state and the belief. The search is given only the belief's particles."""

    state: State
    belief: Belief


class Event(NamedTuple):
    """What happened in a real step."""

    observation: Array
    reward: Array
    ended: Array
    success: Array
    status: Array  # A BeliefStatus.
    fault: Array


@functools.partial(jax.jit, static_argnums=1)
def begin(problem: Problem, particles: int, ticket: Ticket) -> tuple[World, Event]:
    state = calls.initial_state(problem, calls.model_key(problem, ticket.key(_START)))
    world = World(state, initial_belief(problem, ticket.key(_BELIEF), particles))
    observation, nothing = jnp.zeros_like(calls.shapes(problem)[1]), jnp.int32(0)
    fault = Fault.INITIAL_STATE.unless(calls.is_finite(state))
    return world, Event(
        observation, jnp.zeros(()), calls.terminal(problem, state), _success(problem, state), nothing, fault
    )


def decide(
    problem: Problem, solver: Solver, tree: Tree, particles: State, ticket: Ticket, action: Array, observation: Array
) -> tuple[Tree, tuple[Array, PlanInfo]]:
    """Follows the previous step's action and observation down the tree, and searches."""
    tree = take_step(
        problem, solver, tree._replace(root=jnp.where(ticket.step == 0, NONE, tree.root)), action, observation
    )
    action, tree, info = search(
        problem, solver, tree, particles, ticket.step, ticket.key(_SEARCH), 0, solver.simulations
    )
    return tree, (action, info)


def act(problem: Problem, refresh_below: float, world: World, ticket: Ticket, action: Array) -> tuple[World, Event]:
    """Plays `action` in the true state, and updates the belief if the episode goes on."""
    move_key, observe_key = jax.random.split(calls.model_key(problem, ticket.key(_WORLD)))
    action = problem.action_space.clip(action)
    outcome = calls.step(problem, move_key, world.state, action)
    observation = calls.observe(problem, observe_key, world.state, action, outcome.state)
    fault = (
        Fault.TRANSITION.unless(calls.is_finite(outcome.state))
        | Fault.OBSERVE.unless(calls.is_finite(observation))
        | Fault.REWARD.unless(jnp.isfinite(outcome.reward))
    )
    ended = outcome.terminal | (ticket.step + 1 >= problem.horizon)
    belief, info = when(
        ~ended & (fault == 0),
        lambda: update_belief(problem, world.belief, ticket.key(_FILTER), action, observation, refresh_below),
        (world.belief, UpdateInfo(jnp.int32(BeliefStatus.FILTERED), jnp.int32(0), fault)),
    )
    event = Event(observation, outcome.reward, ended, _success(problem, outcome.state), info.status, info.fault)
    return World(outcome.state, belief), event


def _success(problem: Problem, state: State) -> Array:
    return jnp.asarray(problem.success(state) if defines(problem, "success") else jnp.nan).astype(float)
