"""Runs a sweep's work on a Dask cluster. Only the submitting process touches the results folder."""

import asyncio
import collections
import contextlib
import dataclasses
import itertools
import math
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from advt_jax.errors import AdvtError, InputError, first_line
from advt_jax.model.fingerprint import toolchain
from advt_jax.planning.batch import full_batch
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine
from advt_jax.sweeps.running.execution import Group, Outcome, Work, groups, run_group
from advt_jax.xla.settings import JaxSettings

FEWEST_EPISODES, BATCHES_PER_TASK = 32, 4
"""A task has enough episodes to keep its worker's lanes busy, and is little to lose with a worker."""
TASKS_PER_WORKER, SPARE_TASKS = 4, 64
"""So many wait, so that no worker idles while results travel, or when it joins."""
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
    tasks = _Tasks(groups(work), client, batch_size, failed)
    submitted: dict[Any, Group] = {}
    settings = JaxSettings.current()._replace(default_device=None)  # A worker has devices of its own.
    running = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        if not submitted and tasks.left:
            client.wait_for_workers(1)  # Its devices decide the size of a task.
        workers = list(client.nthreads())
        while len(submitted) < TASKS_PER_WORKER * len(workers) + SPARE_TASKS and (task := tasks.take(workers)):
            future = client.submit(_run_task, _pack(task), batch_size, settings, pure=False)
            submitted[future] = task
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
                outcomes = [Outcome(item.number, first_line(error), {}) for item in submitted[future].work]
            del submitted[future]
            for outcome in outcomes:
                if not isinstance(outcome.result, str):
                    yield outcome
                elif outcome.number not in failed:
                    failed.add(outcome.number)
                    yield outcome
            top_up()
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be what failed.
            client.cancel(list(submitted))


class _Tasks:
    """Cuts groups of work into tasks, of a size that fills the workers' largest devices.

    No task is bound to a worker, since Dask never restarts one whose worker was the last to be lost.
    """

    def __init__(self, groups: list[Group], client: Any, batch_size: int | None, failed: set[int]) -> None:
        self.left = collections.deque((group, _episodes(group, failed)) for group in groups)
        self._client, self._batch_size = client, batch_size
        self._batches: dict[tuple[str, bool], dict[str, int]] = {}

    def take(self, workers: list[str]) -> Group | None:
        while self.left:
            group, episodes = self.left[0]
            batch = self._batch_size or self._full_batch(group.work[0].cell.solver, workers)
            share = math.ceil(group.episodes / max(len(workers), 1) / batch)  # In whole batches.
            size = max(FEWEST_EPISODES, min(share, BATCHES_PER_TASK) * batch)
            if chunk := list(itertools.islice(episodes, size)):
                work = [
                    group.work[place]._replace(episodes=[episode for _, episode in pairs])
                    for place, pairs in itertools.groupby(chunk, lambda pair: pair[0])
                ]
                return group._replace(work=work)
            self.left.popleft()
        return None

    def _full_batch(self, solver: Planner, workers: list[str]) -> int:
        """Asks the new workers. If one can't answer, its tasks will report what is wrong with it."""
        kind = solver.batching, engine(solver).uses_kernel
        known = self._batches.setdefault(kind, {})
        if new := [each for each in workers if each not in known]:
            known |= dict.fromkeys(new, 1) | self._client.run(full_batch, *kind, workers=new, on_error="ignore")
        return max(known.values())


def _episodes(group: Group, failed: set[int]) -> Iterator[tuple[int, int]]:
    """Yields the place of a cell in the group and the number of an episode, unless that cell has failed by then."""
    for place, item in enumerate(group.work):
        yield from ((place, episode) for episode in item.episodes if item.number not in failed)


def _pack(task: Group) -> bytes:
    """Pickles a task with the user's own code in it. As bytes, the scheduler never needs to import it."""
    cell = task.work[0].cell
    for part in cell.problem, cell.solver, *vars(cell.solver).values():
        _ship_neighbours(getattr(part, "__module__", ""))
    return cloudpickle.dumps((_with_new_traces(task), toolchain(), cell.digests))


def _with_new_traces(task: Group) -> Group:
    traces: dict[Any, Any] = {}
    return task._replace(work=[item._replace(cell=dataclasses.replace(item.cell, traces=traces)) for item in task.work])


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
        if tools == toolchain() and digests != task.work[0].cell.digests:
            raise AdvtError(
                "a worker's copy of the problem or rule computes something else; install the same one there"
            )
        return list(run_group(task, batch_size))
