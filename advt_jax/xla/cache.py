"""Mends JAX's cache of compiled programs on disk.

JAX never overwrites an entry. So one that a kill or a full disk cut short would cost a warning and a compilation
at every start. The warning comes before that compilation, and an entry that is removed then is written afresh.
"""

import contextlib
import glob
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)'"


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "advt-jax"


def heal_on_warning() -> None:
    """Removes damaged entries as JAX meets them. This changes how the whole process shows warnings."""
    show = warnings.showwarning

    def heal(message: Any, *details: Any) -> None:
        match = re.match(_UNREADABLE, str(message))
        if not match or not _remove_damaged(match[1]):
            show(message, *details)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = heal  # type: ignore[assignment]


def _remove_damaged(program: str) -> bool:
    """Entries in another compression than zlib can't be checked here, and go too."""
    removed = False
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:
                entry.unlink()
                removed = True
    return removed
