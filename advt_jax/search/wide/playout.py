"""Plays many candidate policy trees on many scenarios at once, a level at a time.

Arrays end in the axes [candidates, scenarios], where they fill vector registers. A candidate has one action for each
*branch* of each level. A scenario's branch follows from what it has observed and nothing else, so no candidate acts on
a state that it couldn't know.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides.values import Appraisal, appraise
from advt_jax.model import calls
from advt_jax.model.calls import Fault
from advt_jax.model.problem import Problem, State, defines
from advt_jax.search import leaves
from advt_jax.search.wide import outlook
from advt_jax.xla.control import apart
from advt_jax.xla.lanes import across

LANDMARKS = 8
"""With continuous observations, the first scenarios stay the same in every wave. An observation takes the branch of
the one that explains it best. They don't count toward any value."""


class Policies(NamedTuple):
    """The candidates."""

    first: Array  # [size, candidates] The root's action.
    later: Array  # [levels - 1, size, branches, candidates]
    labels: Array  # [levels - 1, branches, candidates] A whole number that also decides the next branch.

    @classmethod
    def of(cls, actions: Array, labels: Array, branches: int) -> "Policies":
        """From arrays that end in [rows, candidates]. The rows are the root, and then each level's branches."""
        axes = (len(labels) - 1) // branches, branches, labels.shape[1]
        return cls(actions[:, 0], actions[:, 1:].reshape(len(actions), *axes).swapaxes(0, 1), labels[1:].reshape(axes))


class Steps(NamedTuple):
    """Each is [levels, candidates, scenarios]."""

    branches: Array
    rewards: Array
    estimates: Array | None  # Of the state after the step, if every level has them.
    alive: Array  # Whether the episode was still running before this step.
    barred: Array | None  # Whether the state forbade the action, where any can.


class Playout(NamedTuple):
    steps: Steps
    leaf_values: Array  # [candidates, scenarios]
    faults: Array  # [candidates]


class _Front(NamedTuple):
    """The latest step."""

    states: State
    actions: Array
    moved: State
    alive: Array
    history: Array  # A hash of the observations so far.
    faults: Array


@dataclasses.dataclass(frozen=True)
class Player:
    """Plays candidates from one belief.

    Attributes:
      common: Whether all candidates meet the same states and noise, so that they differ by merit and not by luck.
      every_level: Whether the state after every step gets an estimate, and not only the last.
    """

    problem: Problem
    settings: leaves.Settings
    particles: State
    steps_left: Array
    key: Array
    scenarios: int
    levels: int
    common: bool = True
    every_level: bool = False

    @functools.cached_property
    def landmarks(self) -> int:
        return LANDMARKS * (self.levels > 1 and calls.is_continuous(calls.shapes(self.problem)[1]))

    def play(self, wave: Array, policies: Policies) -> Playout:
        count, levels = policies.first.shape[1], self.levels
        keys, states = self._draw(wave, count)
        everywhere = jnp.ones((count, self.scenarios + self.landmarks), bool)
        front, first = self._step(
            keys, 0, states, policies.first[..., None], everywhere, jnp.zeros(everywhere.shape, jnp.int32)
        )

        def descend(front: _Front, inputs: tuple[Array, Array, Array]) -> tuple[_Front, Steps]:
            level, actions, labels = inputs
            seen, faults = self._observe(keys, level, front)
            branches = jax.lax.rem(front.history + seen, np.uint32(len(labels))).astype(jnp.int32)
            branches, places = apart(lambda: (branches, branches * count + np.arange(count)[:, None]))
            chosen, label = take(actions, places, 1), take(labels, places)
            history = (branches + 5 * label + 1) * 7
            front, steps = self._step(keys, level, front.moved, chosen, front.alive, front.faults | faults)
            return front._replace(history=history.astype(jnp.uint32)), steps._replace(branches=branches)

        steps = jax.tree.map(lambda one: one[None], first)
        if levels > 1:
            spread = {name: _spread(getattr(front, name), everywhere.shape) for name in ("states", "actions", "moved")}
            inputs = jnp.arange(1, levels), policies.later, policies.labels
            front, later = jax.lax.scan(descend, front._replace(**spread), inputs)
            steps = jax.tree.map(lambda *parts: jnp.concatenate(parts)[..., self.landmarks :], steps, later)
        if steps.estimates is not None:
            return Playout(steps, steps.estimates[-1], jnp.max(front.faults, axis=1))
        values, faults, _ = self._estimate(keys, levels, front.moved, front.alive, front.faults)
        return Playout(steps, values[:, self.landmarks :], jnp.max(faults, axis=1))

    def _estimate(
        self, keys: Array, taken: Any, states: State, alive: Array, faults: Array
    ) -> tuple[Array, Array, Appraisal | None]:
        problem, settings, steps_left, appraisal = self.problem, self.settings, self.steps_left - taken, None
        if settings.learned is None:
            estimate = functools.partial(leaves.estimate, problem, settings, steps_left=steps_left)
            values = across(estimate, _purpose(keys, 0), states)
        else:
            appraisal = appraise(settings.learned, problem, _purpose(keys, 0), states, steps_left, alive.shape)
            values = settings.heuristic_weight * appraisal.value
        values = jnp.where(alive, values, 0)
        return values, faults | leaves.leaf_fault(problem, settings).unless(jnp.isfinite(values)), appraisal

    def _draw(self, wave: Array, count: int) -> tuple[Array, State]:
        """A key and a state for each scenario. The states are spread evenly over the belief."""
        rows, size = 1 if self.common else count, len(jax.tree.leaves(self.particles)[0])

        def draw(key: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
            strata = (jnp.arange(shape[1]) + jax.random.uniform(jax.random.fold_in(key, 0), shape)) / shape[1]
            return jax.random.split(jax.random.fold_in(key, 1), shape), (strata * size).astype(jnp.int32)

        keys, indices = draw(jax.random.fold_in(self.key, wave + 1), (rows, self.scenarios))
        if self.landmarks:
            fixed = _spread(draw(jax.random.fold_in(self.key, 0), (1, self.landmarks)), (rows, self.landmarks))
            keys, indices = (jnp.concatenate(pair, axis=1) for pair in zip(fixed, (keys, indices), strict=True))
        return keys, jax.tree.map(
            lambda leaf: jnp.take(jnp.moveaxis(leaf, 0, -1), indices, -1, mode="clip"), self.particles
        )

    def _step(
        self, keys: Array, level: Any, states: State, actions: Array, alive: Array, faults: Array
    ) -> tuple[_Front, Steps]:
        problem = self.problem
        moved = apart(
            lambda: across(functools.partial(calls.transition, problem), _purpose(keys, 2 * level + 1), states, actions)
        )
        rewards = jnp.where(alive, across(functools.partial(calls.reward, problem), states, actions, moved), 0)
        barred = None
        if defines(problem, "allowed"):  # A forbidden step is idle, and as bad as the worst of the others.
            barred = alive & ~across(functools.partial(calls.allowed, problem), states, actions)
            rewards = jnp.where(barred, jnp.min(jnp.where(barred, 0, rewards)), rewards)
        faults |= Fault.TRANSITION.unless(~alive | _finite(moved)) | Fault.REWARD.unless(jnp.isfinite(rewards))
        goes_on = apart(
            lambda: alive & ~across(functools.partial(calls.terminal, problem), moved) & (level + 1 < self.steps_left)
        )
        # A scenario that has ended stays where it was, so that the model never steps a terminal state.
        moved = jax.tree.map(lambda new, old: jnp.where(goes_on, new, old), moved, states)
        estimates = None
        if self.every_level:
            estimates, faults, appraisal = self._estimate(keys, level + 1, moved, goes_on, faults)
            learned = self.settings.learned
            if isinstance(level, int) and appraisal and learned and learned.beliefs:  # After the root's action.
                cost = outlook.uncertainty(
                    learned, problem, _purpose(keys, 2), (states, actions, moved), goes_on, appraisal
                )
                rewards += problem.discount * self.settings.heuristic_weight * cost[:, None]
        front = _Front(states, actions, moved, goes_on, jnp.zeros(alive.shape, jnp.uint32), faults)
        return front, Steps(jnp.zeros(alive.shape, jnp.int32), rewards, estimates, alive, barred)

    def _observe(self, keys: Array, level: Array, front: _Front) -> tuple[Array, Array]:
        """A whole number for each scenario's observation, and the faults met on the way."""
        problem, step = self.problem, (front.states, front.actions, front.moved)
        seen = across(functools.partial(calls.observe, problem), _purpose(keys, 2 * level), *step)
        if not self.landmarks:
            entries = seen.reshape(-1, *seen.shape[-2:]).astype(jnp.uint32)
            return sum(entry * np.uint32(pow(5, index, 2**16)) for index, entry in enumerate(entries)), jnp.int32(0)  # type: ignore[return-value]

        def fit(index: Array) -> Array:
            marks = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index, 1, -1), (seen, *step))
            if not defines(problem, "log_likelihood"):
                spread = jnp.std(seen, axis=(-2, -1), keepdims=True)
                return (
                    -(((seen - marks[0]) / jnp.where(spread > 0, spread, 1)) ** 2).reshape(-1, *seen.shape[-2:]).sum(0)
                )
            return across(functools.partial(calls.log_likelihood, problem), keys, seen, marks[1], marks[2], marks[3])

        fits = jax.vmap(fit)(jnp.arange(self.landmarks))
        faults = Fault.OBSERVE.unless(_finite(seen)) | Fault.LOG_LIKELIHOOD.unless(jnp.all(fits < jnp.inf, axis=0))
        return jnp.argmax(fits, axis=0).astype(jnp.uint32), jnp.where(front.alive, faults, 0)


def take(values: Array, places: Any, kept: int = 0) -> Array:
    """The entries at these places of the array, flattened but for its first `kept` axes."""
    starts = np.arange(math.prod(values.shape[:kept]), dtype=np.int32) * math.prod(values.shape[kept:])
    places = starts.reshape(*values.shape[:kept], *[1] * places.ndim) + places
    return values.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _finite(values: Any) -> Array:
    leaves = [leaf for leaf in jax.tree.leaves(values) if calls.is_continuous(leaf) and leaf.size]
    leaves = [leaf.reshape(-1, *leaf.shape[-2:]).astype(float) for leaf in leaves]
    totals = [sum(leaf * 0) if len(leaf) <= 16 else jnp.sum(leaf * 0, axis=0) for leaf in leaves]
    return jnp.isfinite(sum(totals, jnp.zeros(())))


def _purpose(keys: Array, number: Any) -> Array:
    return across(lambda key: jax.random.fold_in(key, number), keys)


def _spread(values: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-2], *shape)), values)
