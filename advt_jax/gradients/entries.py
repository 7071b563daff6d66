"""Some of a problem's real-valued parameters, as one flat vector."""

import copy
import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from advt_jax.errors import InputError, lookup
from advt_jax.model.problem import Problem


@dataclasses.dataclass(frozen=True)
class Entries:
    """The entries of the named parameters, in order. It is hashable, and so may be static under `jit`."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, problem: Problem, names: str | Iterable[str]) -> "Entries":
        """Raises `InputError` unless each name is that of a real number, or of an array of them."""
        values = problem.parameters()
        leaves = {path[0].name for path, _ in jax.tree_util.tree_flatten_with_path(problem)[0]}
        given = [names] if isinstance(names, str) else list(names)
        found = tuple(dict.fromkeys(lookup(f"{type(problem).__name__} parameter", name, values) for name in given))
        if not found:
            raise InputError("name at least one parameter")
        for name in found:
            kind = np.asarray(values[name]).dtype
            if np.issubdtype(kind, np.integer):
                raise InputError(f"{name} is a whole number, and so has no slope; make it a float, or sweep over it")
            if name not in leaves or not np.issubdtype(kind, np.floating) or not np.size(values[name]):
                raise InputError(f"{name} is not a real-valued parameter that is in use; it is {values[name]!r}")
        return cls(found, tuple(np.shape(values[name]) for name in found))

    @property
    def owners(self) -> np.ndarray:
        """Returns the name of each entry's parameter."""
        return np.repeat(self.names, [math.prod(shape) for shape in self.shapes])

    @property
    def labels(self) -> list[str]:
        """Each entry's name, such as `beacon[1]`."""
        pairs = zip(self.names, self.shapes, strict=True)
        return [f"{name}{list(index) if index else ''}" for name, shape in pairs for index in np.ndindex(shape)]

    def vector(self, problem: Problem) -> np.ndarray:
        return np.concatenate([np.ravel(np.asarray(getattr(problem, name), float)) for name in self.names])

    def by_name(self, values: np.ndarray) -> dict[str, Any]:
        """Splits the last axis of `values` into floats and arrays of the parameters' shapes."""
        parts = {name: values[..., self.owners == name] for name in self.names}
        shaped = (
            part.reshape(values.shape[:-1] + shape) for part, shape in zip(parts.values(), self.shapes, strict=True)
        )
        return {name: part if part.ndim else part.item() for name, part in zip(self.names, shaped, strict=True)}

    def replaced(self, problem: Problem, vector: np.ndarray) -> Problem:
        """Returns the problem with these entries, checked as a user's are. It compiles to the same programs."""

        def like(old: Any, new: np.ndarray) -> Any:
            return new.astype(old.dtype) if np.ndim(old) else new.item()

        return problem.replace(**self._values(problem, np.asarray(vector), like))

    def traced(self, problem: Problem, vector: jax.Array) -> Problem:
        """Returns the problem with these entries, unchecked, since a user's `validate` can't look at a tracer."""
        changed = copy.copy(problem)
        vars(changed).update(self._values(problem, vector, lambda old, new: new))
        return changed

    def _values(self, problem: Problem, vector: Any, convert: Any) -> dict[str, Any]:
        """A parameter may also be a tuple or a list."""
        leaves, structure = jax.tree.flatten([getattr(problem, name) for name in self.names])
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        parts = (
            convert(leaf, vector[end - np.size(leaf) : end].reshape(np.shape(leaf)))
            for leaf, end in zip(leaves, ends, strict=True)
        )
        return dict(zip(self.names, jax.tree.unflatten(structure, parts), strict=True))
