"""Keeps batches of matrices away from LAPACK on a CPU, where they can hang a program for ever.

jaxlib splits such a batch over XLA's pool of threads, and waits for the parts on a thread of that same pool. Once every
thread has started a batch, none is left to work. So the commonest factorisations become plain loops over the whole
batch, and any other meets its matrices one at a time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from advt_jax.xla import jaxprs, linalg
from advt_jax.xla.devices import backend

T = TypeVar("T")

_ROUTINES = frozenset(
    """
cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve tridiagonal
tridiagonal_solve
""".split()  # noqa: SIM905
)
_AS_LOOPS = "cholesky", "triangular_solve", "lu"
LONGEST_SIDE = 32
"""LAPACK is quicker than the loops for larger matrices, even one at a time."""


def without_batches(function: Callable[..., T]) -> Callable[..., T]:
    """Returns the function with its batched factorisations replaced."""

    @functools.wraps(function)
    def replaced(*arguments: Any) -> Any:
        if backend() != "cpu":
            return function(*arguments)
        # As one call, the program needn't be traced again to be run.
        program, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)
        program = _rewritten(program)
        results = jax.core.eval_jaxpr(jaxprs.body(program), program.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replaced


def _rewritten(value: Any) -> Any:
    """Rewrites a program, or any parameter of an equation. What needs no change stays the same object."""
    if isinstance(value, tuple) and any(isinstance(part, ClosedJaxpr | Jaxpr) for part in value):
        parts = jax.tree.map(_rewritten, value)
        return value if _are_same(parts, value) else parts
    if not isinstance(value, ClosedJaxpr | Jaxpr):
        return value
    body = jaxprs.body(value)
    equations = [_rewritten_equation(equation) for equation in body.eqns]
    if _are_same(equations, body.eqns):
        return value
    changed = body.replace(eqns=equations)
    return changed if body is value else value.replace(jaxpr=changed)


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name in _ROUTINES and math.prod(_batch_shape(equation)) > 1:
        shapes = map(jaxprs.shape_of, equation.invars)
        [call] = jax.make_jaxpr(jax.jit(functools.partial(_factored, equation)))(*shapes).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    parameters = {name: _rewritten(value) for name, value in equation.params.items()}
    is_same = _are_same(list(parameters.values()), list(equation.params.values()))
    return equation if is_same else equation.replace(params=parameters)


def _factored(equation: JaxprEqn, *inputs: Any) -> Sequence[Any]:
    name, batch, first = equation.primitive.name, _batch_shape(equation), inputs[0]
    if name in _AS_LOOPS and first.dtype.kind != "c" and min(first.shape) > 0 and max(first.shape[-2:]) <= LONGEST_SIDE:
        return jax.tree.leaves(getattr(linalg, name)(*inputs, **equation.params))
    rows = [each.reshape(math.prod(batch), *each.shape[len(batch) :]) for each in inputs]
    results = jax.lax.map(lambda row: jaxprs.bind(equation, *row), rows)
    return [each.reshape(*batch, *each.shape[1:]) for each in results]


def _batch_shape(equation: JaxprEqn) -> tuple[int, ...]:
    """The operand of the highest rank holds matrices."""
    shapes = [jaxprs.shape_of(variable).shape for variable in equation.invars]
    return max(shapes, key=len)[:-2]


def _are_same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))
