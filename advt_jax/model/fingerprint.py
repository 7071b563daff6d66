"""Digests what a problem and a solver compute, wherever their code and constants live.

Each function is traced afresh, with the real-valued parameters left open, and the traced program is digested. So
comments, names and layout don't count, and every constant does. Another version of JAX or another precision may
trace the same code differently, so digests are comparable only within one `toolchain`.
"""

import copy
import enum
import hashlib
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from advt_jax.model import calls
from advt_jax.model.parameters import Parameters
from advt_jax.model.problem import Problem, defines
from advt_jax.version import VERSION
from advt_jax.xla import jaxprs
from advt_jax.xla.compiling import abstract

Digests = dict[str, str]
"""By the name of the function."""

P = TypeVar("P", bound=Parameters)

_STAMP = "_digests"
_DERIVATIVES = "jvp", "bwd", "fwd", "rule", "out_trees"


def toolchain() -> str:
    bits = 64 if jax.config.read("jax_enable_x64") else 32
    return f"advt-jax {VERSION}, jax {jax.__version__}, float{bits}"


def model_digests(problem: Problem) -> Digests:
    """Empty for a problem that can't be traced, whose cells fail when they run."""
    problem = stamped(abstract(problem), {"fresh": object()})  # No cached trace may answer for it.
    try:
        key = calls.key_shape(problem)
        state, observation, space = calls.shapes(problem)[0], calls.own_observation(problem), problem.action_space
        step = state, space.low, state
        inputs = {
            "initial_state": (key,),
            "transition": (key, state, space.low),
            "observe": (key, *step),
            "reward": step,
            "terminal": (state,),
            "log_likelihood": (observation, *step),
            "heuristic": (key, state),
            "first_action": (key, calls.as_belief(state)),
            "success": (state,),
            "allowed": (state, space.low),
            "known_at_start": (state,),
            "initial_state_given": (key, calls.known_shapes(problem)),
        }
        digests = {
            name: digest(lambda p, *rest, name=name: getattr(p, name)(*rest), problem, *arguments)
            for name, arguments in inputs.items()
            if defines(problem, name)
        }
        return digests | {"action_space": digest(space.distance, space.low, space.low, also=space.axes)}
    except Exception:
        return {}


def stamped(owner: P, digests: Mapping[str, Any]) -> P:
    """A copy that `jit` tells from those with other digests.

    JAX keeps a function's trace after a global that it reads has changed, as happens in a notebook.
    """
    if not digests:
        return owner
    owner = copy.copy(owner)
    vars(owner)[_STAMP] = tuple(digests.items())
    return owner


def digest(function: Callable[..., Any], *arguments: Any, also: Any = None) -> str:
    total = hashlib.sha256(repr(also).encode())
    for token in _program(jax.make_jaxpr(lambda *values: function(*values))(*arguments)):
        total.update(token if isinstance(token, bytes) else f"{token};".encode())
    return total.hexdigest()[:16]


def _program(program: Any) -> Iterator[Any]:
    """Variables go by the order in which they first appear."""
    jaxpr, constants, numbers = jaxprs.body(program), jaxprs.constants(program), dict[Any, int]()

    def atom(variable: Any) -> Iterator[Any]:
        if isinstance(variable, Literal):
            yield from _value(np.asarray(variable.val, jaxprs.shape_of(variable).dtype))
        elif variable in numbers:
            yield numbers[variable]
        else:
            numbers[variable] = len(numbers)
            yield variable.aval.str_short()
            yield from _value(constants.get(variable))

    for variable in jaxpr.invars:
        yield from atom(variable)
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for name, value in sorted(equation.params.items()):
            if name != "name" and not name.startswith(_DERIVATIVES):
                yield from _value((name, value))
        for variable in (*equation.invars, *equation.outvars):
            yield from atom(variable)
    for variable in jaxpr.outvars:
        yield from atom(variable)


def _value(value: Any, seen: tuple[int, ...] = ()) -> Iterator[Any]:
    if id(value) in seen:
        return
    seen = (*seen, id(value))
    if hasattr(jaxprs.body(value), "eqns"):
        yield from _program(value)
    elif isinstance(value, tuple | list | dict):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _value(item, seen)
    elif hasattr(value, "dtype") and hasattr(value, "shape") and hasattr(value, "__array__") and not callable(value):
        array = np.asarray(
            jax.random.key_data(value) if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else value
        )
        yield from (array.dtype, array.shape, array.tobytes())
    elif hasattr(value, "callback_func"):  # A call back to Python, which tracing can't see into.
        yield from _value(value.callback_func, seen)
    elif isinstance(value, types.FunctionType | types.MethodType):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]  # type: ignore[union-attr]
        own = not value.__module__ or value.__module__.partition(".")[0] not in ("jax", "numpy", "scipy")
        named = [value.__globals__.get(name) for name in code.co_names] if own else []  # type: ignore[union-attr]
        yield from _value([code, cells, named], seen)
    elif isinstance(value, types.CodeType):
        yield value.co_code
        yield from _value([value.co_consts, value.co_names], seen)
    elif isinstance(value, types.ModuleType | enum.Enum):
        yield getattr(value, "__name__", None) or str(value)
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))
