"""Finds the root's first sites where a space has more choices than a node has cells."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.spaces import Space
from advt_jax.search.wide.backup import lambda_returns
from advt_jax.search.wide.cells import middles
from advt_jax.search.wide.simulation import Policies, Simulator
from advt_jax.search.wide.waves import Tree

MOST_SCREENED = 4096
SCREENING_WAVE = 2**30 + 1
"""A number that no other wave has, so that its scenarios are fresh."""


def screened(key: Array, simulator: Simulator, tree: Tree, simulations: int) -> Tree:
    """Plays each combination of choices for one step, before the leaves' estimate. The best get the root's cells."""
    actions = _combinations(key, simulator.problem.action_space)
    one_step = dataclasses.replace(simulator, levels=1, scenarios=max(simulations // actions.shape[1], 1))
    rollouts = one_step.play(jnp.int32(SCREENING_WAVE), Policies.of(actions[:, None], branches=1))
    values = lambda_returns(simulator.problem, rollouts)[0].mean(axis=1)
    if rollouts.steps.forbidden is not None:
        values = jnp.where(rollouts.steps.forbidden[0].any(axis=1), -jnp.inf, values)
    # A choice at which the model fails comes first, so that the waves meet the fault and report it.
    ranking = jnp.argsort(jnp.where(rollouts.faults != 0, -jnp.inf, -values))
    best = actions[:, ranking[: len(tree.root_values)]]
    return tree._replace(cells=tree.cells._replace(sites=tree.cells.sites.at[..., 0].set(best)))


def _combinations(key: Array, space: Space) -> Array:
    """[size, count]. All of them, or else a random sample."""
    if space.choice_count <= MOST_SCREENED:
        return jnp.asarray(middles(space, space.choice_count), float)
    return jax.vmap(space.sample, out_axes=1)(jax.random.split(key, MOST_SCREENED))
