"""Proves the marked call on a version of JAX that the library was not tested with.

The mark is internal to XLA, and a failure can abort the process. So a child process tries it, once.
"""

import contextlib
import functools
import json
import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jaxlib

from advt_jax.errors import AdvtWarning
from advt_jax.version import VERSION
from advt_jax.xla.cache import cache_folder
from advt_jax.xla.devices import usable_cores

TESTED = {"0.10.2", "0.11.2", "0.12.1"}
FORMAT = 1
TRIAL = "from advt_jax.xla.kernel import trial; trial.main()"
TRIAL_SECONDS = 300


@functools.cache
def _verdict() -> tuple[str | None, Path]:
    """Returns why the marked call can't be used, or None if it can, and the file that remembers the answer."""
    cores = f"{usable_cores()}cores"  # XLA may heed the mark on one core, and not on several.
    versions = jax.__version__, jaxlib.__version__, VERSION, platform.machine(), cores
    path = cache_folder() / f"probe-{'-'.join(versions)}.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # A damaged answer is sought again.
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] == FORMAT:
            return stored["failure"], path
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        child = subprocess.run(
            [sys.executable, "-c", TRIAL], env=environment, capture_output=True, text=True, timeout=TRIAL_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:  # That says nothing of JAX, so it isn't remembered.
        return f"the trial could not run: {type(error).__name__}", path
    failure = None
    if child.returncode:
        failure = f"status {child.returncode}: {(child.stderr.strip().splitlines() or [''])[-1][:200]}"
    with contextlib.suppress(OSError):  # Without a cache, each process asks anew.
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"format": FORMAT, "failure": failure}), encoding="utf-8")
    return failure, path


def mark_is_safe() -> bool:
    """Tells whether this JAX compiles the marked call rightly, and warns if it doesn't."""
    if {jax.__version__, jaxlib.__version__} <= TESTED:
        return True
    failure, path = _verdict()
    if failure:
        warnings.warn(
            f"the fast CPU search failed its trial on JAX {jax.__version__} ({failure}), so planning is correct but "
            f"several times slower; install one of {', '.join(sorted(TESTED))}, or delete {path} to try again",
            AdvtWarning,
            stacklevel=2,
        )
    return not failure
