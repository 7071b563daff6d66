"""Makes a problem from a gymnax environment and a sensor."""

import dataclasses
import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError, lookup
from advt_jax.model.parameters import coerce
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Box, Choice, Space
from advt_jax.xla import jaxprs

try:
    import gymnax
except ImportError:
    raise ImportError("this needs gymnax; install advt-jax with the extra [gymnax]") from None


_CLASSES: dict[str, type["Gymnax"]] = {}
"""By the token of their recipe, so that copies of a problem share one class, and with it their compiled programs."""


class Recipe(NamedTuple):
    """All that `from_gymnax` was given. Another process makes the problem's class again from it."""

    token: str
    environment: Any
    params: Any
    sensor: Callable[[Array, Any], Any]
    log_likelihood: Callable[[Any, Any], Array] | None
    known: tuple[str, ...]
    observes_start: bool

    @property
    def floats(self) -> dict[str, float]:
        """Returns the environment's parameters that become the problem's."""
        values = {field.name: getattr(self.params, field.name) for field in dataclasses.fields(self.params)}
        return {
            name: value for name, value in values.items() if isinstance(value, float) and not hasattr(Problem, name)
        }


def from_gymnax(
    environment: Any,
    sensor: Callable[[Array, Any], Any],
    log_likelihood: Callable[[Any, Any], Array] | None = None,
    *,
    params: Any = None,
    discount: float = 1.0,
    known: str | Sequence[str] = (),
    observes_start: bool = False,
) -> Problem:
    """Returns the problem of controlling an environment that is seen only through `sensor`.

    The environment's float parameters are the problem's, and its time limit is the horizon. A state is a dictionary,
    with the environment's own under "state".

    Args:
      environment: A gymnax environment, or its registered name.
      sensor: `sensor(key, state)` draws an observation of the environment's state.
      log_likelihood: `log_likelihood(observation, state)`, for that sensor.
      params: The environment's parameters, in place of its defaults.
      discount: By default there is none, so that a return is the environment's own sum of rewards.
      known: The fields of the first state that the planner is told, such as a goal. The others must not depend on them.
      observes_start: Whether the sensor gives a reading before the first action, as `reset` does in gymnax.
    """
    if isinstance(environment, str):
        if environment not in gymnax.registered_envs:
            raise InputError(f"gymnax has no environment {environment!r}")
        environment = gymnax.make(environment)[0]
    params = environment.default_params if params is None else params
    known = _state_fields(environment, params, [known] if isinstance(known, str) else known)
    observes_start = coerce("observes_start", observes_start, "bool")
    recipe = Recipe(uuid.uuid4().hex, environment, params, sensor, log_likelihood, known, observes_start)
    return _class_for(recipe)(discount=discount)


class Gymnax(Problem):
    """Base of the class that `from_gymnax` makes for each environment."""

    _recipe: ClassVar[Recipe]
    _space: Space

    @property
    def action_space(self) -> Space:  # type: ignore[override]
        return self._space

    def initial_state(self, key: Array) -> State:
        state = self._recipe.environment.reset_env(key, self._params())[1]
        return {"state": state, "reward": jnp.zeros(()), "done": jnp.bool_(False)}

    def transition(self, key: Array, state: State, action: Array) -> State:
        environment = self._recipe.environment
        actions = environment.action_space(self._recipe.params)
        action = action.reshape(actions.shape)
        if not jnp.issubdtype(actions.dtype, jnp.floating):
            action = action.astype(actions.dtype)
        moved, reward, done = _with_gradients(
            lambda: environment.step_env(key, state["state"], action, self._params())[1:4]
        )
        moved = jax.tree.map(_as_wide_as, state["state"], moved)
        return {"state": moved, "reward": jnp.asarray(reward, float).reshape(()), "done": jnp.asarray(done, bool)}

    def observe(self, key: Array, state: State, action: Array, next_state: State) -> Any:
        return self._recipe.sensor(key, next_state["state"])

    def reward(self, state: State, action: Array, next_state: State) -> Array:
        return jnp.asarray(next_state["reward"])

    def terminal(self, state: State) -> Array:
        return jnp.asarray(state["done"])

    def __reduce_ex__(self, protocol: Any) -> Any:
        """The class was made on the fly, and can't be imported. A user's subclass of it can."""
        if "_recipe" not in vars(type(self)):
            return super().__reduce_ex__(protocol)
        return _blank, (self._recipe,), vars(self)

    def _params(self) -> Any:
        return self._recipe.params.replace(**{name: getattr(self, name) for name in self._recipe.floats})

    def _assign(self, values: dict[str, Any]) -> None:
        """The action space follows the parameters that set its bounds."""
        before = self.parameters()
        super()._assign(values)
        changed = {name for name in self._recipe.floats if getattr(self, name) is not before[name]}
        bounding = [name for name in self._recipe.floats if _sets_bounds(self._recipe, name)] if changed else []
        if not changed.intersection(bounding):
            return
        bounds = {name: getattr(self, name) for name in bounding}
        for name, value in bounds.items():
            if not isinstance(value, float):
                raise InputError(f"{name} sets the bounds of the actions, so it must be one plain number")
        self._space = _action_space(self._recipe, **bounds)


def _class_for(recipe: Recipe) -> type[Gymnax]:
    if recipe.token not in _CLASSES:
        members: dict[str, Any] = recipe.floats | {
            "_recipe": recipe,
            "_space": _action_space(recipe),
            "horizon": int(recipe.params.max_steps_in_episode),
            "observes_start": recipe.observes_start,
        }
        if recipe.log_likelihood is not None:
            members["log_likelihood"] = _log_likelihood
        if recipe.known:
            members |= {"known_at_start": _known_at_start, "initial_state_given": _initial_state_given}
        _CLASSES[recipe.token] = type(type(recipe.environment).__name__, (Gymnax,), members)
    return _CLASSES[recipe.token]


def _blank(recipe: Recipe) -> Gymnax:
    return object.__new__(_class_for(recipe))


def _log_likelihood(problem: Gymnax, observation: Any, state: State, action: Array, next_state: State) -> Array:
    assert problem._recipe.log_likelihood is not None
    return problem._recipe.log_likelihood(observation, next_state["state"])


def _known_at_start(problem: Gymnax, state: State) -> dict[str, Array]:
    return {name: getattr(state["state"], name) for name in problem._recipe.known}


def _initial_state_given(problem: Gymnax, key: Array, known: dict[str, Array]) -> State:
    state = problem.initial_state(key)
    return state | {"state": state["state"].replace(**known)}


def _state_fields(environment: Any, params: Any, names: Sequence[str]) -> tuple[str, ...]:
    if not names:
        return ()
    state = jax.eval_shape(lambda: environment.reset_env(jax.random.key(0), params)[1])
    return tuple(lookup("field of the state", name, (f.name for f in dataclasses.fields(state))) for name in names)


def _with_gradients(step: Callable[[], Any]) -> Any:
    """Runs `step` without its `stop_gradient`. gymnax puts one on every next state, and can seldom lift it."""
    program, shapes = jax.make_jaxpr(step, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _run_through(program))


def _run_through(program: jaxprs.Program, *inputs: Any) -> list[Any]:
    jaxpr = jaxprs.body(program)
    replaced: dict[int, jaxprs.Step] = {}
    for position, equation in enumerate(jaxpr.eqns):
        if equation.primitive.name == "stop_gradient":
            replaced[position] = lambda value: [value]
        elif equation.primitive.name == "jit" and _stops_gradients(equation):
            replaced[position] = functools.partial(_run_through, equation.params["jaxpr"])
    values = jaxprs.constants(program) | dict(zip(jaxpr.invars, inputs, strict=True))
    jaxprs.run(jaxpr.eqns, values, replaced)
    return [jaxprs.read(values, variable) for variable in jaxpr.outvars]


def _stops_gradients(equation: Any) -> bool:
    return any(inner.primitive.name == "stop_gradient" for inner in jaxprs.nested(equation))


def _as_wide_as(old: Any, new: Any) -> Array:
    """Environments mix float32 and int32 with JAX's defaults, which in float64 are wider."""
    old, new = jnp.asarray(old), jnp.asarray(new)
    return new.astype(old.dtype) if new.dtype.kind == old.dtype.kind else new


def _sets_bounds(recipe: Recipe, name: str) -> bool:
    """Tried with a value a little further from 0."""
    return _action_space(recipe, **{name: 1.01 * recipe.floats[name] or 0.01}) != _action_space(recipe)


def _action_space(recipe: Recipe, **values: float) -> Space:
    with jax.ensure_compile_time_eval():
        actions = recipe.environment.action_space(recipe.params.replace(**values))
    if isinstance(actions, gymnax.environments.spaces.Discrete):
        return Choice(int(actions.n))
    if isinstance(actions, gymnax.environments.spaces.Box):
        return Box(*(np.broadcast_to(bound, actions.shape).ravel() for bound in (actions.low, actions.high)))
    raise InputError(f"only Box and Discrete actions can be adapted, not {type(actions).__name__}")
