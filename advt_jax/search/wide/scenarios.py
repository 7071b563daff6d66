"""A *scenario* is a state from the belief, with the keys for all the noise that it will meet."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.belief import particles
from advt_jax.model.problem import State
from advt_jax.xla.batch_last import vmap_last
from advt_jax.xla.control import UNCHECKED, barrier


def draw_scenarios(key: Array, belief: State, shape: tuple[int, int]) -> tuple[Array, State]:
    """Keys and states that end in the axes `shape`. Each row of states is spread evenly over the belief."""

    def draw() -> tuple[Array, Array]:
        strata = (jnp.arange(shape[1]) + jax.random.uniform(jax.random.fold_in(key, 0), shape)) / shape[1]
        indices = jnp.minimum((strata * count).astype(jnp.int32), count - 1)
        return jax.random.split(jax.random.fold_in(key, 1), shape), indices

    count = particles.count(belief)
    keys, indices = barrier(draw)  # Or every leaf of the state would draw them again.
    return keys, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1).at[..., indices].get(**UNCHECKED), belief)


def leaf_keys(keys: Array) -> Array:
    """Returns the keys for the heuristic."""
    return _stream(keys, 0)


def particle_key(keys: Array) -> Array:
    """One key for a row of scenarios, to draw the other particles of their beliefs."""
    return jax.random.fold_in(keys[0, 0], 2**30)


def transition_keys(keys: Array, step: Any) -> Array:
    return _stream(keys, 2 * step + 1)


def observation_keys(keys: Array, step: Any) -> Array:
    """Returns the keys for the observation after this step."""
    return _stream(keys, 2 * step + 2)


def broadcast(values: Any, shape: tuple[int, ...]) -> Any:
    """Gives the last two axes of every leaf this shape."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-2], *shape)), values)


def _stream(keys: Array, number: Any) -> Array:
    return vmap_last(lambda key: jax.random.fold_in(key, number), keys)
