"""Numbers a search's discrete observations by how often they occur, so that their own codes don't matter."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.open_loop import each
from advt_jax.xla.control import barrier, select

PROBES = 512
"""So many observations after random actions are counted."""
EARLIER = 2**16


class Codebook(NamedTuple):
    """The commonest observations have a number each. Any other is hashed, anew in each search."""

    salts: Array  # [entries] The random factors of an observation's fingerprint.
    known: Array  # [numbers] Fingerprints, the commonest first. Unused places repeat the first.
    used: Array  # How many places are.

    @classmethod
    def of(cls, key: Array, problem: Problem, particles: State, steps: int, numbers: int) -> "Codebook":
        """From random walks of so many steps."""
        salt_key, walk_key = jax.random.split(key)
        salts = jax.random.bits(salt_key, (calls.shapes(problem)[1].size,), jnp.uint32) | 1
        prints, running = _walk(walk_key, problem, particles, steps, salts)
        # One sum counts an observation's equals, and in its high bits those of them that came earlier.
        order = jnp.arange(len(prints))
        marks = jnp.where(order < order[:, None], 1 + EARLIER, 1)
        equals = jnp.where((prints[:, None] == prints) & running, marks, 0).sum(axis=1)
        frequencies = jnp.where(running & (equals < EARLIER), equals, 0)
        commonest = jnp.argsort(-frequencies)[:numbers]
        used = frequencies[commonest] > 0
        return cls(salts, jnp.where(used, prints[commonest], prints[commonest[0]]), used.sum(dtype=jnp.uint32))

    def numbers(self, seen: Array) -> Array:
        """Of observations that end in two axes of simulations."""
        prints, total = _fingerprints(self.salts, seen), len(self.known)
        spare = jnp.where(self.used < total, total - self.used, total)
        numbers = self.used + ((prints >> 16) * spare >> 16)
        for number in reversed(range(total)):
            numbers = jnp.where(prints == self.known[number], number, numbers)
        return numbers


def _fingerprints(salts: Array, seen: Array) -> Array:
    entries = seen.reshape(-1, *seen.shape[-2:]).astype(jnp.uint32)
    return functools.reduce(jnp.add, (salts[index] * entry for index, entry in enumerate(entries)))


def _walk(key: Array, problem: Problem, particles: State, steps: int, salts: Array) -> tuple[Array, Array]:
    """The fingerprint of each observation, and whether its episode went on."""
    scenario_key, action_key = jax.random.split(key)
    shape = 1, -(-PROBES // steps)
    keys, states = scenarios.draw_scenarios(scenario_key, particles, shape)

    def step(carry: tuple[State, Array], number: Array) -> tuple[tuple[State, Array], tuple[Array, Array]]:
        states, running = carry
        action_keys = jax.random.split(jax.random.fold_in(action_key, number), shape[1])
        actions = jax.vmap(problem.action_space.sample, out_axes=1)(action_keys)[:, None]
        moved = barrier(
            lambda: each(problem, calls.transition, scenarios.transition_keys(keys, number), states, actions)
        )
        running &= ~each(problem, calls.terminal, moved)
        moved = select(running, moved, states)
        seen = each(problem, calls.observe, scenarios.observation_keys(keys, number), states, actions, moved)
        return (moved, running), (jnp.broadcast_to(_fingerprints(salts, seen), shape), running)

    prints, running = jax.lax.scan(step, (states, jnp.ones(shape, bool)), jnp.arange(steps))[1]
    return prints.ravel(), running.ravel()
