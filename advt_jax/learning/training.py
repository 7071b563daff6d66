"""Fits a network to the replay buffer: values to λ-returns, and proposals to the best candidates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.networks import Network
from advt_jax.guides.proposals import Mixture
from advt_jax.learning import replay
from advt_jax.learning.replay import Experience
from advt_jax.model.spaces import Space
from advt_jax.xla.compiling import zeros
from advt_jax.xla.random import FAST

BATCH_SEGMENTS = 16
POLYAK_RATE = 0.015
"""How fast the target network follows. It plays, gives the targets, and goes into the guide. If it moved far while an
action stayed in the buffer, one that goes nowhere would be backed up again and again, and drag its value to 0."""
FAR_WORSE = 4
"""Where a value is so many times worse than a usual return, only its relative error matters."""
GREATEST_TARGET = 1e9
"""In units of the network's scale, so that its square is finite."""
BASE_SHARE = 0.01
"""The scale stays above this share of the base's size."""
SCALE_EXPONENT, SCALE_FACTORS = 0.15, (0.8, 2)
"""In one call the scale grows by the targets' mean square to this power, within these limits."""

Loss = Callable[[Network, Network, Experience], tuple[Array, Array]]
"""Of the network and the target network. It also returns a figure to be averaged."""


def _optimiser() -> Any:
    import optax  # It is slow to import, and only learning needs it.

    return optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.01))


class TrainState(NamedTuple):
    network: Network
    target_network: Network
    optimiser_state: Any

    @classmethod
    def of(cls, network: Network) -> "TrainState":
        return cls(network, network, zeros(jax.eval_shape(_optimiser().init, network)))


class Hyperparameters(NamedTuple):
    """Of one call's updates."""

    seed: Any
    updates: Any
    stored: Any  # How many segments the buffer has been given.
    learning_rate: Any
    trace_decay: Any  # λ: how much of a target comes from later steps' own targets, and not from the network.
    least_scale: Any
    usual_return: Any  # A size that the evaluation episodes' returns seldom exceed.


def lambda_returns(network: Network, steps: Experience, trace_decay: Any) -> Array:
    """The trace ends with an episode, and before an exploring step, as in Watkins's Q(λ)."""

    def back_up(later: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (later_target, later_greedy), (reward, discount, next_value, goes_on, greedy) = later, step
        target = reward + discount * (next_value + trace_decay * (goes_on & later_greedy) * (later_target - next_value))
        return (target, greedy), target

    next_values = jnp.where(steps.discount > 0, steps.next_base + network(steps.next_features)[..., 0], 0)
    chex.assert_equal_shape([steps.reward, next_values, steps.goes_on, steps.greedy])
    by_step = tuple(field.T for field in (steps.reward, steps.discount, next_values, steps.goes_on, steps.greedy))
    beyond = next_values[:, 0], jnp.zeros(len(next_values), bool)
    return jax.lax.scan(back_up, beyond, by_step, reverse=True)[1].T


def fit_values(state: TrainState, buffer: Experience, hyper: Hyperparameters) -> TrainState:
    def loss(network: Network, target_network: Network, steps: Experience) -> tuple[Array, Array]:
        scale = target_network.scale
        targets = jnp.where(steps.greedy, lambda_returns(target_network, steps, hyper.trace_decay) - steps.base, 0)
        targets = jnp.clip(targets / scale, -GREATEST_TARGET, GREATEST_TARGET)
        outputs = network(steps.features)[..., 0]

        better_value = steps.base + jnp.maximum(jax.lax.stop_gradient(outputs), targets * scale)
        badness = -better_value / (FAR_WORSE * hyper.usual_return)
        weights = steps.greedy / jnp.maximum(badness, 1) ** 2
        mean_square = jnp.mean(weights * (targets**2 + (BASE_SHARE * steps.base / scale) ** 2))
        return jnp.mean(weights * (outputs / scale - targets) ** 2), mean_square

    state, mean_square = _fit(loss, state, buffer, hyper, latest=len(buffer.reward))
    # The scale follows the targets' size, as in Pop-Art, so that any unit of rewards learns alike.
    factor = jnp.where(mean_square > 0, jnp.clip(mean_square**SCALE_EXPONENT, *SCALE_FACTORS), 1)
    scale = jnp.maximum(state.network.scale * factor, hyper.least_scale)
    return state._replace(network=state.network.rescaled(scale), target_network=state.target_network.rescaled(scale))


def fit_proposals(space: Space, state: TrainState, buffer: Experience, hyper: Hyperparameters) -> TrainState:
    def loss(network: Network, target_network: Network, steps: Experience) -> tuple[Array, Array]:
        mixture = Mixture.read(space, network(steps.features))
        return -mixture.log_density(space, steps.best_action).mean(), jnp.zeros(())

    return _fit(loss, state, buffer, hyper, latest=len(buffer.reward) // 2)[0]


def _fit(
    loss: Loss, state: TrainState, buffer: Experience, hyper: Hyperparameters, latest: int
) -> tuple[TrainState, Array]:
    """Trains on the `latest` segments. Also returns the mean of the loss's second output."""

    def update(number: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
        state, total = carry
        key = jax.random.fold_in(jax.random.key(hyper.seed, impl=FAST), number)
        batch = replay.sample(key, buffer, hyper.stored, latest, BATCH_SEGMENTS)
        gradients, figure = jax.grad(loss, has_aux=True)(state.network, state.target_network, batch)
        return _apply_gradients(state, gradients, hyper.learning_rate), total + figure

    state, total = jax.lax.fori_loop(0, hyper.updates, update, (state, jnp.zeros(())))
    return state, total / jnp.maximum(hyper.updates, 1)


def _apply_gradients(state: TrainState, gradients: Network, learning_rate: Array) -> TrainState:
    """The network's scale is not trained."""
    gradients = gradients._replace(scale=0 * state.network.scale)
    updates, optimiser_state = _optimiser().update(gradients, state.optimiser_state, state.network)
    network = jax.tree.map(lambda weight, update: weight - learning_rate * update, state.network, updates)
    network = network._replace(scale=state.network.scale)
    target_network = jax.tree.map(lambda old, new: old + POLYAK_RATE * (new - old), state.target_network, network)
    return TrainState(network, target_network, optimiser_state)
