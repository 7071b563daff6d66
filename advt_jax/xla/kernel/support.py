"""Which operations the kernel's emitter has, which are rewritten for it, and what to tell the user of the rest."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from advt_jax.xla import jaxprs, linalg
from advt_jax.xla.jaxprs import size
from advt_jax.xla.kernel import arrays, unrolled

_EMITTED = frozenset(
    """
abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e bitcast_convert_type
broadcast_in_dim cbrt ceil clamp clz complex concatenate conj convert_element_type copy cos cosh digamma div
dynamic_slice dynamic_update_slice empty empty2 eq eq_to erf erf_inv erfc exp exp2 expm1 floor fma fmuladd from_edtype
gather ge gt igamma igamma_grad_a igammac imag integer_pow iota is_finite le le_to lgamma log log1p log2 logistic lt
lt_to max min mul mulhi name ne neg nextafter not one_minus_square optimization_barrier or pad platform_index
polygamma polynomial population_count pow random_bits random_clone random_fold_in random_gamma random_seed
random_split random_unwrap random_wrap real reduce reduce_precision regularized_incomplete_beta rem reshape reshard
rev round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
squeeze stack stop_gradient sub tan tanh threefry2x32 tile to_edtype transpose unstack xla_metadata_value xor zeta
""".split()  # noqa: SIM905
)
_LIBRARY_SIZE = 4096
"""From this size XLA hands a reduction to a library that the emitter can't call."""

_COMBINES: dict[str, arrays.Combine] = {
    "sum": jnp.add,
    "add": jnp.add,
    "sub": jnp.subtract,
    "prod": jnp.multiply,
    "mul": jnp.multiply,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "and": jnp.bitwise_and,
    "or": jnp.bitwise_or,
    "xor": jnp.bitwise_xor,
    "logsumexp": jnp.logaddexp,
    "": lambda old, new: new,
}
_FACTORISATIONS = "cholesky", "triangular_solve", "lu", "lu_pivots_to_permutation"

_REMEDIES = {
    "sort": f"sort at most {arrays.LONGEST_SORT} values at once, or use min, max or argmin",
    "top_k": f"choose among at most {arrays.LONGEST_SORT} values at once, or use max or argmax",
    "callback": "write it with jax.numpy, or remove the call once you have finished debugging",
    "print": "remove the call once you have finished debugging",
    "conv": "use a filter that doesn't depend on the state, or write it as a sum of shifted slices",
    "fft": "write it as a product with a matrix of sines and cosines",
    "eig": "use cholesky, solve or a closed form, or apply it only to parameters and constants",
    "svd": "use cholesky, solve or a closed form, or apply it only to parameters and constants",
}
_ANY_REMEDY = "write it with products, solve and elementwise functions, or apply it only to parameters and constants"


def is_emitted(equation: JaxprEqn) -> bool:
    """Tells whether the emitter can compile an equation that is no loop, branch or call."""
    name = equation.primitive.name
    if name.startswith(("reduce_", "cum")) and name not in _EMITTED:
        return size(equation.invars[0]) < _LIBRARY_SIZE
    return name in _EMITTED


def rewriting(equation: JaxprEqn) -> Callable[..., Any] | None:
    """A function of the equation's inputs that gives its outputs by other means, if there is one."""
    name, parameters = equation.primitive.name, equation.params
    operand: Any = next(iter(equation.invars), None)
    rule: Callable[..., Any] | None = None
    if operand is None:
        return None
    if name == "call_hi_primitive":  # JAX itself has a version in simpler operations.
        rule = equation.primitive.to_lojax
    elif name == "dot_general" or (name in _FACTORISATIONS and operand.aval.dtype.kind != "c" and size(operand)):
        sides = [side for variable in equation.invars for side in jaxprs.shape_of(variable).shape[-2:]]
        small = hasattr(unrolled, name) and max(sides) <= unrolled.LONGEST_SIDE
        rule = getattr(unrolled if small else linalg, name)
    elif name == "conv_general_dilated":
        grouped = parameters["feature_group_count"] > 1 or parameters["batch_group_count"] > 1
        rule = None if grouped else linalg.conv_general_dilated
    elif name in ("sort", "top_k"):
        length = operand.aval.shape[parameters.get("dimension", parameters.get("axis", -1))]
        rule = getattr(arrays, name) if 0 < length <= arrays.LONGEST_SORT else None
    elif name != "scatter" or parameters["update_jaxpr"] is None:  # With one, it is `.at[].apply`.
        for prefix, kind in ("reduce", arrays.reduce), ("cum", arrays.accumulate), ("scatter", arrays.scatter):
            if name.startswith(prefix) and (combine := _COMBINES.get(name.removeprefix(prefix).lstrip("_-"))):
                rule = functools.partial(kind, combine) if name != "reduce" else None
    return rule and functools.partial(rule, **parameters)


def remedy(operation: str) -> str:
    return next((text for part, text in _REMEDIES.items() if part in operation), _ANY_REMEDY)
