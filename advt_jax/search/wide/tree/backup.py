"""Sums a wave's simulations up for each cell of each node.

The backup is Bellman's: a node learns only from the candidates that went on with the best cells below it.
"""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.objective import utilities
from advt_jax.model.problem import Problem
from advt_jax.search.wide.tree.cells import Statistics
from advt_jax.search.wide.tree.selection import Candidates
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.simulation import Rollouts
from advt_jax.xla.batch_last import gather
from advt_jax.xla.control import barrier, long_sum, sum_by_group

LAMBDA = 0.6
"""Of the λ-return. A step's future is this much of the next level's return, and the rest is the heuristic's estimate.
With the estimate at the last level alone, a step that waits would look as good as one that makes progress."""

ELITE_SHARE = 0.4
RANKED_AT_ONCE, RANKING_PASSES = 32, 8
"""More candidates than the first are ranked by a loop, which is unrolled to so many passes."""


def back_up(
    problem: Problem, shape: Shape, candidates: Candidates, rollouts: Rollouts, risk: Any = None
) -> tuple[Statistics, Array]:
    """Returns the wave's statistics, and each candidate's mean return."""
    chex.assert_shape([rollouts.rewards, rollouts.alive], (shape.levels, shape.candidates, shape.scenarios))
    returns = lambda_returns(problem, rollouts, risk)
    counted = rollouts.alive & candidates.on_policy[..., None]
    if rollouts.forbidden is not None:
        counted &= ~rollouts.forbidden

    assert rollouts.branches is not None
    by_row = functools.partial(_sum_by_row, shape, rollouts.branches)
    visits, advantages = by_row(counted), by_row(_advantages(returns, counted))
    forbidden = jnp.zeros_like(visits) if rollouts.forbidden is None else by_row(rollouts.forbidden)
    return _statistics(problem, shape, candidates, visits, advantages, forbidden), returns[0].mean(axis=1)


def lambda_returns(problem: Problem, rollouts: Rollouts, risk: Any = None) -> Array:
    """Gives the returns from each level on.

    The worst share is of whole returns, so with a `risk` every level gets their utilities.
    """
    returns, levels = rollouts.estimates[-1], np.arange(len(rollouts.rewards))[:, None, None]
    for level in reversed(range(len(levels))):
        future = returns
        if len(rollouts.estimates) > 1:
            future += (1 - LAMBDA) * (rollouts.estimates[level] - future)
        returns = jnp.where(levels <= level, rollouts.rewards[level] + problem.discount * future, returns)
    return returns if risk is None else jnp.broadcast_to(utilities(returns[0], risk), returns.shape)


def _advantages(returns: Array, counted: Array) -> Array:
    """Takes off the mean over the candidates on the same scenario, so that a return shows merit and not luck."""
    total, count = jnp.sum(returns * counted, axis=1, keepdims=True), jnp.sum(counted, axis=1, keepdims=True)
    return jnp.where(counted, returns - total / jnp.maximum(count, 1), 0)


def _sum_by_row(shape: Shape, branches: Array, values: Array) -> Array:
    """Sums over each candidate's scenarios by the row that they were in, as [rows, candidates]."""
    root = long_sum(values[0].astype(float), axis=-1)[None]
    if shape.levels == 1:
        return root
    later = sum_by_group(values[1:].astype(float), branches[1:], shape.branches)
    return barrier(lambda: jnp.concatenate([root, later.swapaxes(1, 2).reshape(-1, shape.candidates)]))


def _statistics(
    problem: Problem, shape: Shape, candidates: Candidates, visits: Array, advantages: Array, forbidden: Array
) -> Statistics:
    """Sums arrays of [rows, candidates] over the candidates of each cell."""

    def by_cell(values: Array) -> Array:
        sums = _sum_by_cell(shape, candidates.groups, values)
        return sums.reshape(*values.shape[:-2], shape.nodes, shape.cells).swapaxes(-1, -2)

    elite = _elite_weights(shape, candidates.groups, visits, advantages, forbidden > 0)
    # Where actions are continuous, the root's cells are valued by their sites, one of which will be played.
    valued = (shape.row_levels[:, None] > 0) | shape.greedy | ~problem.action_space.continuous.any()
    return Statistics(
        visits=by_cell(visits),
        forbidden=by_cell(forbidden),
        absolute_advantages=by_cell(jnp.abs(advantages)),
        candidates=by_cell((visits > 0) & valued),
        scenarios=by_cell(visits * valued),
        advantages=by_cell(advantages * valued),
        elite_weight=by_cell(elite),
        elite_noise=by_cell(elite * candidates.noise),
        elite_noise_squared=by_cell(elite * candidates.noise**2),
    )


def _elite_weights(shape: Shape, groups: Array, visits: Array, advantages: Array, forbidden: Array) -> Array:
    """Weights the candidates that met a node by their rank among those of the same cell, as CMA-ES does."""
    met = ((visits > 0) | forbidden) & ~shape.greedy

    def of_own_cell(values: Array) -> Array:
        return gather(_sum_by_cell(shape, groups, values), np.arange(shape.rows)[:, None] * shape.cells**2 + groups)

    rivals, cell_visits, cell_advantage = of_own_cell(met), of_own_cell(visits * met), of_own_cell(advantages * met)
    scores = jnp.where(forbidden, -jnp.inf, advantages - visits * cell_advantage / jnp.maximum(cell_visits, 1))
    scored = barrier(lambda: (scores, jnp.where(met, groups, -1)))
    ranks = barrier(lambda: _ranks(*scored))
    return jnp.where(met & ~forbidden, jnp.maximum(jnp.log(ELITE_SHARE * rivals / jnp.maximum(ranks, 0.5)), 0), 0)


def _ranks(scores: Array, groups: Array) -> Array:
    """Returns how many of its row and group score higher than each candidate.

    An equal one, such as itself, counts as half.
    """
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


def _sum_by_cell(shape: Shape, groups: Array, values: Array) -> Array:
    """Sums `values` [..., rows, candidates] by their `groups` [rows, candidates], as [..., rows, groups]."""
    return sum_by_group(values.astype(float), jnp.broadcast_to(groups, values.shape), shape.cells**2)
