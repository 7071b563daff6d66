"""Logged episodes, as a user gives them and as a filter replays them."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.belief.history import Counted, Record
from advt_jax.errors import InputError
from advt_jax.model import calls
from advt_jax.model.observations import conform
from advt_jax.model.problem import Problem

Log = Sequence[Any]
"""One episode from its start: its actions [steps, size], the observation after each, and perhaps whether it ended.

If the problem `observes_start`, there may be one more observation, which comes first.
"""


class Ending(enum.IntEnum):
    """What is known of the state after a step."""

    GOES_ON = 0
    ENDED = 1  # It is terminal.
    UNKNOWN = 2  # The episode was cut here.


class Replay(NamedTuple):
    """Episodes, padded to one length by steps whose use is `NOTHING`. Each array starts with [episodes, steps]."""

    records: Record
    endings: Any


def replay_of(problem: Problem, logs: Sequence[Log]) -> Replay:
    """Checks and stacks the logs. One that doesn't say how it ended did so by itself, unless none is longer."""
    observation, size = calls.shapes(problem)[1], problem.action_space.size
    if not len(logs) or any(len(log) not in (2, 3) for log in logs):
        raise InputError("logs must be a list of episodes, each of actions, observations and perhaps whether it ended")
    arrays = [(jnp.asarray(log[0], float), conform(problem, _stacked(log[1]), leading=1)) for log in logs]
    read_start = np.array([problem.observes_start and len(seen) == len(actions) + 1 for actions, seen in arrays])
    for index, (actions, seen) in enumerate(arrays):
        if read_start[index] and actions.shape[1:] == (size,):
            actions = jnp.concatenate([problem.action_space.rest[None], actions])
            arrays[index] = actions, seen
        if actions.shape[1:] != (size,) or seen.shape != (len(actions), *observation.shape) or not len(actions):
            raise InputError(
                f"log {index} has actions {actions.shape} and observations {seen.shape}, and each of its one or "
                f"more steps needs an action {(size,)} and an observation {observation.shape}"
            )
    lengths = np.array([len(actions) for actions, _ in arrays])[:, None]
    steps = np.arange(lengths.max())
    rows = np.minimum(steps, lengths - 1) + lengths.cumsum(axis=0) - lengths
    actions, seen = (jnp.concatenate(part) for part in zip(*arrays, strict=True))
    uses = np.where(
        steps < lengths, np.where(read_start[:, None] & (steps == 0), Counted.START, Counted.WHOLE), Counted.NOTHING
    )
    records = Record(jax.vmap(problem.action_space.clip)(actions)[rows], seen[rows], None, jnp.asarray(uses, jnp.int32))

    moves = lengths[:, 0] - read_start
    ended = [_has_ended(index, log, moves[index] < moves.max()) for index, log in enumerate(logs)]
    last = np.where(ended, Ending.ENDED, Ending.UNKNOWN)[:, None]
    endings = np.select([steps < lengths - 1, steps == lengths - 1], [Ending.GOES_ON, last], Ending.UNKNOWN)
    return Replay(records, jnp.asarray(endings, jnp.int32))


def _has_ended(index: int, log: Log, is_shorter: bool) -> bool:
    if len(log) == 3 and not (np.ndim(log[2]) == 0 and log[2] in (True, False)):
        raise InputError(f"the third part of log {index} says whether it ended, and must be true or false")
    return bool(log[2] if len(log) == 3 else is_shorter)


def _stacked(observations: Any) -> Any:
    """A list of dictionaries becomes a dictionary of arrays."""
    if isinstance(observations, list | tuple) and observations and isinstance(observations[0], dict):
        return {name: jnp.stack([jnp.asarray(step[name]) for step in observations]) for name in observations[0]}
    return observations
