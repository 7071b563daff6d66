"""Plays the plans of all horizons side by side, in one rollout.

Each horizon is a whole number of *blocks*, and the shortest is one. When a plan has played its last block, it starts
another *run* on fresh scenarios. So all take as long as the longest, and the shorter ones meet more scenarios.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.model import objective
from advt_jax.model.problem import State
from advt_jax.search.wide import scenarios
from advt_jax.search.wide.open_loop import FixedActions, OpenLoop
from advt_jax.search.wide.rollout import Frontier, rollout
from advt_jax.xla.control import long_sum, select

MIDDLE_HORIZON, LONGEST_HORIZON = 30, 100


class Runs(NamedTuple):
    """Each field ends in [scenarios, plans, candidates]. The first runs of all plans meet the same scenarios."""

    rewards: Array  # [steps, ...] Discounted from the start of their run.
    discounts: Array | None  # [steps, ...]
    end_values: Array  # [blocks, ...] Discounted, of the state after each block.
    end_discounts: Array  # [blocks, ...]


def horizons(shortest: int, limit: int) -> tuple[int, ...]:
    """Returns the plans' lengths, of which the last may reach a little beyond the episode's `limit`."""
    block = min(shortest, limit)
    wanted = block, MIDDLE_HORIZON, LONGEST_HORIZON
    return tuple(sorted({block * math.ceil(min(horizon, limit) / block) for horizon in wanted}))


def play(
    loop: OpenLoop, key: Array, candidates: Array, lengths: tuple[int, ...], weights: Array, count: int, **kept: bool
) -> Runs:
    """Plays `candidates` [size, plans, steps, candidates] on `count` scenarios a run. `weights` scale the rewards."""
    (size, plans, steps, width), block = candidates.shape, lengths[0]
    player = FixedActions(loop.problem, **kept)
    # The longer axis of the simulations comes last, to fill vector registers.
    scenario_axis, candidate_axis = (-1, -2) if count > plans * width else (-2, -1)

    def play_block(frontier: Frontier, inputs: tuple[Any, Any, Any]) -> tuple[Frontier, Runs]:
        keys, states = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, candidate_axis), inputs[0])
        table, taken = (jnp.expand_dims(each, scenario_axis) for each in inputs[1:])
        start = select(taken == 0, Frontier(states, jnp.ones(())), frontier)
        end, played = rollout(loop.problem, player, table, keys, start, loop.steps_left - taken)
        return end, Runs(played.rewards, played.discounts, loop.end_values(keys, end, taken + block), end.discounts)

    drawn = scenarios.draw_scenarios(key, loop.particles, (steps // block, count))
    by_block = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), drawn)
    tables = _repeated(list(jnp.moveaxis(candidates, 0, 2)), lengths).swapaxes(1, 2)
    taken = np.repeat(np.arange(0, steps, block)[:, None] % lengths, width, axis=1).astype(np.int32)
    lanes = (plans * width, count) if scenario_axis == -1 else (count, plans * width)
    unused = Frontier(jax.tree.map(lambda leaf: leaf[..., :1, :1], drawn[1]), jnp.zeros(lanes))
    inputs = by_block, tables.reshape(-1, block, size, plans * width), taken
    runs: Runs = jax.lax.scan(play_block, scenarios.broadcast(unused, lanes), inputs)[1]

    runs = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, scenario_axis, -2).reshape(-1, count, plans, width), runs)
    rewards = runs.rewards
    if objective.rewards_beliefs(loop.problem):
        rewards += _belief_rewards(loop, drawn, candidates, lengths)
    return runs._replace(rewards=_repeated([weights] * plans, lengths)[:, None, :, None] * rewards)


def scores(runs: Runs, lengths: tuple[int, ...], risk: Any) -> Array:
    """Returns each candidate's mean return over its whole runs, or that of the worst share, as [plans, candidates]."""
    by_block = runs.rewards.reshape(len(runs.end_values), lengths[0], *runs.rewards.shape[1:]).sum(axis=1)
    found = []
    for plan, length in enumerate(lengths):
        blocks = length // lengths[0]
        ends = runs.end_values[blocks - 1 :: blocks, :, plan]
        returns = ends + by_block[: len(ends) * blocks, :, plan].reshape(len(ends), blocks, *ends.shape[1:]).sum(axis=1)
        values = objective.utilities(returns.reshape(-1, returns.shape[-1]).T, risk)
        found.append(long_sum(values, axis=-1) / values.shape[-1])
    return jnp.stack(found)


def _repeated(by_plan: list[Array], lengths: tuple[int, ...]) -> Array:
    """Repeats each plan's rows, run after run, and stacks them as [steps, plans, ...]."""
    steps = lengths[-1]
    runs = [
        jnp.concatenate([rows[:n]] * math.ceil(steps / n))[:steps] for rows, n in zip(by_plan, lengths, strict=True)
    ]
    return jnp.stack(runs, axis=1)


def _belief_rewards(loop: OpenLoop, drawn: tuple[Array, State], candidates: Array, lengths: tuple[int, ...]) -> Array:
    """Returns what the readings earn. They cost much to weigh, so later runs take those of the first."""
    first = jax.tree.map(lambda leaf: leaf[..., :1, :], drawn)
    tables = [candidates[:, plan, :length].swapaxes(0, 1) for plan, length in enumerate(lengths)]
    return _repeated([loop.belief_rewards(first, table).swapaxes(1, 2) for table in tables], lengths).swapaxes(1, 2)
