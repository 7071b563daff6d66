"""Compiles a whole search into one machine-code function on the CPU.

XLA's CPU runtime dispatches each operation by itself, which costs more than the scalar work of a tree
search. A call marked `xla_cpu_small_call` is instead emitted as one function, with real loops and branches.
That emitter lacks some operations, so the program is rewritten for it first.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from advt_jax.errors import AdvtWarning
from advt_jax.xla import jaxprs
from advt_jax.xla.control import barrier
from advt_jax.xla.devices import backend, is_serial
from advt_jax.xla.kernel import support
from advt_jax.xla.kernel.probe import mark_is_safe
from advt_jax.xla.kernel.rewrite import rewrite

T = TypeVar("T")

marking = jax.make_user_context(True)
"""Whether kernels are marked. `jit` keeps apart what it traces under `marking(False)`."""


class SlowPathWarning(AdvtWarning):
    """The search runs on XLA's ordinary runtime, which gives the same plans several times more slowly."""


def kernel(compute: Callable[[Any], T], varying: Any, batching: str, *, hot: bool = True) -> T:
    """Returns `compute(varying)`, as one machine-code function where it can be. `vmap` gives each lane a turn.

    Heavy work on what `compute` closes over is done once, ahead of that function. If code that is `hot`
    can't be one function, it warns.
    """
    if not is_serial(batching):
        return compute(varying)
    program, shapes = jax.make_jaxpr(compute, return_shape=True)(varying)
    inputs = jax.tree.leaves(varying)
    marked = marking.value and backend() == "cpu" and mark_is_safe()
    if marked:
        rewritten, obstacles = rewrite(program, [None] * len(inputs))
        for operation, line in obstacles if hot else ():
            warnings.warn(
                f"{line or 'the problem'}: {operation} can't be compiled into the search's loop on a CPU, so "
                f"planning is correct but several times slower; {support.remedy(operation)}",
                SlowPathWarning,
                stacklevel=2,
            )
        marked = not obstacles
        program = jax.make_jaxpr(rewritten)(*inputs) if marked else program
    mark = {"xla_cpu_small_call": "true"} if marked else {}
    jaxpr, count = jaxprs.body(program), len(program.consts)

    @jax.custom_batching.custom_vmap
    def run(inputs: list[Any]) -> list[Any]:
        # The emitter aborts on a large constant, and on an input that the optimiser has left unused, as it may one
        # that it knows to be constant. So every input passes a barrier, and the inner call uses them all.
        inputs = list(map(jax.lax.optimization_barrier, inputs))

        def evaluate() -> list[Any]:
            # An empty array is always left unused, so it is made inside.
            values = [value if value.size else jnp.zeros(value.shape, value.dtype) for value in inputs]
            return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])

        return barrier(lambda: barrier(evaluate), **mark)

    @run.def_vmap
    def run_in_turn(size: int, batched: list[list[bool]], inputs: list[Any]) -> tuple[list[Any], list[bool]]:
        def turn(lane: jax.Array) -> list[Any]:
            return run([x[lane] if varies else x for x, varies in zip(inputs, batched[0], strict=True)])

        outputs = jax.lax.map(turn, jnp.arange(size))
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), run([*program.consts, *inputs]))


def cold_kernel(compute: Callable[..., T], *arguments: Any) -> T:
    """`compute(*arguments)` for code whose speed matters little. One kernel compiles sooner than its parts."""
    return kernel(lambda arguments: compute(*arguments), arguments, "auto", hot=False)
