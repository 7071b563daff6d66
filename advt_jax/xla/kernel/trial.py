"""The program that `probe` runs in a child process: a little of everything that a search asks of the kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array

from advt_jax.xla.compiling import with_options
from advt_jax.xla.control import barrier, when
from advt_jax.xla.kernel import Table, kernel, probe, while_any
from advt_jax.xla.random import FAST

STEPS = 20


class _Row(NamedTuple):
    value: Array
    number: Array


def _walk(table: Table[_Row]) -> Table[_Row]:
    terrain = jnp.asarray(np.random.default_rng(0).random((64, 64), np.float32))

    def measure(point: Array) -> Array:
        matrix = jnp.outer(point, point) + jnp.eye(3)
        solved = jnp.linalg.solve(matrix, jnp.linalg.cholesky(matrix) @ point)
        wide = jnp.tanh(terrain @ jnp.resize(solved, (64,)))
        return jnp.sort(solved).at[jnp.argsort(point)].add(wide[:3]) + (terrain * wide).mean() + terrain[0].cumsum()[9]

    def step(table: Table[_Row]) -> Table[_Row]:
        last = table[table.end - 1]
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0, impl=FAST), table.end), (16, 3))
        value, number = barrier(
            lambda: (when(last.number % 2 == 0, lambda: jax.vmap(measure)(noise).mean(0), last.value), last.number + 1)
        )
        return table.append(jnp.bool_(True), value=value, number=number)

    return while_any(lambda table: table.has_room, step, table)


def main() -> None:
    """Raises, or aborts, unless the marked call agrees with plain `jit`."""
    probe.TESTED.update({jax.__version__, jaxlib.__version__})
    table = Table.empty(_Row(jnp.zeros(3), jnp.int32(0)), STEPS)
    compiled = with_options(jax.jit(lambda table: kernel(_walk, table, "serial")).lower(table))
    if "xla_cpu_small_call" not in (compiled.as_text() or ""):
        raise RuntimeError("the call lost its mark")
    if not np.allclose(compiled(table).column("value"), jax.jit(_walk)(table).column("value"), rtol=1e-3, atol=1e-4):
        raise RuntimeError("the marked call gave other values than plain jit")
