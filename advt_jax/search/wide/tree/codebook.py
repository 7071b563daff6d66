"""Numbers a search's discrete observations in the order that it meets them, so that their own codes don't matter."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem


class Codebook(NamedTuple):
    """The first observations have a number each. Once all are taken, any other is hashed, anew in each search."""

    salts: Array  # [entries] The random factors of an observation's fingerprint.
    known: Array  # [numbers] Fingerprints. Unused places repeat the first.
    used: Array  # How many places are.

    @classmethod
    def empty(cls, key: Array, problem: Problem, levels: int, numbers: int) -> "Codebook | None":
        """There is none for continuous observations, or for a tree that never branches."""
        seen = calls.shapes(problem)[1]
        if levels == 1 or calls.is_continuous(seen):
            return None
        return cls(jax.random.bits(key, (seen.size,), jnp.uint32) | 1, jnp.zeros(numbers, jnp.uint32), jnp.uint32(0))

    def fingerprints(self, seen: Array) -> Array:
        """Returns one for each of the observations, which end in two axes of simulations."""
        entries = seen.reshape(-1, *seen.shape[-2:]).astype(jnp.uint32)
        return functools.reduce(jnp.add, (self.salts[index] * entry for index, entry in enumerate(entries)))

    def numbers(self, prints: Array) -> Array:
        """New fingerprints share the first free number, while there is one."""
        total = len(self.known)
        numbers = jnp.where(self.used < total, self.used, (prints >> 16) * total >> 16)
        for number in reversed(range(total)):
            numbers = jnp.where(prints == self.known[number], number, numbers)
        return numbers

    def extended(self, prints: Array, counts: Array) -> "Codebook":
        """Gives the free numbers to the new ones of these fingerprints, wherever `counts` is set."""
        places = np.arange(len(self.known))
        prints, counts = jnp.append(self.known, prints), jnp.append(places < self.used, counts)
        earlier = np.tri(len(prints), k=-1, dtype=bool)
        is_first = counts & ~jnp.any(earlier & counts & (prints[:, None] == prints), axis=1)
        numbers = jnp.matmul(earlier.astype(np.float32), is_first.astype(float), precision="highest")
        known = jnp.where(is_first & (numbers == places[:, None]), prints, 0).max(axis=1)
        used = jnp.minimum(numbers[-1] + is_first[-1], len(places)).astype(jnp.uint32)
        return self._replace(known=jnp.where(places < used, known, known[0]), used=used)
