"""Watches a belief's *hypotheses*: hidden entries that take a few values, and that no step changes.

No noise parts their copies and no smoothing finds new ones, so resampling only ever loses them, and a noisy entry
beside them hides that. Only a replay of the whole history brings them back. That is due when the particles are worth
few draws of them, or when the readings turn in favour of a value that the belief has all but ruled out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import bootstrap, particles
from advt_jax.belief.history import Counted, Record
from advt_jax.model.calls import is_continuous
from advt_jax.model.problem import Problem, State
from advt_jax.xla.leaves import is_key

DISCRETE_SHARE = 0.05
"""An entry of floats is discrete if unrelated states agree in it more often than this."""
FEW_SHARE = 0.25
"""A lone entry in which they agree more often than this has so few values that the particles hold them all."""
PROBES, RARE_SHARE, MOST_EVIDENCE = 256, 0.05, 3.0
"""So many values are watched. One that is rarer than this share may gain so many nats before the belief is rebuilt."""


class Watch(NamedTuple):
    """What a belief notes about its hypotheses."""

    has_moved: Array  # [entries] Whether any step of the episode has changed each, in any particle.
    evidence: Array  # [PROBES] What the readings since the last rebuild have given for rare values.

    @classmethod
    def first(cls, states: State) -> "Watch":
        return cls(jnp.zeros(_columns(jnp.not_equal, states, states).shape[1], bool), jnp.zeros(PROBES))

    def after(self, states: State, moved: State) -> "Watch":
        return self._replace(has_moved=self.has_moved | _columns(jnp.not_equal, states, moved).any(axis=0))

    def marks(self, origin: State) -> Array:
        """Marks the entries that are hypotheses: discrete ones that differ among the `origin`, and have never moved."""
        half = particles.count(origin) // 2
        agreement = _columns(lambda leaf: leaf[:half] == leaf[half : 2 * half], origin).mean(axis=0)
        is_whole = _columns(lambda leaf: jnp.full((1, *leaf.shape[1:]), not is_continuous(leaf)), origin)[0]
        found = ~self.has_moved & (is_whole | (agreement > DISCRETE_SHARE)) & (agreement < 1)
        return found & ((found.sum() > 1) | (agreement < FEW_SHARE))


def effective_size(states: State, marked: Array) -> Array:
    """Returns how many independent draws the particles are worth for the `marked` entries, in the mean over those.

    The worst entry would always be one with a rare value, whose few copies say little.
    """
    between, total = particles.variances(_columns(lambda leaf: leaf.real.astype(float), states))
    counts = marked & (total > 0)
    ratio = jnp.sum(jnp.where(counts, between / total, 0)) / jnp.maximum(counts.sum(), 1)
    return particles.BLOCKS / jnp.maximum(ratio, particles.BLOCKS / particles.count(states))


def with_reading(
    problem: Problem,
    key: Array,
    evidence: Array,
    marked: Array,
    origin: State,
    step: tuple[State, State],
    record: Record,
) -> Array:
    """Adds a reading to the `evidence` [PROBES] for rare values, as a cumulative sum that never falls below 0.

    A probe is a particle's `step` with one marked entry taken from a state of the `origin`. It needn't be a state that
    could occur, since it only decides when to rebuild.
    """
    entry = jnp.argsort(~marked)[np.arange(PROBES) % jnp.maximum(marked.sum(), 1)]
    donors, own = particles.thin(origin, PROBES), [particles.thin(states, PROBES) for states in step]
    swapped = [_mixed(entry[:, None] == np.arange(len(marked)), donors, states) for states in own]
    keys = jax.random.split(key, PROBES)
    scores = [bootstrap.log_likelihoods(problem, keys, before, moved, record) for before, moved in (swapped, own)]
    has_reading = record.use == Counted.WHOLE
    gains = jnp.where(has_reading & (scores[1] > -jnp.inf), jnp.nan_to_num(scores[0] - scores[1]), 0)
    held, given = (_columns(lambda leaf: leaf.real.astype(float), states) for states in (own[0], donors))
    is_rare = jnp.mean(held[::4, entry] == given[np.arange(PROBES), entry], axis=0) < RARE_SHARE
    return jnp.where(is_rare | (evidence > 0), jnp.maximum(evidence + gains, 0), 0)


def _columns(compute: Callable[..., Array], *trees: State) -> Array:
    """Joins what `compute` gives for each leaf but keys, as [rows, entries]."""
    parts = [compute(*leaves) for leaves in zip(*map(jax.tree.leaves, trees), strict=True) if not is_key(leaves[0])]
    rows = [part.reshape(len(part), math.prod(part.shape[1:])) for part in parts]
    return jnp.concatenate(rows, axis=1) if rows else jnp.zeros((1, 1), bool)


def _mixed(chosen: Array, donors: State, states: State) -> State:
    """Returns the states, with the donors' values in the `chosen` [states, entries]."""
    start = 0

    def mix(donor: Any, leaf: Any) -> Any:
        nonlocal start
        if is_key(leaf):
            return leaf
        start += (size := math.prod(leaf.shape[1:]))
        return jnp.where(chosen[:, start - size : start].reshape(leaf.shape), donor, leaf)

    return jax.tree.map(mix, donors, states)
