"""A Voronoi-tree cell, known only through the splits above it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model.spaces import Space

T = TypeVar("T")

BISECTION_STEPS = 10
"""Halvings of a ray, which find a boundary to a thousandth of the ray's length within the space."""


class Walls(NamedTuple):
    """A chain of walls, each the bisector of a site of the cell's `own` side and one of the `other`."""

    cursor: Any
    more: Callable[[Any], Array]  # Whether there is a wall at a cursor.
    read: Callable[[Any], tuple[Array, Array, Any]]  # Its own site, its other site and the next cursor.

    def fold(self, visit: Callable[[T, Array, Array], T], start: T) -> T:
        """Runs `carry = visit(carry, own, other)` over the walls."""

        def step(loop: tuple[Any, T]) -> tuple[Any, T]:
            own, other, cursor = self.read(loop[0])
            return cursor, visit(loop[1], own, other)

        return jax.lax.while_loop(lambda loop: self.more(loop[0]), step, (self.cursor, start))[1]


@dataclasses.dataclass(frozen=True)
class Cell:
    """The actions that, at each of the cell's walls, are at least as near its own site as the other.

    Attributes:
      space: The action space.
      walls: None for the whole space.
      bisect: Whether to find boundaries by bisection even where there is a closed form.
      added: Further walls, as pairs of sites.
      block: Further walls, as normals [size, count] and their products with a point on each wall.
    """

    space: Space
    walls: Walls | None = None
    bisect: bool = False
    added: tuple[tuple[Array, Array], ...] = ()
    block: tuple[Array, Array] | None = None

    @property
    def closed_form(self) -> bool:
        """Tells whether walls are hyperplanes, or points on a circle."""
        simple = not self.space.wraps.any() or self.space.continuous.sum() == 1
        return bool(simple and not self.space.metrics and not self.bisect)

    def with_wall(self, own: Array, other: Array) -> "Cell":
        """Returns the part of the cell on `own`'s side of one more wall."""
        return dataclasses.replace(self, added=(*self.added, (own, other)))

    def gathered(self) -> "Cell":
        """Returns the same cell, faster for many chords: its newest hyperplanes fill vector registers."""
        walls, space = self.walls, self.space
        if walls is None or not self.closed_form or space.continuous.sum() == 1:
            return self

        def gather(loop: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            count, cursor, planes = loop
            own, other, cursor = walls.read(cursor)
            normal = (other - own) * space.scale
            plane = jnp.append(normal, sum(normal * ((own + other) / 2 - space.low) * space.scale))
            return count + 1, cursor, jax.lax.dynamic_update_index_in_dim(planes, plane, count, 1)

        width = 32 if space.size < 6 else 96  # Cells have more walls in more dimensions.
        unused = jnp.zeros((space.size + 1, width)).at[-1].set(1)
        _, cursor, planes = jax.lax.while_loop(
            lambda loop: (loop[0] < width) & walls.more(loop[1]), gather, (jnp.uint32(0), walls.cursor, unused)
        )
        return dataclasses.replace(self, walls=walls._replace(cursor=cursor), block=(planes[:-1], planes[-1]))

    def contains(self, action: Array) -> Array:
        distance, inside = self.space.distance, jnp.bool_(True)
        if self.block is not None:
            inside = jnp.all(self._gaps(action) >= 0)
        return self._fold(
            lambda inside, own, other: inside & (distance(action, own) <= distance(action, other)), inside
        )

    def chord(self, origin: Array, direction: Array) -> tuple[Array, Array]:
        """Returns the least and greatest t for which `origin + t * direction` is in the cell, as `origin` is."""
        back, ahead = _chord_of_space(self.space, origin, direction)
        if not self.closed_form:
            ends = jax.vmap(lambda limit: self._bisect(origin, direction, limit))(jnp.stack([back, ahead]))
            return ends[0], ends[1]
        if self.block is not None:
            approach = sum(self.block[0] * (direction * self.space.scale)[:, None])
            forward, backward = _extremes(approach / jnp.maximum(self._gaps(origin), 1e-12))
            back, ahead = jnp.maximum(back, -1 / backward), jnp.minimum(ahead, 1 / forward)
        wall = _chord_of_arc if self.space.wraps.any() else _chord_of_half_space

        def narrow(chord: tuple[Array, Array], own: Array, other: Array) -> tuple[Array, Array]:
            back, ahead = wall(self.space, origin, direction, own, other)
            return jnp.maximum(chord[0], back), jnp.minimum(chord[1], ahead)

        return self._fold(narrow, (back, ahead))

    def _gaps(self, action: Array) -> Array:
        assert self.block is not None
        return self.block[1] - sum(self.block[0] * ((action - self.space.low) * self.space.scale)[:, None])

    def _fold(self, visit: Callable[[T, Array, Array], T], carry: T) -> T:
        for own, other in self.added:
            carry = visit(carry, own, other)
        return carry if self.walls is None else self.walls.fold(visit, carry)

    def _bisect(self, origin: Array, direction: Array, limit: Array) -> Array:
        def halve(step: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            inner, outer = bracket
            trial = jnp.where(step == 0, outer, (inner + outer) / 2)  # The cell may reach the space's edge.
            inside = self.contains(self.space.clip(origin + trial * direction))
            return jnp.where(inside, trial, inner), jnp.where(inside, outer, trial)

        return jax.lax.fori_loop(0, BISECTION_STEPS + 1, halve, (jnp.zeros_like(limit), limit))[0]


def _extremes(values: Array) -> tuple[Array, Array]:
    """Returns the greatest value and the greatest negated one, or 0.

    Positive floats sort as their bits do, and an integer maximum vectorises. XLA would cut a reduction of one array
    into pieces too short for that, but leaves one of two arrays whole.
    """
    kind = np.dtype(f"int{8 * values.dtype.itemsize}")
    bits = tuple(jax.lax.bitcast_convert_type(side, kind) for side in (values, -values))
    both = jax.lax.reduce(bits, (kind.type(0),) * 2, lambda a, b: tuple(map(jax.lax.max, a, b)), (0,))
    return jax.lax.bitcast_convert_type(both[0], values.dtype), jax.lax.bitcast_convert_type(both[1], values.dtype)


def _chord_of_space(space: Space, origin: Array, direction: Array) -> tuple[Array, Array]:
    """A ray ends at the bounds or, along an angle, after half a turn."""
    least = np.where(space.continuous, 1e-12 * space.width, 1)
    below = jnp.maximum(jnp.where(space.wraps, space.width / 2, origin - space.low), least)
    above = jnp.maximum(jnp.where(space.wraps, space.width / 2, space.high - origin), least)
    forward, backward = _extremes(jnp.concatenate([direction / above, -direction / below]))
    return -1 / backward, 1 / forward


def _chord_of_half_space(
    space: Space, origin: Array, direction: Array, own: Array, other: Array
) -> tuple[Array, Array]:
    normal = (other - own) * space.scale
    gap = jnp.maximum(jnp.sum(normal * ((own + other) / 2 - origin) * space.scale), 0)
    approach = jnp.sum(normal * space.scale * direction)
    crossing = gap / jnp.where(approach == 0, 1, approach)
    return jnp.where(approach < 0, crossing, -jnp.inf), jnp.where(approach > 0, crossing, jnp.inf)


def _chord_of_arc(space: Space, origin: Array, direction: Array, own: Array, other: Array) -> tuple[Array, Array]:
    """Returns the chord on a circle, where a wall's side is the half turn that ends midway between the sites."""
    axis = int(np.argmax(space.wraps))
    turn, speed = space.width[axis], direction[axis]
    between = space.offset(own, other)[axis]
    centre = own[axis] + between / 2 - jnp.sign(between) * turn / 4
    to_centre = centre - origin[axis]
    to_centre = jnp.clip(to_centre - jnp.round(to_centre / turn) * turn, -turn / 4, turn / 4)
    time = 1 / jnp.where(speed == 0, 1, speed)
    return to_centre * time - turn / 4 * jnp.abs(time), to_centre * time + turn / 4 * jnp.abs(time)
