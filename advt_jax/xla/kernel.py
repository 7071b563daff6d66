"""Compiles a whole search into one machine-code function on the CPU.

XLA's CPU runtime dispatches each operation by itself, which costs more than the scalar work of a tree
search. A call marked `xla_cpu_small_call` is instead emitted as one function, with real loops and branches.
That emitter lacks some operations, so the mark is set only on programs that are known to suit it.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from advt_jax.errors import AdvtWarning
from advt_jax.xla.control import apart

T = TypeVar("T")

BATCHING = ("auto", "serial", "lockstep")

_ALWAYS = """
abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e bitcast_convert_type
broadcast_in_dim cbrt ceil clamp closed_call clz concatenate cond convert_element_type copy cos cosh custom_jvp_call
custom_vjp_call custom_vmap_call digamma div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1
floor gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
nextafter not optimization_barrier or pad platform_index population_count pow random_bits random_fold_in
random_gamma random_seed random_split random_unwrap random_wrap rem reshape reshard rev round rsqrt scan select_n
shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
stop_gradient sub tan tanh tile transpose unstack while xla_metadata_value xor
""".split()  # noqa: SIM905
_REDUCTIONS = """
cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
""".split()  # noqa: SIM905
# From these sizes XLA hands a reduction or a matrix product to a library that the emitter can't call.
_LIBRARY_REDUCTION = 4096
_LIBRARY_PRODUCT = 8


def is_serial(batching: str) -> bool:
    """Tells whether the lanes of a batch take turns, as suits a CPU core, or advance in lockstep."""
    return batching == "serial" or (batching == "auto" and jax.default_backend() == "cpu")


def kernel(compute: Callable[[], T], batching: str) -> T:
    """Returns `compute()`, as one machine-code function where it can be. `vmap` gives each lane a turn."""
    if not is_serial(batching):
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    obstacles = unsupported(program.jaxpr)
    if obstacles:
        warnings.warn(
            f"the problem uses {', '.join(sorted(obstacles))}, which XLA can't compile into the search's "
            "loop on a CPU; planning is correct but several times slower",
            AdvtWarning,
            stacklevel=2,
        )
    mark = {} if obstacles else {"xla_cpu_small_call": "true"}

    @jax.custom_batching.custom_vmap
    def run(inputs: list[Any]) -> list[Any]:
        # The emitter aborts on an input that the optimiser has left unused. The inner call uses them all.
        return apart(lambda: apart(lambda: jax.core.eval_jaxpr(program.jaxpr, inputs)), **mark)

    @run.def_vmap
    def run_in_turn(size: int, batched: list[list[bool]], inputs: list[Any]) -> tuple[list[Any], list[bool]]:
        def turn(lane: jax.Array) -> list[Any]:
            return run([x[lane] if varies else x for x, varies in zip(inputs, batched[0], strict=True)])

        outputs = jax.lax.map(turn, jnp.arange(size))
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), run(list(program.consts)))


def unsupported(program: Jaxpr) -> set[str]:
    """Names the operations that keep `program` from being one machine-code function."""
    found = {equation.primitive.name for equation in program.eqns if not _supported(equation)}
    for equation in program.eqns:
        for inner in jaxprs_in_params(equation.params):
            found |= unsupported(inner)
    return found


def _supported(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    if name in _REDUCTIONS:
        return math.prod(shapes[0]) < _LIBRARY_REDUCTION
    if name == "dot_general":
        vector = min(len(shape) for shape in shapes) <= 1 and math.prod(max(shapes, key=math.prod)) < 4096
        return vector or all(side < _LIBRARY_PRODUCT for shape in shapes for side in shape)
    if name.startswith("scatter"):
        return math.prod(shapes[1][:-1]) == 1  # XLA turns a single index into a slice update.
    return name in _ALWAYS
