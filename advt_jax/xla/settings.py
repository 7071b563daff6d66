"""JAX's settings that decide what a traced function computes, and where.

`jax.jit` follows them by itself. The library compiles ahead of time and runs on threads of its own, which don't inherit
a `with jax.default_matmul_precision(...)`. So it notes the caller's settings, and applies them there.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class JaxSettings(NamedTuple):
    """Each field has the name of JAX's context manager for it."""

    enable_x64: bool
    default_device: Any
    default_matmul_precision: str | None
    default_prng_impl: str
    threefry_partitionable: bool
    numpy_dtype_promotion: str
    numpy_rank_promotion: str

    @classmethod
    def current(cls) -> "JaxSettings":
        """Returns the settings of the calling thread."""
        return cls(*(getattr(jax, name).value for name in cls._fields))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in self._asdict().items():
                stack.enter_context(getattr(jax, name)(value))
            yield
