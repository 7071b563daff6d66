"""Draws a wave's candidates. None waits for another's result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.spaces import Space
from advt_jax.search.wide import cells as nodes
from advt_jax.search.wide.cells import Cells
from advt_jax.search.wide.playout import take
from advt_jax.search.wide.shape import Shape
from advt_jax.xla.control import apart

GREED = 0.5
"""The share of the candidates that the root's best cell is sure of."""
TRIALS, TRIALS_OF_CHOICES = 0.15, 0.6
"""The share that tries other cells than the best on one later level. No Gaussian can find another choice."""


class Candidates(NamedTuple):
    """Each field ends in [rows, candidates], unless it says otherwise."""

    groups: Array  # The cell of the root times the number of cells, plus the cell of the row's node.
    noise: Array  # In deviations. The rows of a level share it.
    actions: Array
    counted: Array  # [levels, candidates] False if the candidate tries another cell than the best further down.


def select(key: Array, space: Space, shape: Shape, cells: Cells, lipschitz: float) -> Candidates:
    count, probes, levels = shape.candidates, shape.probes, shape.row_levels
    numbers, is_root = np.arange(count), levels[:, None] == 0
    normals = apart(lambda: jax.random.normal(key, ((space.size + 2) * shape.levels * count,)))
    normals = normals.reshape(-1, shape.levels, count)
    # Sizes vary, so that one level's luck is sometimes seen without the others'. Their mean square is 1.
    noise = jnp.where(probes, 0, normals[2:] * jnp.exp(normals[0] / 2 - 1 / 4))[:, levels]
    strata = (numbers - shape.cells + 0.5) / (count - shape.cells)
    draws = jnp.where(is_root, strata, jax.scipy.special.ndtr(normals[1])[levels])
    tries = jax.random.uniform(jax.random.fold_in(key, 1), (count,)) < (
        TRIALS if space.choice_count == 1 else TRIALS_OF_CHOICES
    )
    tried_level = jnp.where(tries & ~probes, 1 + numbers % max(shape.levels - 1, 1), 0)

    greed = GREED * (np.arange(shape.nodes) == 0)
    shares, best = apart(lambda: (nodes.shares(cells, greed, lipschitz), nodes.best(cells)))
    edges = jnp.matmul(np.tri(shape.cells, dtype=np.float32)[:-1], shares, precision="highest")
    subtrees = jnp.where(is_root, 0, jnp.where(probes, numbers, jnp.sum(strata >= edges[:, :1], axis=0)))
    places: Any = np.arange(shape.rows)[:, None] * shape.cells + subtrees
    favourites = jnp.where(is_root, numbers, take(jnp.argmax(best, axis=0), places))
    explores = ~probes & (is_root | (tried_level == levels[:, None]))
    chosen = jnp.where(explores, jnp.sum(draws >= take(edges, places, 1), axis=0), favourites)

    places = apart(lambda: chosen * shape.nodes + places)
    sites, deviations = (take(array, places, 1) for array in (cells.sites, cells.deviations))
    actions = diagram.clip(space, sites + deviations * noise * diagram.per_entry(space.width, noise))
    return Candidates(subtrees * shape.cells + chosen, noise, actions, tried_level <= np.arange(shape.levels)[:, None])
