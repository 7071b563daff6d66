"""Checks, by tracing alone, that a problem has its functions and that they return the right shapes."""

import math
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from advt_jax.errors import AdvtError, ModelError, first_line
from advt_jax.model import calls, objective
from advt_jax.model.layout import describe
from advt_jax.model.parameters import Parameters
from advt_jax.model.problem import Problem, defines
from advt_jax.model.spaces import Space

REQUIRED = {
    "initial_state": "key",
    "transition": "key, state, action",
    "observe": "key, state, action, next_state",
    "reward": "state, action, next_state",
    "terminal": "state",
}
_ADVICE = {
    jax.errors.TracerBoolConversionError: "it uses an array or a float parameter in if, while, and, or or not; "
    "use jnp.where, jax.lax.cond, & or |",
    jax.errors.TracerArrayConversionError: "it hands a JAX array to NumPy; use jax.numpy",
    jax.errors.ConcretizationTypeError: "it needs an array's value in Python, as float(), int() and math do; "
    "use jax.numpy",
}


def check_signatures(problem: Problem) -> None:
    """Raises `ModelError` with the first fault found. Compiles nothing."""
    if not isinstance(problem, Problem):
        hint = f"; write {problem.__name__}()" if isinstance(problem, type) else "; see make_problem"
        raise ModelError(f"expected an instance of a Problem subclass, not {problem!r}{hint}")
    name = type(problem).__name__
    missing = [f"{method}(self, {arguments})" for method, arguments in REQUIRED.items() if not defines(problem, method)]
    if missing:
        raise ModelError(f"{name} lacks {' and '.join(missing)}")
    space = jax.eval_shape(_space_size, problem)
    key = calls.key_shape(problem)

    def trace(method: str, *arguments: Any) -> Any:
        return trace_method(problem, method, lambda p, *a: getattr(p, method)(*a), *arguments)

    trace("initial_state", key)
    state = jax.eval_shape(calls.initial_state, problem, key)
    if not jax.tree.leaves(state):
        raise ModelError(f"{name}.initial_state returns no arrays")
    trace("transition", key, state, space)
    next_state = jax.eval_shape(calls.unguarded_transition, problem, key, state, space)
    if describe(next_state) != describe(state):
        raise ModelError(
            f"{name}.transition changes the state's shape or dtype: from {describe(state)} to {describe(next_state)}"
        )
    observation = trace("observe", key, state, space, state)
    if not jax.tree.leaves(observation):
        raise ModelError(f"{name}.observe must return an array of integers or floats, or a dictionary of them")
    if defines(problem, "known_at_start") != defines(problem, "initial_state_given"):
        raise ModelError(f"{name} must have both known_at_start and initial_state_given, or neither")
    if defines(problem, "known_at_start"):
        trace("known_at_start", state)
        trace("initial_state_given", key, known := calls.known_shapes(problem))
        if describe(given := jax.eval_shape(calls.initial_state_given, problem, key, known)) != describe(state):
            raise ModelError(f"{name}.initial_state_given returns {describe(given)}, and a state is {describe(state)}")
    if defines(problem, "first_action"):
        action = trace_method(
            problem,
            "first_action",
            lambda p, *inputs: jnp.asarray(p.first_action(*inputs)),
            key,
            calls.as_belief(state),
        )
        if action.shape != space.shape and (action.shape, space.size) != ((), 1):
            raise ModelError(f"{name}.first_action must return one action, of shape {space.shape}, not {action.shape}")
    scalars = {
        "reward": (state, space, state),
        "terminal": (state,),
        "log_likelihood": (calls.own_observation(problem), state, space, state),
        "allowed": (state, space),
        "heuristic": (key, state),
        "success": (state,),
        "belief_reward": (calls.as_belief(state, 3), jax.eval_shape(lambda: jnp.zeros(3))),
    }
    for method, arguments in scalars.items():
        if defines(problem, method):
            result = trace(method, *arguments)
            if getattr(result, "shape", None) != ():
                raise ModelError(f"{name}.{method} must return one number, not {describe(result)}")
    if objective.pays_for_information(problem) and not defines(problem, "log_likelihood"):
        raise ModelError(f"{name} has an information_weight, which needs a log_likelihood")
    if objective.is_constrained(problem):
        _check_costs(problem, state, space, state)


def _check_costs(problem: Problem, *step: Any) -> None:
    name, wanted = type(problem).__name__, objective.limit_shape(problem)
    shape = trace_method(problem, "constraint_cost", lambda p, *a: jnp.asarray(p.constraint_cost(*a)), *step).shape
    if len(shape) > 1 or shape == (0,):
        raise ModelError(f"{name}.constraint_cost must return a number or a vector, not an array of shape {shape}")
    if len(wanted) > 1 or math.prod(shape) != math.prod(wanted):
        raise ModelError(
            f"{name}.constraint_cost returns {math.prod(shape)} cost(s), and cost_limit must have a number for each, "
            f"not the shape {wanted}"
        )


def half_constraint(problem: Problem) -> str | None:
    """Says what is missing, if the problem has only one of a cost and a limit. `cost_limit=None` may be meant."""
    name, has_cost = type(problem).__name__, defines(problem, "constraint_cost")
    if has_cost and problem.cost_limit is None and "cost_limit" not in problem.parameters():
        return f"{name} has a constraint_cost but no cost_limit, so the cost is not limited"
    if not has_cost and problem.cost_limit is not None:
        return f"{name} has a cost_limit but no constraint_cost(self, state, action, next_state), so nothing is limited"
    return None


def _space_size(problem: Problem) -> jax.Array:
    space = getattr(problem, "action_space", None)
    if not isinstance(space, Space):
        raise ModelError(f"{type(problem).__name__} needs an action_space, such as Box([-1.0], [1.0])")
    action = jnp.zeros(space.size)
    if trace_method(problem, "action_space's metric", lambda _: space.distance(action, action)).shape != ():
        raise ModelError("the action space's metric must return one number")
    return action


def trace_method(owner: Parameters, method: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes of `function(owner, *arguments)`, or a `ModelError` that names the method, the line and the cause."""
    try:
        return jax.eval_shape(function, owner, *arguments)
    except AdvtError:
        raise
    except Exception as error:
        cause = next((advice for kind, advice in _ADVICE.items() if isinstance(error, kind)), first_line(error))
        if "threefry2x32" in cause:
            cause += ' Set prng = "threefry2x32" on the class.'
        raise ModelError(f"{type(owner).__name__}.{method} can't be traced{_place(error)}: {cause}") from error


def _place(error: Exception) -> str:
    """Returns the innermost line of the traceback that is the user's own."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not re.search(r"site-packages|advt_jax|contextlib", frame.filename)]
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
