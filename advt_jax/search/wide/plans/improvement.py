"""Improves the long plans, one for each horizon, from step to step: it plays variations of each, and keeps the best."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.spaces import Space
from advt_jax.search.wide.open_loop import OpenLoop
from advt_jax.search.wide.plans import blocks, moves
from advt_jax.search.wide.plans.blocks import Runs
from advt_jax.search.wide.plans.gradient import gradient_of
from advt_jax.xla.control import long_sum

GAIN_POWER = 4
"""The variations that beat the plan are averaged, each weighted by its gain to this power."""


class Plans(NamedTuple):
    """A shorter plan's actions beyond its horizon mean nothing."""

    actions: Array  # [size, plans, steps] The shortest comes first.
    last_move: Array  # Likewise, in shares of the ranges.
    stakes: Array  # [steps] How much moves have changed each step's reward, summed over this search.

    @classmethod
    def of(cls, actions: Array) -> "Plans":
        return cls(actions, jnp.zeros_like(actions), jnp.zeros(actions.shape[-1]))

    @classmethod
    def first(cls, space: Space, lengths: tuple[int, ...]) -> "Plans":
        return cls.of(jnp.tile(middle(space)[:, None, None], (len(lengths), lengths[-1])))

    def shifted(self, lengths: tuple[int, ...]) -> "Plans":
        """Returns the plans for the next step. Each holds its last action."""
        goes_on = np.arange(lengths[-1]) + 1 < np.array(lengths)[:, None]
        return Plans.of(jnp.where(goes_on, jnp.roll(self.actions, -1, axis=-1), self.actions))


def middle(space: Space) -> Array:
    """Returns the action that a plan starts with."""
    return space.clip(jnp.asarray((space.low + space.high) / 2, float))


@dataclasses.dataclass(frozen=True)
class PlanSearch(OpenLoop):
    """Improves plans from one belief.

    Attributes:
      lengths: The plans' horizons.
      step_weights: They scale each step's reward, up to the longest horizon.
      candidates: The variations of each plan in an iteration.
      scenarios: Those of each run in an iteration.
      follows_gradient: Whether some variations lie along the model's gradient.
      first_action: If given, every plan starts with it.
    """

    lengths: tuple[int, ...]
    step_weights: Array
    candidates: int
    scenarios: int
    follows_gradient: bool = False
    first_action: Array | None = None

    def improved(self, key: Array, start: Any, stop: Any, plans: Plans) -> Plans:
        """Runs the iterations from `start` to `stop`."""
        plans = jax.lax.fori_loop(start, stop, lambda n, plans: self._iterate(jax.random.fold_in(key, n), plans), plans)
        return plans

    def improved_plan(self, key: Array, plan: Array, iterations: int) -> Array:
        """Improves the one `plan` [steps, size]."""
        return self.improved(key, 0, iterations, Plans.of(plan.T[:, None])).actions[:, 0].T

    def runs(self, key: Array, candidates: Array, count: int, **kept: bool) -> Runs:
        """Plays `candidates` [size, plans, steps, candidates] on `count` scenarios a run."""
        return blocks.play(self, key, candidates, self.lengths, self.step_weights, count, **kept)

    def _iterate(self, key: Array, plans: Plans) -> Plans:
        space, (move_key, size_key, gradient_key, scenario_key) = self.problem.action_space, jax.random.split(key, 4)
        candidates = moves.random_variations(move_key, space, plans.actions, self.lengths, self.candidates)
        if self.follows_gradient:  # It has scenarios of its own, so that its moves can't win by fitting their luck.
            gradient = gradient_of(gradient_key, self, plans.actions, self.lengths)
            candidates = moves.with_gradient(size_key, space, candidates, gradient, plans.last_move)
        candidates = self._pinned(diagram.clip(space, candidates))
        runs = self.runs(scenario_key, candidates, self.scenarios, deters=True, keeps_discounts=space.choice_count > 1)

        # A wild plan may drive a model to overflow, far from any state that it was written for. It simply loses.
        scores = blocks.scores(runs, self.lengths, self.risk)
        scores = jnp.where(jnp.isfinite(scores), scores, -jnp.inf)
        if runs.discounts is None:
            actions = self._pinned(_weighted_mean(space, candidates, scores))
        else:
            actions = _best(candidates, scores, runs.discounts, self.lengths)
        rewards = runs.rewards[:, :, -1].mean(axis=1)
        changes = jnp.nan_to_num(jnp.abs(rewards - rewards[:, :1]), posinf=0)
        stakes = plans.stakes + long_sum(changes, axis=1)
        return plans._replace(actions=actions, last_move=diagram.offset(space, plans.actions, actions), stakes=stakes)

    def _pinned(self, actions: Array) -> Array:
        if self.first_action is None:
            return actions
        return actions.at[:, :, 0].set(jnp.expand_dims(self.first_action, range(1, actions.ndim - 1)))


def _weighted_mean(space: Space, candidates: Array, scores: Array) -> Array:
    """Returns the mean of the candidates that beat each plan, or the plan itself if none does."""
    plans, best = candidates[..., 0], scores.max(axis=-1, keepdims=True)
    gains = jnp.where(scores > scores[:, :1], (scores - scores[:, :1]) / (best - scores[:, :1]), 0)
    weights = jnp.where(scores[:, :1] > -jnp.inf, gains**GAIN_POWER, scores == best)
    offsets = diagram.offset(space, plans[..., None], candidates)
    move = jnp.einsum("eptc,pc->ept", offsets, weights, precision="highest")
    move /= jnp.maximum(long_sum(weights, axis=-1), 1)[:, None]
    return diagram.clip(space, plans + move * diagram.per_entry(space.width, move))


def _best(candidates: Array, scores: Array, discounts: Array, lengths: tuple[int, ...]) -> Array:
    """Returns each plan's best candidate, since choices have no mean.

    Of equals it takes the last, so that a plan wanders on a plateau. The action that ends the episode is held, so that
    the plan still serves after a detour of the tree's.
    """
    plans, steps = np.arange(len(lengths)), np.arange(lengths[-1])
    chosen = scores.shape[1] - 1 - jnp.argmax(scores[:, ::-1], axis=1)
    running = jnp.any(discounts[:, :, plans, chosen] > 0, axis=1).T & (steps < np.array(lengths)[:, None])
    held = jnp.minimum(steps, running.sum(axis=1, keepdims=True) - 1)
    return candidates[:, plans[:, None], held, chosen[:, None]]
