"""A counter-based generator that is cheap to run and to compile, behind the usual `jax.random` functions.

A draw is two rounds of Wellons's `lowbias32` mixer over a counter, each keyed: four multiplications. JAX's
Threefry is ten times slower on scalars, and its Philox fails under `shard_map` on CPU devices in JAX 0.10.

The key is one word, so that a batch of keys fills vector registers. Two of a million keys may thus be equal,
which a Monte Carlo mean doesn't notice. Every step of an episode starts from keys of its own.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

_GOLDEN = np.uint32(0x9E3779B9)
# Keep the streams of draws, splits and folds apart. The digits are those of π.
_BITS, _SPLIT, _FOLD, _LOW_BITS = map(np.uint32, (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344))


def _mix(word: Array) -> Array:
    """Scrambles a word.

    It is written in `lax`, which traces several times as fast as the operators, since every draw is traced.
    """
    for shift, factor in (16, 0x7FEB352D), (15, 0x846CA68B):
        word = lax.mul(xorshift(word, shift), np.uint32(factor))
    return xorshift(word, 16)


def xorshift(word: Array, shift: int) -> Array:
    """Folds the high bits into the low ones."""
    return lax.bitwise_xor(word, lax.shift_right_logical(word, np.uint32(shift)))


@functools.partial(jax.jit, static_argnums=2, inline=True)  # Traced once for each shape.
def _hash(key: Array, counter: Array, stream: np.uint32) -> Array:
    word = lax.squeeze(key, (0,))
    mixed = _mix(lax.add(word, lax.mul(counter, _GOLDEN)))
    return _mix(lax.bitwise_xor(mixed, lax.bitwise_xor(word, stream)))


def _derive(key: Array, counter: Array, stream: np.uint32) -> Array:
    """A new key. LLVM's vectoriser takes exponential time over a chain of hashes, unless a minimum breaks it."""
    return lax.expand_dims(lax.min(_hash(key, counter, stream), np.uint32(0xFFFFFFFC)), (-1,))


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    words = _hash(key, _counters(shape), _BITS)
    if width == 64:
        return (words.astype(jnp.uint64) << 32) | _hash(key, _counters(shape), _LOW_BITS)
    return words.astype(f"uint{width}")


FAST = define_prng_impl(
    key_shape=(1,),
    seed=lambda seed: _mix(seed.astype(jnp.uint32))[None],
    split=lambda key, shape: _derive(key, _counters(shape), _SPLIT),
    random_bits=_random_bits,
    fold_in=lambda key, data: _derive(key, jnp.asarray(data, jnp.uint32), _FOLD),
    name="advt_fast",
    tag="fast",
)
