"""Explores the model before any learning, for the scales of its states and rewards and for an archive of starts."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.guides.encoding import entries_of
from advt_jax.guides.offset import AT_HORIZON
from advt_jax.learning.episodes import Trajectory
from advt_jax.learning.exploring.archive import BETTER, Archive, shelves_of
from advt_jax.learning.exploring.exploration import Runaway
from advt_jax.learning.exploring.starts import Starts
from advt_jax.learning.exploring.walks import Walks, random_walks
from advt_jax.learning.family import Family, draw_member
from advt_jax.model import calls
from advt_jax.model.calls import Fault, raise_fault
from advt_jax.model.horizon import steps_left
from advt_jax.model.problem import Problem, defines
from advt_jax.xla.compiling import compiled, on_host, repeatable
from advt_jax.xla.leaves import concatenated

WALKS, ROUNDS = 512, 96
ACTION_SIZES = 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16
"""Of the walks from the archive. Only gentle ones get through a narrow place."""
FIRST_STEPS = 2
"""So many random steps stay near their origin, even in an unstable system."""
MOSTLY, SELDOM = 3072, 1024
"""How many of the typical states come from each source."""
LIMIT_FACTORS = 30, 3e5
"""The limit on a step's cost is a whole return of the unguided search, within these multiples of a first step's."""
CLOCK_CORRELATION = 0.9999


class Survey(NamedTuple):
    archive: Archive
    typical: Starts
    first: Starts
    length: float | None  # Of every episode, if none was seen to end at another step.
    reward_scale: float
    runaway: Runaway
    has_clock: bool  # Whether the state counts the steps.
    estimates: np.ndarray | None  # Two draws of the heuristic for each typical state, if there is one.


def survey(
    family: Family, trajectories: list[Trajectory], random: np.random.Generator, meter: Callable[[int], float]
) -> Survey:
    """Explores the model. While it knows few ways to any goal, further rounds go on until the `meter` is at 1.

    A goal is a reward that is better than the usual one. Typical states are mostly those of the unguided search's
    `trajectories`, since random actions may run away.
    """
    problem, explorer = family.first.open(), _Explorer(family, random)
    first = on_host(_first_states(family, draw_seed(random)))
    if not np.isfinite(first.entries).all():
        raise_fault(Fault.INITIAL_STATE, None)
    explorer.explore(first, steps=FIRST_STEPS)
    explorer.runaway = _runaway(problem, explorer.rewards(), trajectories)

    planned = explorer.follow(first, trajectories)
    near_planned = explorer.explore(planned.draw(random, WALKS), steps=FIRST_STEPS)
    early = explorer.explore(first)
    rewards = explorer.rewards()

    archive = Archive.of(early.joined(planned))
    for _ in range(ROUNDS):
        archive = explorer.extend(archive)
    further, has_goal = 0, np.any(rewards > explorer.runaway.usual_reward)
    while not has_goal and archive.better_count < WALKS and meter(further) < 1:
        archive, further = explorer.extend(archive), further + 1

    sources = (planned, MOSTLY), (near_planned, MOSTLY), (early, SELDOM), (archive, SELDOM)
    typical = functools.reduce(Starts.joined, (source.draw(random, count) for source, count in sources))
    length, usual_reward = explorer.length(), float(explorer.runaway.usual_reward)
    reward_scale = _mean_size(rewards - (usual_reward if length else 0), otherwise=1.0)
    estimates = _heuristic_estimates(problem, random, typical)
    return Survey(archive, typical, first, length, reward_scale, explorer.runaway, _has_clock(typical), estimates)


class _Explorer:
    """Runs walks, and notes the rewards that they meet and the steps at which they end."""

    def __init__(self, family: Family, random: np.random.Generator) -> None:
        self._family, self._problem, self._random = family, family.first.open(), random
        self._rewards: list[np.ndarray] = []
        self._ends: set[int] = set()
        self._longest = 0
        self.runaway = Runaway(*np.array([0, math.inf, 0], np.float32))

    def explore(self, origins: Starts, steps: int | None = None) -> Starts:
        """Returns the origins, and the useful states of the first `steps` of a walk from each."""
        walks, useful = self._walk(origins, np.ones(WALKS), steps)
        self._rewards.append(np.asarray(walks.rewards[walks.played]))
        return origins.joined(walks.visited.take(useful))

    def extend(self, archive: Archive) -> Archive:
        """Adds a round of walks from the archive's own states. An origin counts as before every step of its walk."""
        origins = archive.draw(self._random, WALKS)
        walks, useful = self._walk(origins, self._random.choice(ACTION_SIZES, WALKS))
        surprises = np.where(walks.played, walks.rewards - self.runaway.usual_reward, 0)
        lucky = origins.take(np.any(surprises > 0, axis=1))
        shelves = np.append(shelves_of(surprises, np.asarray(walks.alive))[useful], np.full(len(lucky.steps), BETTER))
        return archive.extended(self._random, walks.visited.take(useful).joined(lucky), shelves)

    def _walk(self, origins: Starts, sizes: np.ndarray, steps: int | None = None) -> tuple[Walks, np.ndarray]:
        """Returns the first `steps` of a walk from each origin, and marks the states that are worth starting from."""
        arguments = self._family, draw_seed(self._random), origins, sizes.astype(np.float32), self.runaway
        walks = jax.tree.map(lambda leaf: leaf[:, :steps], on_host(compiled(random_walks, *arguments)(*arguments)))
        raise_first_fault(walks.faults, walks.actions)
        self._ends |= set(walks.visited.steps[walks.terminal].tolist())
        self._longest = max(self._longest, walks.visited.steps[walks.alive].max(initial=0))
        return walks, walks.alive & walks.visited.are_useful(self._problem, self.runaway, walks.rewards)

    def follow(self, first: Starts, trajectories: list[Trajectory]) -> Starts:
        """Returns the useful states of the trajectories, with a `first` one for each."""
        states = concatenated([jax.tree.map(lambda leaf: leaf[1:], each.states) for each in trajectories])
        steps = np.concatenate([1 + np.arange(len(each.rewards), dtype=np.int32) for each in trajectories])
        goes_on = np.concatenate([1 + np.arange(len(each.rewards)) < len(each.rewards) for each in trajectories])
        rewards = np.concatenate([each.rewards for each in trajectories])
        self._rewards.append(rewards[self.runaway.within_limit(rewards)])
        self._ends |= {len(each.rewards) for each in trajectories if each.ended}
        self._longest = max(self._longest, steps[goes_on].max(initial=0))
        visited = Starts(states, steps, np.asarray(jax.jit(jax.vmap(entries_of))(states)))
        useful = goes_on & visited.are_useful(self._problem, self.runaway, rewards)
        return first.take(slice(len(trajectories))).joined(visited.take(useful))

    def rewards(self) -> np.ndarray:
        return np.concatenate(self._rewards)

    def length(self) -> float | None:
        ends = self._ends - {self._problem.horizon}
        if not ends:
            return AT_HORIZON
        return float(max(ends)) if len(self._ends) == 1 and self._longest < max(ends) else None


def _runaway(problem: Problem, first_rewards: np.ndarray, trajectories: list[Trajectory]) -> Runaway:
    """Sets the limits from the trajectories' rewards, as far as they had not run away themselves."""
    first_usual = _median(first_rewards)
    least, most = _mean_size(first_rewards - first_usual, otherwise=math.inf) * np.array(LIMIT_FACTORS)
    planned = np.concatenate([each.rewards for each in trajectories])
    usual = _median(planned[first_usual - planned <= least], otherwise=first_usual)

    def stakes_of(costs: np.ndarray) -> float:
        ran_away = len(costs) > 1 and most < costs[-2] < costs[-1]
        counted = np.where(ran_away & (costs > least), 0, np.abs(costs))
        return float(counted @ float(problem.discount) ** np.arange(len(costs)))

    stakes = max(stakes_of(usual - each.rewards) for each in trajectories)
    return Runaway(*np.array([usual, np.clip(stakes, least, most), stakes], np.float32))


def _median(rewards: np.ndarray, otherwise: float = 0.0) -> float:
    """One of the rewards itself, so that its like are exactly 0 once it is taken off."""
    return float(np.quantile(rewards, 0.5, method="higher")) if rewards.size else otherwise


def _mean_size(rewards: np.ndarray, otherwise: float) -> float:
    """Returns the mean size of the rewards that are not 0."""
    return float(np.abs(rewards[rewards != 0]).mean(dtype=float)) if rewards.any() else otherwise


def _has_clock(typical: Starts) -> bool:
    steps, entries = (each - each.mean(axis=0, dtype=float) for each in (typical.steps, typical.entries))
    norms = np.linalg.norm(steps) * np.linalg.norm(entries, axis=0)
    return bool(np.any(np.abs(steps @ entries) > CLOCK_CORRELATION * norms))


@repeatable
def _first_states(family: Family, seed: Array) -> Starts:
    keys = jax.random.split(calls.model_key(family.first.open(), jax.random.key(seed)), WALKS)
    states = jax.vmap(lambda key: calls.initial_state(family.member(draw_member(key)), key))(keys)
    return Starts(states, jnp.zeros(WALKS, jnp.int32), jax.vmap(entries_of)(states))


def _heuristic_estimates(problem: Problem, random: np.random.Generator, starts: Starts) -> np.ndarray | None:
    if not defines(problem, "heuristic"):
        return None
    estimates = np.asarray(_estimate_twice(problem, draw_seed(random), starts))
    if not np.isfinite(estimates).all():
        raise_fault(Fault.HEURISTIC, problem.action_space.low)
    return estimates


@repeatable
def _estimate_twice(problem: Problem, seed: Array, starts: Starts) -> Array:
    def estimate(key: Array, start: Starts) -> Array:
        return calls.heuristic(problem, key, start.states, steps_left(problem, start.steps))

    keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), (2, len(starts.steps)))
    return jax.vmap(jax.vmap(estimate), (0, None))(keys, starts)


def draw_seed(random: np.random.Generator) -> np.uint32:
    return random.integers(2**32, dtype=np.uint32)


def raise_first_fault(faults: np.ndarray, actions: np.ndarray) -> None:
    """Raises the error for the first of an array of faults, each of which has its action."""
    first = np.argmax(faults != 0)
    raise_fault(faults.flat[first], actions.reshape(faults.size, -1)[first])
