"""Finds the root's first sites, by playing actions from all over the space for one step each.

The sites are the best actions that lie far from any better one, so that each is likely to be on a peak of its own.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.spaces import Space
from advt_jax.search.wide.backup import lambda_returns
from advt_jax.search.wide.cells import middles
from advt_jax.search.wide.scenarios import SpareWave
from advt_jax.search.wide.simulation import Policies, Simulator
from advt_jax.search.wide.waves import Tree

MOST_SCREENED, SHORTLIST = 4096, 128
"""The actions that are played, and the best of those, from which the sites are picked."""
SCENARIOS = 4
"""Of each action. Where choices alone outnumber the cells, they share the simulations of a round."""


def screened(key: Array, simulator: Simulator, tree: Tree, round_size: int) -> Tree:
    """If there is room, each combination of choices keeps its first cell, and has its share of the others."""
    space, cells = simulator.problem.action_space, len(tree.root_values)
    kept = space.choice_count if space.choice_count <= cells else 0
    if kept == cells:
        return tree
    groups = max(kept, 1)
    actions = _actions(key, space, groups * max(min(round_size // SCENARIOS, MOST_SCREENED) // groups, cells))
    values = _values(simulator, actions, SCENARIOS if kept else max(round_size // actions.shape[1], 1))

    by_group = actions.reshape(space.size, -1, groups), values.reshape(-1, groups)
    peaks = jax.vmap(lambda *group: _peaks_first(space, *group), -1, -1)(*by_group).reshape(space.size, -1)
    sites = tree.cells.sites.at[:, kept:, 0].set(peaks[:, : cells - kept])
    return tree._replace(cells=tree.cells._replace(sites=sites))


def _actions(key: Array, space: Space, wanted: int) -> Array:
    """[size, count]. The combinations of choices take turns, and each comes at least once, unless they are too many."""
    if space.choice_count > MOST_SCREENED:
        return jax.vmap(space.sample, out_axes=1)(jax.random.split(key, MOST_SCREENED))
    count = max(wanted, space.choice_count) if space.continuous.any() else space.choice_count
    offsets = jax.random.uniform(key, (space.size * count,)).reshape(-1, count) - 0.5
    moves = space.continuous[:, None] & (np.arange(count) >= space.choice_count)
    return diagram.clip(space, middles(space, count) + moves * offsets * space.width[:, None])


def _values(simulator: Simulator, actions: Array, scenarios: int) -> Array:
    """An action at which the model fails comes first, so that the waves meet the fault and report it."""
    one_step = dataclasses.replace(simulator, levels=1, scenarios=scenarios)
    rollouts = one_step.play(SpareWave.SCREENING, Policies.of(actions[:, None], branches=1))
    values = lambda_returns(simulator.problem, rollouts, simulator.risk)[0].mean(axis=1)
    if rollouts.steps.forbidden is not None:
        values = jnp.where(rollouts.steps.forbidden[0].any(axis=1), -jnp.inf, values)
    return jnp.where(rollouts.faults != 0, jnp.inf, values)


def _peaks_first(space: Space, actions: Array, values: Array) -> Array:
    """The shortlist, by each action's distance from the nearest better one. This is Preuss's nearest-better rule."""
    shortlist = jnp.argsort(-values)[:SHORTLIST]
    actions, values = actions[:, shortlist], values[shortlist]
    pairs = actions[:, :, None], actions[:, None]
    distances = sum(offset**2 for offset in diagram.offset(space, *pairs))
    rivals = np.tri(len(values), k=-1, dtype=bool) & diagram.same_choices(space, *pairs)
    isolation = jnp.min(jnp.where(rivals, distances, jnp.inf), axis=1)
    return actions[:, jnp.argsort(jnp.where(values > -jnp.inf, -isolation, jnp.inf))]
