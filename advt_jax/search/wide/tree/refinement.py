"""Refines every node at once, as Algorithm 4 of the paper does one: it gives up a poor cell, and splits a good one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.spaces import Space
from advt_jax.search.wide.tree.cells import Cells, best, one_hot_argmax, upper_bounds
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.xla.control import barrier

CHORDS, WALK_STEPS = 3, 3
"""For a diameter, and for hit-and-run."""
PROTECTED_ROUNDS = 2
"""A new cell can't be given up for so long."""
PULL_OCTAVES = 3
"""A new site goes back toward the old by up to so many halvings. In many dimensions most of a cell is far and bad."""
CHOICES_REDRAWN = 1.5
"""How many of a new site's choices change on average, where there are more combinations than cells."""
DEVIATIONS_PER_DIAMETER = 5


class _Draws(NamedTuple):
    """Uniform numbers. Each ends in [nodes]."""

    directions: Array  # [walk steps × size]
    options: Array  # [size]
    redrawing: Array  # [size]
    fractions: Array  # [walk steps]
    gumbel: Array  # [cells]
    pull: Array  # [1]

    @classmethod
    def of(cls, key: Array, size: int, count: int, nodes: int) -> "_Draws":
        ends = np.cumsum([WALK_STEPS * size, size, size, WALK_STEPS, count, 1])
        draws = jax.random.uniform(key, (ends[-1] * nodes,)).reshape(-1, nodes)  # One flat draw fills vector registers.
        return cls(*jnp.split(draws, ends[:-1]))


def refine(key: Array, space: Space, shape: Shape, cells: Cells, lipschitz: float, spread: float) -> Cells:
    draws = _Draws.of(key, *cells.sites.shape)
    cells = cells._replace(ages=cells.ages + 1, diameters=_diameters(jax.random.fold_in(key, 1), space, cells))
    bounds = upper_bounds(cells, lipschitz)
    replaced = _least_promising(space, cells, bounds)
    split = one_hot_argmax(jnp.where(replaced, -jnp.inf, bounds - jnp.log(-jnp.log(draws.gumbel))))  # A softmax draw.
    site = _site_within(space, cells, split, draws)
    cells = _with_new_cells(cells, replaced, site, jnp.sum(split * cells.diameters, axis=0), spread)
    return _inherit_subtree(shape, cells, replaced[:, 0], split[:, 0])


def _diameters(key: Array, space: Space, cells: Cells) -> Array:
    if not space.continuous.any():
        return cells.diameters
    draws = barrier(lambda: jax.random.uniform(key, (space.size, CHORDS)))  # For the reason in `first_cells`.
    directions = (draws - 0.5) * space.continuous[:, None]
    return diagram.diameters(space, cells.sites, directions)


def _least_promising(space: Space, cells: Cells, bounds: Array) -> Array:
    """Marks the cell that each node can best spare, if any. Each combination of choices keeps one, if there is room."""
    siblings = jnp.sum(diagram.same_choices(space, cells.sites[:, :, None], cells.sites[:, None]), axis=0)
    too_many_choices = space.choice_count > len(cells.values)
    spare = ~best(cells) & (cells.ages > PROTECTED_ROUNDS) & (too_many_choices | (siblings > 1))
    return one_hot_argmax(jnp.where(spare, -bounds, -jnp.inf)) & spare


def _site_within(space: Space, cells: Cells, split: Array, draws: _Draws) -> Array:
    """Draws an action from the marked cell of each node by hit-and-run, as [size, nodes]."""
    site = jnp.sum(split * cells.sites, axis=1)
    if space.continuous.any():
        directions = (draws.directions.reshape(WALK_STEPS, *site.shape) - 0.5) * space.continuous[:, None]
        drawn = diagram.hit_and_run(space, cells.sites, site, directions, draws.fractions)
        site += diagram.offset(space, site, drawn) * space.width[:, None] * 2 ** (-PULL_OCTAVES * draws.pull[0])
    if space.choice_count > len(cells.values):
        site = _with_other_choices(space, site, draws)
    return diagram.clip(space, site)


def _with_other_choices(space: Space, site: Array, draws: _Draws) -> Array:
    kept_share = 1 - CHOICES_REDRAWN / np.sum(~space.continuous)
    for entry, axis in enumerate(space.axes):
        if axis.options:
            option = jnp.array(axis.options)[(draws.options[entry] * len(axis.options)).astype(jnp.int32)]
            site = site.at[entry].set(jnp.where(draws.redrawing[entry] < kept_share, site[entry], option))
    return site


def _with_new_cells(cells: Cells, replaced: Array, site: Array, diameter: Array, spread: float) -> Cells:
    deviation = jnp.minimum(spread, diameter / DEVIATIONS_PER_DIAMETER)
    fresh = {"sites": site[:, None], "deviations": deviation, "diameters": diameter}
    fresh |= dict.fromkeys(("values", "weights", "visits", "ages"), jnp.zeros(()))
    return cells._replace(**{name: jnp.where(replaced, value, getattr(cells, name)) for name, value in fresh.items()})


def _inherit_subtree(shape: Shape, cells: Cells, replaced: Array, split: Array) -> Cells:
    """A new cell of the root starts with the subtree of the one that was split, at least as spread out as itself."""
    copied = replaced & (np.arange(shape.rows) > 0)[:, None]  # [rows, cells of the root]
    source = jnp.argmax(split)

    def inherited(leaf: Array) -> Array:
        by_subtree = leaf.reshape(*leaf.shape[:-1], *copied.shape)
        return jnp.where(copied, jax.lax.dynamic_index_in_dim(by_subtree, source, -1), by_subtree).reshape(leaf.shape)

    least = jnp.sum(replaced * cells.deviations[..., 0], axis=1)[:, None, None]
    cells = jax.tree.map(inherited, cells)
    return cells._replace(deviations=jnp.where(copied.ravel(), jnp.maximum(cells.deviations, least), cells.deviations))
