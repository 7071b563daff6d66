"""Runs a sweep's work on a Dask cluster. Only the submitting process touches the results folder."""

import asyncio
import contextlib
import dataclasses
import itertools
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from advt_jax.errors import AdvtError, InputError, first_line
from advt_jax.model.fingerprint import toolchain
from advt_jax.sweeps.running.execution import Outcome, Work, groups, run_locally
from advt_jax.xla.settings import JaxSettings

TASK_EPISODES = 32
"""Enough to keep a worker's lanes busy, and little to lose with a worker."""
CONNECT_SECONDS = 10
_INSTALLED = "advt_jax", "advt_problems"


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Yields a `distributed.Client`: the one given, or a new one for an address."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install advt-jax with the extra [cluster]") from None
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"can't reach the scheduler at {scheduler}: {first_line(error)}") from None
    with client:
        yield client


def run_on_cluster(work: Iterable[Work], client: Any, batch_size: int | None = None) -> Iterator[Outcome]:
    """Like `run_locally`. Dask runs the tasks of a lost worker again, and they give the same results."""
    import distributed

    failed: set[int] = set()
    size = max(TASK_EPISODES, 4 * (batch_size or 0))
    tasks = (task for group in groups(work) for task in _tasks(group, size, failed))
    indices: dict[Any, list[int]] = {}
    settings = JaxSettings.current()._replace(default_device=None)  # A worker has devices of its own.
    running = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        for task in itertools.islice(tasks, max(4 * len(client.nthreads()) + 64 - len(indices), 0)):
            future = client.submit(_run_task, _pack(task), batch_size, settings, pure=False)
            indices[future] = [item.number for item in task]
            running.add(future)

    try:
        top_up()
        for future in running:
            try:
                outcomes = future.result()  # If it was lost with its worker, this waits until Dask has made it again.
            except (Exception, asyncio.CancelledError) as error:
                if future.status != "error":
                    raise AdvtError(
                        "the scheduler went away; finished work is kept, and the same command resumes"
                    ) from error
                outcomes = [Outcome(index, first_line(error), {}) for index in indices[future]]
            del indices[future]
            for outcome in outcomes:
                if not isinstance(outcome.result, str):
                    yield outcome
                elif outcome.number not in failed:
                    failed.add(outcome.number)
                    yield outcome
            top_up()
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be what failed.
            client.cancel(list(indices))


def _tasks(group: list[Work], size: int, failed: set[int]) -> Iterator[list[Work]]:
    episodes = (
        (place, episode) for place, item in enumerate(group) for episode in item.episodes if item.number not in failed
    )
    while chunk := list(itertools.islice(episodes, size)):
        yield [
            group[place]._replace(episodes=[episode for _, episode in pairs])
            for place, pairs in itertools.groupby(chunk, lambda pair: pair[0])
        ]


def _pack(task: list[Work]) -> bytes:
    """Pickles a task with the user's own code in it. As bytes, the scheduler never needs to import it."""
    cell = task[0].cell
    for part in cell.problem, cell.solver, *vars(cell.solver).values():
        _ship_neighbours(getattr(part, "__module__", ""))
    bare = [item._replace(cell=dataclasses.replace(item.cell, traces={})) for item in task]
    return cloudpickle.dumps((bare, toolchain(), cell.digests))


def _ship_neighbours(module_name: str) -> None:
    """Sends by value the modules and packages beside one that is not installed, since workers lack them."""
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None or module_name.partition(".")[0] in _INSTALLED or "site-packages" in file:
        return
    folders = Path(file).parents[: module_name.count(".") + 1 + (Path(file).stem == "__init__")]
    for name, module in list(sys.modules.items()):
        attributes = getattr(module, "__dict__", {})
        places = attributes.get("__path__") or [attributes.get("__file__")]
        beside = "." not in name and any(place and Path(place).parent in folders for place in places)
        if beside and name not in ("__main__", *_INSTALLED):
            cloudpickle.register_pickle_by_value(module)  # A package's modules follow it.


def _run_task(packed: bytes, batch_size: int | None, settings: JaxSettings) -> list[Outcome]:
    with settings._replace(default_device=jax.default_device.value).applied():
        task, tools, digests = cloudpickle.loads(packed)
        traces: dict[Any, Any] = {}
        task = [item._replace(cell=dataclasses.replace(item.cell, traces=traces)) for item in task]
        if tools == toolchain() and digests != task[0].cell.digests:
            raise AdvtError(
                "a worker's copy of the problem or rule computes something else; install the same one there"
            )
        return list(run_locally(task, batch_size))
