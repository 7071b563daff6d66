"""Draws a wave's candidates. None waits for another's result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.spaces import Space
from advt_jax.search.wide.tree.cells import Cells, best, upper_bounds
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.xla.batch_last import gather
from advt_jax.xla.control import barrier

GREEDY_SHARE = 0.5
"""The share of the candidates that the root's best cell is sure of."""
EPSILON, EPSILON_WITH_CHOICES = 0.15, 0.6
"""The share that explores other cells than the best on one later level. No Gaussian can find another choice."""
NOISE_SIZE_DEVIATION = 0.5
"""Of the log of the noise's size. It varies, so that one level's move is sometimes seen without the others'."""


class Candidates(NamedTuple):
    """Each field ends in [rows, candidates], unless it says otherwise."""

    groups: Array  # The cell of the root times the number of cells, plus the cell of the row's node.
    noise: Array  # In deviations. The rows of a level share it.
    actions: Array
    on_policy: Array  # [levels, candidates] False if the candidate explores another cell than the best further down.


def select_candidates(key: Array, space: Space, shape: Shape, cells: Cells, lipschitz: float) -> Candidates:
    normals = barrier(lambda: jax.random.normal(key, ((space.size + 2) * shape.levels * shape.candidates,)))
    normals = normals.reshape(-1, shape.levels, shape.candidates)
    size_normals, cell_normals, move_normals = normals[0], normals[1], normals[2:]

    explored_level = _explored_levels(jax.random.fold_in(key, 1), space, shape)
    root_cells, chosen, nodes = _choose_cells(shape, cells, lipschitz, cell_normals, explored_level)

    sizes = jnp.exp(NOISE_SIZE_DEVIATION * size_normals - NOISE_SIZE_DEVIATION**2)  # Their mean square is 1.
    noise = jnp.where(shape.greedy, 0, move_normals * sizes)[:, shape.row_levels]
    indices = barrier(lambda: chosen * shape.nodes + nodes)
    sites, deviations = gather(cells.sites, indices, 1), gather(cells.deviations, indices, 1)
    actions = diagram.clip(space, sites + deviations * noise * diagram.per_entry(space.width, noise))
    on_policy = explored_level <= np.arange(shape.levels)[:, None]
    return Candidates(root_cells * shape.cells + chosen, noise, actions, on_policy)


def ending_with_plan(shape: Shape, candidates: Candidates, plan: Array) -> Candidates:
    """Makes the last candidate play the `plan` [steps, size], whatever it observes. No node learns from it."""
    is_last = np.arange(shape.candidates) == shape.candidates - 1
    return candidates._replace(
        actions=jnp.where(is_last, plan[shape.row_levels].T[..., None], candidates.actions),
        on_policy=candidates.on_policy & ~is_last,
    )


def _explored_levels(key: Array, space: Space, shape: Shape) -> Array:
    """Returns the later level at which each candidate explores, or 0 for none."""
    epsilon = EPSILON if space.choice_count == 1 else EPSILON_WITH_CHOICES
    explores = (jax.random.uniform(key, (shape.candidates,)) < epsilon) & ~shape.greedy
    return jnp.where(explores, 1 + np.arange(shape.candidates) % max(shape.levels - 1, 1), 0)


def _probabilities(shape: Shape, cells: Cells, lipschitz: float) -> Array:
    """The higher a cell's bound, the more of its node's candidates it gets."""
    greedy_share = GREEDY_SHARE * (np.arange(shape.nodes) == 0)
    odds = 1 / (1 + jnp.maximum(-upper_bounds(cells, lipschitz), 0))
    return greedy_share * best(cells) + (1 - greedy_share) * odds / odds.sum(axis=0)


def _choose_cells(
    shape: Shape, cells: Cells, lipschitz: float, normals: Array, explored_level: Array
) -> tuple[Array, Array, Array]:
    """Returns whose subtree each row of each candidate is in, its cell, and its node."""
    numbers, row_levels = np.arange(shape.candidates), shape.row_levels[:, None]
    is_root = row_levels == 0
    probabilities, is_best = barrier(lambda: (_probabilities(shape, cells, lipschitz), best(cells)))
    cumulative = jnp.matmul(np.tri(shape.cells, dtype=np.float32)[:-1], probabilities, precision="highest")

    # The root shares its candidates out evenly, and later levels draw.
    strata = (numbers - shape.cells + 0.5) / (shape.candidates - shape.cells)
    uniforms = jnp.where(is_root, strata, jax.scipy.special.ndtr(normals)[shape.row_levels])
    root_cells = jnp.where(shape.greedy, numbers, jnp.sum(strata >= cumulative[:, :1], axis=0))
    subtrees = jnp.where(is_root, 0, root_cells)
    nodes = jnp.asarray(np.arange(shape.rows)[:, None] * shape.cells + subtrees)

    drawn = jnp.sum(uniforms >= gather(cumulative, nodes, 1), axis=0)
    greedy = jnp.where(is_root, numbers, gather(jnp.argmax(is_best, axis=0), nodes))
    explores = ~shape.greedy & (is_root | (explored_level == row_levels))
    return subtrees, jnp.where(explores, drawn, greedy), nodes
