"""Loops and branches that never copy a large array, whether they run for one tree or for a batch.

Under `vmap`, a loop or branch whose predicate differs between lanes selects over everything that it
carries. These versions share one predicate among the lanes, so only small values are ever selected.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from advt_jax.xla.devices import backend

T = TypeVar("T")
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `.at[]`, with indices that are sure to be in range."""


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag` itself or, under `vmap`, whether it is set in any lane."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


@jax.custom_batching.custom_vmap
def _this_lane(flag: Array) -> Array:
    """`flag`, where `any_lane(flag)` holds. Without `vmap` it is a constant, which XLA folds away."""
    return jnp.bool_(True)


@_this_lane.def_vmap
def _this_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, True


def select(flag: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def when(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Returns `compute()` if `flag` is set, and skips the work if no lane needs it."""
    return jax.lax.cond(any_lane(flag), lambda: select(_this_lane(flag), compute(), otherwise), lambda: otherwise)


def when_alone(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`when` for light work. Lanes in lockstep always do it, since a branch would make a GPU wait for the host."""
    return jax.lax.cond(
        _unless_batched(flag), lambda: select(_this_lane(flag), compute(), otherwise), lambda: otherwise
    )


@jax.custom_batching.custom_vmap
def _unless_batched(flag: Array) -> Array:
    """`flag` itself or, under `vmap`, a constant True, which XLA folds away."""
    return flag


@_unless_batched.def_vmap
def _unless_batched_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return jnp.bool_(True), False


def only_if(flag: Array, compute: Callable[..., T], arguments: tuple[Any, ...], otherwise: T) -> T:
    """`when` for a function that must never see some arguments: a lane without the flag borrows another's."""
    return when(flag, lambda: compute(*_borrowed(flag, arguments)), otherwise)


@jax.custom_batching.custom_vmap
def _borrow(flag: Array, values: Any) -> Any:
    return values


@_borrow.def_vmap
def _borrow_batched(size: int, batched: list[Any], flags: Array, values: Any) -> tuple[Any, Any]:
    if batched[0]:
        lanes = jnp.where(flags, jnp.arange(size), jnp.argmax(flags))
        values = jax.tree.map(lambda leaf, varies: leaf[lanes] if varies else leaf, values, batched[1])
    return _borrow(jnp.any(flags), values), batched[1]


_borrowed = jax.custom_jvp(lambda flag, values: _borrow(flag, values))
_borrowed.defjvp(lambda primals, tangents: (_borrowed(*primals), tangents[1]))  # What is borrowed is thrown away.


def running_total(values: Array) -> Array:
    """`jnp.cumsum` of a vector. For a CPU, XLA compiles that as nine functions, and a plain loop as one."""
    if backend() != "cpu":
        return jnp.cumsum(values)
    return jax.lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values)[1]


def barrier(compute: Callable[[], T], **attributes: str) -> T:
    """Returns `compute()` behind an optimisation barrier: XLA may not fuse it with the code around it.

    Fusion moves a read of a table into every use of the value, and when one of them comes after a write,
    XLA copies the whole table first. So code that goes on to write does all its reading in here. The CPU
    compiler drops `optimization_barrier` before it fuses, but it respects a call that can't be inlined.
    """
    if backend() != "cpu":
        return jax.lax.optimization_barrier(compute())

    def call() -> T:
        # A bare copy keeps `jit` from handing an input straight back, which would mark the wrong operation.
        return jax.tree.map(jnp.copy, compute())

    results: Any = jax.jit(call)()
    return jax.tree.map(lambda result: set_xla_metadata(result, inlineable="false", **attributes), results)


def long_sum(values: Array, axis: int = 0) -> Array:
    """`jnp.sum` of floats, as a product. For a CPU, XLA compiles a sum of more than 32 as two or three functions."""
    return jnp.tensordot(values, np.ones(values.shape[axis], values.dtype), (axis, 0), precision="highest")


def sum_by_group(values: Array, groups: Array, count: int) -> Array:
    """Sums the last axis into `count` groups, which take its place. The sums are the same in every run.

    A CPU scatters in order. An accelerator would add in whichever order its threads arrive, and so round differently.
    """
    if backend() != "cpu":
        return jnp.sum(jnp.where(groups[..., None, :] == jnp.arange(count)[:, None], values[..., None, :], 0), axis=-1)
    rows = math.prod(values.shape[:-1])
    indices = count * jnp.arange(rows)[:, None] + groups.reshape(rows, -1)
    sums = jnp.zeros(rows * count, values.dtype).at[indices.ravel()].add(values.ravel(), **UNCHECKED)
    return sums.reshape(*values.shape[:-1], count)
