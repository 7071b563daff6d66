"""The parameters of a device's lanes. The device holds an array that they have in common only once.

A single number always has a place for each lane. That costs little, and lets one program serve `evaluate` and every
grid over numbers.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from advt_jax.model.horizon import with_named_horizon
from advt_jax.model.problem import Problem
from advt_jax.planning.preflight import Setup
from advt_jax.xla.compiling import Packed

Varied = frozenset[int]
"""The arrays in which a batch's setups differ, by their places among the leaves of `Models`."""


class Models(NamedTuple):
    """The parameters, as each phase takes them."""

    pair: Any  # The planner's problem and the solver, packed. Only a search needs them.
    models: Packed  # That problem, and the true one.
    refresh_below: Any

    @classmethod
    def of(cls, setup: Setup) -> "Models":
        problem = with_named_horizon(setup.problem)
        return cls(Packed.of((problem, setup.solver)), Packed.of((problem, setup.world)), setup.solver.refresh_below)


class Shared(NamedTuple):
    """Marks an array that serves all lanes, and so has no axis for them."""

    value: Any


def varied_arrays(setups: Iterable[Setup]) -> Varied:
    """Finds the arrays in which these setups, which are of one structure, differ."""
    columns = zip(*(jax.tree.leaves(Models.of(setup)) for setup in setups), strict=True)
    return frozenset(
        place
        for place, (first, *others) in enumerate(columns)
        if np.size(first) > 1 and not all(_is_same(first, other) for other in others)
    )


def arrays_named(setup: Setup, names: Iterable[str]) -> Varied:
    """Finds the arrays of these parameters, in the planner's problem and in the world."""

    def marks(problem: Problem) -> list[bool]:
        leaves = jax.tree_util.tree_leaves_with_path(problem)
        return [path[0].name in names and np.size(leaf) > 1 for path, leaf in leaves]

    of_solver = [False] * len(jax.tree.leaves(setup.solver))
    in_order = marks(setup.problem) + of_solver + marks(setup.problem) + marks(setup.world)
    return frozenset(np.flatnonzero(in_order).tolist())


def lane_shapes(setup: Setup, lanes: int, varied: Varied) -> Models:
    """Returns the shapes of the parameters of so many lanes. A single lane has no axis."""

    def shape(place: int, kind: Any) -> Any:
        own = jax.ShapeDtypeStruct(kind.shape, kind.dtype)
        if lanes == 1:
            return own
        return Shared(own) if own.size > 1 and place not in varied else own.update(shape=(lanes, *own.shape))

    leaves, structure = jax.tree.flatten(Models.of(setup))
    shapes: Models = jax.tree.unflatten(structure, [shape(*each) for each in enumerate(map(jax.typeof, leaves))])
    return shapes


def is_shared(part: Any) -> bool:
    return isinstance(part, Shared)


class LaneModels:
    """Keeps the lanes' parameters on their device. At first every lane has those of `setup`.

    Attributes:
      on_device: The parameters, in the `shapes` that `lane_shapes` gave.
    """

    def __init__(self, setup: Setup, shapes: Models, lanes: int, sharding: Any) -> None:
        parts, self._structure = jax.tree.flatten(shapes, is_shared)
        self._lanes, self._sharding, self._setups = lanes, sharding, [setup] * lanes
        self._first = jax.tree.leaves(Models.of(setup))
        self._tables: dict[int, np.ndarray] = {}
        self._shared: dict[int, Shared] = {}
        for place, (part, leaf) in enumerate(zip(parts, self._first, strict=True)):
            if is_shared(part):
                self._shared[place] = Shared(jax.device_put(np.asarray(leaf, part.value.dtype), sharding))
            else:
                self._tables[place] = np.full((lanes, *np.shape(leaf)), leaf, part.dtype)
        self._send()

    def assign(self, setups: dict[int, Setup]) -> None:
        """Gives each of these lanes the parameters of its setup."""
        changed: dict[int, list[int]] = {}
        for lane, setup in setups.items():
            if setup is not self._setups[lane]:
                self._setups[lane] = setup
                changed.setdefault(id(setup), []).append(lane)
        for lanes in changed.values():
            for place, leaf in enumerate(jax.tree.leaves(Models.of(self._setups[lanes[0]]))):
                if place in self._tables:
                    self._tables[place][lanes] = leaf
                elif not _is_same(leaf, self._first[place]):
                    raise ValueError("a job differs from the others in an array that the batch shares")
        if changed:
            self._send()

    def _send(self) -> None:
        # Copies, since a CPU device may go on reading the host's array.
        own = {place: np.array(table if self._lanes > 1 else table[0]) for place, table in self._tables.items()}
        parts = jax.device_put(own, self._sharding) | self._shared
        self.on_device: Models = jax.tree.unflatten(self._structure, [parts[place] for place in sorted(parts)])


def _is_same(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second, equal_nan=True)
