"""Finds the scene in a state, and the points to view it from. `guides.scenes` reads it.

A set is an array [objects, columns] that differs between episodes, whose first two columns are a place. Its further
columns, and other arrays of as many rows, are the objects' attributes. A point is two neighbouring entries that range
over the same ground as those places.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides.encoding import entries_of
from advt_jax.guides.scenes import Scene, View
from advt_jax.learning.exploring.starts import Starts
from advt_jax.learning.exploring.survey import Survey
from advt_jax.model import calls
from advt_jax.model.problem import Problem, State
from advt_jax.xla.compiling import repeatable
from advt_jax.xla.leaves import is_key, real_leaves

FEWEST_OBJECTS, MOST_COLUMNS, MOST_POINTS, MOST_ATTRIBUTES = 3, 6, 2, 2
LEAST_SPREAD = 0.2
"""From episode to episode, each object's place differs by at least this share of what the whole set's do."""
LEAST_OVERLAP, RANGE_QUANTILES = 0.4, (0.02, 0.98)
UNITS_PER_SPACING = 3


class _Set(NamedTuple):
    """A set of objects. Each field is an array of indices of entries."""

    places: np.ndarray  # [objects, 2]
    attributes: np.ndarray  # [objects, attributes] Those that vary.
    entries: np.ndarray  # [objects, columns] All that belong to each object.


def find_scene(problem: Problem, survey: Survey) -> Scene | None:
    sets, samples = _sets(problem, survey), survey.typical.entries.astype(float)
    flat = np.ones(samples.shape[1], bool)
    free = ~np.isin(np.arange(len(flat)), [entry for each in sets for entry in each.entries.ravel()])
    views: list[View] = []
    pairs: dict[tuple[int, int], np.ndarray] = {}
    for each in sets:
        if not (points := _points(survey.archive.starts.entries, each.places, free)):
            continue
        unit = _unit(samples[:, each.places])
        for point, attribute in itertools.product(points, [None, *each.attributes.T[:MOST_ATTRIBUTES]]):
            views.append(_view(samples, each.places, point, unit, attribute))
        pairs |= dict.fromkeys(itertools.combinations(sorted(points), 2), unit)
        if each.attributes.shape[1] <= MOST_ATTRIBUTES and _order_is_idle(problem, survey.typical, each.entries):
            flat[each.entries] = False
    views += [_view(samples, np.array([[other, other + 1]]), point, unit) for (point, other), unit in pairs.items()]
    scene = Scene(np.eye(len(flat))[:, flat], tuple(views))
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), scene) if views else None


def _leaf_entries(state: State) -> list[np.ndarray]:
    """Returns the indices of the entries of each array that `entries_of` reads, in its shape."""
    shapes = jax.eval_shape(lambda state: real_leaves([x for x in jax.tree.leaves(state) if not is_key(x)]), state)
    starts = np.cumsum([0, *(leaf.size for leaf in shapes)])
    return [start + np.arange(leaf.size).reshape(leaf.shape) for start, leaf in zip(starts, shapes, strict=False)]


def _sets(problem: Problem, survey: Survey) -> list[_Set]:
    leaves = _leaf_entries(calls.shapes(problem)[0])
    places = [leaf for leaf in leaves if _holds_places(leaf, survey.first.entries)]
    others = [leaf for leaf in leaves if leaf.ndim and not any(leaf is each for each in places)]
    sets = []
    for leaf in places:
        entries = np.hstack([leaf, *(other.reshape(len(leaf), -1) for other in others if len(other) == len(leaf))])
        varies = np.ptp(survey.typical.entries[:, entries[:, 2:]], axis=(0, 1)) > 0
        sets.append(_Set(entries[:, :2], entries[:, 2:][:, varies], entries))
    return sets


def _holds_places(leaf: np.ndarray, first: np.ndarray) -> bool:
    if leaf.ndim != 2 or len(leaf) < FEWEST_OBJECTS or not 2 <= leaf.shape[1] <= MOST_COLUMNS:
        return False
    places = first[:, leaf[:, :2]].astype(float)
    return bool(np.all(places.std(axis=0) > LEAST_SPREAD * places.std(axis=(0, 1))))


def _points(reached: np.ndarray, places: np.ndarray, free: np.ndarray) -> list[int]:
    """Returns the first entry of each, the best match first. Only `free` entries can be part of one."""
    ground = np.quantile(reached[:, places], RANGE_QUANTILES, axis=(0, 1))
    ranges = np.quantile(reached, RANGE_QUANTILES, axis=0)
    overlaps = {}
    for entry in np.flatnonzero(free[:-1] & free[1:]).tolist():
        lows, highs = np.stack([ranges[:, entry : entry + 2], ground], axis=1)
        overlaps[entry] = np.min((highs.min(0) - lows.max(0)) / np.maximum(highs.max(0) - lows.min(0), 1e-30))
    points: list[int] = []
    for entry in sorted(overlaps, key=lambda entry: -overlaps[entry]):
        if overlaps[entry] >= LEAST_OVERLAP and all(abs(entry - other) > 1 for other in points):
            points.append(entry)
    return points[:MOST_POINTS]


def _unit(places: np.ndarray) -> np.ndarray:
    """Returns a view's unit along both axes, from [samples, objects, 2]. On a grid it is a whole number of cells."""
    unit: np.ndarray = np.ptp(places, axis=(0, 1)) / math.sqrt(places.shape[1]) / UNITS_PER_SPACING
    return np.maximum(unit.round(), 1) if np.all(places == places.round()) else unit


def _view(
    samples: np.ndarray, places: np.ndarray, point: int, unit: np.ndarray, attribute: np.ndarray | None = None
) -> View:
    picks = np.eye(samples.shape[1] + 1)
    offsets = [(picks[:, places[:, axis]] - picks[:, [point + axis]]) / unit[axis] for axis in (0, 1)]
    weights = np.tile(picks[:, -1:], len(places))
    if attribute is not None:
        weights = (picks[:, attribute] - samples[:, attribute].mean() * weights) / samples[:, attribute].std()
    return View(np.hstack(offsets), weights)


def _order_is_idle(problem: Problem, typical: Starts, entries: np.ndarray) -> bool:
    """Tells whether a step comes out the same with the objects in another order.

    If not, views alone would lose something.
    """
    leaves, structure = jax.tree.flatten(typical.states)
    if any(is_key(leaf) or np.iscomplexobj(leaf) for leaf in leaves):
        return False
    belongs = [np.isin(leaf, entries).any() for leaf in _leaf_entries(calls.shapes(problem)[0])]
    rolled = [np.roll(leaf, 1, axis=1) if its else leaf for leaf, its in zip(leaves, belongs, strict=True)]
    outcomes = (np.asarray(_outcomes(problem, jax.tree.unflatten(structure, each))) for each in (leaves, rolled))
    before, after = (np.delete(outcome, entries.ravel(), axis=1) for outcome in outcomes)
    return bool(np.all(np.abs(after - before) <= 1e-4 * np.abs(before).max(axis=0)))


@repeatable
def _outcomes(problem: Problem, states: State) -> Array:
    """Plays a random action in each state. Returns the next state's entries, then the reward and whether it ends."""

    def outcome(keys: Array, state: State) -> Array:
        moved, reward, ended = calls.step(problem, keys[0], state, problem.action_space.sample(keys[1]))
        return jnp.append(entries_of(moved), jnp.stack([reward, ended]))

    count = len(jax.tree.leaves(states)[0])
    return jax.vmap(outcome)(jax.random.split(calls.model_key(problem, jax.random.key(0)), (count, 2)), states)
