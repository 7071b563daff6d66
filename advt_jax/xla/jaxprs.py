"""Reads and replays traced programs, in the forms that the supported versions of JAX give them."""

import math
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

Program = Any
"""A jaxpr, with its constants or without."""

Step = Callable[..., Sequence[Any]]
"""Computes an equation's outputs from its inputs."""

_LIBRARIES = tuple(str(Path(file).parent) for file in (jax.__file__, Path(__file__).parent))


def body(program: Program) -> Any:
    return getattr(program, "jaxpr", program)


def constants(program: Program) -> dict[Any, Any]:
    return dict(zip(body(program).constvars, getattr(program, "consts", ()), strict=True))


def nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Returns the equation, and all those in its loops, branches and calls."""
    yield equation
    for inner in jaxprs_in_params(equation.params):
        for each in inner.eqns:
            yield from nested(each)


def size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def shape_of(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Returns how many of a scan's inputs are constants, and how many are carried."""
    if "ft_in" not in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    fixed, carried, _ = equation.params["ft_in"].update(equation.invars).unpack()
    return len(list(fixed)), len(list(carried))


def read(values: dict[Any, Any], variable: Any) -> Any:
    return variable.val if isinstance(variable, Literal) else values[variable]


def bind(equation: JaxprEqn, *inputs: Any) -> Sequence[Any]:
    """Applies the equation to new inputs. It keeps the line of source that it came from."""
    primitive = equation.primitive
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def run(equations: Iterable[JaxprEqn], values: dict[Any, Any], replaced: dict[int, Step] | None = None) -> None:
    """Adds each equation's outputs to `values`. `replaced` has other ways to compute some, by position."""
    for position, equation in enumerate(equations):
        inputs = [read(values, variable) for variable in equation.invars]
        results = replaced[position](*inputs) if replaced and position in replaced else bind(equation, *inputs)
        values.update(zip(equation.outvars, results, strict=True))


def variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def needed(equations: list[JaxprEqn], outputs: Any) -> tuple[list[JaxprEqn], list[Any]]:
    """Returns the equations that lead to `outputs`, and the variables on the way, in a repeatable order."""
    kept, live = [], dict.fromkeys(variables(outputs))
    for equation in reversed(equations):
        if equation.effects or any(variable in live for variable in equation.outvars):
            kept.append(equation)
            live.update(dict.fromkeys(variables(equation.invars)))
    return kept[::-1], list(live)


def is_jaxs(file: str) -> bool:
    return file.startswith(_LIBRARIES[0])


def users_line(enclosing: Sequence[JaxprEqn]) -> str | None:
    """Returns the user's file and line behind the last of these equations, each of which holds the next."""
    frames = [
        frame
        for equation in reversed(enclosing)
        for frame in getattr(equation.source_info.traceback, "frames", ())
        if not frame.file_name.startswith(_LIBRARIES) and not _is_standard(frame.file_name)
    ]
    return f"{frames[0].file_name}, line {frames[0].line_num}" if frames else None


def _is_standard(file: str) -> bool:
    return file.startswith((sysconfig.get_path("stdlib"), "<frozen")) and "site-packages" not in file
