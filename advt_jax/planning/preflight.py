"""The checks that run before anything compiles, and the memory arithmetic behind them."""

import contextlib
import functools
import math
import os
import warnings
from pathlib import Path
from typing import Any

import jax

from advt_jax.belief.history import needs_kernel
from advt_jax.errors import AdvtWarning, InputError
from advt_jax.model.problem import Problem
from advt_jax.model.signatures import check_signatures
from advt_jax.search.catalog import check_pairing
from advt_jax.search.solver import Solver, capacities
from advt_jax.search.tree import empty_tree
from advt_jax.search.walkers import BLOCKS

WORKING_COPIES = 3
"""A lane's state exists as input, as output and as work in progress."""


def preflight(problem: Problem, solver: Solver) -> int:
    """Raises an error if the pair can't be planned here, and returns the bytes that one episode needs."""
    if not isinstance(problem, Problem):
        check_signatures(problem)
    if not isinstance(solver, Solver):
        raise InputError(f"expected a Solver, such as make_solver('advt', problem) gives, not {solver!r}")
    needed = _inspect(*signature((problem, solver)))
    require_memory(needed, f"one episode of {solver.simulations:,} simulations and {solver.particles:,} particles")
    return needed


def signature(tree: Any) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """What a compiled program depends on: a pytree's structure, and its leaves' shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(jax.typeof(leaf).shape, jax.typeof(leaf).dtype) for leaf in leaves)


def require_memory(needed: float, what: str) -> None:
    if needed > device_memory():
        raise InputError(
            f"{what} can't fit in memory: it needs about {needed / 2**30:,.1f} GiB of {device_memory() / 2**30:.1f}"
        )


@functools.cache
def device_memory() -> int:
    """The bytes of one accelerator, or of the whole machine on a CPU."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return int(limit)
    limits = [2**36]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has neither source.
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def record_bytes(problem: Problem) -> tuple[int, int]:
    """The size of a node with an action, and of a particle."""
    tree = jax.eval_shape(lambda problem: empty_tree(problem, 0, 0), problem)
    return _bytes((tree.nodes.blank, tree.actions.blank)), _bytes(tree.particles.blank)


@functools.lru_cache(maxsize=256)
def _inspect(structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    problem, solver = jax.tree.unflatten(structure, leaves)
    check_signatures(problem)
    check_pairing(problem, solver)
    if needs_kernel(problem):
        warnings.warn(
            f"{type(problem).__name__} has continuous observations and no log_likelihood, so the filter "
            "weights particles by a kernel on simulated observations, which blurs the belief",
            AdvtWarning,
            stacklevel=2,
        )
    record, particle = record_bytes(problem)
    records, particles = capacities(solver)
    states = particles + 2 * solver.particles + BLOCKS * solver.scenarios + solver.max_depth
    return WORKING_COPIES * (record * records + particle * states)


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
