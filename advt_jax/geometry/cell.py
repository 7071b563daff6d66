"""A Voronoi-tree cell, known only through the splits above it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.spaces import Space

Visitor = Callable[[Any, Array, Array], Any]

BISECTION_STEPS = 10
"""Halvings of a ray, which find a boundary to a thousandth of the ray's length within the space."""


@dataclasses.dataclass(frozen=True)
class Cell:
    """The actions that, at each of the cell's walls, are at least as near its `own` site as the `other`.

    Attributes:
      space: The action space.
      fold_walls: `fold_walls(visit, start)` runs `carry = visit(carry, own, other)` over the walls.
      bisect: Whether to find boundaries by bisection even where there is a closed form.
    """

    space: Space
    fold_walls: Callable[[Visitor, Any], Any]
    bisect: bool = False

    @property
    def closed_form(self) -> bool:
        """Whether walls are hyperplanes, or points on a circle."""
        simple = not self.space.wraps.any() or self.space.continuous.sum() == 1
        return bool(simple and not self.space.metrics and not self.bisect)

    def with_wall(self, own: Array, other: Array) -> "Cell":
        """The part of the cell on `own`'s side of one more wall."""
        return dataclasses.replace(
            self, fold_walls=lambda visit, start: visit(self.fold_walls(visit, start), own, other)
        )

    def contains(self, action: Array) -> Array:
        distance = self.space.distance
        return self.fold_walls(
            lambda inside, own, other: inside & (distance(action, own) <= distance(action, other)),
            jnp.bool_(True),
        )

    def chord(self, origin: Array, direction: Array) -> tuple[Array, Array]:
        """The least and greatest t for which `origin + t * direction` is in the cell, as `origin` is."""
        back, ahead = _chord_of_space(self.space, origin, direction)
        if not self.closed_form:
            ends = jax.vmap(lambda limit: self._bisect(origin, direction, limit))(jnp.stack([back, ahead]))
            return ends[0], ends[1]
        wall = _chord_of_arc if self.space.wraps.any() else _chord_of_half_space

        def narrow(chord: tuple[Array, Array], own: Array, other: Array) -> tuple[Array, Array]:
            back, ahead = wall(self.space, origin, direction, own, other)
            return jnp.maximum(chord[0], back), jnp.minimum(chord[1], ahead)

        return self.fold_walls(narrow, (back, ahead))

    def _bisect(self, origin: Array, direction: Array, limit: Array) -> Array:
        def halve(step: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            inner, outer = bracket
            trial = jnp.where(step == 0, outer, (inner + outer) / 2)  # The cell may reach the space's edge.
            inside = self.contains(self.space.clip(origin + trial * direction))
            return jnp.where(inside, trial, inner), jnp.where(inside, outer, trial)

        return jax.lax.fori_loop(0, BISECTION_STEPS + 1, halve, (jnp.zeros_like(limit), limit))[0]


def _chord_of_space(space: Space, origin: Array, direction: Array) -> tuple[Array, Array]:
    """A ray ends at the bounds or, along an angle, after half a turn."""
    below = jnp.where(space.wraps, space.width / 2, origin - space.low)
    above = jnp.where(space.wraps, space.width / 2, space.high - origin)
    moving = direction != 0
    time = 1 / jnp.where(moving, jnp.abs(direction), 1)
    far = np.float32(1e9)
    back = jnp.where(moving, jnp.where(direction > 0, below, above) * time, far)
    ahead = jnp.where(moving, jnp.where(direction > 0, above, below) * time, far)
    return -jnp.min(back), jnp.min(ahead)


def _chord_of_half_space(
    space: Space, origin: Array, direction: Array, own: Array, other: Array
) -> tuple[Array, Array]:
    normal = (other - own) * space.scale
    gap = jnp.maximum(jnp.sum(normal * ((own + other) / 2 - origin) * space.scale), 0)
    approach = jnp.sum(normal * space.scale * direction)
    crossing = gap / jnp.where(approach == 0, 1, approach)
    return jnp.where(approach < 0, crossing, -jnp.inf), jnp.where(approach > 0, crossing, jnp.inf)


def _chord_of_arc(space: Space, origin: Array, direction: Array, own: Array, other: Array) -> tuple[Array, Array]:
    """On a circle, the side of a wall is the half turn that ends midway between the two sites."""
    axis = int(np.argmax(space.wraps))
    turn, speed = space.width[axis], direction[axis]
    between = space.offset(own, other)[axis]
    centre = own[axis] + between / 2 - jnp.sign(between) * turn / 4
    to_centre = centre - origin[axis]
    to_centre = jnp.clip(to_centre - jnp.round(to_centre / turn) * turn, -turn / 4, turn / 4)
    time = 1 / jnp.where(speed == 0, 1, speed)
    return to_centre * time - turn / 4 * jnp.abs(time), to_centre * time + turn / 4 * jnp.abs(time)
