"""Draws actions from a cell (section 5.3 of the paper)."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.geometry.cell import Cell
from advt_jax.model.spaces import Space
from advt_jax.xla.control import barrier


def random_directions(key: Array, space: Space, count: int) -> Array:
    """Draws `count` directions along the continuous entries, [count, size].

    They are uniform in a cube, which takes a fifth of the time of a sphere. Hit-and-run needs only that a
    direction and its opposite are equally likely.
    """
    draws = barrier(lambda: jax.random.uniform(key, (count * space.size,)))  # Only a flat array is drawn as vectors.
    return (draws.reshape(count, space.size) - 0.5) * space.width


def hit_and_run(key: Array, cell: Cell, start: Array, steps: int) -> Array:
    """Walks from `start`, each step to a uniform point on a random chord. Tends to uniform in the cell."""
    space = cell.space
    if space.continuous.sum() == 1:
        steps = 1  # The chord is the whole cell.
    direction_key, fraction_key = jax.random.split(key)

    def step(action: Array, draws: tuple[Array, Array]) -> tuple[Array, None]:
        direction, fraction = draws
        back, ahead = cell.chord(action, direction)
        moved = action + (back + fraction * (ahead - back)) * direction
        return _if_inside(cell, moved, action), None

    draws = random_directions(direction_key, space, steps), jax.random.uniform(fraction_key, (steps,))
    return space.clip(jax.lax.scan(step, start, draws)[0])


def pull_toward(cell: Cell, action: Array, target: Array, fraction: Array) -> Array:
    """Moves `action` a fraction of the way to `target`, or to the cell's boundary if that comes first."""
    direction = cell.space.offset(action, target)
    reach = jnp.minimum(cell.chord(action, direction)[1], 1)
    return cell.space.clip(_if_inside(cell, action + fraction * reach * direction, action))


def _if_inside(cell: Cell, moved: Array, otherwise: Array) -> Array:
    if cell.closed_form:
        return moved
    moved = cell.space.clip(moved)
    return jnp.where(cell.contains(moved), moved, otherwise)  # In other metrics a cell need not be convex.
