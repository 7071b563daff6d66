"""Long open-loop plans, one for each of a few horizons, which random search improves from step to step."""

import dataclasses
import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model import objective
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Space
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide import open_loop, scenarios
from advt_jax.search.wide.belief_rewards import BeliefRewards
from advt_jax.xla.control import long_sum

ITERATIONS_PER_ROUND = 2
TIME_SCALES, SHORTEST_TIME_SCALE = 6, 1.5
"""Moves are smooth over so many different times, from so many steps up to twice the horizon."""
SIZE_OCTAVES = 5
"""A move's size is log-uniform, from the whole range down by so many halvings."""
HOLDS = 5
"""New choices are held for so many different times, from one step to the whole horizon."""
GAIN_POWER = 4
"""The candidates that beat the plan are averaged, each weighted by its gain to this power."""
SHARE_OF_WAVE, CANDIDATE_BLOCK, FEWEST_SCENARIOS = 0.375, 48, 4
"""An iteration of one plan has this share of a wave's simulations. A block has pairs of moves at every time scale."""
FEWEST_SCENARIOS_WITH_RISK = 16
SHORTEST_PLAN_STEPS = 90
"""The shortest plan gets more scenarios, by this over its horizon. With few, its noise can upset a balance."""


class Plans(NamedTuple):
    actions: tuple[Array, ...]  # Each is [horizon, size]. The shortest comes first.
    stakes: Array  # [longest horizon] How much moves have changed each step's reward, summed over this search.

    @classmethod
    def first(cls, space: Space, horizons: tuple[int, ...]) -> "Plans":
        middle = space.clip(jnp.asarray((space.low + space.high) / 2, float))
        return cls(tuple(jnp.tile(middle, (horizon, 1)) for horizon in horizons), jnp.zeros(horizons[-1]))

    def shifted(self) -> "Plans":
        """For the next step."""
        return self._replace(actions=tuple(map(shifted, self.actions)))


class Outcomes(NamedTuple):
    """What some plans earn and cost."""

    returns: Array  # [plans, scenarios]
    costs: Array  # [steps, costs, plans, scenarios]
    survival: Array  # [plans] The probability that each outlasts its first action.
    rare_cost: Array  # [costs] The most that a step's cost differed between scenarios.


def shifted(plan: Array) -> Array:
    """For the next step. The last action is held."""
    return jnp.concatenate([plan[1:], plan[-1:]])


def population(wave: float, risk: Any = None) -> tuple[int, int]:
    """The candidates and scenarios of an iteration, beside waves of so many simulations."""
    size, fewest = SHARE_OF_WAVE * wave, FEWEST_SCENARIOS if risk is None else FEWEST_SCENARIOS_WITH_RISK
    blocks = max(round(math.sqrt(size / (CANDIDATE_BLOCK * fewest))), 1)
    return blocks * CANDIDATE_BLOCK, max(int(size / (blocks * CANDIDATE_BLOCK)), fewest)


@dataclasses.dataclass(frozen=True)
class PlanSearch:
    """Improves plans from one belief.

    Attributes:
      step_weights: Scale each step's reward, up to the longest horizon.
      leaves: If given, they value the end of a plan.
      risk: The solver's.
      first_action: If given, every plan starts with it.
    """

    problem: Problem
    particles: State
    steps_left: Array
    step_weights: Array
    candidates: int
    scenarios: int
    leaves: Leaves | None = None
    risk: Any = None
    first_action: Array | None = None

    def round(self, key: Array, plans: Plans) -> Plans:
        def iterate(plans: Plans, key: Array) -> tuple[Plans, None]:
            shortest, *longer = plans.actions
            many = self.scenarios * max(SHORTEST_PLAN_STEPS // len(shortest), 1)
            improved = (
                self._improve(key, shortest, many),
                *(self._improve(key, plan, self.scenarios) for plan in longer),
            )
            actions, stakes = zip(*improved, strict=True)
            return Plans(actions, plans.stakes + stakes[-1]), None

        return jax.lax.scan(iterate, plans, jax.random.split(key, ITERATIONS_PER_ROUND))[0]

    def improved(self, key: Array, plan: Array, iterations: int) -> Array:
        def iterate(plan: Array, key: Array) -> tuple[Array, None]:
            return self._improve(key, plan, self.scenarios)[0], None

        return jax.lax.scan(iterate, plan, jax.random.split(key, iterations))[0]

    def play(
        self, drawn: tuple[Array, State], actions: Array, lengths: np.ndarray | None = None
    ) -> open_loop.Trajectories:
        """Plays `actions` [steps, size, plans] on a row of scenarios, with the rewards on beliefs among the rewards."""
        alive = jnp.ones((actions.shape[-1], drawn[0].shape[1]), bool)
        played = open_loop.play(
            self.problem, *drawn, alive, actions[..., None], self.steps_left, lengths=lengths, keeps_discounts=True
        )
        if not objective.rewards_beliefs(self.problem):
            return played
        return played._replace(rewards=played.rewards + self._belief_rewards(drawn, actions))

    def outcomes(self, key: Array, plans: Array, count: int) -> Outcomes:
        """Plays `plans` [plans, horizon, size] on so many scenarios, for a problem that limits its costs."""
        played = self.play(scenarios.draw_scenarios(key, self.particles, (1, count)), jnp.moveaxis(plans, 0, -1))
        assert played.costs is not None and played.discounts is not None
        weights, discounts = self.step_weights[:, None, None], played.discounts[:, None]
        after_first = jnp.append(played.discounts, played.end_discounts[None], 0)[1]
        highest, lowest = (jnp.where(discounts > 0, sign * played.costs, -jnp.inf).max(axis=-1) for sign in (1, -1))
        spreads = (highest + lowest) / discounts.max(axis=-1)  # Among the scenarios that are still running.
        return Outcomes(
            returns=jnp.sum(weights * played.rewards, axis=0),
            costs=weights[:, None] * played.costs,
            survival=jnp.mean(after_first > 0, -1, float),
            rare_cost=jnp.where(jnp.isfinite(spreads), spreads, 0).max(axis=(0, 2)),
        )

    def end_values(self, keys: Array, played: open_loop.Trajectories, taken: Any) -> Array:
        """Discounted, of the states where plans have ended after so many steps."""
        if self.leaves is None:
            return jnp.zeros(played.end_discounts.shape)
        steps_left = jnp.broadcast_to(self.steps_left - taken, (len(played.end_discounts), 1))
        values = open_loop.each(self.problem, self.leaves.estimate, scenarios.leaf_keys(keys), played.ends, steps_left)
        return jnp.where(played.end_discounts > 0, played.end_discounts * values, 0)

    def _improve(self, key: Array, plan: Array, count: int) -> tuple[Array, Array]:
        """On so many scenarios. Also returns the stakes."""
        space, (move_key, scenario_key) = self.problem.action_space, jax.random.split(key)
        candidates = _candidates(move_key, space, plan, self.candidates)
        if self.first_action is not None:
            candidates = candidates.at[:, 0].set(self.first_action[:, None])
        rewards, lengths = self._mean_rewards(scenario_key, candidates, count)
        # A wild plan may drive a model to overflow, far from any state that it was written for. It simply loses.
        finite = jnp.isfinite(long_sum(rewards))
        baseline = _column(rewards, jnp.argmax(finite))
        differences = jnp.where(finite, rewards - baseline[:, None], 0)
        gains = jnp.where(finite, long_sum(differences), -jnp.inf)
        plan = _recombined(space, candidates, gains, lengths)
        if self.first_action is not None:
            plan = plan.at[0].set(self.first_action)
        return plan, long_sum(jnp.abs(differences[:-1]), axis=1) / self.candidates

    def _belief_rewards(self, drawn: tuple[Array, State], actions: Array) -> Array:
        return BeliefRewards(self.problem, self.particles, self.steps_left, self.risk).along(drawn, actions)

    def _mean_rewards(self, key: Array, candidates: Array, count: int) -> tuple[Array, Array | None]:
        """[horizon + 1, candidates], with the value of the end last. With choices, also the steps that each lasts.

        With a risk, the last also holds what the worst share of the returns falls short of their mean by.
        The candidates come last, since too few scenarios would not fill a register.
        """
        drawn = scenarios.draw_scenarios(key, self.particles, (1, count))
        keys, states = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, -1, -2), drawn)
        alive, actions = jnp.ones((count, self.candidates), bool), candidates.swapaxes(0, 1)[:, :, None]
        has_choices = self.problem.action_space.choice_count > 1
        played = open_loop.play(
            self.problem, keys, states, alive, actions, self.steps_left, keeps_discounts=has_choices, deters=True
        )
        rewards, weights = played.rewards, self.step_weights[: len(actions), None]
        if objective.rewards_beliefs(self.problem):
            rewards += self._belief_rewards(drawn, actions[:, :, 0]).swapaxes(1, 2)
        ends = self.end_values(keys, played, len(actions))
        last = ends.mean(axis=0)
        if self.risk is not None:
            last -= objective.risk_premium((jnp.sum(weights[:, None] * rewards, axis=0) + ends).T, self.risk)
        lengths = None if played.discounts is None else jnp.any(played.discounts > 0, axis=1).sum(axis=0)
        return jnp.concatenate([weights * rewards.mean(axis=1), last[None]]), lengths


def _candidates(key: Array, space: Space, plan: Array, count: int) -> Array:
    """[size, horizon, count]. Moves come in opposite pairs, and the first candidate is the plan itself."""
    chex.assert_shape(plan, (None, space.size))
    noise_key, size_key, choice_key = jax.random.split(key, 3)
    noise = _smooth_noise(noise_key, space.size, len(plan), count // 2)
    noise = jnp.concatenate([noise, -noise], axis=-1)
    sizes = jnp.tile(2 ** (-SIZE_OCTAVES * jax.random.uniform(size_key, (count // 2,))), 2) * (np.arange(count) > 0)
    kept = plan.T[..., None]
    moved = kept + sizes * noise * diagram.per_entry(space.width, noise)
    if space.choice_count > 1:  # A move changes the choices wherever its noise is low, which is in runs of steps.
        chosen = jnp.where(jax.scipy.special.ndtr(noise) < sizes, _options(choice_key, space, *noise.shape[1:]), kept)
        moved = jnp.where(diagram.per_entry(space.continuous, moved), moved, chosen)
    return diagram.clip(space, moved)


def _options(key: Array, space: Space, horizon: int, count: int) -> Array:
    """[size, horizon, count]. Random choices, each held for a time that differs between the candidates."""
    draws = jax.random.uniform(key, (space.size, horizon, count))
    holds = np.resize(np.geomspace(1, horizon, HOLDS).astype(int), count)
    draws = jnp.take_along_axis(draws, (np.arange(horizon)[:, None] // holds)[None], axis=1)
    options = [np.array(axis.options or [0.0]) for axis in space.axes]
    return jnp.stack(
        [
            jnp.take(some, (row * len(some)).astype(jnp.int32), mode="clip")
            for some, row in zip(options, draws, strict=True)
        ]
    )


def _smooth_noise(key: Array, size: int, horizon: int, count: int) -> Array:
    """[size, horizon, count], of unit variance. Each time scale has an equal share of the count."""
    scales = np.geomspace(SHORTEST_TIME_SCALE, 2 * horizon, TIME_SCALES)[:, None, None]
    knots = np.linspace(0, 1, horizon) * (horizon + 2 * scales) - scales
    kernels = np.exp(-(((np.arange(horizon)[:, None] - knots) / scales) ** 2))
    kernels /= np.linalg.norm(kernels, axis=-1, keepdims=True)
    white = jax.random.normal(key, (size * horizon * count,)).reshape(TIME_SCALES, horizon, size, -1)
    smooth = jnp.einsum("stk,skec->etsc", kernels.astype(np.float32), white, precision="highest")
    return smooth.reshape(size, horizon, count)


def _recombined(space: Space, candidates: Array, gains: Array, lengths: Array | None) -> Array:
    """[horizon, size]. The best candidate, moved toward the others that beat the plan. Choices have no mean."""
    if lengths is not None:
        chosen = len(gains) - 1 - jnp.argmax(gains[::-1])  # The last of equals, so that a plan wanders on a plateau.
        # The action that ends the episode is held, so that the plan still serves after a detour of the tree's.
        steps = jnp.minimum(np.arange(candidates.shape[1]), lengths[chosen] - 1)
        return _column(candidates, chosen).T[steps]
    winner = jnp.argmax(gains)
    best = _column(candidates, winner)
    weights = (jnp.maximum(gains, 0) / jnp.maximum(_column(gains, winner), 1e-30)) ** GAIN_POWER
    offsets = jnp.matmul(diagram.offset(space, best[..., None], candidates), weights, precision="highest")
    return diagram.clip(space, best + offsets / jnp.maximum(long_sum(weights), 1) * space.width[:, None]).T


def _column(values: Array, index: Array) -> Array:
    """As a slice. XLA would make a loop of a gather."""
    return jax.lax.dynamic_index_in_dim(values, index, -1, keepdims=False, allow_negative_indices=False)
