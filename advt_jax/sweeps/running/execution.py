"""Runs the episodes of many cells, so that cells which can share a compiled program fill one batch together."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from advt_jax.errors import first_line
from advt_jax.planning.batch import Batch
from advt_jax.planning.shard import Job
from advt_jax.sweeps.specifying.cells import Cell
from advt_jax.sweeps.storing.folder import environment
from advt_jax.xla.compiling import signature


class Work(NamedTuple):
    """Some episodes of the cell with this `number` in a sweep."""

    number: int
    cell: Cell
    episodes: Sequence[int]


class Outcome(NamedTuple):
    """One episode's record, or why its cell failed."""

    number: int
    result: np.ndarray | str
    environment: dict[str, Any]


def groups(work: Iterable[Work]) -> list[list[Work]]:
    """Sorts work by the compiled program that it needs."""
    grouped: dict[Any, list[Work]] = {}
    for item in work:
        if len(item.episodes):
            grouped.setdefault(signature(item.cell.runnable), []).append(item)
    return list(grouped.values())


def run_locally(work: Iterable[Work], batch_size: int | None = None) -> Iterator[Outcome]:
    """Yields outcomes as they come. A cell that fails says so once, and the others go on."""
    for group in groups(work):
        yield from _run_group(group, batch_size)


def _run_group(group: list[Work], batch_size: int | None) -> Iterator[Outcome]:
    failed: set[int] = set()
    jobs = (
        Job(cell.runnable, cell.seed, episode, index)
        for index, cell, episodes in group
        for episode in episodes
        if index not in failed
    )
    try:
        first = group[0].cell
        batch = Batch(first.runnable, sum(len(item.episodes) for item in group), batch_size)
        details = environment(batch.devices, batch.compile_seconds)
        for job, result in batch.run(jobs):
            if not isinstance(result, Exception):
                yield Outcome(job.tag, result, details)
            elif job.tag not in failed:
                failed.add(job.tag)
                yield Outcome(job.tag, first_line(result), details)
    except Exception as error:  # Whatever stops one program, a user's code included, must not stop the others.
        yield from (Outcome(item.number, first_line(error), {}) for item in group if item.number not in failed)
