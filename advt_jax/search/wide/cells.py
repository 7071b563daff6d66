"""The Voronoi cells of all nodes: which to try, what a wave teaches them, and where to split."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.geometry.diagram import per_entry
from advt_jax.model.spaces import Space

CHORDS, WALK_STEPS = 3, 3
"""For a diameter, and for hit-and-run."""

VARIANCE_RATE, COOLING = 0.6, 0.08
"""In a wave a Gaussian moves this share of the way to its elite's variance, and then narrows by this share."""

ROOT_CAUTION, CAUTION = 0.3, 3.0
"""How many standard errors come off a value. Below the root a few lucky candidates must not unseat the best cell."""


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


class Lesson(NamedTuple):
    """Sums over the candidates that tried a cell in one wave. Each field ends in [cells, nodes]."""

    visits: Array
    barred: Array  # How many a state forbade.
    distances: Array  # The sizes of the gains.
    tries: Array  # The candidates that count toward the cell's value,
    counts: Array  # their scenarios,
    gains: Array  # and their gains.
    elite: Array  # The weight of the best candidates,
    first: Array  # and the moments of their noise.
    second: Array


def first_cells(key: Array, space: Space, count: int, nodes: int, spread: float) -> Cells:
    """The first site of each combination of choices is the middle of the space. Further ones lie around it."""
    turn = np.arange(count) // space.choice_count
    middles, combination = np.tile((space.low + space.high)[:, None] / 2, count), np.arange(count)
    for entry, axis in enumerate(space.axes):
        if axis.options:
            combination, option = np.divmod(combination, len(axis.options))
            middles[entry] = np.array(axis.options)[option]
    draws = jax.random.uniform(key, (space.size + 1, count))
    away = jnp.where(
        space.wraps[:, None], turn / (turn.max() + 1), (draws[1:] - 0.5) * (0.2 + 0.8 * draws[0]) * (turn > 0)
    )
    sites = jnp.broadcast_to(
        diagram.clip(space, middles + away * space.width[:, None])[..., None], (*middles.shape, nodes)
    )
    zeros = jnp.zeros((count, nodes))
    return Cells(sites, jnp.full(sites.shape, spread), zeros + 1, zeros, zeros, zeros, zeros, zeros[0])


def with_proposals(space: Space, cells: Cells, actions: Array, deviations: Array) -> Cells:
    """Moves the root's last sites to the `actions` [count, size]. Each combination of choices keeps its first."""
    total = len(cells.values)
    count = min(len(actions), total - space.choice_count if space.choice_count < total else (total + 1) // 2)
    return cells._replace(
        sites=cells.sites.at[:, total - count :, 0].set(actions[:count].T),
        deviations=cells.deviations.at[:, total - count :, 0].min(2 * deviations[:count].T),
    )


def trusted_values(cells: Cells) -> Array:
    caution = np.where(np.arange(cells.scales.size) == 0, ROOT_CAUTION, CAUTION)
    return jnp.where(cells.weights > 0, cells.values - caution * cells.scales * jax.lax.rsqrt(cells.weights), -jnp.inf)


def best(cells: Cells) -> Array:
    """Marks each node's best cell."""
    return _highest(trusted_values(cells))


def regrets(cells: Cells) -> Array:
    """How much more the node's best cell is worth. An untried cell may be as good."""
    return jnp.where(cells.weights > 0, jnp.maximum(_total(best(cells) * cells.values) - cells.values, 0), 0)


def promise(cells: Cells, lipschitz: float) -> Array:
    """The bound of the paper's equation 2, less the best value, in units of the node's scale."""
    doubt = jax.lax.rsqrt(jnp.maximum(cells.weights, 1))
    return doubt + lipschitz * cells.diameters - regrets(cells) / jnp.maximum(cells.scales, 1e-30)


def shares(cells: Cells, greed: np.ndarray, lipschitz: float) -> Array:
    """The best cell gets the share `greed` of a node's candidates. Of the rest, the more promising get more."""
    odds = 1 / (1 + jnp.maximum(-promise(cells, lipschitz), 0))
    return greed * best(cells) + (1 - greed) * odds / _total(odds)


def learn(space: Space, cells: Cells, lesson: Lesson, fade: Array) -> Cells:
    """Moves each Gaussian toward its best candidates, as the cross-entropy method does, and updates the values."""
    trust = 1 / (lesson.elite + 1)  # A cell that had few candidates moves little.
    steps = trust * lesson.first * cells.deviations * per_entry(space.width, cells.sites)
    deviations = (
        cells.deviations
        * jnp.sqrt(1 + VARIANCE_RATE * trust * (lesson.second - lesson.elite))
        * (1 - COOLING * lesson.elite * trust)
    )
    seen = _total(lesson.visits)
    scales = _total(lesson.distances) / jnp.maximum(seen, 1)
    # A cell is compared with the node's best in the same wave, since what comes before and after keeps changing.
    leader = best(cells)
    means, rival = lesson.gains / jnp.maximum(lesson.counts, 1), _total(leader * lesson.tries)
    targets, counts = (
        means + _total(leader * (cells.values - means)),
        jnp.minimum(lesson.tries, jnp.where(rival > 0, rival, jnp.inf)),
    )
    # A cell whose every action was forbidden starts afresh, as if it had never been tried.
    weights = jnp.where((lesson.barred > 0) & (lesson.visits == 0), 0, fade * cells.weights + counts)
    return cells._replace(
        sites=diagram.clip(space, cells.sites + steps),
        deviations=jnp.clip(deviations, 1e-4, 0.5),
        values=cells.values + counts * (targets - cells.values) / jnp.maximum(weights, 1e-30),
        weights=weights,
        visits=cells.visits + lesson.visits,
        scales=jnp.where(cells.scales > 0, cells.scales + 0.3 * (seen > 0) * (scales - cells.scales), scales),
    )


def split(key: Array, space: Space, cells: Cells, lipschitz: float, spread: float) -> tuple[Cells, Array, Array]:
    """Every node gives up its least promising cell, and splits a promising one at an action drawn by hit-and-run.

    Returns the cells, and marks for those that are new and for those that were split.
    """
    size, count, nodes = cells.sites.shape
    draws = jax.random.uniform(key, (((WALK_STEPS + 2) * size + WALK_STEPS + count + 1) * nodes,)).reshape(-1, nodes)
    walk, redrawn, kept, fractions, luck, (nearness,) = jnp.split(
        draws, np.cumsum([WALK_STEPS * size, size, size, WALK_STEPS, count])
    )
    cells, moves = cells._replace(ages=cells.ages + 1), space.continuous[:, None]
    if moves.any():
        directions = (jax.random.uniform(jax.random.fold_in(key, 1), (size, CHORDS)) - 0.5) * moves
        cells = cells._replace(diameters=diagram.diameters(space, cells.sites, directions))
    bounds = promise(cells, lipschitz)
    crowded = space.choice_count > count  # Otherwise each combination of choices keeps a cell.
    siblings = _total(diagram.same_choices(space, cells.sites[:, :, None], cells.sites[:, None]))
    spare = ~best(cells) & (cells.ages > 2) & (crowded | (siblings > 1))
    new = _highest(jnp.where(spare, -bounds, -jnp.inf)) & spare
    origin = _highest(jnp.where(new, -jnp.inf, bounds - jnp.log(-jnp.log(luck))))
    site = jnp.sum(origin * cells.sites, axis=1)
    if moves.any():
        drawn = diagram.hit_and_run(space, cells.sites, site, (walk.reshape(-1, size, nodes) - 0.5) * moves, fractions)
        # In many dimensions nearly all of a cell is far from its site, and bad.
        site += diagram.offset(space, site, drawn) * space.width[:, None] * 2 ** (-3 * nearness)
    for entry, axis in enumerate(space.axes):
        if crowded and axis.options:
            option = jnp.array(axis.options)[(redrawn[entry] * len(axis.options)).astype(jnp.int32)]
            site = site.at[entry].set(jnp.where(kept[entry] < 1 - 1.5 / np.sum(~space.continuous), site[entry], option))
    diameter = _total(origin * cells.diameters)
    fresh: Any = diagram.clip(space, site)[:, None], jnp.minimum(spread, diameter / 5), diameter, 0, 0, 0, 0
    fields = [jnp.where(new, value, old) for value, old in zip(fresh, cells[:-1], strict=True)]
    return Cells._make([*fields, cells.scales]), new, origin


def _highest(scores: Array) -> Array:
    """Marks the first of the highest along the first axis."""
    return jnp.argmax(scores, axis=0) == np.arange(len(scores))[:, None]


def _total(values: Array) -> Array:
    """Over a node's cells."""
    return jnp.sum(values, axis=0)
