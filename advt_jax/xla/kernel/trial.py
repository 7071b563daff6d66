"""The program that `probe` runs in a child process: a little of everything that a search asks of the kernel."""

import collections
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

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
WIDTH = 2**17
"""Of arrays as large as a tree's tables, since XLA may treat small ones differently."""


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


def _fill(rows: tuple[Array, ...]) -> tuple[Array, ...]:
    """Writes to arrays that don't depend on one another, which XLA may want to share out among its threads."""
    return jax.lax.fori_loop(0, STEPS, lambda step, rows: tuple(row.at[step].add(1.0) for row in rows), rows)


def most_dispatches(run: Callable[[], Any]) -> int:
    """Returns how often XLA's runtime starts any one operation during `run`.

    It doesn't see the loops inside a kernel.
    """
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run())
        [file] = Path(folder).rglob("*.xplane.pb")
        profile = jax.profiler.ProfileData.from_file(str(file))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    counts = collections.Counter(event.name for event in events if "hlo_op" in dict(event.stats))
    return max(counts.values(), default=0)


def main() -> None:
    """Raises, or aborts, unless the marked call agrees with plain `jit` and runs as one function."""
    probe.TESTED.update({jax.__version__, jaxlib.__version__})
    table = Table.empty(_Row(jnp.zeros(3), jnp.int32(0)), STEPS)
    compiled = with_options(jax.jit(lambda table: kernel(_walk, table, "serial")).lower(table))
    if "xla_cpu_small_call" not in (compiled.as_text() or ""):
        raise RuntimeError("the call lost its mark")
    if not np.allclose(compiled(table).column("value"), jax.jit(_walk)(table).column("value"), rtol=1e-3, atol=1e-4):
        raise RuntimeError("the marked call gave other values than plain jit")
    rows = tuple(jnp.zeros(WIDTH + extra) for extra in range(16))
    filling = with_options(jax.jit(lambda rows: kernel(_fill, rows, "serial")).lower(rows))
    if most_dispatches(lambda: (compiled(table), filling(rows))) >= STEPS:
        raise RuntimeError("the marked call ran one operation at a time")
