"""Inside the library an observation is one array. One that the problem gives as a pytree is packed into a flat one."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import Problem
from advt_jax.xla.random import FAST


def pack(observation: Any, leading: int = 0, numpy: Any = jnp) -> Any:
    """Floats if any part is real-valued, and otherwise integers.

    The parts may have `leading` axes of many observations. With `numpy=np`, it runs on the host and compiles nothing.
    """
    leaves = [numpy.asarray(leaf) for leaf in jax.tree.leaves(observation)]
    dtype = jnp.result_type(float) if any(map(_is_real, leaves)) else np.int32
    if _is_array(observation):
        return leaves[0].astype(dtype)
    return numpy.concatenate([leaf.reshape(*leaf.shape[:leading], -1).astype(dtype) for leaf in leaves], axis=-1)


def unpack(problem: Problem, packed: Any) -> Any:
    """Undoes `pack`, for NumPy or JAX arrays with any leading axes."""
    return unpacker(problem)(packed)


def unpacker(problem: Problem) -> Callable[[Any], Any]:
    """`unpack`, for many calls."""
    return functools.partial(_unpack, own_shapes(problem))


def _unpack(shapes: Any, packed: Any) -> Any:
    leaves, structure = jax.tree.flatten(shapes)
    if _is_array(shapes):
        return packed
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    parts = [
        packed[..., end - math.prod(leaf.shape) : end].reshape((*packed.shape[:-1], *leaf.shape)).astype(leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, parts)


def parts(shapes: Any, observation: Any) -> list[tuple[str, Any, jax.ShapeDtypeStruct]]:
    """Pairs each part of a user's value with its name and with the shape that it should have."""
    named, structure = jax.tree.flatten_with_path(shapes)
    try:
        values = structure.flatten_up_to(observation)  # type: ignore[attr-defined]
    except (ValueError, TypeError):
        wanted = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", shapes)
        raise InputError(f"expected a value laid out as {wanted}, not {observation!r}") from None
    return [(jax.tree_util.keystr(path), value, leaf) for (path, leaf), value in zip(named, values, strict=True)]


def conform(problem: Problem, observation: Any, leading: int = 0) -> Array:
    """`pack` for a user's observation, whose parts may be lists or of other types."""
    shapes = own_shapes(problem)
    dtype = jax.eval_shape(pack, shapes).dtype
    arrays = [jnp.asarray(value, dtype) for _, value, _ in parts(shapes, observation)]
    return jnp.asarray(pack(jax.tree.unflatten(jax.tree.structure(shapes), arrays), leading))


def discrete_entries(problem: Problem) -> np.ndarray:
    """Returns which entries of a packed observation are integers or flags."""
    flags = jax.tree.map(lambda leaf: np.full(leaf.shape, not _is_real(leaf)), own_shapes(problem))
    return np.asarray(pack(flags, numpy=np), bool)


def own_shapes(problem: Problem) -> Any:
    """Returns what the problem's `observe` returns."""
    return jax.eval_shape(_first_observation, problem)


def _first_observation(problem: Problem) -> Any:
    key = jax.random.key(0, impl=problem.prng or FAST)
    state = jax.tree.map(jnp.asarray, problem.initial_state(key))
    return problem.observe(key, state, problem.action_space.sample(key), state)


def _is_array(value: Any) -> bool:
    return bool(jax.tree_util.all_leaves([value]))


def _is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
