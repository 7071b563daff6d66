"""Finds the root's first sites, by playing actions from all over the space, each followed by the leaves' estimate.

The sites are the best actions that lie far from any better one, so that each is likely to be on a peak of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model import calls
from advt_jax.model.objective import utilities
from advt_jax.model.problem import defines
from advt_jax.model.spaces import Space
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.open_loop import OpenLoop
from advt_jax.search.wide.rollout import each
from advt_jax.search.wide.tree.branching import all_finite
from advt_jax.search.wide.tree.cells import middles
from advt_jax.search.wide.tree.waves import Tree

MOST_SCREENED, SHORTLIST = 4096, 128
"""The actions that are played for a combination of choices, and the best of those, from which the sites are picked."""
SCENARIOS = 4
"""Of each action. Several combinations halve that, so that each has more draws. Where choices alone outnumber the
cells, they share the simulations of a round."""


def screened(key: Array, loop: OpenLoop, tail: Array, tree: Tree, round_size: int) -> Tree:
    """Each action is followed by the `tail` [steps, size].

    If there is room, each combination of choices keeps its first cell, and has its share of the others.
    """
    space, cells = loop.problem.action_space, len(tree.root_values)
    kept = space.choice_count if space.choice_count <= cells else 0
    if kept == cells:
        return tree
    groups = max(kept, 1)
    count = SCENARIOS if groups == 1 else SCENARIOS // 2
    actions = _actions(key, space, groups * max(min(round_size // count // groups, MOST_SCREENED), cells))
    values = _values(
        jax.random.fold_in(key, 1), loop, actions, tail, count if kept else max(round_size // actions.shape[1], 1)
    )

    by_group = actions.reshape(space.size, -1, groups), values.reshape(-1, groups)
    peaks = jax.vmap(lambda *group: _peaks_first(space, *group), -1, -1)(*by_group).reshape(space.size, -1)
    sites = tree.cells.sites.at[:, kept:, 0].set(peaks[:, : cells - kept])
    return tree._replace(cells=tree.cells._replace(sites=sites))


def _actions(key: Array, space: Space, wanted: int) -> Array:
    """Draws [size, count].

    The combinations of choices take turns, and each comes at least once, unless they are too many.
    """
    if space.choice_count > MOST_SCREENED:
        return jax.vmap(space.sample, out_axes=1)(jax.random.split(key, MOST_SCREENED))
    count = max(wanted, space.choice_count) if space.continuous.any() else space.choice_count
    offsets = jax.random.uniform(key, (space.size * count,)).reshape(-1, count) - 0.5
    moves = space.continuous[:, None] & (np.arange(count) >= space.choice_count)
    return diagram.clip(space, middles(space, count) + moves * offsets * space.width[:, None])


def _values(key: Array, loop: OpenLoop, actions: Array, tail: Array, count: int) -> Array:
    """An action at which the model fails comes first, so that the waves meet the fault and report it."""
    keys, states = scenarios.draw_scenarios(key, loop.particles, (1, count))
    table = jnp.concatenate([actions[None], jnp.tile(tail[..., None], actions.shape[1])])
    end, played = loop.play((keys, states), table)
    values = utilities(played.rewards.sum(axis=0) + loop.end_values(keys, end, len(table)), loop.risk).mean(axis=1)
    values = jnp.where(jnp.all(jnp.isfinite(values)[:, None] & all_finite(end.states), axis=1), values, jnp.inf)
    if defines(loop.problem, "allowed"):
        values = jnp.where(each(loop.problem, calls.allowed, states, actions[..., None]).all(axis=1), values, -jnp.inf)
    return values


def _peaks_first(space: Space, actions: Array, values: Array) -> Array:
    """Returns the shortlist, by each action's distance from the nearest better one.

    This is Preuss's nearest-better rule.
    """
    shortlist = jnp.argsort(-values)[:SHORTLIST]
    actions, values = actions[:, shortlist], values[shortlist]
    pairs = actions[:, :, None], actions[:, None]
    distances = sum(offset**2 for offset in diagram.offset(space, *pairs))
    rivals = np.tri(len(values), k=-1, dtype=bool) & diagram.same_choices(space, *pairs)
    isolation = jnp.min(jnp.where(rivals, distances, jnp.inf), axis=1)
    return actions[:, jnp.argsort(jnp.where(values > -jnp.inf, -isolation, jnp.inf))]
