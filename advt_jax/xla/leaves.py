"""A state may hold JAX's random keys and complex numbers. NumPy can't hold the first, and no network reads either."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and bool(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def unwrapped(leaf: Any) -> Any:
    """A key's words, along a new last axis. Any other leaf stays as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def wrapped(words: Any, dtype: Any) -> Any:
    """Undoes `unwrapped`, for a leaf of this type."""
    if not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return words
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(jnp.zeros((), dtype)))


def real_leaves(tree: Any) -> list[Any]:
    """Returns the leaves, with a key as its words and a complex leaf as two."""
    found = []
    for leaf in map(unwrapped, jax.tree.leaves(tree)):
        found += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return found


def concatenated(trees: Sequence[Any]) -> Any:
    """Joins pytrees along their first axis, on the host."""
    return jax.tree.map(lambda *leaves: (jnp if is_key(leaves[0]) else np).concatenate(leaves), *trees)
