"""ADVT in waves. A wave selects, steps and backs up thousands of simulations, and every few waves all nodes split.

A candidate is a whole policy tree: a cell of the root and an action in it, then a cell and an action for each branch of
each later level. Those places are the *rows*: the root, and then the branches level by level. Each cell of the root has
a subtree of its own, so a candidate's node in a row is `row * cells + its cell of the root`. Node 0 is the root.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.geometry import diagram
from advt_jax.model.problem import Problem
from advt_jax.search.wide import cells as nodes
from advt_jax.search.wide.base import Faults
from advt_jax.search.wide.cells import Cells, Lesson
from advt_jax.search.wide.playout import Player, Playout, Policies, take
from advt_jax.xla.control import apart

if TYPE_CHECKING:
    from advt_jax.search.wide.solver import WideSolver

WAVES_PER_ROUND = 4

GREED, DEEP_TRIALS = 0.5, 0.15
"""The share of the candidates that the root's best cell is sure of, and that which tries other cells further down."""

LOOKAHEAD = 0.6
"""λ. A step's future is this much of the next level's return, and the rest is the heuristic's estimate. With the
estimate at the last level alone, a step that waits would look as good as one that makes progress."""

ELITE_SHARE = 0.4


class Shape(NamedTuple):
    candidates: int
    scenarios: int
    levels: int
    cells: int
    branches: int

    @property
    def rows(self) -> int:
        return 1 + (self.levels - 1) * self.branches

    @property
    def probes(self) -> np.ndarray:
        """The first candidates, one for each cell of the root, play its site and then the best sites below."""
        return np.arange(self.candidates) < self.cells


class Forest(NamedTuple):
    cells: Cells
    values: Array  # [cells] The mean returns of the probes, with old waves fading.
    faults: Faults


class Candidates(NamedTuple):
    """Each field ends in [rows, candidates]."""

    groups: Array  # The cell of the root times the number of cells, plus the cell of the row's node.
    noise: Array  # In deviations. The rows of a level share it.
    actions: Array
    counted: Array  # [levels, candidates] False if the candidate tries another cell than the best further down.


@dataclasses.dataclass(frozen=True)
class Waves:
    problem: Problem
    solver: "WideSolver"
    shape: Shape
    key: Array

    def plant(self) -> Forest:
        space, shape = self.problem.action_space, self.shape
        cells = nodes.first_cells(
            jax.random.fold_in(self.key, 0), space, shape.cells, shape.rows * shape.cells, self.solver.spread
        )
        return Forest(cells, jnp.zeros(shape.cells), Faults.none(space, shape.candidates))

    def round(self, player: Player, number: Array, forest: Forest) -> Forest:
        space, first = self.problem.action_space, number * WAVES_PER_ROUND
        if self.shape.cells > 1 and (space.continuous.any() or space.choice_count > self.shape.cells):
            forest = forest._replace(cells=self.split(jax.random.fold_in(self.key, 2 * first + 2), forest.cells))
        return jax.lax.fori_loop(
            0, WAVES_PER_ROUND, lambda wave, forest: self.wave(player, first + wave, forest), forest
        )

    def wave(self, player: Player, wave: Array, forest: Forest) -> Forest:
        candidates = self.select(jax.random.fold_in(self.key, 2 * wave + 1), forest.cells)
        lesson, returns = self.back_up(candidates, playout := player.play(wave, self.policies(candidates)))
        fade, tried = (wave / (wave + 1)) ** 4, forest.cells.weights[:, 0]
        return Forest(
            nodes.learn(self.problem.action_space, forest.cells, lesson, fade),
            forest.values + jnp.where(tried > 0, 1 - fade, 1) * (returns[: self.shape.cells] - forest.values),
            forest.faults.merged(playout.faults, candidates.actions[:, 0]),
        )

    def select(self, key: Array, cells: Cells) -> Candidates:
        space, shape = self.problem.action_space, self.shape
        count, probes, is_root = shape.candidates, shape.probes, np.arange(shape.rows)[:, None] == 0
        levels = -(-np.arange(shape.rows) // shape.branches)
        normals = apart(lambda: jax.random.normal(key, ((space.size + 2) * shape.levels * count,))).reshape(
            -1, shape.levels, count
        )
        # Sizes vary, so that one level's luck is sometimes seen without the others'. Their mean square is 1.
        noise = jnp.where(probes, 0, normals[2:] * jnp.exp(normals[0] / 2 - 1 / 4))[:, levels]
        strata = (np.arange(count) - shape.cells + 0.5) / (count - shape.cells)
        draws = jnp.where(is_root, strata, jax.scipy.special.ndtr(normals[1])[levels])

        greed = GREED * (np.arange(shape.rows * shape.cells) == 0)
        shares, best = apart(lambda: (nodes.shares(cells, greed, self.solver.lipschitz), nodes.best(cells)))
        edges = np.tri(shape.cells, dtype=np.float32) @ shares
        subtrees = jnp.where(probes, np.arange(count), jnp.sum(strata >= edges[:-1, :1], axis=0))
        subtrees = jnp.where(is_root, 0, subtrees)
        places = np.arange(shape.rows)[:, None] * shape.cells + subtrees
        favourites = jnp.where(is_root, np.arange(count), take(jnp.argmax(best, axis=0), places))
        # A candidate tries other cells than the best on one level at most, and more do if there are choices.
        luck = jax.random.uniform(jax.random.fold_in(key, 1), (count,))
        tried = jnp.where(
            probes | (luck >= DEEP_TRIALS * (1 + 3 * (space.choice_count > 1))),
            0,
            1 + np.arange(count) % max(shape.levels - 1, 1),
        )
        chosen = jnp.where(
            probes | ~(is_root | (tried == levels[:, None])),
            favourites,
            jnp.sum(draws >= take(edges[:-1], places, 1), axis=0),
        )
        places = apart(lambda: chosen * shape.rows * shape.cells + places)
        sites, deviations = (take(array, places, 1) for array in (cells.sites, cells.deviations))
        actions = diagram.clip(space, sites + deviations * noise * diagram.per_entry(space.width, noise))
        return Candidates(subtrees * shape.cells + chosen, noise, actions, tried <= np.arange(shape.levels)[:, None])

    def policies(self, candidates: Candidates) -> Policies:
        return Policies.of(candidates.actions, candidates.groups % self.shape.cells, self.shape.branches)

    def back_up(self, candidates: Candidates, playout: Playout) -> tuple[Lesson, Array]:
        """Also returns each candidate's mean return.

        The backup is Bellman's: a node learns only from candidates that went on with the best cells below it.
        """
        shape, steps = self.shape, playout.steps
        places = [
            (row + branches) * shape.candidates + np.arange(shape.candidates)[:, None]
            for row, branches in zip(
                np.maximum(np.arange(shape.levels) * shape.branches - shape.branches + 1, 0),
                steps.branches,
                strict=True,
            )
        ]
        parts, future = [], playout.leaf_values
        for level in reversed(range(shape.levels)):
            if steps.estimates is not None:
                future += (1 - LOOKAHEAD) * (steps.estimates[level] - future)
            returns = steps.rewards[level] + self.problem.discount * future
            counted = steps.alive[level] if steps.barred is None else steps.alive[level] & ~steps.barred[level]
            counted &= candidates.counted[level][:, None]
            # Less the mean over the candidates on the same scenario, a return shows merit and not luck.
            totals = np.ones(shape.candidates, np.float32) @ jnp.stack([returns * counted, counted.astype(float)])
            gains = jnp.where(counted, returns - totals[0] / jnp.maximum(totals[1], 1), 0)
            parts.insert(
                0,
                [counted.astype(float), gains, *([] if steps.barred is None else [steps.barred[level].astype(float)])],
            )
            future = returns

        def by_row(index: int) -> Array:
            sums = jnp.zeros(shape.rows * shape.candidates)
            if shape.levels > 1:
                values = jnp.stack([level[index] for level in parts[1:]]).ravel()
                sums = sums.at[jnp.stack(places[1:]).ravel()].add(values, mode="promise_in_bounds")
            return sums.reshape(shape.rows, -1).at[0].set(parts[0][index] @ np.ones(shape.scenarios, np.float32))

        counts, gains, *barred = map(by_row, range(len(parts[0])))
        members = (candidates.groups[:, None] == np.arange(shape.cells**2)[:, None]).astype(
            float
        )  # [rows, groups, candidates]
        elite = self._elite(candidates.groups, members, counts, gains, barred[0] > 0 if barred else False)
        # Where actions are continuous, the root's cells are judged by their sites, one of which will be played.
        judged = (np.arange(shape.rows)[:, None] > 0) | shape.probes | ~self.problem.action_space.continuous.any()
        terms = jnp.stack(
            [
                counts,
                sum(barred, 0 * counts),
                jnp.abs(gains),
                (counts > 0) * judged,
                counts * judged,
                gains * judged,
                elite,
            ]
        )
        terms = jnp.concatenate([terms, elite * candidates.noise, elite * candidates.noise**2])
        sums = (
            jnp.einsum("rgc,trc->trg", members, terms, precision="highest")
            .reshape(len(terms), -1, shape.cells)
            .swapaxes(1, 2)
        )
        return Lesson(*sums[:7], *jnp.split(sums[7:], 2)), future.mean(axis=1)

    def _elite(self, groups: Array, members: Array, counts: Array, gains: Array, barred: Array | bool) -> Array:
        """Weights the candidates that met a node by their rank among those of the same cell."""
        met = ((counts > 0) | barred) & ~self.shape.probes
        totals = jnp.einsum(
            "rgc,trc->trg", members, jnp.stack([met * 1.0, counts * met, gains * met]), precision="highest"
        )
        size, count, gain = (
            take(total, np.arange(len(groups))[:, None] * members.shape[1] + groups) for total in totals
        )
        scores, groups = apart(
            lambda: (
                jnp.where(barred, -jnp.inf, gains - counts * gain / jnp.maximum(count, 1)),
                jnp.where(met, groups, -1),
            )
        )

        def outrank(rank: Array, rival: tuple[Array, Array]) -> tuple[Array, None]:
            ahead = jnp.where(rival[0][:, None] > scores, 1.0, jnp.where(rival[0][:, None] == scores, 0.5, 0.0))
            return rank + jnp.where(rival[1][:, None] == groups, ahead, 0), None

        rank = jax.lax.scan(outrank, jnp.zeros_like(scores), (scores.T, groups.T), unroll=8)[0]
        return jnp.where(met & ~barred, jnp.maximum(jnp.log(ELITE_SHARE * size / jnp.maximum(rank, 0.5)), 0), 0)

    def split(self, key: Array, cells: Cells) -> Cells:
        """Splits all nodes. A new cell of the root starts with the subtree of the cell that it was split from."""
        cells, new, origin = nodes.split(
            key, self.problem.action_space, cells, self.solver.lipschitz, self.solver.spread
        )
        indices = np.arange(cells.scales.size)
        subtree, below = indices % self.shape.cells, indices >= self.shape.cells
        copied = new[subtree, 0] & below
        sources = jnp.where(copied, indices - subtree + jnp.argmax(origin[:, 0]), indices)
        widest = cells.deviations[:, jnp.argmax(new[:, 0]), 0, None, None]
        cells = jax.tree.map(lambda leaf: jnp.take(leaf, sources, -1, mode="clip"), cells)
        return cells._replace(deviations=jnp.where(copied, jnp.maximum(cells.deviations, widest), cells.deviations))
