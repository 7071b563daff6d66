"""The policy that learning plays: the best of a few candidate actions, one step ahead by the current values."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides import beliefs
from advt_jax.guides.offset import worth
from advt_jax.guides.proposals import Mixture
from advt_jax.guides.values import Parts
from advt_jax.model.objective import priced
from advt_jax.model.problem import Problem, State
from advt_jax.model.spaces import Space
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide.tree.simulation import Policies, Simulator

MOST_ENUMERATED = 16
"""With no more actions than this, every one is a candidate."""
WIDENINGS = np.array([[0.7], [1.0], [1.4], [3.0]])
"""The factor on the deviations, for each candidate that is drawn from the proposals."""


class Features(NamedTuple):
    """A belief's features. Its value is `base` plus the network's output for `inputs`, plus the offset's worth."""

    inputs: Array
    base: Array
    of_one_state: Array  # The inputs for one of its particles.


@dataclasses.dataclass(frozen=True)
class GreedyPolicy:
    """Plays with the networks as they stand.

    Attributes:
      scenarios: How many value each candidate.
      summarised: How many particles give a belief's features.
    """

    problem: Problem
    parts: Parts
    scenarios: int
    summarised: int

    def features(self, key: Array, particles: State, steps_left: Array) -> Features:
        states = beliefs.particle_values(self.parts, self.problem, key, particles, steps_left, self.summarised)
        one_state = states.inputs[0, self.summarised // 2]
        inputs, base = one_state, states.base[0, 0]
        if self.parts.beliefs is not None:
            inputs, base = beliefs.unweighted_features(self.parts, states)
        return Features(inputs, base - worth(self.parts.offset, self.problem, steps_left), one_state)

    def candidates(self, key: Array, features: Features) -> Array:
        """Returns [candidates, size]: two modes of the proposals, two uniform actions, and draws from the proposals."""
        space = self.problem.action_space
        if _tries_every_action(space):
            return jnp.asarray(_every_action(space))
        first_key, second_key, mixture_key = jax.random.split(key, 3)
        assert self.parts.state_proposals is not None
        mixture = Mixture.read(space, self.parts.state_proposals(features.of_one_state))
        modes = mixture.modes(space)[0][:2]
        if self.parts.proposals is not None:  # The best action if the state were known stays a candidate.
            mixture = Mixture.read(space, self.parts.proposals(features.inputs))
            modes = jnp.stack([mixture.modes(space)[0][0], modes[0]])
        uniform = jnp.stack([space.sample(first_key), space.sample(second_key)])
        return jnp.concatenate([modes, uniform, mixture.sample(space, mixture_key, len(WIDENINGS), WIDENINGS)])

    def action_values(self, key: Array, particles: State, steps_left: Array, candidates: Array) -> tuple[Array, Array]:
        """Each candidate's value, by one wave of the wide search, and its faults."""
        simulator = Simulator(
            self.problem if self.parts.prices is None else priced(self.problem, self.parts.prices),
            Leaves(self.parts),
            particles,
            steps_left,
            key,
            self.scenarios,
            levels=1,
            estimates_every_level=True,
            belief_particles=0 if self.parts.beliefs is None else self.scenarios,
        )
        rollouts, faults, _ = simulator.play(jnp.int32(0), Policies.of(candidates.T[:, None], branches=1))
        values = jnp.mean(rollouts.rewards[0] + self.problem.discount * rollouts.estimates[0], axis=1)
        if rollouts.forbidden is not None:
            values = jnp.where(rollouts.forbidden[0].any(axis=1), -jnp.inf, values)
        return values, faults


def _tries_every_action(space: Space) -> bool:
    return not space.continuous.any() and space.choice_count <= MOST_ENUMERATED


def _every_action(space: Space) -> np.ndarray:
    grids = np.meshgrid(*(axis.options or (axis.low,) for axis in space.axes))
    return np.stack([grid.ravel() for grid in grids], axis=1).astype(space.low.dtype)
