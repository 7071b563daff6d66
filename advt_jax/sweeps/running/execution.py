"""Runs the episodes of many cells, so that cells which can share a compiled program fill one batch together."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from advt_jax.errors import first_line
from advt_jax.planning.batch import Batch
from advt_jax.planning.lane_models import Varied, varied_arrays
from advt_jax.planning.shard import Job
from advt_jax.sweeps.specifying.cells import Cell
from advt_jax.sweeps.storing.folder import environment
from advt_jax.xla.compiling import signature


class Work(NamedTuple):
    """The `episodes` to play of the cell with this `number` in a sweep, which has so many `finished` already."""

    number: int
    cell: Cell
    episodes: Sequence[int]
    finished: int = 0


class Group(NamedTuple):
    """Work that shares a compiled program. Finished episodes help to shape that, so resuming compiles nothing anew."""

    work: list[Work]
    episodes: int  # Of all its cells, finished or not.
    varied: Varied


class Outcome(NamedTuple):
    """One episode's record, or why its cell failed."""

    number: int
    result: np.ndarray | str
    environment: dict[str, Any]


def groups(work: Iterable[Work]) -> list[Group]:
    """Sorts work by the compiled program that it needs."""
    grouped: dict[Any, list[Work]] = {}
    for item in work:
        grouped.setdefault(signature(item.cell.runnable), []).append(item)
    found = []
    for items in grouped.values():
        if left := [item for item in items if len(item.episodes)]:
            episodes = sum(len(item.episodes) + item.finished for item in items)
            found.append(Group(left, episodes, varied_arrays(item.cell.runnable for item in items)))
    return found


def run_locally(work: Iterable[Work], batch_size: int | None = None) -> Iterator[Outcome]:
    """Yields outcomes as they come. A cell that fails says so once, and the others go on."""
    for group in groups(work):
        yield from run_group(group, batch_size)


def run_group(group: Group, batch_size: int | None) -> Iterator[Outcome]:
    failed: set[int] = set()
    jobs = (
        Job(item.cell.runnable, item.cell.seed, episode, item.number)
        for item in group.work
        for episode in item.episodes
        if item.number not in failed
    )
    try:
        batch = Batch(group.work[0].cell.runnable, group.episodes, batch_size, group.varied)
        details = environment(batch.device, batch.devices, batch.compile_seconds)
        for job, result in batch.run(jobs):
            if not isinstance(result, Exception):
                yield Outcome(job.tag, result, details)
            elif job.tag not in failed:
                failed.add(job.tag)
                yield Outcome(job.tag, first_line(result), details)
    except Exception as error:  # Whatever stops one program, a user's code included, must not stop the others.
        yield from (Outcome(item.number, first_line(error), {}) for item in group.work if item.number not in failed)
