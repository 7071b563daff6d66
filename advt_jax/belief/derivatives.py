"""A bootstrap filter whose derivatives are right.

They pass along each particle's path, and through resampling by the stop-gradient weights of Ścibior and Wood (2021):
after it every log-weight is 0, and keeps its derivative. That is consistent, which ignoring the resampling is not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from advt_jax.belief import bootstrap, particles
from advt_jax.belief.filter import Keys
from advt_jax.belief.history import Counted, Record
from advt_jax.belief.resampling import effective_share, systematic, systematic_keeping_first
from advt_jax.errors import InputError
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.control import select
from advt_jax.xla.leaves import is_key


class Cloud(NamedTuple):
    """Stacked states and their log-weights, which need no particular sum."""

    states: State
    log_weights: Array

    @classmethod
    def first(cls, problem: Problem, key: Array, count: int, known: Any = None) -> "Cloud":
        states = bootstrap.draw_starts(problem, jax.random.split(key, count), known)
        return cls(states, bootstrap.or_uniform(bootstrap.start_weights(problem, states)))

    def mean(self, values: Array) -> Array:
        """Returns the weighted mean of `values` [particles, ...]."""
        return jnp.tensordot(jax.nn.softmax(self.log_weights), values, 1, precision="highest")

    def conditioned(self, log_likelihoods: Array) -> tuple["Cloud", Array]:
        """Returns the posterior and the log-evidence. If no particle fits, those are this cloud and −∞."""
        log_weights = self.log_weights + log_likelihoods
        is_explained = jnp.any(log_weights > -jnp.inf)
        log_weights = jnp.where(is_explained, log_weights, self.log_weights)
        evidence = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(self.log_weights)
        return self._replace(log_weights=log_weights), jnp.where(is_explained, evidence, -jnp.inf)

    def resampled(self, key: Array, keeps_first: bool = False) -> "Cloud":
        normalised = self.log_weights - jax.nn.logsumexp(self.log_weights)
        fixed = stop_gradient(normalised)
        rows = systematic_keeping_first(key, fixed) if keeps_first else systematic(key, fixed, len(fixed))
        inherited = jnp.where(fixed[rows] > -jnp.inf, normalised[rows], 0)
        return Cloud(particles.take(self.states, rows), inherited - stop_gradient(inherited))

    @property
    def effective_size(self) -> Array:
        return len(self.log_weights) * effective_share(stop_gradient(self.log_weights))


def require_gradient(problem: Problem) -> None:
    """Raises `InputError` unless derivatives can reach a policy through the problem's particles."""
    if not defines(problem, "log_likelihood"):
        raise InputError(f"a belief's update has no gradient, since {type(problem).__name__} has no log_likelihood")
    if not any(map(calls.is_continuous, jax.tree.leaves(calls.shapes(problem)[0]))):
        raise InputError("particles of whole numbers can't carry a gradient; use sensitivity or log_evidence")


def predict(problem: Problem, keys: Array, cloud: Cloud, record: Record) -> tuple[State, Cloud]:
    """Returns the states before the recorded step, and the cloud after it. One that diverges gets no weight."""

    def move(keys: Array, states: State) -> State:
        return select(
            record.use == Counted.START, states, bootstrap.predict(problem, keys, states, record.action, jax.vmap)
        )

    inputs = keys, cloud.states
    finite = jax.vmap(calls.is_finite)(stop_gradient(move(*inputs)))
    keys, states = _with_stand_ins(inputs, finite)
    return states, Cloud(move(keys, states), jnp.where(finite, cloud.log_weights, -jnp.inf))


def log_likelihoods(problem: Problem, key: Array, states: State, moved: State, record: Record) -> Array:
    """Returns how well each step explains the record, whether or not it ends the episode."""

    def weigh(problem: Problem, record: Record, keys: Array, states: State, moved: State) -> Array:
        return bootstrap.weigh(problem, keys, states, moved, record, jax.vmap, goes_on=False)

    inputs = jax.random.split(key, particles.count(states)), states, moved
    fits = jnp.isfinite(stop_gradient(weigh(problem, record, *inputs)))

    def unless_none_fits(leaf: Any) -> Any:
        return jnp.where(fits.any(), leaf, stop_gradient(leaf)) if _has_derivative(leaf) else leaf

    scores = weigh(*jax.tree.map(unless_none_fits, (problem, record, *_with_stand_ins(inputs, fits))))
    return jnp.where(fits, scores, -jnp.inf)


def ending(problem: Problem, moved: State, ended: Any) -> Array:
    """Returns log-likelihoods that rule out the states which don't end, or go on, as the episode did."""
    return jnp.where(jax.vmap(calls.terminal, (None, 0))(problem, moved) == ended, 0, -jnp.inf)


def update(problem: Problem, key: Array, cloud: Cloud, record: Record) -> Cloud:
    """Conditions on a step after which the episode goes on, with the draws of `filter_belief`."""
    move_key, weigh_key, resample_key, _ = Keys.of(problem, key)
    states, cloud = predict(problem, jax.random.split(move_key, len(cloud.log_weights)), cloud, record)
    scores = log_likelihoods(problem, weigh_key, states, cloud.states, record) + ending(problem, cloud.states, False)
    return cloud.conditioned(scores)[0].resampled(resample_key)


def transported(states: State, log_weights: Array) -> State:
    """Returns equally weighted `states` whose derivatives take in those of their `log_weights`, which are all 0.

    A policy sees no weights. So the real entries follow the affine map that changes their mean and covariance as the
    weights would. It is linear in the weights' derivatives, and their negatives undo it.
    """
    entries = particles.real_entries(states)
    centred = stop_gradient(entries - entries.mean(axis=0))
    scales = jnp.where((spread := centred.std(axis=0)) > 0, spread, 1)
    standard, changes = centred / scales, (log_weights - log_weights.mean()) / len(entries)
    with jax.default_matmul_precision("highest"):
        precision = jnp.linalg.pinv(standard.T @ standard / len(entries), rtol=1e-4, hermitian=True)
        shifts = changes @ standard + standard @ (precision @ ((standard.T * changes) @ standard)) / 2
    return particles.with_real_entries(states, entries + scales * shifts)


def _with_stand_ins(inputs: Any, fine: Array) -> Any:
    """Puts a fine particle in the place of each other. 0 times its NaN would spoil the gradient of them all."""
    return particles.take(inputs, jnp.where(fine, jnp.arange(len(fine)), jnp.argmax(fine)))


def _has_derivative(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and not is_key(leaf) and calls.is_continuous(leaf)
