"""Runs a sweep's work on a Dask cluster. Only the submitting process touches the results folder."""

import contextlib
import itertools
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from advt_jax.errors import AdvtError, InputError, first_line
from advt_jax.sweeps.execution import Outcome, Work, groups, run_locally

TASK_EPISODES = 32
"""Enough to keep a worker's lanes busy, and little to lose with a worker."""
CONNECT_SECONDS = 10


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
    running = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        for task in itertools.islice(tasks, max(4 * len(client.nthreads()) + 64 - len(indices), 0)):
            future = client.submit(
                _run_task, _pack(task), batch_size, bool(jax.config.read("jax_enable_x64")), pure=False
            )
            indices[future] = [item.number for item in task]
            running.add(future)

    try:
        top_up()
        for future in running:
            if future.status in ("cancelled", "lost"):
                raise AdvtError("the scheduler went away; finished work is kept, and the same command resumes")
            try:
                outcomes = future.result()
            except Exception as error:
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
    for part in cell.problem, cell.solver.actions:
        _ship_neighbours(type(part))
    return cloudpickle.dumps(task)


def _ship_neighbours(kind: type) -> None:
    """Sends by value the modules in the folder of a class that is not installed, since workers lack them."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if file is None or kind.__module__.partition(".")[0] in ("advt_jax", "advt_problems") or "site-packages" in file:
        return
    for name, module in list(sys.modules.items()):
        neighbour = getattr(module, "__dict__", {}).get("__file__")
        if name != "__main__" and neighbour and Path(neighbour).parent == Path(file).parent:
            cloudpickle.register_pickle_by_value(module)


def _run_task(packed: bytes, batch_size: int | None, float64: bool) -> list[Outcome]:
    with jax.enable_x64(float64):
        return list(run_locally(cloudpickle.loads(packed), batch_size))
