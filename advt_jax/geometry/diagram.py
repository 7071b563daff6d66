"""Many Voronoi diagrams of a few sites each, with dense walls, so that all their rays are one array operation.

Sites are [size, cells, diagrams], and any other array of actions also has the entries first and the diagrams last.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.spaces import Space
from advt_jax.xla.batch_last import LONGEST_FOLD

RAY_POINTS = 2.0 ** np.linspace(-5, 0, 11)
"""Where along a ray a cell is looked for, under a metric of the user's."""


def per_entry(values: np.ndarray, like: Array) -> np.ndarray:
    """Shapes one of a space's arrays to go with actions `like` these."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def each_action(function: Callable[..., Array], *actions: Array) -> Array:
    """Maps one of a space's methods over arrays of actions."""
    actions = tuple(jnp.broadcast_arrays(*actions))
    results = jax.vmap(function, 1, -1)(*(array.reshape(len(array), -1) for array in actions))
    return results.reshape(*results.shape[:-1], *actions[0].shape[1:])


def clip(space: Space, actions: Array) -> Array:
    if space.wraps.any() or space.choice_count > 1:
        return each_action(space.clip, actions)
    return jnp.clip(actions, per_entry(space.low, actions), per_entry(space.high, actions))


def offset(space: Space, start: Array, end: Array) -> Array:
    """Returns the shortest move, in shares of the ranges."""
    move = (end - start) * per_entry(space.scale, end)
    return move - jnp.round(move) * per_entry(space.wraps, move) if space.wraps.any() else move


def same_choices(space: Space, first: Array, second: Array) -> Array:
    shape = jnp.broadcast_shapes(first.shape, second.shape)[1:]
    agreements = (first[entry] == second[entry] for entry in np.flatnonzero(~space.continuous))
    return functools.reduce(jnp.logical_and, agreements, jnp.ones(shape, bool))


def chord(space: Space, sites: Array, site: Array, origin: Array, direction: Array) -> tuple[Array, Array]:
    """Returns how far `origin` can go back and ahead, in multiples of `direction`, within the cell of `site`.

    The direction is in shares of the ranges. Only sites that make the same choices bound each other. Along an angle
    a ray ends after half a turn.
    """
    wraps = per_entry(space.wraps, origin)
    place = (origin - per_entry(space.low, origin)) * per_entry(space.scale, origin)
    below, above = (jnp.maximum(jnp.where(wraps, 0.5, room), 1e-9) for room in (place, 1 - place))
    rates = [direction / above, -direction / below]
    sites = sites.reshape(*sites.shape[:2], *[1] * (origin.ndim - 2), sites.shape[-1])
    rivals = same_choices(space, sites, site[:, None])
    if not space.metrics:
        normals = offset(space, site[:, None], sites)
        gaps = _fold(jnp.add, normals * (normals / 2 - offset(space, site, origin)[:, None]))
        rates.append(jnp.where(rivals, _fold(jnp.add, normals * direction[:, None]) / jnp.maximum(gaps, 1e-12), 0))
    least = functools.reduce(jnp.minimum, (_fold(jnp.minimum, some) for some in rates))
    most = functools.reduce(jnp.maximum, (_fold(jnp.maximum, some) for some in rates))
    back, ahead = 1 / jnp.maximum(-least, 1e-9), 1 / jnp.maximum(most, 1e-9)
    if not space.metrics:
        return back, ahead

    def within(limit: Array) -> Array:
        shares = RAY_POINTS.reshape(-1, *[1] * limit.ndim)
        points = clip(space, origin[:, None] + shares * limit * (direction * per_entry(space.width, origin))[:, None])
        own = each_action(space.distance, points, site[:, None])
        others = each_action(space.distance, points[:, :, None], sites[:, None])
        return jnp.abs(limit) * jnp.max(
            jnp.where(jnp.all(~rivals | (own[:, None] <= others), axis=1), shares, 0), axis=0
        )

    return within(-back), within(ahead)


def diameters(space: Space, sites: Array, directions: Array) -> Array:
    """The longest chord through each site along the `directions` [size, count], as a share of the space's diameter."""
    centres, directions = sites[:, None], directions[:, :, None, None]
    back, ahead = chord(space, sites, centres, centres, directions)
    if space.metrics:
        steps = directions * per_entry(space.width, directions)
        lengths = each_action(space.distance, *(clip(space, centres + t * steps) for t in (-back, ahead)))
    else:
        longest = 1 - per_entry(space.wraps, directions) / 2
        lengths = jnp.sqrt(_fold(jnp.add, jnp.minimum(jnp.abs((back + ahead) * directions), longest) ** 2))
    return jnp.minimum(lengths.max(axis=0) / space.diameter, 1)


def hit_and_run(space: Space, sites: Array, site: Array, directions: Array, fractions: Array) -> Array:
    """Walks from one `site` [size, diagrams] of each diagram, along each direction to that fraction of the chord."""

    def step(action: Array, draws: tuple[Array, Array]) -> tuple[Array, None]:
        direction, fraction = draws
        back, ahead = chord(space, sites, site, action, direction)
        return clip(
            space, action + (fraction * (back + ahead) - back) * direction * per_entry(space.width, action)
        ), None

    return jax.lax.scan(step, site, (directions, fractions))[0]


def _fold(operation: Any, values: Array) -> Array:
    """Reduces the first axis. A short one is written out: XLA would call a library, which takes far longer."""
    return functools.reduce(operation, values) if len(values) <= LONGEST_FOLD else operation.reduce(values, axis=0)
