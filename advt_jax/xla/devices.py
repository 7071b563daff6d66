"""Where batches run: each core of a CPU, or each accelerator."""

import contextlib
import functools
import math
import os
import warnings
from pathlib import Path
from typing import Any

import jax

from advt_jax.errors import AdvtWarning, first_line
from advt_jax.xla.settings import JaxSettings

BATCHING = ("auto", "serial", "lockstep")


def is_serial(batching: str) -> bool:
    """Tells whether the lanes of a batch take turns, as suits a CPU core, or advance in lockstep."""
    return batching == "serial" or (batching == "auto" and backend() == "cpu")


def usable_cores() -> int:
    """Returns the cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def backend() -> str:
    """Returns the platform that programs are for. `jax.default_backend` alone would ignore `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.default_backend()
    return str(getattr(chosen, "platform", chosen))


def settings_for(is_sequential: bool) -> JaxSettings:
    """JAX's settings, with the host's CPU for a sequential search unless the user has chosen a device.

    Such a search makes thousands of launches for each simulation, so an accelerator would be slower than one core.
    """
    settings = JaxSettings.current()
    may_use_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu").split(",")
    if is_sequential and settings.default_device is None and backend() != "cpu" and may_use_cpu:
        return settings._replace(default_device="cpu")
    return settings


def local_devices() -> list[Any]:
    """Returns the device that `jax.default_device` names, or else all of the platform."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def workers(serial: bool) -> list[Any]:
    """A device for each thread that runs episodes. The cores of a CPU share one device, and so its programs."""
    if backend() != "cpu" or not serial:
        return local_devices()
    divided = "JAX_NUM_CPU_DEVICES" in os.environ or jax.local_device_count("cpu") > 1
    return [_synchronous_cpu()] * (len(local_devices()) if divided else usable_cores())


@functools.cache
def _synchronous_cpu() -> Any:
    """A device that runs each call on the caller's thread.

    JAX's own CPU device queues calls and runs one at a time, unless a global setting says otherwise.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError) as error:
        warnings.warn(
            f"this JAX offers no synchronous CPU device ({first_line(error)}); to use every core, set "
            "JAX_CPU_ENABLE_ASYNC_DISPATCH=false",
            AdvtWarning,
            stacklevel=2,
        )
        return jax.local_devices(backend="cpu")[0]


def placement(device: Any) -> Any:
    """Returns the sharding that keeps an array whole on `device`."""
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(device)


def device_memory() -> int:
    """Returns the bytes of one accelerator, or of the whole machine on a CPU."""
    return _memory_of(local_devices()[0])


@functools.cache
def _memory_of(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit:
        return int(limit)
    limits = [2**36]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has neither source.
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
