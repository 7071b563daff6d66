"""Compiles functions ahead of their use, in the background, and without the kernel's mark if XLA refuses that."""

import concurrent.futures
import dataclasses
import functools
import math
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.errors import AdvtError, first_line
from advt_jax.xla.devices import backend, placement
from advt_jax.xla.kernel import SlowPathWarning, marking
from advt_jax.xla.lapack import without_batches
from advt_jax.xla.leaves import is_key
from advt_jax.xla.settings import JaxSettings

T = TypeVar("T")

CPU_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"}
"""Two optimisations are left out, which are slow to run and whose work LLVM does again.

Options can miscompile, and docs/speed.md names those to avoid. Run `tests/xla/fuzz_solvers.py` after any change.
"""

GPU_OPTIONS: dict[str, Any] = {"xla_gpu_deterministic_ops": True, "xla_gpu_enable_triton_gemm": False}
"""So that a seed repeats: XLA neither picks kernels by timing them, nor adds floats as their threads arrive.

Products go to cuBLAS, since under the first option JAX 0.11.2 finds no Triton kernel for the rebuild's, and fails.
"""

Signature = tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]


def signature(tree: Any) -> Signature:
    """Returns what a compiled program depends on: a pytree's structure, and its leaves' shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))


def abstract(tree: Any) -> Any:
    """Returns the pytree with shapes for leaves, as a program sees it: without weak types."""
    return jax.tree.unflatten(*signature(tree))


def size_in_bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def zeros(shapes: Any) -> Any:
    """NumPy arrays of these shapes, which unlike JAX's own compile nothing."""
    return jax.tree.map(lambda leaf: (jnp if is_key(leaf) else np).zeros(leaf.shape, leaf.dtype), shapes)


def on_host(values: Any) -> Any:
    """`jax.device_get` for small outputs, without its cost for each array."""
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, [leaf.copy() if is_key(leaf) else np.array(leaf) for leaf in leaves])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree that is flattened already. Flattening a problem runs Python code, which is too slow for every call."""

    leaves: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        return cls(*jax.tree.flatten(tree))

    def open(self) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)


class OutOfMemoryError(AdvtError):
    """XLA refused to compile a program, because it would not fit."""


class Compiled:
    """A function for arguments of one signature. It is traced by `start` or the first call, whichever comes first.

    Whenever and on whichever thread that is, it is traced under the JAX settings that held when it was made.

    Attributes:
      marked: False if XLA refused the marked call.
    """

    def __init__(self, function: Callable[..., Any], arguments: Any, donated: tuple[int, ...]) -> None:
        self._jitted = jax.jit(without_batches(function), donate_argnums=donated, keep_unused=True)
        self._arguments, self._lock = arguments, threading.RLock()
        self._pending: concurrent.futures.Future[Any] | None = None
        self._ready: Any = None
        self._settings = JaxSettings.current()
        self.marked = True

    def start(self) -> None:
        """Traces now, and compiles in the background. XLA does that outside the GIL."""
        with self._lock:
            if self._pending is None:
                with self._settings.applied():
                    lowered = self._jitted.lower(*self._arguments)
                pool = concurrent.futures.ThreadPoolExecutor(1)
                self._pending = pool.submit(self._compile, lowered)
                pool.shutdown(wait=False)

    def wait(self) -> float:
        """Makes the function ready, and returns the seconds that it took."""
        if self._ready is not None:
            return 0.0
        started = time.perf_counter()
        with self._lock:
            self.start()
            assert self._pending is not None
            try:
                self._ready = self._ready or self._pending.result()
            except jax.errors.JaxRuntimeError as refusal:
                self._ready, self.marked = self._unmarked(refusal), False
        return time.perf_counter() - started

    def __call__(self, *arguments: Any) -> Any:
        return self.executable()(*arguments)

    def executable(self) -> Any:
        self.wait()
        return self._ready

    def memory_bytes(self) -> tuple[int, int]:
        """XLA's own figures: for the arguments, and for all else that a call needs. They are 0 where it has none."""
        figures = self.executable().memory_analysis()
        if figures is None:
            return 0, 0
        fresh_outputs = figures.output_size_in_bytes - figures.alias_size_in_bytes
        return figures.argument_size_in_bytes, figures.temp_size_in_bytes + fresh_outputs

    def _compile(self, lowered: Any) -> Any:
        with self._settings.applied():
            return with_options(lowered)

    def _unmarked(self, refusal: Exception) -> Any:
        if "RESOURCE_EXHAUSTED" in str(refusal):
            raise OutOfMemoryError(f"the program can't fit in the device's memory: {first_line(refusal)}") from refusal
        try:
            with self._settings.applied(), marking(False):
                ready = self._jitted.lower(*self._arguments).compile()
        except jax.errors.JaxRuntimeError as error:
            raise AdvtError(f"XLA can't compile this problem for this device: {first_line(error)}") from error
        with self._settings.applied():
            loss = (
                "into the search's loop on a CPU, so planning is correct but several times slower"
                if backend() == "cpu"
                else "with the library's options, so a seed may not repeat exactly"
            )
        message = f"XLA can't compile this problem {loss}; please report it ({first_line(refusal)[:300]})"
        warnings.warn(message, SlowPathWarning, stacklevel=2)
        return ready


def compiled(
    function: Callable[..., Any], *arguments: Any, donated: tuple[int, ...] = (), device: Any = None
) -> Compiled:
    """Returns the program for arguments like these, which all callers share.

    Its `donated` arguments change in place.
    """
    return _compiled(function, signature(arguments), donated, device, JaxSettings.current())


@functools.lru_cache(maxsize=96)  # Each program holds memory mappings, of which a process may have only so many.
def _compiled(
    function: Callable[..., Any], shapes: Signature, donated: tuple[int, ...], device: Any, _: JaxSettings
) -> Compiled:
    sharding = device and placement(device)
    leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding) for leaf in shapes[1]]
    return Compiled(function, jax.tree.unflatten(shapes[0], leaves), donated)


def with_options(lowered: Any) -> Any:
    """Compiles as the library's own programs are."""
    return lowered.compile(compiler_options={"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}.get(backend()))


def is_traced(arguments: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


def repeatable(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with `GPU_OPTIONS` on a GPU. Traced into a caller's program, it gets that program's options."""
    plain, with_gpu_options = jax.jit(without_batches(function)), jax.jit(function, compiler_options=GPU_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if backend() != "gpu" or is_traced(arguments):
            return plain(*arguments)
        with jax.core.eval_context():  # Options are refused within a caller's `jit`, even for constants.
            return with_gpu_options(*arguments)

    return call
