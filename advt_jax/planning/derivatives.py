"""The derivatives of the pure functions: those of the usual update are right, and any other is refused by name."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from advt_jax.belief import derivatives, particles
from advt_jax.belief.derivatives import Cloud
from advt_jax.belief.history import Record
from advt_jax.errors import InputError, ModelError
from advt_jax.model import edges
from advt_jax.model.problem import Problem, State
from advt_jax.xla.compiling import is_traced
from advt_jax.xla.control import any_lane


@jax.custom_jvp
def with_derivatives(
    after: State, problem: Problem, key: Array, before: Cloud, record: Record, rebuilt: Array
) -> Cloud:
    """Returns the particles `after` an update, and their log-weights of 0, which carry derivatives to the next one.

    The filter itself is too tuned to differentiate. Under `jax.grad` the update is made again, from the same draws.
    """
    return Cloud(after, jnp.zeros(particles.count(after)))


def _with_derivatives_jvp(inputs: Any, tangents: Any) -> tuple[Cloud, Cloud]:
    _, problem, key, before, record, rebuilt = inputs
    changed = jax.tree_util.tree_leaves_with_path(tangents[1])
    _check(problem, [path[0].name for path, tangent in changed if not isinstance(tangent, SymbolicZero)])
    if is_traced(rebuilt):
        jax.debug.callback(_refuse_rebuild, any_lane(rebuilt))
    else:
        _refuse_rebuild(rebuilt)

    def update(problem: Problem, before: Cloud, record: Record) -> Cloud:
        own = before._replace(states=derivatives.transported(before.states, -before.log_weights))
        after = derivatives.update(problem, key, own, record)
        return after._replace(states=derivatives.transported(*after))

    dense = jax.tree.map(_instantiated, (tangents[1], tangents[3], tangents[4]))
    results: tuple[Cloud, Cloud] = jax.jvp(update, (problem, before, record), dense)
    return results


with_derivatives.defjvp(_with_derivatives_jvp, symbolic_zeros=True)


@jax.custom_jvp
def for_a_search(inputs: Any) -> Any:
    """Returns the `inputs` of a tree search, and refuses to be differentiated."""
    return inputs


@for_a_search.defjvp
def _(inputs: Any, tangents: Any) -> Any:
    raise InputError(
        "a tree search can't be differentiated; use sensitivity for the slope of its return, or give plan its "
        "arguments through jax.lax.stop_gradient"
    )


def _instantiated(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _check(problem: Problem, names: list[str]) -> None:
    derivatives.require_gradient(problem)
    for name, dependence in edges.dependences(problem, names).items():
        if edge := dependence.edge_in(edges.FILTER):
            raise InputError(f"{name} moves an edge that a belief's gradient can't see ({edge}); use sensitivity")


def _refuse_rebuild(rebuilt: Any) -> None:
    if rebuilt:
        raise ModelError(
            "the belief ran thin, and its rebuild has no gradient; give the solver more particles and "
            "refresh_below=0, or use sensitivity"
        )
