"""What the reading after an action is worth, by how much better it lets the next action be chosen.

A heuristic takes the state as known. So a tree of two levels sees a reading pay for one step, where it pays for many.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.belief import readings
from advt_jax.model.problem import State
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.open_loop import OpenLoop
from advt_jax.search.wide.rollout import Frontier, Step, rollout
from advt_jax.search.wide.tree.cells import Cells, lower_bounds
from advt_jax.search.wide.tree.shape import Shape

LATER_STEPS = 2.0
"""A reading is taken to pay as much again at so many steps beyond the tree."""
READINGS = 4, 32
"""The least and the most that are drawn after each site."""
SCENARIOS_PER_READING, RANDOM_ACTIONS = 4, 16


def bonuses(key: Array, loop: OpenLoop, shape: Shape, cells: Cells) -> Array:
    """Returns what the reading after each of the root's sites adds beyond the tree, over that after the best site."""
    problem, space, (scenario_key, action_key) = loop.problem, loop.problem.action_space, jax.random.split(key)
    count = SCENARIOS_PER_READING * int(np.clip(shape.scenarios // 2, *READINGS))
    keys, states = scenarios.draw_scenarios(scenario_key, loop.particles, (1, count))
    anywhere = jax.vmap(space.sample, out_axes=1)(jax.random.split(action_key, RANDOM_ACTIONS))
    best_cells = jnp.argmax(lower_bounds(cells), axis=0)
    sources, observation_keys = jnp.arange(0, count, SCENARIOS_PER_READING)[None], scenarios.observation_keys(keys, 0)

    def of_cell(cell: Array) -> tuple[Array, Array]:
        nodes = np.flatnonzero(shape.row_levels == 1) * shape.cells + cell
        followers = jnp.concatenate([cells.sites[:, best_cells[nodes], nodes], anywhere], axis=1)
        site = cells.sites[:, cell, 0, None, None]
        moved, values = _two_steps(loop, (keys, states), site, followers)
        weights, chances = readings.posteriors(
            problem, observation_keys, (states, site, moved.states), moved.alive, sources
        )
        return value_of_information(values, weights[0], (chances * moved.alive[:, sources[0]])[0]), moved.alive.mean()

    later_steps = jnp.clip(loop.steps_left - shape.levels, 0, LATER_STEPS)
    worths, survivals = jax.lax.map(of_cell, jnp.arange(shape.cells))
    return later_steps * gains_over(best_cells[0], worths, survivals)


@dataclasses.dataclass(frozen=True)
class _Watcher:
    """The `Player` of fixed actions that keeps each step's rewards, and where the first candidate got to."""

    def act(self, memory: None, row: Array) -> Array:
        return row

    def record(self, memory: None, row: Array, step: Step) -> tuple[None, tuple[Array, Frontier]]:
        return None, (step.rewards, jax.tree.map(lambda leaf: leaf[..., :1, :], step.after))


def _two_steps(loop: OpenLoop, drawn: tuple[Array, State], site: Array, followers: Array) -> tuple[Frontier, Array]:
    """Returns where the `site` leads, and the value there of each of the `followers` [size, count]."""
    keys, states = drawn
    table = jnp.stack(jnp.broadcast_arrays(site, followers[..., None]))
    start = Frontier(states, jnp.ones((followers.shape[1], keys.shape[1])))
    # All scenarios share the second step's noise, or a reading that singles one out would seem to foretell it.
    step_keys = jnp.stack([keys, jnp.broadcast_to(keys[:, :1], keys.shape)])
    end, (rewards, frontiers) = rollout(loop.problem, _Watcher(), table, step_keys, start, loop.steps_left)
    values = rewards[1] + loop.end_values(keys[:, :1], end, 2) / jnp.maximum(loop.problem.discount, 1e-30)
    return jax.tree.map(lambda leaf: leaf[0], frontiers), values


def gains_over(best: Array, worths: Array, survivals: Array) -> Array:
    """Readings count only as far as both episodes go on, so that it pays neither to put off a goal nor to crash."""
    return jnp.minimum(survivals, survivals[best]) * (worths - worths[best])


def value_of_information(values: Array, posteriors: Array, chances: Array) -> Array:
    """Returns what choosing after a reading adds to choosing blind.

    It takes `values` [actions, states], `posteriors` [readings, states] and each reading's relative chance.

    An action whose values are not all finite is left out.
    """
    finite = jnp.isfinite(values).all(axis=1, keepdims=True)
    expected = jnp.einsum("as,rs->ar", jnp.where(finite, values, 0), posteriors, precision="highest")
    regrets = jnp.max(jnp.where(finite, expected, expected.min()), axis=0) - expected
    blind = jnp.sum(regrets * chances, axis=1, keepdims=True) / jnp.maximum(chances.sum(), 1e-30)
    return jnp.min(jnp.where(finite, blind, blind.max()))
