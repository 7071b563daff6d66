"""The process's global settings, which the command may change and the library may not."""

import gc
import os

import jax

from advt_jax.xla.cache import cache_folder, heal_on_warning


def configure_jax() -> None:
    """Keeps compiled programs on disk, unless the environment says otherwise."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    gc.set_threshold(50_000)  # Tracing makes many objects and little garbage, and looking for it takes a tenth.
    heal_on_warning()
