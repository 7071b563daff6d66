"""The Voronoi cells of all nodes: how they start, how they rank, and how a wave's statistics update them."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.geometry.diagram import per_entry
from advt_jax.model.spaces import Space
from advt_jax.xla.control import barrier

VARIANCE_RATE, COOLING = 0.6, 0.08
"""In a wave a Gaussian moves this share of the way to its elite's variance, and then narrows by this share."""
DEVIATIONS = 1e-4, 0.5
"""The least and the most."""
SCALE_RATE = 0.3
"""How fast a node's scale follows that of the latest wave."""
NEAREST_FIRST_SITE = 0.2
"""Further first sites lie in a box around the middle, whose side is from this share of the range to all of it."""

PLANNED_WEIGHT = 1e-3
"""It puts a cell ahead of the untried ones, and counts for nothing beside a candidate."""

ROOT_STANDARD_ERRORS, STANDARD_ERRORS = 0.3, 3.0
"""How many come off a value for its lower bound. Below the root, a few lucky draws must not unseat the best cell."""


class Cells(NamedTuple):
    """Each field is [cells, nodes] unless it says otherwise. A cell is the part of the space nearest its site."""

    sites: Array  # [size, cells, nodes] Each is also the mean of the Gaussian that the cell's actions are drawn from.
    deviations: Array  # [size, cells, nodes] Of that Gaussian, as shares of the ranges.
    diameters: Array
    values: Array  # Only their differences within a node mean anything. Old waves fade.
    weights: Array  # How many candidates stand behind a value, likewise.
    visits: Array
    ages: Array  # In rounds.
    scales: Array  # [nodes] How much a scenario's return differs between a node's candidates.


class Statistics(NamedTuple):
    """Sums over the candidates that tried a cell in one wave. Each field ends in [cells, nodes]."""

    visits: Array
    forbidden: Array  # How many a state forbade.
    absolute_advantages: Array
    candidates: Array  # Those that count toward the cell's value,
    scenarios: Array  # their scenarios,
    advantages: Array  # and their advantages.
    elite_weight: Array  # The weight of the best candidates,
    elite_noise: Array  # and the moments of their noise.
    elite_noise_squared: Array


def first_cells(key: Array, space: Space, count: int, nodes: int, spread: float) -> Cells:
    """The first site of each combination of choices is the middle of the space. Further ones lie around it."""
    repeat = np.arange(count) // space.choice_count
    # Fused into a loop over the nodes, these few draws can take LLVM minutes to compile.
    draws = barrier(lambda: jax.random.uniform(key, (space.size + 1, count)))
    sides = NEAREST_FIRST_SITE + (1 - NEAREST_FIRST_SITE) * draws[0]
    offsets = (draws[1:] - 0.5) * sides * (repeat > 0)
    offsets = jnp.where(space.wraps[:, None], repeat / (repeat.max() + 1), offsets)  # Evenly around an angle.
    sites = diagram.clip(space, middles(space, count) + offsets * space.width[:, None])
    sites = jnp.broadcast_to(sites[..., None], (space.size, count, nodes))
    zeros = jnp.zeros((count, nodes))
    return Cells(sites, jnp.full(sites.shape, spread), zeros + 1, zeros, zeros, zeros, zeros, zeros[0])


def middles(space: Space, count: int) -> np.ndarray:
    """Returns the middle of the space with each combination of choices in turn, as [size, count]."""
    sites, combination = np.tile((space.low + space.high)[:, None] / 2, count), np.arange(count)
    for entry, axis in enumerate(space.axes):
        if axis.options:
            combination, option = np.divmod(combination, len(axis.options))
            sites[entry] = np.array(axis.options)[option]
    return sites


def with_plan(space: Space, cells: Cells, actions: Array) -> Cells:
    """Makes each node's row of the `actions` [rows, size] its best site. A combination of choices keeps its cell."""
    numbers = np.arange(len(cells.values))
    planned = jnp.repeat(actions.T, len(numbers), axis=1)[:, None]
    firsts = numbers < space.choice_count
    moves = space.continuous[:, None] & firsts if space.choice_count <= len(numbers) else numbers == 0
    sites = jnp.where(moves[..., None], planned, cells.sites)
    is_planned = diagram.same_choices(space, sites, planned) & firsts[:, None]
    below_root = np.arange(len(cells.scales)) >= len(numbers)
    return cells._replace(sites=sites, weights=PLANNED_WEIGHT * (is_planned & below_root))


def with_proposals(space: Space, cells: Cells, actions: Array, deviations: Array) -> Cells:
    """Moves the root's last sites to the `actions` [count, size]. Each combination of choices keeps its first."""
    chex.assert_shape([actions, deviations], (None, space.size))
    total = len(cells.values)
    count = min(len(actions), total - space.choice_count if space.choice_count < total else (total + 1) // 2)
    return cells._replace(
        sites=cells.sites.at[:, total - count :, 0].set(actions[:count].T),
        deviations=cells.deviations.at[:, total - count :, 0].min(2 * deviations[:count].T),
    )


def with_site(space: Space, cells: Cells, action: Array) -> Cells:
    """Moves one of the root's sites to the action: the last that makes the same choices, or else the very last."""
    alike = diagram.same_choices(space, cells.sites[..., 0], action[:, None])
    cell = len(alike) - 1 - jnp.argmax(alike[::-1])
    return cells._replace(sites=cells.sites.at[:, cell, 0].set(action))


def lower_bounds(cells: Cells) -> Array:
    errors = np.where(np.arange(cells.scales.size) == 0, ROOT_STANDARD_ERRORS, STANDARD_ERRORS)
    return jnp.where(cells.weights > 0, cells.values - errors * cells.scales * jax.lax.rsqrt(cells.weights), -jnp.inf)


def root_ranking(cells: Cells) -> Array:
    """Returns the root's lower bounds. A cell of this very round comes last, since it may have met no rare loss."""
    bounds, is_new = lower_bounds(cells)[:, 0], cells.ages[:, 0] == 0
    return jnp.where(is_new & jnp.any(~is_new & (bounds > -jnp.inf)), -jnp.inf, bounds)


def best(cells: Cells) -> Array:
    """Marks each node's best cell."""
    return one_hot_argmax(lower_bounds(cells))


def regrets(cells: Cells) -> Array:
    """Returns how much greater the value of the node's best cell is. An untried cell may be as good."""
    best_value = jnp.sum(best(cells) * cells.values, axis=0)
    return jnp.where(cells.weights > 0, jnp.maximum(best_value - cells.values, 0), 0)


def upper_bounds(cells: Cells, lipschitz: float) -> Array:
    """Returns the bound of the paper's equation 2, less the best value, in units of the node's scale."""
    exploration = jax.lax.rsqrt(jnp.maximum(cells.weights, 1))
    return exploration + lipschitz * cells.diameters - regrets(cells) / jnp.maximum(cells.scales, 1e-30)


def update(space: Space, cells: Cells, statistics: Statistics, decay: Array) -> Cells:
    """Takes in a wave. `decay` is the share of their weight that the earlier waves keep."""
    chex.assert_equal_shape([cells.values, statistics.visits])
    scales, emphases = _update_scales(cells.scales, statistics)
    sites, deviations = _refit_gaussians(space, cells, statistics, emphases)
    values, weights = _update_values(cells, statistics, decay)
    return cells._replace(
        sites=sites,
        deviations=deviations,
        values=values,
        weights=weights,
        visits=cells.visits + statistics.visits,
        scales=scales,
    )


def _refit_gaussians(space: Space, cells: Cells, statistics: Statistics, emphases: Array) -> tuple[Array, Array]:
    """Moves each Gaussian toward its best candidates, as the cross-entropy method does.

    Ranks alone would let many waves with a small gain outvote a few with a great loss. So a site's step is in
    proportion to how much was at stake in this wave, as one along the gradient of the mean would be.
    """
    rate = 1 / (statistics.elite_weight + 1)  # A cell that had few candidates moves little.
    steps = emphases * rate * statistics.elite_noise * cells.deviations * per_entry(space.width, cells.sites)
    widening = jnp.sqrt(1 + VARIANCE_RATE * rate * (statistics.elite_noise_squared - statistics.elite_weight))
    cooling = 1 - COOLING * statistics.elite_weight * rate
    return diagram.clip(space, cells.sites + steps), jnp.clip(cells.deviations * widening * cooling, *DEVIATIONS)


def _update_values(cells: Cells, statistics: Statistics, decay: Array) -> tuple[Array, Array]:
    """A cell is compared with the node's best in the same wave, since what comes before and after keeps changing."""
    is_best = best(cells)
    means = statistics.advantages / jnp.maximum(statistics.scenarios, 1)
    targets = means + jnp.sum(is_best * (cells.values - means), axis=0)
    best_candidates = jnp.sum(is_best * statistics.candidates, axis=0)
    evidence = jnp.minimum(statistics.candidates, jnp.where(best_candidates > 0, best_candidates, jnp.inf))
    # A cell whose every action was forbidden starts afresh, as if it had never been tried.
    all_forbidden = (statistics.forbidden > 0) & (statistics.visits == 0)
    weights = jnp.where(all_forbidden, 0, decay * cells.weights + evidence)
    return cells.values + evidence * (targets - cells.values) / jnp.maximum(weights, 1e-30), weights


def _update_scales(scales: Array, statistics: Statistics) -> tuple[Array, Array]:
    """Returns the new scales, and this wave's over those."""
    visits = statistics.visits.sum(axis=0)
    latest = statistics.absolute_advantages.sum(axis=0) / jnp.maximum(visits, 1)
    scales = jnp.where(scales > 0, scales + SCALE_RATE * (visits > 0) * (latest - scales), latest)
    return scales, jnp.where(scales > 0, latest / scales, 1)


def one_hot_argmax(scores: Array) -> Array:
    """Marks the first of the highest along the first axis."""
    return jnp.argmax(scores, axis=0) == np.arange(len(scores))[:, None]
