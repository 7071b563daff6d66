"""Runs tasks on other threads, under the caller's JAX settings."""

import concurrent.futures
from collections.abc import Callable, Sequence
from typing import Any

from advt_jax.xla.settings import JaxSettings


def in_threads(tasks: Sequence[Callable[[], Any]], threads: int | None = None) -> list[Any]:
    """Returns the tasks' results. By default each has a thread. Ctrl-C doesn't wait for them."""
    settings, pool = JaxSettings.current(), concurrent.futures.ThreadPoolExecutor(threads or len(tasks))

    def run(task: Callable[[], Any]) -> Any:
        with settings.applied():
            return task()

    try:
        return list(pool.map(run, tasks))
    finally:
        pool.shutdown(wait=False)
