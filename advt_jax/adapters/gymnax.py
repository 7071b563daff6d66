"""Makes a problem from a gymnax environment and a sensor."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Box, Choice, Space

try:
    import gymnax
except ImportError:
    raise ImportError("this needs gymnax; install advt-jax with the extra [gymnax]") from None


def from_gymnax(
    environment: Any,
    sensor: Callable[[Array, Any], Any],
    log_likelihood: Callable[[Any, Any], Array] | None = None,
    *,
    params: Any = None,
) -> Problem:
    """Returns the problem of controlling an environment that is seen only through `sensor`.

    The environment's float parameters are the problem's, and its time limit is the horizon. A state is a dictionary,
    with the environment's own under "state".

    Args:
      environment: A gymnax environment, or its registered name.
      sensor: `sensor(key, state)` draws an observation of the environment's state.
      log_likelihood: `log_likelihood(observation, state)`, for that sensor.
      params: The environment's parameters, in place of its defaults.
    """
    if isinstance(environment, str):
        if environment not in gymnax.registered_envs:
            raise InputError(f"gymnax has no environment {environment!r}")
        environment = gymnax.make(environment)[0]
    params = environment.default_params if params is None else params
    values = {field.name: getattr(params, field.name) for field in dataclasses.fields(params)}
    floats = {name: value for name, value in values.items() if isinstance(value, float) and not hasattr(Problem, name)}
    actions = environment.action_space(params)

    def current(problem: Problem) -> Any:
        return params.replace(**{name: getattr(problem, name) for name in floats})

    class Gymnax(Problem):
        action_space = _space(actions)

        def initial_state(self, key: Array) -> State:
            state = environment.reset_env(key, current(self))[1]
            return {"state": state, "reward": jnp.zeros(()), "done": jnp.bool_(False)}

        def transition(self, key: Array, state: State, action: Array) -> State:
            action = action.reshape(actions.shape).astype(actions.dtype)
            _, moved, reward, done, _ = environment.step_env(key, state["state"], action, current(self))
            return {"state": moved, "reward": jnp.asarray(reward, float).reshape(()), "done": jnp.asarray(done, bool)}

        def observe(self, key: Array, state: State, action: Array, next_state: State) -> Any:
            return sensor(key, next_state["state"])

        def reward(self, state: State, action: Array, next_state: State) -> Array:
            return jnp.asarray(next_state["reward"])

        def terminal(self, state: State) -> Array:
            return jnp.asarray(state["done"])

    members: dict[str, Any] = floats | {"horizon": int(params.max_steps_in_episode)}
    if (weigh := log_likelihood) is not None:
        members["log_likelihood"] = lambda self, seen, state, action, next_state: weigh(seen, next_state["state"])
    problem: Problem = type(type(environment).__name__, (Gymnax,), members)()
    return problem


def _space(actions: Any) -> Space:
    if isinstance(actions, gymnax.environments.spaces.Discrete):
        return Choice(int(actions.n))
    if isinstance(actions, gymnax.environments.spaces.Box):
        return Box(*(np.broadcast_to(bound, actions.shape).ravel() for bound in (actions.low, actions.high)))
    raise InputError(f"only Box and Discrete actions can be adapted, not {type(actions).__name__}")
