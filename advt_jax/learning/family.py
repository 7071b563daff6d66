"""The problems that one guide is learned for: a single one, or many whose parameters `vary`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import InputError, lookup
from advt_jax.guides.ranges import Ranges
from advt_jax.model.calls import is_continuous
from advt_jax.model.layout import layout
from advt_jax.model.objective import extensions, is_constrained
from advt_jax.model.problem import Problem
from advt_jax.xla.compiling import Packed, signature

MEMBERS = 256
OVERREACH = 0.1
"""Draws reach beyond each end by this share of the range and are clipped, so that the ends are learned well."""


class Family(NamedTuple):
    """The problems, in the form that compiled code holds."""

    first: Packed
    tables: dict[int, Any]  # For each leaf that differs between the members, all their values.

    @classmethod
    def of(cls, members: list[Problem]) -> "Family":
        columns = zip(*(jax.tree.leaves(member) for member in members), strict=True)
        varied = {
            index: np.asarray(values, jax.typeof(values[0]).dtype)
            for index, values in enumerate(columns)
            if not all(value is values[0] or np.array_equal(value, values[0]) for value in values)
        }
        return cls(Packed.of(members[0]), varied)

    def member(self, number: Array) -> Problem:
        leaves = list(self.first.leaves)
        for index, values in self.tables.items():
            leaves[index] = jnp.asarray(values)[number]
        problem: Problem = Packed(leaves, self.first.structure).open()
        return problem


def draw_member(key: Array) -> Array:
    return jax.random.randint(jax.random.fold_in(key, MEMBERS), (), 0, MEMBERS, jnp.int32)


def members(problem: Problem, ranges: Ranges, random: np.random.Generator) -> list[Problem]:
    """The first lies in the middle of all ranges."""
    if not ranges:
        return [problem]
    columns = {}
    for name, (low, high) in ranges.items():
        shares = np.clip(random.uniform(-OVERREACH, 1 + OVERREACH, (MEMBERS, *low.shape)), 0, 1)
        shares[0] = 0.5
        columns[name] = np.clip(low + shares * (high - low), low, high).astype(low.dtype)
    return [problem.replace(**{name: values[row] for name, values in columns.items()}) for row in range(MEMBERS)]


def checked_ranges(problem: Problem, vary: Mapping[str, Any]) -> Ranges:
    if not isinstance(vary, Mapping):
        raise InputError(f'vary must map parameters to ranges, as in {{"slip": (0.05, 0.5)}}, not {vary!r}')
    names = [lookup(f"{type(problem).__name__} parameter", name, problem.parameters()) for name in vary]
    return {name: _checked_range(problem, name, ends) for name, ends in zip(names, vary.values(), strict=True)}


def _checked_range(problem: Problem, name: str, given: Any) -> np.ndarray:
    current = problem.parameters()[name]
    if name == "cost_limit" and is_constrained(problem):
        raise InputError("cost_limit can't vary, since a guide learns one price for each cost")
    if not (isinstance(current, float | np.ndarray | jax.Array) and is_continuous(np.asarray(current))):
        raise InputError(f"only a real number or an array of them can vary, and {name} is {current!r}")
    try:
        low, high = (np.broadcast_to(np.asarray(end, jnp.result_type(float)), np.shape(current)) for end in given)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the range of {name} must be its least and its greatest value, not {given!r}") from None
    if not (np.isfinite([low, high]).all() and np.all(low <= high) and np.any(low < high)):
        raise InputError(f"the range of {name} must be finite, and go from less to more, not {given!r}")
    first, last = (problem.replace(**{name: end}) for end in (low, high))
    if extensions(first) != extensions(last):
        raise InputError(f"{name} can't vary through 0, which turns it off; start the range a little above")
    if signature(first) != signature(last) or layout(first) != layout(last):
        raise InputError(f"{name} can't vary, since it changes the action space or the shapes of the problem")
    return np.stack([low, high])
