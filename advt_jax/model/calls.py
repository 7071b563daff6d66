"""How the library calls a problem: with the problem's kind of key, and results in canonical types."""

import copy
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import ModelError
from advt_jax.model import objective, observations
from advt_jax.model.problem import STEPS_LEFT, Problem, State, defines
from advt_jax.xla.control import only_if
from advt_jax.xla.random import FAST

_traced_once = functools.partial(jax.jit, inline=True)
"""A step calls each function from many places, and tracing it anew at each is much of the time to start."""


class Fault(enum.IntFlag):
    """Which of a problem's functions returned NaN or infinity, or what else failed. Compiled code carries the bits."""

    INITIAL_STATE = enum.auto()
    TRANSITION = enum.auto()
    OBSERVE = enum.auto()
    REWARD = enum.auto()
    HEURISTIC = enum.auto()
    LOG_LIKELIHOOD = enum.auto()
    ROLLOUT = enum.auto()  # The reward, in the rollout that stands in for a heuristic.
    POLICY = enum.auto()
    NO_ACTION = enum.auto()  # None was found that every particle allows.
    GUIDE = enum.auto()  # Its networks, or the heuristic that they build on.
    FIRST_ACTION = enum.auto()
    BELIEF_REWARD = enum.auto()
    CONSTRAINT_COST = enum.auto()
    OVER_LIMIT = enum.auto()  # No plan was found that keeps the limit on cost. It is no error.

    def unless(self, fine: Array) -> Array:
        return jnp.where(fine, jnp.int32(0), jnp.int32(self))


def fault_error(fault: Any, action: Any) -> ModelError | None:
    """Returns the error for the fault that comes first in a step, since it explains the later ones."""
    faults = Fault(int(fault)) & ~Fault.OVER_LIMIT
    if not faults:
        return None
    if Fault.CONSTRAINT_COST in faults and Fault.TRANSITION not in faults:
        faults = Fault.CONSTRAINT_COST  # At any price, it spoils the rewards too.
    function = next(iter(faults))
    shown = np.array2string(np.asarray(action), precision=4, separator=", ", max_line_width=10_000)
    where = "" if function in Fault.INITIAL_STATE | Fault.FIRST_ACTION else f" at or just after the action {shown}"
    if function == Fault.NO_ACTION:
        return ModelError(
            "no action was found that every particle of the belief allows; keep one allowed in every state, such as "
            "waiting, or give the solver a greater budget"
        )
    if function == Fault.POLICY:
        return ModelError(
            f"the planner or policy returned NaN or infinity: {shown}; `advt check` shows if the model does"
        )
    if function == Fault.GUIDE:
        return ModelError(
            f"the guide's value is NaN or infinite after the action {shown}; the state there is too large for it, or "
            "the problem's heuristic is not finite"
        )
    if function == Fault.ROLLOUT:
        return ModelError(
            f"the problem's reward returned NaN or infinity in a rollout after the action {shown}, or its "
            "transition did; give a forbidden state a large finite penalty"
        )
    hint = "; if it calls rollout, a reward met there may be the cause" if function == Fault.HEURISTIC else ""
    return ModelError(f"the problem's {str(function.name).lower()} returned NaN or infinity{where}{hint}")


def raise_fault(fault: Any, action: Any) -> None:
    if error := fault_error(fault, action):
        raise error


class Transition(NamedTuple):
    """One draw from the generative model G(s, a), without its observation."""

    state: State
    reward: Array
    terminal: Array


def model_key(problem: Problem, key: Array) -> Array:
    """Derives a key of the problem's kind."""
    generator = problem.prng or FAST
    words = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=generator))).shape
    return jax.random.wrap_key_data(jax.random.bits(key, words, jnp.uint32), impl=generator)


@_traced_once
def initial_state(problem: Problem, key: Array) -> State:
    return jax.tree.map(strong, problem.initial_state(key))


@_traced_once
def initial_state_given(problem: Problem, key: Array, known: Any) -> State:
    return jax.tree.map(strong, problem.initial_state_given(key, known))


@_traced_once
def known_at_start(problem: Problem, state: State) -> Any:
    """None if the planner is told nothing."""
    return jax.tree.map(strong, problem.known_at_start(state)) if defines(problem, "known_at_start") else None


@_traced_once
def allowed(problem: Problem, state: State, action: Array) -> Array:
    return jnp.asarray(problem.allowed(state, action), bool)


def all_allow(problem: Problem, states: State, action: Array) -> Array:
    if not defines(problem, "allowed"):
        return jnp.bool_(True)
    return jnp.all(jax.vmap(lambda state: allowed(problem, state, action))(states))


@_traced_once
def transition(problem: Problem, key: Array, state: State, action: Array) -> State:
    """A forbidden action never reaches the problem's own function, and leaves the state as it is."""
    if not defines(problem, "allowed"):
        return unguarded_transition(problem, key, state, action)

    def move(problem: Problem, state: State, action: Array) -> State:
        return unguarded_transition(problem, key, state, action)

    return only_if(allowed(problem, state, action), move, (problem, state, action), state)


def unguarded_transition(problem: Problem, key: Array, state: State, action: Array) -> State:
    return jax.tree.map(strong, problem.transition(key, state, action))


@_traced_once
def reward(problem: Problem, state: State, action: Array, next_state: State) -> Array:
    return objective.state_reward(problem, state, action, next_state)


@_traced_once
def terminal(problem: Problem, state: State) -> Array:
    return jnp.asarray(problem.terminal(state), bool)


@_traced_once
def heuristic(problem: Problem, key: Array, state: State, steps_left: Array | None = None) -> Array:
    return jnp.asarray(_limited(problem, steps_left).heuristic(key, state)).astype(float)


@_traced_once
def random_rollout(problem: Problem, key: Array, state: State, steps_left: Array) -> Array:
    return Problem.heuristic(_limited(problem, steps_left), key, state).astype(float)


@_traced_once
def first_action(problem: Problem, key: Array, particles: State) -> tuple[Array, Array]:
    """Returns the action, and its fault. The search goes on with an action of the space in either case."""
    action = jnp.asarray(problem.first_action(key, particles), float).reshape(problem.action_space.size)
    return problem.action_space.clip(jnp.nan_to_num(action)), Fault.FIRST_ACTION.unless(is_finite(action))


def as_belief(state: State, count: int = 1) -> State:
    """Returns the shapes of a belief of so many states."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), state)


def _limited(problem: Problem, steps_left: Array | None) -> Problem:
    if steps_left is not None:
        problem = copy.copy(problem)
        vars(problem)[STEPS_LEFT] = steps_left
    return problem


def step(problem: Problem, key: Array, state: State, action: Array) -> Transition:
    next_state = transition(problem, key, state, action)
    return Transition(next_state, reward(problem, state, action, next_state), terminal(problem, next_state))


@_traced_once
def observe(problem: Problem, key: Array, state: State, action: Array, next_state: State) -> Array:
    return observations.pack(problem.observe(key, state, action, next_state))


@_traced_once
def log_likelihood(problem: Problem, observation: Array, state: State, action: Array, next_state: State) -> Array:
    """Calls the problem's own `log_likelihood`. `belief.readings.score` also serves a problem without one."""
    own = observations.unpack(problem, observation)
    return jnp.asarray(problem.log_likelihood(own, state, action, next_state)).astype(float)


def is_continuous(observation: Any) -> bool:
    return bool(jnp.issubdtype(observation.dtype, jnp.floating))


def is_finite(values: Any) -> Array:
    """Tells whether every number in a pytree is finite."""
    finite = jnp.bool_(True)
    for leaf in filter(is_continuous, jax.tree.leaves(values)):
        finite &= jnp.all(jnp.isfinite(leaf))
    return finite


def shapes(problem: Problem) -> tuple[State, jax.ShapeDtypeStruct]:
    """Returns the shapes and types of a state and of an observation."""
    return jax.eval_shape(_first_draws, problem)


def own_observation(problem: Problem) -> Any:
    """Returns the shapes of an observation as `log_likelihood` is given it."""
    return jax.eval_shape(observations.unpack, problem, shapes(problem)[1])


def known_shapes(problem: Problem) -> Any:
    return known_at_start.eval_shape(problem, shapes(problem)[0])  # type: ignore[attr-defined]


def key_shape(problem: Problem) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: model_key(problem, jax.random.key(0)))


def _first_draws(problem: Problem) -> tuple[State, Array]:
    key = jax.random.key(0, impl=problem.prng or FAST)
    state = initial_state(problem, key)
    return state, observe(problem, key, state, problem.action_space.sample(key), state)


def strong(value: Any) -> Array:
    """Drops weak typing, which would make a loop's state change type."""
    array = jnp.asarray(value)
    return jax.lax.convert_element_type(array, array.dtype)
