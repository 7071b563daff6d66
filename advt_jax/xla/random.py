"""A counter-based generator that is cheap to run and to compile, behind the usual `jax.random` functions.

A draw is two rounds of Wellons's `lowbias32` mixer over a counter, each keyed with half of a 64-bit key:
four multiplications. JAX's Threefry is ten times slower on scalars, and its Philox can't be sharded over CPU
devices in JAX 0.10. This one is good for Monte Carlo and useless for cryptography.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

_GOLDEN = np.uint32(0x9E3779B9)
# Keep the streams of draws, splits and folds apart. The digits are those of π.
_BITS, _SPLIT, _FOLD, _SECOND = map(np.uint32, (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344))


def _mix(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def _hash(first: Array, second: Array, counter: Array) -> Array:
    return _mix(_mix(first + counter * _GOLDEN) ^ second)


def _counters(shape: tuple[int, ...]) -> Array:
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _derive(key: Array, counter: Array, stream: np.uint32) -> Array:
    return _hash(key, key[::-1] ^ np.array([stream, stream ^ _SECOND]), counter[..., None])


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    words = _hash(key[0], key[1] ^ _BITS, _counters(shape))
    if width == 64:
        return (words.astype(jnp.uint64) << 32) | _hash(key[1], key[0] ^ _SECOND, _counters(shape))
    return words.astype(f"uint{width}")


FAST = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _derive(jnp.array([_BITS, _SPLIT]), seed.astype(jnp.uint32), _FOLD),
    split=lambda key, shape: _derive(key, _counters(shape), _SPLIT),
    random_bits=_random_bits,
    fold_in=lambda key, data: _derive(key, data.astype(jnp.uint32), _FOLD),
    name="advt_fast",
    tag="fast",
)
