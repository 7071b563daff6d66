"""Fits a network to stored experience: values to λ-returns, and proposals to the best candidates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.networks import Network
from advt_jax.guides.proposals import Mixture
from advt_jax.learning.practice import Experience
from advt_jax.model.spaces import Space
from advt_jax.xla.compiling import zeros
from advt_jax.xla.random import FAST

SEGMENTS = 16
"""Of a lane's steps, in one update."""
FAR_WORSE = 4
AVERAGING = 0.015
"""How fast the averaged weights follow. They play, give the targets, and go into the guide. If they moved far while an
action stayed in the memory, one that goes nowhere would be backed up again and again, and drag its value to 0."""


def _optimiser() -> Any:
    import optax  # It is slow to import, and only learning needs it.

    return optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.01))


class Pupil(NamedTuple):
    network: Network
    averaged: Network
    moments: Any

    @classmethod
    def of(cls, network: Network) -> "Pupil":
        return cls(network, network, zeros(jax.eval_shape(_optimiser().init, network)))


class Course(NamedTuple):
    """One call's updates."""

    seed: Any
    updates: Any
    stored: Any  # How many segments the memory has been given. It keeps the latest.
    rate: Any
    trace: Any  # λ: how much of a target comes from later steps' own targets, and not from the network.
    least_scale: Any
    usual: Any  # The size of a return that the examined episodes seldom exceed.


def targets(network: Network, steps: Experience, trace: Any) -> Array:
    """λ-returns. The trace ends with an episode, and before an exploring step."""

    def back(later: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        reward, discount, value, goes_on, greedy = step
        target = reward + discount * (value + trace * (goes_on & later[1]) * (later[0] - value))
        return (target, greedy), target

    values = jnp.where(steps.discount > 0, steps.next_base + network(steps.next_features)[..., 0], 0)
    rows = tuple(row.T for row in (steps.reward, steps.discount, values, steps.goes_on, steps.greedy))
    return jax.lax.scan(back, (values[:, 0], jnp.zeros(len(values), bool)), rows, reverse=True)[1].T


def fit_values(pupil: Pupil, memory: Experience, course: Course) -> Pupil:
    def loss(network: Network, averaged: Network, steps: Experience) -> tuple[Array, Array]:
        wanted = jnp.where(steps.greedy, targets(averaged, steps, course.trace) - steps.base, 0) / averaged.scale
        wanted = jnp.clip(wanted, -1e9, 1e9)  # So that its square is finite.
        outputs = network(steps.features)[..., 0]
        # Where things are far worse than usual, only the relative error matters.
        worse = -(steps.base + jnp.maximum(jax.lax.stop_gradient(outputs), wanted * averaged.scale)) / (
            FAR_WORSE * course.usual
        )
        weights, errors = steps.greedy / jnp.maximum(worse, 1) ** 2, outputs / averaged.scale - wanted
        return jnp.mean(weights * errors**2), jnp.mean(weights * (wanted**2 + (steps.base / averaged.scale / 100) ** 2))

    pupil, size = _fit(loss, pupil, memory, course, len(memory.reward))
    # The scale follows the targets' size, so that any unit of rewards learns alike.
    scale = jnp.maximum(pupil.network.scale * jnp.where(size > 0, jnp.clip(size**0.15, 0.8, 2), 1), course.least_scale)
    return pupil._replace(network=pupil.network.rescaled(scale), averaged=pupil.averaged.rescaled(scale))


def fit_proposals(space: Space, pupil: Pupil, memory: Experience, course: Course) -> Pupil:
    def loss(network: Network, averaged: Network, steps: Experience) -> tuple[Array, Array]:
        return -Mixture.read(space, network(steps.features)).log_density(space, steps.best).mean(), jnp.zeros(())

    return _fit(loss, pupil, memory, course, len(memory.reward) // 2)[0]


def _fit(
    loss: Callable[..., tuple[Array, Array]], pupil: Pupil, memory: Experience, course: Course, latest: int
) -> tuple[Pupil, Array]:
    """Draws from the `latest` segments. Also returns the mean of the loss's second output."""

    def update(number: Array, carry: tuple[Pupil, Array]) -> tuple[Pupil, Array]:
        (network, averaged, moments), total = carry
        key = jax.random.fold_in(jax.random.key(course.seed, impl=FAST), number)
        ages = jax.random.uniform(key, (SEGMENTS,)) * jnp.minimum(course.stored, latest)
        rows = (course.stored - 1 - ages.astype(jnp.int32)) % len(memory.reward)
        slopes, extra = jax.grad(loss, has_aux=True)(network, averaged, jax.tree.map(lambda leaf: leaf[rows], memory))
        moves, moments = _optimiser().update(slopes._replace(scale=0 * network.scale), moments, network)
        moved = jax.tree.map(lambda leaf, move: leaf - course.rate * move, network, moves)._replace(scale=network.scale)
        averaged = jax.tree.map(lambda old, new: old + AVERAGING * (new - old), averaged, moved)
        return Pupil(moved, averaged, moments), total + extra

    pupil, total = jax.lax.fori_loop(0, course.updates, update, (pupil, jnp.zeros(())))
    return pupil, total / jnp.maximum(course.updates, 1)
