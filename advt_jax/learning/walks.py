"""Walks through the model with the state known, by random actions or by the unguided search."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.encoding import entries_of
from advt_jax.learning.exploration import Repeat, diverged, repeat_length
from advt_jax.learning.starts import Starts
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import Situation
from advt_jax.search.wide.solver import WideSolver
from advt_jax.xla.compiling import zeros
from advt_jax.xla.control import select

RANDOM_STEPS, PLANNED_STEPS, PLANNED_SIMULATIONS = 16, 64, 8192

Choose = Callable[[Array, State, Array], tuple[Repeat, Array]]
"""From a key, a state and its step: an action with how long to keep it up, and a fault."""


class Walks(NamedTuple):
    """Each field starts with [walks, steps]."""

    visited: Starts
    alive: Array
    rewards: Array
    faults: Array
    actions: Array


class _Walker(NamedTuple):
    state: State
    step: Array
    repeat: Repeat
    reward: Array  # The latest.


def random_walks(problem: Problem, seed: Array, origins: Starts, cost_limit: Array) -> Walks:
    def choose(key: Array, state: State, step: Array) -> tuple[Repeat, Array]:
        return Repeat(problem.action_space.sample(key), repeat_length(jax.random.fold_in(key, 1))), jnp.int32(0)

    walk = functools.partial(_walk, problem, choose, RANDOM_STEPS, cost_limit)
    return jax.vmap(walk)(_keys(problem, seed, origins), origins)


def planned_walks(problem: Problem, seed: Array, origins: Starts, cost_limit: Array) -> Walks:
    solver = WideSolver(simulations=PLANNED_SIMULATIONS)
    solver = solver.replace(max_depth=solver.shape(problem).levels)  # A walk keeps no plan from step to step.

    def choose(key: Array, state: State, step: Array) -> tuple[Repeat, Array]:
        situation = Situation(jax.tree.map(lambda leaf: leaf[None], state), step, key)
        action, _, info = solver.plan(problem, zeros(solver.memory(problem)), situation, 0, solver.budget)
        return Repeat(action, jnp.int32(1)), info.fault & ~Fault.NO_ACTION

    walk = functools.partial(_walk, problem, choose, PLANNED_STEPS, cost_limit)
    walks: Walks = jax.lax.map(lambda inputs: walk(*inputs), (_keys(problem, seed, origins), origins))
    return walks


def _keys(problem: Problem, seed: Array, origins: Starts) -> Array:
    return jax.random.split(calls.model_key(problem, jax.random.key(seed)), len(origins.steps))


def _walk(problem: Problem, choose: Choose, steps: int, cost_limit: Array, key: Array, origin: Starts) -> Walks:
    """An episode that ends begins again at the origin, and a forbidden action is skipped."""

    def advance(walker: _Walker, key: Array) -> tuple[_Walker, Walks]:
        choose_key, move_key = jax.random.split(key)
        chosen, fault = choose(choose_key, walker.state, walker.step)
        repeat = select(walker.repeat.steps > 0, walker.repeat, chosen)
        moved, reward, ended = calls.step(problem, move_key, walker.state, repeat.action)
        fault |= Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.REWARD.unless(jnp.isfinite(reward))

        played = calls.allowed(problem, walker.state, repeat.action) & ~calls.terminal(problem, walker.state)
        visited = Starts(moved, walker.step + 1, entries_of(moved))
        ended |= (visited.steps >= problem.horizon) | diverged(visited.entries, walker.reward, reward, cost_limit)
        alive = played & ~ended
        onward = _Walker(moved, visited.steps, repeat.counted_down(), reward)
        stopped = select(played, start, start._replace(state=walker.state, step=walker.step))
        row = Walks(visited, alive, jnp.where(played, reward, 0), fault * played, repeat.action)
        return select(alive, onward, stopped), row

    no_repeat = Repeat(jnp.asarray(problem.action_space.low), jnp.int32(0))
    start = _Walker(origin.states, origin.steps, no_repeat, jnp.zeros(()))
    return jax.lax.scan(advance, start, jax.random.split(key, steps))[1]
