"""Sums a wave's simulations up for each cell of each node.

The backup is Bellman's: a node learns only from the candidates that went on with the best cells below it.
"""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.objective import utilities
from advt_jax.model.problem import Problem
from advt_jax.search.wide.cells import Statistics
from advt_jax.search.wide.selection import Candidates
from advt_jax.search.wide.shape import Shape
from advt_jax.search.wide.simulation import Rollouts
from advt_jax.xla.batch_last import gather
from advt_jax.xla.control import barrier, sum_by_group

LAMBDA = 0.6
"""Of the λ-return. A step's future is this much of the next level's return, and the rest is the heuristic's estimate.
With the estimate at the last level alone, a step that waits would look as good as one that makes progress."""

ELITE_SHARE = 0.4
RANKED_AT_ONCE, RANKING_PASSES = 32, 8
"""More candidates than the first are ranked by a loop, which is unrolled to so many passes."""


def back_up(
    problem: Problem, shape: Shape, candidates: Candidates, rollouts: Rollouts, risk: Any = None
) -> tuple[Statistics, Array]:
    """Also returns each candidate's mean return."""
    steps = rollouts.steps
    chex.assert_shape([steps.rewards, steps.alive], (shape.levels, shape.candidates, shape.scenarios))
    returns = lambda_returns(problem, rollouts, risk)
    counted = [alive & on_policy[:, None] for alive, on_policy in zip(steps.alive, candidates.on_policy, strict=True)]
    if steps.forbidden is not None:
        counted = [level & ~forbidden for level, forbidden in zip(counted, steps.forbidden, strict=True)]

    visits = _sum_by_row(shape, steps.branches, counted)
    advantages = _sum_by_row(shape, steps.branches, list(map(_advantages, returns, counted)))
    forbidden = jnp.zeros_like(visits)
    if steps.forbidden is not None:
        forbidden = _sum_by_row(shape, steps.branches, list(steps.forbidden))
    return _statistics(problem, shape, candidates, visits, advantages, forbidden), returns[0].mean(axis=1)


def lambda_returns(problem: Problem, rollouts: Rollouts, risk: Any = None) -> list[Array]:
    """From each level on. The worst share is of whole returns, so with a `risk` every level gets their utilities."""
    steps, future = rollouts.steps, rollouts.leaf_values
    returns: list[Array] = []
    for level in reversed(range(len(steps.rewards))):
        if steps.estimates is not None:
            future += (1 - LAMBDA) * (steps.estimates[level] - future)
        future = steps.rewards[level] + problem.discount * future
        returns.insert(0, future)
    return returns if risk is None else [utilities(returns[0], risk)] * len(returns)


def _advantages(returns: Array, counted: Array) -> Array:
    """Less the mean over the candidates on the same scenario, a return shows merit and not luck."""
    total, count = _sum_rows(jnp.stack([returns * counted, counted.astype(float)]))
    return jnp.where(counted, returns - total / jnp.maximum(count, 1), 0)


def _sum_by_row(shape: Shape, branches: Array, levels: list[Array]) -> Array:
    """[rows, candidates]. Sums over each candidate's scenarios, by the row that they were in."""
    root = _sum_rows(levels[0].astype(float).T)[None]
    if shape.levels == 1:
        return root
    later = sum_by_group(jnp.stack(levels[1:]).astype(float), branches[1:], shape.branches)
    return jnp.concatenate([root, later.swapaxes(1, 2).reshape(-1, shape.candidates)])


def _statistics(
    problem: Problem, shape: Shape, candidates: Candidates, visits: Array, advantages: Array, forbidden: Array
) -> Statistics:
    """Sums arrays of [rows, candidates] over the candidates of each cell."""
    elite = _elite_weights(shape, candidates.groups, visits, advantages, forbidden > 0)
    # Where actions are continuous, the root's cells are valued by their sites, one of which will be played.
    valued = (shape.row_levels[:, None] > 0) | shape.greedy | ~problem.action_space.continuous.any()
    scalars = [
        visits,
        forbidden,
        jnp.abs(advantages),
        (visits > 0) * valued,
        visits * valued,
        advantages * valued,
        elite,
    ]
    terms = jnp.concatenate([jnp.stack(scalars), elite * candidates.noise, elite * candidates.noise**2])
    sums = _sum_by_cell(shape, candidates.groups, terms).reshape(len(terms), -1, shape.cells).swapaxes(1, 2)
    return Statistics(*sums[: len(scalars)], *jnp.split(sums[len(scalars) :], 2))


def _elite_weights(shape: Shape, groups: Array, visits: Array, advantages: Array, forbidden: Array) -> Array:
    """Weights the candidates that met a node by their rank among those of the same cell, as CMA-ES does."""
    met = ((visits > 0) | forbidden) & ~shape.greedy
    totals = _sum_by_cell(shape, groups, jnp.stack([met * 1.0, visits * met, advantages * met]))
    rivals, cell_visits, cell_advantage = gather(totals, np.arange(shape.rows)[:, None] * shape.cells**2 + groups, 1)
    scores = jnp.where(forbidden, -jnp.inf, advantages - visits * cell_advantage / jnp.maximum(cell_visits, 1))
    ranks = _ranks(*barrier(lambda: (scores, jnp.where(met, groups, -1))))
    return jnp.where(met & ~forbidden, jnp.maximum(jnp.log(ELITE_SHARE * rivals / jnp.maximum(ranks, 0.5)), 0), 0)


def _ranks(scores: Array, groups: Array) -> Array:
    """How many of its row and group score higher than each candidate. An equal one, such as itself, counts as half."""
    if scores.shape[1] <= RANKED_AT_ONCE:
        rivals, own = scores[:, None], scores[..., None]
        halves = (rivals > own).astype(jnp.int32) + (rivals >= own)
        return jnp.where(groups[:, None] == groups[..., None], halves, 0).sum(axis=-1) / 2

    def count(ranks: Array, rival: tuple[Array, Array]) -> tuple[Array, None]:
        score, group = rival[0][:, None], rival[1][:, None]
        ahead = jnp.where(score > scores, 1.0, jnp.where(score == scores, 0.5, 0.0))
        return ranks + jnp.where(group == groups, ahead, 0), None

    unroll = scores.shape[1] // RANKING_PASSES or 1
    return jax.lax.scan(count, jnp.zeros_like(scores), (scores.T, groups.T), unroll=unroll)[0]


def _sum_by_cell(shape: Shape, groups: Array, terms: Array) -> Array:
    """[terms, rows, groups], from [rows, candidates] and [terms, rows, candidates]."""
    return sum_by_group(terms, jnp.broadcast_to(groups, terms.shape), shape.cells**2)


def _sum_rows(values: Array) -> Array:
    """Along the last axis but one. As a product it is faster on a CPU than as a sum."""
    return jnp.matmul(np.ones(values.shape[-2], np.float32), values, precision="highest")
