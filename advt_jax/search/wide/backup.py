"""Sums a wave's simulations up for each cell of each node.

The backup is Bellman's: a node learns only from the candidates that went on with the best cells below it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.problem import Problem
from advt_jax.search.wide.cells import Lesson
from advt_jax.search.wide.playout import Playout, take
from advt_jax.search.wide.selection import Candidates
from advt_jax.search.wide.shape import Shape
from advt_jax.xla.control import apart, sum_by_group

LOOKAHEAD = 0.6
"""λ. A step's future is this much of the next level's return, and the rest is the heuristic's estimate. With the
estimate at the last level alone, a step that waits would look as good as one that makes progress."""

ELITE_SHARE = 0.4


def back_up(problem: Problem, shape: Shape, candidates: Candidates, playout: Playout) -> tuple[Lesson, Array]:
    """Also returns each candidate's mean return."""
    steps, future = playout.steps, playout.leaf_values
    levels: list[list[Array]] = []
    for level in reversed(range(shape.levels)):
        if steps.estimates is not None:
            future += (1 - LOOKAHEAD) * (steps.estimates[level] - future)
        future = steps.rewards[level] + problem.discount * future
        barred = [] if steps.barred is None else [steps.barred[level]]
        counted = steps.alive[level] & candidates.counted[level][:, None] & (~barred[0] if barred else True)
        # Less the mean over the candidates on the same scenario, a return shows merit and not luck.
        total, count = _sum_rows(jnp.stack([future * counted, counted.astype(float)]))
        gains = jnp.where(counted, future - total / jnp.maximum(count, 1), 0)
        levels.insert(0, [part.astype(float) for part in (counted, gains, *barred)])
    counts, gains, *barred = (_by_row(shape, steps.branches, parts) for parts in zip(*levels, strict=True))
    forbidden = barred[0] if barred else jnp.zeros_like(counts)

    members = (candidates.groups[:, None] == np.arange(shape.cells**2)[:, None]).astype(float)
    elite = _elite(shape, candidates.groups, members, counts, gains, forbidden > 0)
    # Where actions are continuous, the root's cells are judged by their sites, one of which will be played.
    judged = (shape.row_levels[:, None] > 0) | shape.probes | ~problem.action_space.continuous.any()
    terms = jnp.stack(
        [counts, forbidden, jnp.abs(gains), (counts > 0) * judged, counts * judged, gains * judged, elite]
    )
    sums = _by_group(members, jnp.concatenate([terms, elite * candidates.noise, elite * candidates.noise**2]))
    sums = sums.reshape(len(sums), -1, shape.cells).swapaxes(1, 2)
    return Lesson(*sums[: len(terms)], *jnp.split(sums[len(terms) :], 2)), future.mean(axis=1)


def _by_row(shape: Shape, branches: Array, levels: tuple[Array, ...]) -> Array:
    """Sums over each candidate's scenarios, by the row that they were in."""
    root = _sum_rows(levels[0].T)[None]
    if shape.levels == 1:
        return root
    later = sum_by_group(jnp.stack(levels[1:]), branches[1:], shape.branches)
    return jnp.concatenate([root, later.swapaxes(1, 2).reshape(-1, shape.candidates)])


def _elite(shape: Shape, groups: Array, members: Array, counts: Array, gains: Array, barred: Array) -> Array:
    """Weights the candidates that met a node by their rank among those of the same cell."""
    met = ((counts > 0) | barred) & ~shape.probes
    totals = _by_group(members, jnp.stack([met * 1.0, counts * met, gains * met]))
    size, count, gain = take(totals, np.arange(shape.rows)[:, None] * shape.cells**2 + groups, 1)
    scores = jnp.where(barred, -jnp.inf, gains - counts * gain / jnp.maximum(count, 1))
    scores, groups = apart(lambda: (scores, jnp.where(met, groups, -1)))

    def outrank(rank: Array, rival: tuple[Array, Array]) -> tuple[Array, None]:
        ahead = jnp.where(rival[0][:, None] > scores, 1.0, jnp.where(rival[0][:, None] == scores, 0.5, 0.0))
        return rank + jnp.where(rival[1][:, None] == groups, ahead, 0), None

    rank = jax.lax.scan(outrank, jnp.zeros_like(scores), (scores.T, groups.T), unroll=shape.candidates // 8 or 1)[0]
    return jnp.where(met & ~barred, jnp.maximum(jnp.log(ELITE_SHARE * size / jnp.maximum(rank, 0.5)), 0), 0)


def _by_group(members: Array, terms: Array) -> Array:
    """From [rows, groups, candidates] and [terms, rows, candidates]."""
    return jnp.einsum("rgc,trc->trg", members, terms, precision="highest")


def _sum_rows(values: Array) -> Array:
    """Along the last axis but one. As a product it is faster on a CPU than as a sum."""
    return jnp.matmul(np.ones(values.shape[-2], np.float32), values, precision="highest")
