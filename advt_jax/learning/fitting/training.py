"""Fits a network to the replay buffer: values to λ-returns, and proposals to the best candidates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.guides.networks import Network
from advt_jax.guides.proposals import Mixture
from advt_jax.learning.fitting import replay
from advt_jax.learning.fitting.replay import Experience
from advt_jax.model.spaces import Space
from advt_jax.xla.compiling import zeros
from advt_jax.xla.random import FAST

BATCH_STEPS = 256
POLYAK_RATE = 0.015
"""How fast the target network follows. It plays, gives the targets, and goes into the guide. If it moved far while an
action stayed in the buffer, one that goes nowhere would be backed up again and again, and drag its value to 0."""
FAR_WORSE, HEAVY_TAIL = 0.1, 4
"""Where a value is a loss of more than the first share of a usual return, only its relative error matters. That holds
only if some loss is the second many times a usual return, since otherwise none drowns the rest."""
GREATEST_TARGET = 1e9
"""In units of the network's scale, so that its square is finite."""
BASE_SHARE = 0.01
"""The scale stays above this share of the base's size."""
SCALE_EXPONENT, SCALE_FACTORS = 0.15, (0.8, 2)
"""In one call the scale grows by the targets' mean square to this power, within these limits,"""
GREATEST_LAG = 2
"""and further if the targets would still be so many times greater."""

Loss = Callable[[Network, tuple[Array, ...]], Array]


def _optimiser() -> Any:
    import optax  # It is slow to import, and only learning needs it.

    steps = optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.01)
    return optax.flatten(optax.chain(*steps))  # One vector takes fewer kernels than an array for each layer.


class TrainState(NamedTuple):
    network: Network
    target_network: Network
    optimiser_state: Any

    @classmethod
    def of(cls, network: Network) -> "TrainState":
        return cls(network, network, zeros(jax.eval_shape(_optimiser().init, network)))


class Hyperparameters(NamedTuple):
    """The settings of one call's updates."""

    seed: Any
    updates: Any
    stored: Any  # How many segments the buffer has been given.
    learning_rate: Any
    trace_decay: Any  # λ: how much of a target comes from later steps' own targets, and not from the network.
    least_scale: Any
    usual_return: Any  # A size that the evaluation episodes' returns seldom exceed.
    expectile: Any = 0.5  # Of the targets, that values are fitted to. A half gives their mean, and more is optimistic.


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


def fit_values(
    state: TrainState, buffer: Experience, hyper: Hyperparameters, batch_steps: int = BATCH_STEPS
) -> TrainState:
    """The targets are worked out once, for the whole buffer, so that a batch can draw steps from anywhere in it."""
    targets = jnp.where(buffer.greedy, lambda_returns(state.target_network, buffer, hyper.trace_decay) - buffer.base, 0)
    worst_loss = jnp.max(jnp.where(buffer.greedy, -(buffer.base + targets), 0))
    far_loss = jnp.where(worst_loss > HEAVY_TAIL * hyper.usual_return, FAR_WORSE * hyper.usual_return, jnp.inf)
    state = _rescaled(state, buffer, targets, _importance(buffer.base + targets, far_loss), hyper)
    scale = state.network.scale
    targets = jnp.clip(targets, -GREATEST_TARGET * scale, GREATEST_TARGET * scale)

    def loss(network: Network, steps: tuple[Array, ...]) -> Array:
        features, base, greedy, target = steps
        values = network(features)[..., 0]
        weights = greedy * _importance(base + jax.lax.stop_gradient(values), far_loss)
        weights *= 2 * jnp.where(target > values, hyper.expectile, 1 - hyper.expectile)
        return jnp.mean(weights * ((values - target) / scale) ** 2)

    return _fit(loss, state, (buffer.features, buffer.base, buffer.greedy, targets), hyper, len(targets), batch_steps)


def fit_proposals(
    space: Space, state: TrainState, buffer: Experience, hyper: Hyperparameters, batch_steps: int = BATCH_STEPS
) -> TrainState:
    def loss(network: Network, steps: tuple[Array, ...]) -> Array:
        features, best_action = steps
        return -Mixture.read(space, network(features)).log_density(space, best_action).mean()

    return _fit(loss, state, (buffer.features, buffer.best_action), hyper, len(buffer.reward) // 2, batch_steps)


def _importance(values: Array, far_loss: Array) -> Array:
    return 1 / jnp.maximum(-values / far_loss, 1) ** 2


def _rescaled(
    state: TrainState, buffer: Experience, targets: Array, importance: Array, hyper: Hyperparameters
) -> TrainState:
    """The scale follows the targets' size, as in Pop-Art, so that any unit of rewards learns alike.

    It must not lag far behind, or the hidden layers grow to make up for it, and never learn fine differences again.
    """
    scale, filled = state.network.scale, jnp.arange(len(targets)) < hyper.stored
    sizes = jnp.minimum(jnp.abs(targets) / scale, GREATEST_TARGET) ** 2 + (BASE_SHARE * buffer.base / scale) ** 2
    weights = buffer.greedy * filled[:, None] * importance
    mean_square = jnp.sum(weights * sizes) / jnp.maximum(filled.sum() * targets.shape[1], 1)
    factor = jnp.maximum(jnp.clip(mean_square**SCALE_EXPONENT, *SCALE_FACTORS), jnp.sqrt(mean_square) / GREATEST_LAG)
    scale = jnp.maximum(scale * jnp.where(mean_square > 0, factor, 1), hyper.least_scale)
    return state._replace(network=state.network.rescaled(scale), target_network=state.target_network.rescaled(scale))


def _fit(
    loss: Loss, state: TrainState, columns: tuple[Array, ...], hyper: Hyperparameters, latest: int, batch_steps: int
) -> TrainState:
    """Trains on the `latest` segments of these columns of the buffer."""

    def update(number: Array, state: TrainState) -> TrainState:
        key = jax.random.fold_in(jax.random.key(hyper.seed, impl=FAST), number)
        batch = replay.sample(key, columns, hyper.stored, latest, batch_steps)
        return _apply_gradients(state, jax.grad(loss)(state.network, batch), hyper.learning_rate)

    fitted: TrainState = jax.lax.fori_loop(0, hyper.updates, update, state)
    return fitted


def _apply_gradients(state: TrainState, gradients: Network, learning_rate: Array) -> TrainState:
    """The network's scale is not trained."""
    gradients = gradients._replace(scale=0 * state.network.scale)
    updates, optimiser_state = _optimiser().update(gradients, state.optimiser_state, state.network)
    network = jax.tree.map(lambda weight, update: weight - learning_rate * update, state.network, updates)
    network = network._replace(scale=state.network.scale)
    target_network = jax.tree.map(lambda old, new: old + POLYAK_RATE * (new - old), state.target_network, network)
    return TrainState(network, target_network, optimiser_state)
