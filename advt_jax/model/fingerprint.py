"""Digests what a problem and a solver compute, wherever their code and constants live.

Each function is traced afresh, with the real-valued parameters left open, and the traced program is digested. So
comments, names and layout don't count, and every constant does. Another version of JAX or another precision may
trace the same code differently, so those digests are comparable only within one `toolchain`.

Of the values left open, files record most as plain parameters. The others, such as a private table or a network, are
the *constants*, and each that a function reads gets a digest of its own.
"""

import copy
import enum
import functools
import hashlib
import re
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from advt_jax.model import calls, objective
from advt_jax.model.parameters import LABEL, Parameters
from advt_jax.model.problem import Problem, defines
from advt_jax.version import VERSION
from advt_jax.xla import jaxprs
from advt_jax.xla.compiling import abstract
from advt_jax.xla.leaves import unwrapped

Digests = dict[str, str]
"""By the name of the function."""

P = TypeVar("P", bound=Parameters)

_STAMP = "_digests"
_DERIVATIVES = "jvp", "bwd", "fwd", "rule", "out_trees"


def toolchain() -> str:
    bits = 64 if jax.config.read("jax_enable_x64") else 32
    return f"advt-jax {VERSION}, jax {jax.__version__}, float{bits}"


class Fingerprint(NamedTuple):
    """What tracing shows. It is the same for all values of the real-valued attributes."""

    functions: Digests
    read: frozenset[str]  # The real-valued attributes that some function uses.


def trace_model(problem: Problem) -> Fingerprint:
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
            "belief_reward": (calls.as_belief(state, 3), np.ones(3, space.low.dtype)),
        } | ({"constraint_cost": step} if objective.is_constrained(problem) else {})
        programs = {
            name: _traced(lambda p, *rest, name=name: getattr(p, name)(*rest), problem, *arguments)
            for name, arguments in inputs.items()
            if defines(problem, name)
        }
        digests = {name: _digest(_program(program)) for name, program in programs.items()}
        digests["action_space"] = digest(space.distance, space.low, space.low, also=space.axes)
        if problem.observes_start:
            digests["observes_start"] = "true"
        return Fingerprint(digests, frozenset().union(*(_read(problem, program) for program in programs.values())))
    except Exception:
        return Fingerprint({}, frozenset())


def constant_digests(owner: Parameters, names: Iterable[str]) -> Digests:
    """Returns digests of those named attributes whose values `plain` would not record in full."""
    values = {name: getattr(owner, name) for name in sorted(names)}
    return {name: value_digest(value) for name, value in values.items() if name[0] == "_" or not _is_plain(value)}


def value_digest(value: Any) -> str:
    """Returns a digest of a pytree's numbers, whatever their types."""
    arrays = (np.asarray(unwrapped(leaf)) for leaf in jax.tree.leaves(value))
    return _digest(token for array in arrays for token in (array.shape, array.astype(complex).tobytes()))


def real_valued(owner: Parameters) -> list[str]:
    """Returns the attribute behind each of the owner's leaves."""
    return [path[0].name for path, _ in jax.tree.leaves_with_path(owner)]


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
    return _digest(_program(_traced(function, *arguments)), also)


def _traced(function: Callable[..., Any], *arguments: Any) -> jaxprs.Program:
    return jax.make_jaxpr(lambda *values: function(*values))(*arguments)


def _digest(tokens: Iterable[Any], also: Any = None) -> str:
    total = hashlib.sha256(repr(also).encode())
    for token in tokens:
        total.update(token if isinstance(token, bytes) else f"{token};".encode())
    return total.hexdigest()[:16]


def _read(owner: Parameters, program: jaxprs.Program) -> set[str]:
    """Returns the attributes that a program uses, whose first argument is their owner."""
    jaxpr = jaxprs.body(program)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    used = {atom for atom in atoms if not isinstance(atom, Literal)}
    return {name for name, variable in zip(real_valued(owner), jaxpr.invars, strict=False) if variable in used}


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return bool(jax.tree_util.all_leaves([value]))


def _is_users(module: str | None) -> bool:
    return not module or module.partition(".")[0] not in ("jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names)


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
        array = np.asarray(unwrapped(value))
        yield from (array.dtype, array.shape, array.tobytes())
    elif hasattr(value, "callback_func"):  # A call back to Python, which tracing can't see into.
        yield from _value(value.callback_func, seen)
    elif isinstance(value, types.FunctionType | types.MethodType):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]  # type: ignore[union-attr]
        named = []
        if _is_users(value.__module__):
            named = [value.__globals__.get(name) for name in code.co_names]  # type: ignore[union-attr]
            named += [value.__defaults__, value.__kwdefaults__, getattr(value, "__self__", None)]  # type: ignore[union-attr]
        yield from _value([code, cells, named], seen)
    elif isinstance(value, functools.partial):
        yield from _value([value.func, value.args, value.keywords], seen)
    elif isinstance(value, types.CodeType):
        yield value.co_code
        yield from _value([value.co_consts, value.co_names], seen)
    elif isinstance(value, types.ModuleType | enum.Enum):
        yield getattr(value, "__name__", None) or str(value)
    elif isinstance(value, Parameters):  # A callback may read what is static in its problem.
        left_out = {*real_valued(value), _STAMP, LABEL}
        yield from _value({name: item for name, item in vars(value).items() if name not in left_out}, seen)
    elif _is_users(type(value).__module__) and hasattr(value, "__dict__"):
        yield from _value([vars(value), vars(type(value)).get("__call__")], seen)  # Such as a simulator that is called.
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))
