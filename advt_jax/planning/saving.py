"""A saved agent's file. docs/results-format.md describes it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.archives import File, as_type, by_name, read_archive, write_archive
from advt_jax.belief.spending import Spending
from advt_jax.errors import InputError
from advt_jax.guides.guide import Guide
from advt_jax.model.identity import changes, identity
from advt_jax.model.problem import Problem
from advt_jax.search.contract import Memory, Planner
from advt_jax.search.engine import engine
from advt_jax.search.stored import describe_solver, restore_solver
from advt_jax.search.tree_solver import open_ended
from advt_jax.version import VERSION
from advt_jax.xla.compiling import on_host, zeros
from advt_jax.xla.leaves import unwrapped, wrapped

FORMAT = 3
_STORED_AS = {
    "belief.distinct": "belief.variety",
    "belief.effective_size": "belief.worth",
    "belief.spending.counted": "belief.spending.spent",
}
"""The arrays whose names in the format are not their paths."""


class Saved(NamedTuple):
    solver: Planner
    counters: dict[str, Any]
    changes: list[str]  # How the problem differs from the saved agent's.
    arrays: dict[str, np.ndarray]
    same_search: bool  # Whether the stored memory is of this release's search, under these very settings.
    path: File

    @property
    def spending(self) -> Spending | None:
        """Returns the spending as it was saved, whatever the problem's costs are now."""
        parts = [self.arrays.get(f"belief.spending.{name}") for name in ("spent", *Spending._fields[1:])]
        return None if parts[0] is None else Spending(*(jnp.asarray(part, float) for part in parts))

    def restore(self, name: str, shapes: Any) -> Any:
        """Rows that were left off the end of an array are zeros."""
        values = zeros(jax.eval_shape(lambda tree: jax.tree.map(unwrapped, tree), shapes))
        try:
            for key, leaf in by_name(name, values).items():
                stored = as_type(self.arrays[_STORED_AS.get(key, key)], leaf.dtype)
                leaf[slice(len(stored)) if leaf.ndim else ...] = stored
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"{self.path} is damaged: {error!r}") from None
        return jax.tree.map(lambda value, leaf: wrapped(value, leaf.dtype), values, shapes)


def save(path: File, problem: Problem, solver: Planner, counters: dict[str, Any], memory: Memory, **parts: Any) -> None:
    arrays: dict[str, Any] = {}
    for name, tree in (parts | {"memory": engine(solver).without_leftovers(on_host(memory))}).items():
        arrays |= {
            _STORED_AS.get(key, key): leaf if key.startswith("belief.spending.") else _trimmed(leaf)
            for key, leaf in by_name(name, on_host(jax.tree.map(unwrapped, tree))).items()
        }
    description = {
        "version": VERSION,
        "problem": identity(problem),
        "solver": describe_solver(problem, solver),
        "counters": counters,
    }
    if guide := engine(solver).guide:
        description["guide"], learned = guide.stored()
        arrays |= learned
    write_archive(path, "agent", FORMAT, description, arrays)


def load(path: File, problem: Problem, solver: Planner | None) -> Saved:
    description, arrays = read_archive(path, "agent", FORMAT)
    try:
        if description["format"] < 3:
            arrays |= _added_in_format_3(arrays)
        differences, stored = changes(description["problem"], problem, path), description["solver"]
        guide = Guide.restored(description["guide"], arrays, path) if "guide" in description else None
        solver = open_ended(solver or restore_solver(stored, path, guide), problem)
        if solver.particles != stored["parameters"]["particles"]:
            raise InputError(f"{path} holds {stored['parameters']['particles']} particles, not {solver.particles}")
        same = description["version"] == VERSION and describe_solver(problem, solver) == stored
        return Saved(solver, description["counters"], differences, arrays, same, path)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def _added_in_format_3(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the arrays that earlier formats lack. With a balance of 0, what was stored as spent counts as it did."""
    added = dict.fromkeys(("belief.watch.has_moved", "belief.watch.evidence"), np.zeros(0))
    if (spent := arrays.get("belief.spending.spent")) is not None:
        added |= dict.fromkeys(("belief.spending.balance", "belief.spending.rare_cost"), np.zeros_like(spent))
    return added


def _trimmed(array: np.ndarray) -> np.ndarray:
    if not array.ndim:
        return array
    used = np.flatnonzero(array.reshape(len(array), array[:1].size).any(axis=1))
    return array[: used[-1] + 1 if used.size else 0]
