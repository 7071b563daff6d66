"""Explores the model before any learning, for the scales of its states and rewards and for places to start from."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides.encoding import Encoding, entries_of
from advt_jax.learning.places import Places, worth_a_start
from advt_jax.model import calls
from advt_jax.model.calls import Fault, fault_error
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search.contract import Situation
from advt_jax.search.wide.solver import WideSolver
from advt_jax.xla.compiling import compiled, on_host, zeros
from advt_jax.xla.control import select

WALKERS, STEPS, ROUNDS = 512, 16, 96
PLANNERS, PLANNED_STEPS, PLANNED_SIMULATIONS = 6, 64, 8192
LONGEST_RUN = 64
RUIN, RUNAWAY = 30, 1e15


class Survey(NamedTuple):
    encoding: Encoding
    places: Places
    reward_scale: float
    ruin: float  # See `ruined`.
    typical: Places
    estimates: np.ndarray | None  # Two draws of the heuristic for each typical state, if there is one.


def run_length(key: Array) -> Array:
    """How long an exploring action is kept up. Mostly once, but long runs go where dithering never does."""
    return (1 / jax.random.uniform(key, minval=1 / LONGEST_RUN)).astype(jnp.int32)


def ruined(entries: Array, previous: Array, reward: Array, ruin: Array) -> Array:
    """Whether to explore no further: steps cost RUIN times the usual and ever more, or the state is near overflow.

    Beyond that an unstable system has values so large that a network would learn nothing else.
    """
    return ((previous < -ruin) & (reward < previous)) | jnp.any(jnp.abs(entries) > RUNAWAY)


def survey(problem: Problem, random: np.random.Generator) -> Survey:
    """Typical states are mostly where the planner goes without a guide, since random actions may run far away."""
    sizes: list[np.ndarray] = []

    def explore(origins: Places, walks: Callable[..., Any] = _random_walks, steps: int | None = None) -> Places:
        arguments = problem, draw_seed(random), origins, np.float32(ruin)
        visited, alive, rewards, faults, actions = jax.tree.map(
            lambda leaf: leaf[:, :steps], on_host(compiled(walks, *arguments)(*arguments))
        )
        raise_first(faults, actions)
        sizes.append(np.abs(rewards[rewards != 0]).astype(float))
        return origins.joined(worth_a_start(problem, visited, alive & (rewards >= -ruin)))

    def mean_reward(otherwise: float) -> float:
        return float(np.mean(every)) if (every := np.concatenate(sizes)).size else otherwise

    starts, ruin = on_host(_starts(problem, draw_seed(random))), np.inf
    _raise(Fault.INITIAL_STATE * (not np.isfinite(starts.entries).all()), None)
    explore(starts, steps=2)
    ruin = RUIN * mean_reward(np.inf)
    planned = explore(starts.some(random, PLANNERS), _planned_walks)
    nearby = explore(planned.some(random, WALKERS), steps=2)
    early = places = explore(starts)
    reward_scale = mean_reward(1.0)
    for _ in range(ROUNDS):
        places = places.joined(explore(places.draw(random, WALKERS))).varied(random)
    shares = (planned, 3), (nearby, 3), (early, 1), (places, 1)
    typical = functools.reduce(Places.joined, (each.some(random, 1024 * share) for each, share in shares))
    estimates = None
    if defines(problem, "heuristic"):
        estimates = np.asarray(_estimates(problem, draw_seed(random), typical))
        _raise(Fault.HEURISTIC * (not np.isfinite(estimates).all()), problem.action_space.low)
    return Survey(Encoding.of(typical.entries.astype(float)), places, reward_scale, ruin, typical, estimates)


@jax.jit
def _starts(problem: Problem, seed: Array) -> Places:
    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), WALKERS)
    states = jax.vmap(lambda key: calls.initial_state(problem, key))(keys)
    return Places(states, jnp.zeros(WALKERS, jnp.int32), jax.vmap(entries_of)(states))


def _random_walks(problem: Problem, seed: Array, origins: Places, ruin: Array) -> Any:
    def choose(key: Array, state: State, step: Array) -> tuple[Array, Array, Array]:
        return problem.action_space.sample(key), run_length(jax.random.fold_in(key, 1)), jnp.int32(0)

    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), WALKERS)
    return jax.vmap(functools.partial(_walk, problem, choose, STEPS, ruin))(keys, origins)


def _planned_walks(problem: Problem, seed: Array, origins: Places, ruin: Array) -> Any:
    """The wide search is told the state."""
    solver = WideSolver(simulations=PLANNED_SIMULATIONS)

    def choose(key: Array, state: State, step: Array) -> tuple[Array, Array, Array]:
        situation = Situation(jax.tree.map(lambda leaf: leaf[None], state), step, key)
        action, _, info = solver.plan(problem, zeros(solver.memory(problem)), situation, 0, solver.budget)
        return action, jnp.int32(1), info.fault & ~Fault.NO_ACTION

    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), PLANNERS)
    return jax.lax.map(lambda inputs: _walk(problem, choose, PLANNED_STEPS, ruin, *inputs), (keys, origins))


def _walk(problem: Problem, choose: Callable[..., Any], steps: int, ruin: Array, key: Array, origin: Places) -> Any:
    """`choose` gives an action, how long to keep it up, and a fault. An episode that ends begins again."""

    def advance(carry: Any, key: Array) -> tuple[Any, Any]:
        (state, step, action, left, previous), keys = carry, jax.random.split(key)
        *chosen, fault = choose(keys[0], state, step)
        action, left = select(left > 0, [action, left], chosen)
        moved, reward, ended = calls.step(problem, keys[1], state, action)
        played = calls.allowed(problem, state, action) & ~calls.terminal(problem, state)
        fault |= Fault.TRANSITION.unless(calls.is_finite(moved)) | Fault.REWARD.unless(jnp.isfinite(reward))
        alive = played & ~ended & (step + 1 < problem.horizon) & ~ruined(entries_of(moved), previous, reward, ruin)
        stopped = select(played, (origin.states, origin.steps), (state, step))
        carry = (
            *select(alive, (moved, step + 1), stopped),
            action,
            jnp.where(alive, left - 1, 0),
            jnp.where(alive, reward, 0),
        )
        place = Places(moved, step + 1, entries_of(moved))
        return carry, (place, alive, jnp.where(played, reward, 0), fault * played, action)

    start = origin.states, origin.steps, jnp.asarray(problem.action_space.low), jnp.int32(0), jnp.zeros(())
    return jax.lax.scan(advance, start, jax.random.split(key, steps))[1]


@jax.jit
def _estimates(problem: Problem, seed: Array, places: Places) -> Array:
    def estimate(key: Array, place: Places) -> Array:
        return calls.heuristic(problem, key, place.states, problem.horizon - place.steps)

    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), (2, len(places.steps)))
    return jax.vmap(jax.vmap(estimate), (0, None))(keys, places)


def draw_seed(random: np.random.Generator) -> np.uint32:
    return random.integers(2**32, dtype=np.uint32)


def raise_first(faults: np.ndarray, actions: np.ndarray) -> None:
    """Raises the error for the first of an array of faults, each of which has its action."""
    first = np.argmax(faults != 0)
    _raise(faults.flat[first], actions.reshape(faults.size, -1)[first])


def _raise(fault: Any, action: Any) -> None:
    if error := fault_error(fault, action):
        raise error
