"""Parts a random function into its draws, which need only the key, and the rest.

One normal deviate costs a CPU core about as much as a vector of them. So draws for many keys can be made at once,
ahead of a loop that needs them one at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from advt_jax.xla import jaxprs
from advt_jax.xla.control import barrier

MOST_DRAWS = 256
"""A function that draws more numbers than this fills vector registers by itself."""


class Parted(NamedTuple):
    """`finish(draw(key), *arguments)` is the function's result."""

    draw: Callable[[Array], Any]
    finish: Callable[..., Any]


def whole(function: Callable[..., Any]) -> Parted:
    return Parted(lambda key: key, function)


def part(function: Callable[..., Any], key: Any, *arguments: Any) -> Parted:
    """Parts `function(key, *arguments)`, for arguments like these."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(key, *arguments)
    jaxpr, constants = jaxprs.body(program), jaxprs.constants(program)
    key_variable, *others = jaxpr.invars
    late, drawn = set(others), {key_variable}
    early_equations, late_equations = [], []
    for equation in jaxpr.eqns:
        inputs = jaxprs.variables(equation.invars)
        if late.intersection(inputs) or equation.effects or _branches(equation) or _rearranges(equation, drawn):
            late.update(equation.outvars)
            late_equations.append(equation)
        elif drawn.intersection(inputs):
            drawn.update(equation.outvars)
            early_equations.append(equation)
        else:  # Work on parameters alone is done wherever it is needed.
            early_equations.append(equation)
            late_equations.append(equation)
    late_equations, needed = jaxprs.needed(late_equations, jaxpr.outvars)
    passed = [variable for variable in needed if variable in drawn]
    if sum(map(jaxprs.size, passed)) > MOST_DRAWS:
        return whole(function)
    early_equations = jaxprs.needed(early_equations, passed)[0]

    def draw(key: Array) -> list[Array]:
        jaxprs.run(early_equations, values := constants | {key_variable: key})
        return [values[variable] for variable in passed]

    def finish(draws: list[Array], *arguments: Any) -> Any:
        values = constants | dict(zip([*passed, *others], [*draws, *jax.tree.leaves(arguments)], strict=True))
        jaxprs.run(late_equations, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), [jaxprs.read(values, out) for out in jaxpr.outvars])

    return Parted(draw, finish)


def draw_ahead(draw: Callable[[Array], Any], key: Array, first: Array, count: int) -> Callable[[Array], Any]:
    """Makes the draws of `count` numbers from `first`, and returns a function that looks up those of one number."""
    keys = barrier(lambda: jax.vmap(jax.random.fold_in, (None, 0))(key, first + jnp.arange(count, dtype=jnp.int32)))
    shapes: list[tuple[int, ...]] = []

    def flat() -> Any:
        """Draws flat arrays, since only those are sure to be computed as vectors."""
        draws = jax.vmap(draw)(keys)
        shapes.extend(leaf.shape for leaf in jax.tree.leaves(draws))
        return jax.tree.map(jnp.ravel, draws)

    leaves, structure = jax.tree.flatten(barrier(flat))
    tables = [leaf.reshape(shape) for leaf, shape in zip(leaves, shapes, strict=True)]
    return lambda number: jax.tree.unflatten(
        structure, [jax.lax.dynamic_index_in_dim(table, jnp.uint32(number - first), keepdims=False) for table in tables]
    )


def _branches(equation: JaxprEqn) -> bool:
    """Tells whether an equation branches.

    Under `vmap` every key would pay for both branches, or for the longest loop of rejections.
    """
    return any(inner.primitive.name in ("while", "cond", "random_gamma") for inner in jaxprs.nested(equation))


def _rearranges(equation: JaxprEqn, drawn: set[Any]) -> bool:
    """Padding or joining numbers gains nothing from being done ahead, and keeps their draws from vectorising."""
    sizes = {
        jaxprs.size(variable)
        for variable in jaxprs.variables(equation.invars)
        if variable in drawn and jnp.issubdtype(variable.aval.dtype, jnp.floating)
    }
    return bool(sizes) and sizes != set(map(jaxprs.size, equation.outvars))
