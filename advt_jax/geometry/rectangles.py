"""The rectangular partition of ADVT-R, in which a cell is halved along its longest side."""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.spaces import Space


def halve(key: Array, space: Space, action: Array, halvings: Array) -> tuple[Array, Array]:
    """Halves the rectangle that holds `action` after `halvings` earlier cuts.

    Sides are measured as shares of their ranges, and of equal sides the first is cut. So the cuts go round
    the entries in turn, and the rectangle follows from the action and the count alone.

    Returns:
      A uniform action from the other half, and the relative diameter of either half.
    """
    count = int(space.continuous.sum())
    order = space.continuous.cumsum() - 1
    rounds, turn = jnp.divmod(halvings, count)
    slices = jnp.exp2((rounds + (order <= turn)).astype(float)).round()
    position = jnp.minimum(jnp.floor((action - space.low) * space.scale * slices), slices - 1)
    position = jnp.where(order == turn, position + 1 - 2 * (position % 2), position)
    draws = jax.random.uniform(key, (space.size,), minval=1e-3, maxval=1 - 1e-3)  # Clear of the cuts.
    other = jnp.where(space.continuous, space.low + (position + draws) / slices * space.width, action)
    return other, jnp.sqrt(jnp.sum(space.continuous / slices**2) / count)
