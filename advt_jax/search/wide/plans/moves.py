"""The variations of a plan that are tried: random moves of every size and time scale, and moves along the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry.diagram import per_entry
from advt_jax.model.spaces import Space

TIME_SCALES, SHORTEST_TIME_SCALE = 6, 1.5
"""Random moves are smooth over so many different times, from so many steps up to twice the horizon."""
SIZE_OCTAVES, GRADIENT_OCTAVES = 5, 14
"""A move's size is log-uniform, from the whole range down by so many halvings."""
EVERY = 3
"""One in so many variations lies along the gradient."""
MOMENTA = 0.0, 0.6, 1.1
"""A move along the gradient also repeats one of these shares of the plan's last move."""


def random_variations(key: Array, space: Space, plans: Array, lengths: tuple[int, ...], count: int) -> Array:
    """Returns [size, plans, steps, count]. Moves come in opposite pairs, and the first variation is the plan itself."""
    noise_key, size_key, choice_key = jax.random.split(key, 3)
    kept = plans[..., None]
    noise = _smooth_noise(noise_key, space.size, lengths, count // 2)
    noise = jnp.concatenate([noise, -noise], axis=-1)
    sizes = 2 ** (-SIZE_OCTAVES * jax.random.uniform(size_key, (len(lengths), 1, count // 2)))
    sizes = jnp.tile(sizes, 2) * (np.arange(count) > 0)
    moved = kept + sizes * noise * per_entry(space.width, noise)
    if space.choice_count == 1:
        return moved
    # A move changes the choices wherever its noise is low, which is in runs of steps.
    chosen = jnp.where(jax.scipy.special.ndtr(noise) < sizes, _options(choice_key, space, lengths, count), kept)
    return jnp.where(per_entry(space.continuous, moved), moved, chosen)


def with_gradient(key: Array, space: Space, variations: Array, gradient: Array, last_move: Array) -> Array:
    """Moves some of the variations along the `gradient` instead, for each plan that has one.

    The sizes span so much that none needs setting, and a misleading gradient only loses to the random moves.
    """
    plans, count = variations[..., 0], variations.shape[-1]
    width, inside = per_entry(space.width * space.continuous, plans), per_entry(space.wraps, plans)
    inside = inside | jnp.where(gradient > 0, plans < per_entry(space.high, plans), plans > per_entry(space.low, plans))
    slopes = jnp.where(inside & jnp.isfinite(gradient * width), gradient * width, 0)
    steepest = jnp.abs(slopes).max(axis=(0, 2), keepdims=True)
    directions = width * (slopes / jnp.where(steepest > 0, steepest, 1))

    numbers = np.arange(count) // EVERY
    sizes = 2 ** (-GRADIENT_OCTAVES * (numbers + len(MOMENTA) * jax.random.uniform(key) - 1) / (count // EVERY))
    momenta = np.array(MOMENTA, np.float32)[numbers % len(MOMENTA)]
    moved = plans[..., None] + sizes * directions[..., None] + momenta * (width * last_move)[..., None]
    return jnp.where((np.arange(count) % EVERY == 1) & (steepest[..., None] > 0), moved, variations)


def _options(key: Array, space: Space, lengths: tuple[int, ...], count: int) -> Array:
    """Returns random choices [size, plans, steps, count], each held for a time that differs between the variations."""
    draws = jax.random.uniform(key, (space.size, sum(lengths), count))
    holds = np.stack([np.resize(np.geomspace(1, length, TIME_SCALES - 1).astype(int), count) for length in lengths])
    rows = np.cumsum([0, *lengths[:-1]])[:, None, None] + np.arange(lengths[-1])[:, None] // holds[:, None]
    draws = draws[:, rows, np.arange(count)]
    options = [np.array(axis.options or [0.0]) for axis in space.axes]
    return jnp.stack(
        [
            jnp.take(some, (row * len(some)).astype(jnp.int32), mode="clip")
            for some, row in zip(options, draws, strict=True)
        ]
    )


def _smooth_noise(key: Array, size: int, lengths: tuple[int, ...], count: int) -> Array:
    """Returns noise [size, plans, steps, count] of unit variance. Each time scale has an equal share of the count."""
    white = jax.random.normal(key, (size * sum(lengths) * count,)).reshape(TIME_SCALES, sum(lengths), size, -1)
    by_plan = []
    for length, own in zip(lengths, jnp.split(white, np.cumsum(lengths)[:-1], axis=1), strict=True):
        scales = np.geomspace(SHORTEST_TIME_SCALE, 2 * length, TIME_SCALES)[:, None, None]
        knots = np.linspace(0, 1, length) * (length + 2 * scales) - scales
        kernels = np.exp(-(((np.arange(length)[:, None] - knots) / scales) ** 2))
        kernels /= np.linalg.norm(kernels, axis=-1, keepdims=True)
        smooth = jnp.einsum("stk,skec->etsc", kernels.astype(np.float32), own, precision="highest")
        by_plan.append(jnp.pad(smooth.reshape(size, length, count), ((0, 0), (0, lengths[-1] - length), (0, 0))))
    return jnp.stack(by_plan, axis=1)
