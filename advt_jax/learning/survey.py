"""Explores the model before any learning, for the scales of its states and rewards and for places to start from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides.encoding import Encoding, entries_of
from advt_jax.model import calls
from advt_jax.model.calls import Fault, fault_error
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.compiling import on_host
from advt_jax.xla.control import select

WALKERS, STEPS, ROUNDS, PLACES = 256, 32, 48, 4096
LONGEST_RUN = 64
NEGLIGIBLE = 0.01
"""A state that can't be reached before the discount has fallen so low is no place to start from."""


class Places(NamedTuple):
    """States that are not terminal, stacked."""

    states: State
    steps: Any  # When each was reached.
    entries: Any

    def take(self, indices: Any) -> "Places":
        places: Places = jax.tree.map(lambda leaf: leaf[indices], self)
        return places

    def joined(self, other: "Places") -> "Places":
        places: Places = jax.tree.map(lambda *leaves: np.concatenate(leaves), self, other)
        return places

    def varied(self, random: np.random.Generator) -> "Places":
        """Lays a grid over the states, and keeps the soonest reached of each cell, up to PLACES of them.

        Starting from these pushes the frontier on, to rewards that no random walk from the start would meet.
        """
        low, high = np.quantile(self.entries, [0.02, 0.98], axis=0)
        varying = high > low
        levels = max(PLACES ** (1 / max(varying.sum(), 1)) / 2, 2)
        cells = np.floor((self.entries - low) / np.where(varying, high - low, 1) * levels + random.random(len(low)))
        order = np.argsort(self.steps, kind="stable")
        firsts = np.unique((cells * random.random(len(low))).sum(axis=1)[order], return_index=True)[1]
        return self.take(order[random.permutation(firsts)[:PLACES]])


class Survey(NamedTuple):
    encoding: Encoding
    places: Places
    reward_scale: float
    typical: Places
    estimates: np.ndarray | None  # Two draws of the heuristic for each typical state, if there is one.


def run_length(key: Array) -> Array:
    """How long an exploring action is kept up. Mostly once, but long runs go where dithering never does."""
    return (1 / jax.random.uniform(key, minval=1 / LONGEST_RUN)).astype(jnp.int32)


def survey(problem: Problem, random: np.random.Generator) -> Survey:
    starts = on_host(_starts(problem, _seed(random)))
    _raise(Fault.INITIAL_STATE * (not np.isfinite(starts.entries).all()), None)
    typical, places, sizes = starts, starts, []
    for number in range(ROUNDS):
        origins = starts if number < 2 else places
        visited, alive, rewards, faults, actions = on_host(
            _walk(problem, _seed(random), origins.take(random.integers(len(origins.steps), size=WALKERS)))
        )
        _raise(faults.flat[first := np.argmax(faults != 0)], actions.reshape(faults.size, -1)[first])
        visited = matter(problem, visited, alive)
        if number < 2:
            kept = random.random(len(visited.steps)) < float(problem.discount) ** visited.steps
            typical = typical.joined(visited.take(kept))
        places = places.joined(visited).varied(random)
        sizes.append(np.abs(rewards[rewards != 0]).astype(float))
    typical, far = (each.take(random.integers(len(each.steps), size=PLACES)) for each in (typical, places))
    typical = typical.joined(typical).joined(far)
    estimates = None
    if defines(problem, "heuristic"):
        estimates = np.asarray(_estimates(problem, _seed(random), typical))
        _raise(Fault.HEURISTIC * (not np.isfinite(estimates).all()), problem.action_space.low)
    scale = float(np.mean(every)) if (every := np.concatenate(sizes)).size else 1.0
    return Survey(Encoding.of(typical.entries.astype(float)), places, scale, typical, estimates)


def matter(problem: Problem, visited: Places, alive: np.ndarray) -> Places:
    """Flattens two leading axes, and keeps the living states that are worth starting from."""
    return visited.take(alive & (float(problem.discount) ** visited.steps > NEGLIGIBLE))


@jax.jit
def _starts(problem: Problem, seed: Array) -> Places:
    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), WALKERS)
    states = jax.vmap(lambda key: calls.initial_state(problem, key))(keys)
    return Places(states, jnp.zeros(WALKERS, jnp.int32), jax.vmap(entries_of)(states))


@jax.jit
def _walk(problem: Problem, seed: Array, origins: Places) -> Any:
    """Plays runs of random actions. A walker whose episode ends begins again from its origin."""
    space = problem.action_space

    def walk(key: Array, origin: Places) -> Any:
        def advance(carry: Any, key: Array) -> tuple[Any, Any]:
            (state, step, action, left), keys = carry, jax.random.split(key, 3)
            action, left = select(left > 0, (action, left), (space.sample(keys[0]), run_length(keys[1])))
            moved, reward, ended = calls.step(problem, keys[2], state, action)
            played = calls.allowed(problem, state, action) & ~calls.terminal(problem, state)
            fault = Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.REWARD.unless(jnp.isfinite(reward))
            alive = played & ~ended & (step + 1 < problem.horizon)
            stopped = select(played, (origin.states, origin.steps), (state, step))
            carry = *select(alive, (moved, step + 1), stopped), action, jnp.where(alive, left - 1, 0)
            place = Places(moved, step + 1, entries_of(moved))
            return carry, (place, alive, jnp.where(played, reward, 0), fault * played, action)

        start = origin.states, origin.steps, jnp.asarray(space.low), jnp.int32(0)
        return jax.lax.scan(advance, start, jax.random.split(key, STEPS))[1]

    return jax.vmap(walk)(jax.random.split(calls.model_key(problem, jax.random.key(seed)), WALKERS), origins)


@jax.jit
def _estimates(problem: Problem, seed: Array, places: Places) -> Array:
    def estimate(key: Array, place: Places) -> Array:
        return calls.heuristic(problem, key, place.states, problem.horizon - place.steps)

    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), (2, len(places.steps)))
    return jax.vmap(jax.vmap(estimate), (0, None))(keys, places)


def _seed(random: np.random.Generator) -> np.uint32:
    return random.integers(2**32, dtype=np.uint32)


def _raise(fault: Any, action: Any) -> None:
    if error := fault_error(fault, action):
        raise error
