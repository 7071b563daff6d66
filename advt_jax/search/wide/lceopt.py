"""LCEOPT (Hoerger, Kurniawati, Kroese and Ye, AAAI 2024): the cross-entropy method over shallow policy trees."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError
from advt_jax.geometry import diagram
from advt_jax.model import calls
from advt_jax.model.horizon import steps_to_horizon
from advt_jax.model.parameters import require
from advt_jax.model.problem import Problem
from advt_jax.search.contract import PlanInfo, Situation, require_size
from advt_jax.search.explanation import Explanation
from advt_jax.search.wide.base import Faults, WaveSolver, allowed_near
from advt_jax.search.wide.tree.codebook import Codebook
from advt_jax.search.wide.tree.shape import Shape
from advt_jax.search.wide.tree.simulation import Policies, Rollouts, Simulator
from advt_jax.xla.compiling import on_host
from advt_jax.xla.control import select

BRANCHES = 32
FIRST_DEVIATION = 0.1
VALUE_SCENARIOS = 1024
"""The most that the chosen tree is played on for its value. The elites' own returns would count their luck."""


class Fit(NamedTuple):
    """A Gaussian for the root, and for each branch of each later level."""

    means: Array  # [size, rows]
    variances: Array
    simulations: Array
    faults: Faults
    codebook: Codebook | None


class Lceopt(WaveSolver):
    """Each round draws policy trees, plays each on states and noise of its own, and refits to the best.

    Attributes:
      max_depth: The actions of a tree, before the heuristic.
      candidates: The trees of a round.
      elites: How many of them a node is refitted to, if they visited it.
      trajectories: The simulations of each tree.
      smoothing: The weight of a round's new mean and variance.
      deviation: Each Gaussian's first, in the action's own units. By default a tenth of each range, and for a choice
        all of it.
    """

    only_mean_reward = True

    max_depth: int = 2
    candidates: int = 256
    elites: int = 24
    trajectories: int = 16
    smoothing: float = 0.8
    deviation: float | None = None

    @property
    def round_size(self) -> int:
        return self.candidates * self.trajectories

    def extent(self, problem: Problem) -> tuple[int, int]:
        return self.round_size, self.max_depth

    def check(self, problem: Problem) -> None:
        space = problem.action_space
        widest = float(np.max(space.high - space.low))
        if widest > np.sqrt(np.finfo(space.low.dtype).max) / 100:
            raise InputError(f"lceopt's variances would overflow, since the action space's bounds lie {widest:g} apart")

    def memory(self, problem: Problem) -> Fit:
        fit: Fit = jax.eval_shape(Lceopt._first_fit, self, problem, jax.random.key(0))
        return fit

    def follow(self, problem: Problem, memory: Fit, event: Array, action: Array, observation: Array) -> Fit:
        return memory  # Every step starts afresh.

    def plan(
        self, problem: Problem, memory: Fit, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Fit, PlanInfo]:
        key, scenario_key, choice_key = jax.random.split(calls.model_key(problem, situation.key), 3)
        steps_left = steps_to_horizon(problem, situation.step)
        simulator = Simulator(
            problem,
            self.leaves,
            situation.particles,
            steps_left,
            scenario_key,
            self.trajectories,
            self.max_depth,
            common_noise=False,
        )
        fit = jax.lax.fori_loop(
            start // self.round_size,
            stop // self.round_size,
            lambda number, fit: self._round(simulator, jax.random.fold_in(key, number), number, fit),
            select(start == 0, self._first_fit(problem, jax.random.fold_in(choice_key, 1)), memory),
        )
        site = problem.action_space.clip(fit.means[:, 0])
        action, fault = allowed_near(problem, choice_key, situation.particles, site[:, None], jnp.zeros(1))
        value = self._value(simulator, stop // self.round_size, fit, action)
        return action, fit, fit.faults.info(value, fit.simulations, self.max_depth, fit.means.shape[1], fault)

    def explain(self, problem: Problem, memory: Fit, info: PlanInfo, levels: int = 1) -> Explanation:
        """There is one candidate, the root's mean, and its cell is the whole space."""
        if levels > 1:
            raise InputError("lceopt keeps no values below its root, so it can explain only one level")
        space, one = problem.action_space, cast(Any, np.ones(1, int))
        actions = np.asarray(space.clip(on_host(memory.means)[:, 0]))[None]
        return Explanation(
            space, actions, info.value * one, info.visits * one, 1.0 * one, -one, 0, int(info.depth), False, False
        )

    def validate(self) -> None:
        super().validate()
        for name in "max_depth", "candidates", "elites", "trajectories":
            require_size(name, getattr(self, name))
        if self.elites > self.candidates:
            raise InputError(f"elites={self.elites} can't be more than candidates={self.candidates}")
        require("smoothing", self.smoothing, 0, 1)
        require("deviation", self.deviation, 0)

    def _first_fit(self, problem: Problem, key: Array) -> Fit:
        space, rows = problem.action_space, Shape(self.candidates, self.trajectories, self.max_depth, 1, BRANCHES).rows
        spans = space.high - space.low
        deviations = (
            np.where(space.continuous, FIRST_DEVIATION, 1) * spans
            if self.deviation is None
            else self.deviation + 0 * spans
        )
        means, variances = (
            jnp.tile(jnp.asarray(each, float)[:, None], rows)
            for each in (np.clip(0, space.low, space.high), deviations**2)
        )
        codebook = Codebook.empty(key, problem, self.max_depth, BRANCHES)
        return Fit(means, variances, jnp.int32(0), Faults.none(space, self.candidates), codebook)

    def _value(self, simulator: Simulator, number: Array, fit: Fit, action: Array) -> Array:
        """Gives the return of `action` and then of the Gaussians' means, on scenarios that no round has met."""
        actions = diagram.clip(simulator.problem.action_space, fit.means.at[:, 0].set(action)[..., None])
        simulator = dataclasses.replace(simulator, scenarios=min(self.round_size, VALUE_SCENARIOS))
        rollouts = simulator.play(number, Policies.of(actions, BRANCHES), fit.codebook)[0]
        return self._mean_returns(simulator.problem, rollouts)[0]

    def _mean_returns(self, problem: Problem, rollouts: Rollouts) -> Array:
        weights = problem.discount ** jnp.arange(self.max_depth + 1)
        earned = jnp.tensordot(weights[:-1], rollouts.rewards, 1, precision="highest")
        return jnp.mean(earned + weights[-1] * rollouts.estimates[-1], axis=1)

    def _round(self, simulator: Simulator, key: Array, number: Array, fit: Fit) -> Fit:
        problem, space, (size, rows) = simulator.problem, simulator.problem.action_space, fit.means.shape
        noise = jax.random.normal(key, (size * rows * self.candidates,)).reshape(size, rows, -1)
        moves = jnp.sqrt(fit.variances)[..., None] * noise
        actions = diagram.clip(space, fit.means[..., None] + moves)
        rollouts, faults, codebook = simulator.play(number, Policies.of(actions, BRANCHES), fit.codebook)

        returns = self._mean_returns(problem, rollouts)
        if rollouts.forbidden is not None:
            returns = jnp.where(rollouts.forbidden.any(axis=(0, 2)), -jnp.inf, returns)
        elites = jnp.argsort(-returns)[: self.elites]
        moves = jnp.where(space.wraps[:, None, None], moves, actions - fit.means[..., None])  # As clipping left them.
        means, variances = self._refit(fit, moves[..., elites], _visited(rollouts, elites))
        return Fit(
            means, variances, fit.simulations + self.round_size, fit.faults.merged(faults, actions[:, 0]), codebook
        )

    def _refit(self, fit: Fit, moves: Array, visited: Array) -> tuple[Array, Array]:
        """Each node's mean and variance, from the `moves` of the elites that `visited` it."""
        weights = visited / jnp.maximum(visited.sum(axis=1, keepdims=True), 1)
        shift = jnp.sum(weights * moves, axis=-1)
        variances = jnp.sum(weights * (moves - shift[..., None]) ** 2, axis=-1)
        rate = self.smoothing * visited.any(axis=1)
        return fit.means + rate * shift, fit.variances + rate * (variances - fit.variances)


def _visited(steps: Rollouts, elites: Array) -> Array:
    """Marks the rows that any of a tree's simulations reached, as [rows, elites]."""
    assert steps.branches is not None
    reached = steps.alive[1:, None, elites] & (steps.branches[1:, None, elites] == np.arange(BRANCHES)[:, None, None])
    return jnp.concatenate([jnp.ones((1, len(elites)), bool), reached.any(axis=-1).reshape(-1, len(elites))])
