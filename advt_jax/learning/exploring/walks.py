"""Walks through the model by random actions, with the state known."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.encoding import entries_of
from advt_jax.learning.exploring.exploration import Repeat, Runaway, repeat_length
from advt_jax.learning.exploring.starts import Starts
from advt_jax.learning.family import Family, draw_member
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.horizon import step_limit
from advt_jax.model.problem import State
from advt_jax.xla.control import select

STEPS = 16


class Walks(NamedTuple):
    """Each field starts with [walks, steps]."""

    visited: Starts
    played: Array  # Or else the action was forbidden.
    terminal: Array
    alive: Array
    rewards: Array
    faults: Array
    actions: Array


class _Walker(NamedTuple):
    state: State
    step: Array
    repeat: Repeat
    reward: Array  # The latest.


def random_walks(family: Family, seed: Array, origins: Starts, sizes: Array, runaway: Runaway) -> Walks:
    """Walks from each origin. Its entry of `sizes` scales how far its continuous actions lie from the rest action."""
    keys = jax.random.split(calls.model_key(family.first.open(), jax.random.key(seed)), len(origins.steps))
    return jax.vmap(functools.partial(_walk, family, runaway))(keys, origins, sizes)


def _walk(family: Family, runaway: Runaway, key: Array, origin: Starts, size: Array) -> Walks:
    """An episode that ends begins again at the origin, and a forbidden action is skipped."""
    problem = family.member(draw_member(key))
    space = problem.action_space

    def advance(walker: _Walker, key: Array) -> tuple[_Walker, Walks]:
        action_key, length_key, move_key = jax.random.split(key, 3)
        action = space.sample(action_key)
        action = space.clip(action + (1 - size) * space.continuous * (space.rest - action))
        drawn = Repeat(action, repeat_length(length_key))
        repeat = select(walker.repeat.steps > 0, walker.repeat, drawn)
        moved, reward, terminal = calls.step(problem, move_key, walker.state, repeat.action)
        fault = Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.REWARD.unless(jnp.isfinite(reward))

        played = calls.allowed(problem, walker.state, repeat.action) & ~calls.terminal(problem, walker.state)
        visited = Starts(moved, walker.step + 1, entries_of(moved))
        stops = (visited.steps >= step_limit(problem)) | runaway.has_begun(visited.entries, walker.reward, reward)
        alive = played & ~terminal & ~stops
        onward = _Walker(moved, visited.steps, repeat.counted_down(), reward)
        stopped = select(played, start, start._replace(state=walker.state, step=walker.step))
        row = Walks(visited, played, played & terminal, alive, reward, fault * played, repeat.action)
        return select(alive, onward, stopped), row

    no_repeat = Repeat(jnp.asarray(space.low), jnp.int32(0))
    start = _Walker(origin.states, origin.steps, no_repeat, jnp.asarray(runaway.usual_reward, float))
    return jax.lax.scan(advance, start, jax.random.split(key, STEPS))[1]
