"""Estimates the diameter of a cell from points on its boundary (section 5.2 of the paper)."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.geometry.cell import Cell


def relative_diameter(cell: Cell, site: Array, directions: Array) -> Array:
    """Returns the cell's diameter as a share of the space's, from both ends of a chord along each direction."""
    space = cell.space
    back, ahead = jax.vmap(lambda direction: cell.chord(site, direction))(directions)
    if space.continuous.sum() == 1 and not space.metrics:
        length = (ahead[0] - back[0]) * jnp.sum(jnp.abs(directions[0]) * space.scale)
        return jnp.minimum(length / space.diameter, 1)
    offsets = jnp.concatenate([back[:, None] * directions, ahead[:, None] * directions])
    if space.metrics or space.wraps.any():  # Balls have no simple form here, so take the farthest pair.
        points = jax.vmap(space.clip)(site + offsets)
        diameter = jnp.max(jax.vmap(jax.vmap(space.distance, (0, None)), (None, 0))(points, points))
    else:
        diameter = 2 * enclosing_radius(offsets * space.scale)
    return jnp.minimum(diameter / space.diameter, 1)


def enclosing_radius(points: Array) -> Array:
    """The radius of the smallest ball around `points` [count, size], from below and within 5%.

    Frank-Wolfe on the dual problem with an exact line search (Yildirim, 2008), for a fixed number of steps.
    """
    count, size = points.shape
    columns = points.T  # The points along the last axis, where they fill vector registers.

    def improve(step: Array, ball: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, squared_radius = ball
        distances = jnp.sum((columns - centre[:, None]) ** 2, axis=0)
        index = jnp.argmax(distances)
        farthest = jnp.maximum(distances[index], 1e-30)
        # The first step only moves to an extreme point, which makes the second a near-diameter.
        weight = jnp.where(step == 0, 1, jnp.maximum(1 - squared_radius / farthest, 0) / 2)
        squared_radius = (1 - weight) * (squared_radius + weight * farthest)
        return centre + weight * (points[index] - centre), squared_radius

    steps = 3 + min(count, 2 * size + 2, 10)
    return jnp.sqrt(jax.lax.fori_loop(0, steps, improve, (points[0], jnp.zeros((), points.dtype)))[1])
