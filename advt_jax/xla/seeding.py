"""NumPy's `SeedSequence` as a JAX function, so that a compiled loop gets the keys that the host would give it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.xla.control import barrier
from advt_jax.xla.random import xorshift

POOL = 4
"""The words of the generator's state."""
_ABSORBING, _GENERATING = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
"""The hash's constant starts as the first number, and each use multiplies it by the second."""
_KEPT, _ADDED = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)


def seed_words(entropy: Array, count: int) -> Array:
    """`SeedSequence(entropy).generate_state(count)`, for up to four 32-bit words of entropy."""
    constants = _constants(*_ABSORBING, POOL * POOL)
    others = ~np.eye(POOL, dtype=bool)
    for_pairs = np.zeros((POOL, POOL, 2), np.uint32)
    for_pairs[others] = constants[POOL:]

    def stir(pool: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        """Mixes one word into each of the others."""
        source, is_other, pairs = row
        mixed = xorshift(_KEPT * pool - _ADDED * _hashed(pool[source], pairs), 16)
        return jnp.where(is_other, mixed, pool), None

    pool = _hashed(jnp.pad(entropy, (0, POOL - len(entropy))), constants[:POOL])
    pool = jax.lax.scan(stir, pool, (np.arange(POOL, dtype=np.uint32), others, for_pairs))[0]
    return barrier(lambda: _hashed(jnp.resize(pool, (count,)), _constants(*_GENERATING, count)))


def _constants(first: int, factor: int, uses: int) -> np.ndarray:
    """Returns the constant before and after each use, as [uses, 2]."""
    values = np.array([first * factor**power % 2**32 for power in range(uses + 1)], np.uint32)
    return np.stack([values[:-1], values[1:]], axis=1)


def _hashed(words: Array, pairs: Array | np.ndarray) -> Array:
    return xorshift((words ^ pairs[:, 0]) * pairs[:, 1], 16)
