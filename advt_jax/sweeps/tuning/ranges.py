"""Which parameters `tune` searches, and between what values."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.belief.filter import initial_belief
from advt_jax.errors import InputError, lookup
from advt_jax.model import calls
from advt_jax.model.horizon import step_limit
from advt_jax.model.parameters import coerce
from advt_jax.model.problem import Problem
from advt_jax.search.catalog import refuse_parameter_of_advt
from advt_jax.search.contract import Planner
from advt_jax.search.engine import engine
from advt_jax.search.sequential.search import calibrate
from advt_jax.search.sequential.solver import Solver

FACTORS = {"exploration": 8, "lipschitz": 8, "refinement": 8, "action_factor": 4, "spread": 4}
"""By default these are tuned, from their value over the factor to their value times it."""
OWN_FACTOR = 4
"""Likewise for every float of another planner."""
LIMITS = {
    "focus": (0.0, 1.0),
    "uniform_share": (0.0, 1.0),
    "action_exponent": (0.0, 0.8),
    "min_visits": (1.0, 30.0),
    "smoothing": (0.3, 1.0),
}


class Range(NamedTuple):
    """Searched on a log scale if `low` is positive."""

    low: float
    high: float
    start: float


def search_space(
    problem: Problem, solver: Planner, ranges: Mapping[str, tuple[float, float]] | None
) -> dict[str, Range]:
    values = solver.parameters()
    if isinstance(solver, Solver) and None in (values.get(name, 0) for name in ("exploration", "lipschitz", "delta")):
        measured = _first_step_scales(problem, solver)
        values |= {name: float(f"{float(measured[name]):.3g}") for name in measured if values.get(name, 0) is None}
    if ranges is None and not engine(solver).anytime:
        ranges = _around_own_values(solver)
    elif ranges is None:
        # A parameter at 0 is switched off, as L is in advt-l0, and stays so.
        ranges = {
            name: (values[name] / factor, values[name] * factor) for name, factor in FACTORS.items() if values.get(name)
        }
        ranges |= {name: limits for name, limits in LIMITS.items() if name in values}
        ranges |= (
            {"heuristic_weight": (0.2, 1.0)} if not engine(solver).uses_kernel and "heuristic_weight" in values else {}
        )
        ranges |= {"pull": (0.0, 1.0)} if values.get("pull") else {}
    space = {}
    for spelling, ends in ranges.items():
        refuse_parameter_of_advt(spelling, solver)
        name = lookup(f"{solver.name} parameter", spelling, values)
        if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
            raise InputError(f"the range of {name} must be its least and its greatest value, not {ends!r}")
        low, high = (coerce(f"each end of the range of {name}", end, "float") for end in ends)
        if name == "risk":
            raise InputError("risk is the objective that trials are ranked by, so it can't be tuned; sweep it instead")
        if not isinstance(values[name], float):
            raise InputError(f"{name} is not real-valued, so each value would compile anew; sweep it instead")
        if not low < high:
            raise InputError(f"the range of {name} is reversed or empty: {low} to {high}")
        solver.replace(**{name: low}).replace(**{name: high})
        space[name] = Range(float(low), float(high), min(max(values[name], low), high))
    if not space:
        raise InputError("there is no parameter to tune; give ranges")
    return space


def _around_own_values(solver: Planner) -> dict[str, tuple[float, float]]:
    """A range ends at the value itself on a side where the planner's `validate` refuses to go so far."""

    def end(name: str, value: float, factor: float) -> float:
        try:
            solver.replace(**{name: value * factor})
        except InputError:
            return value
        return value * factor

    own = {name: value for name, value in solver.parameters().items() if not hasattr(Planner, name) and name != "risk"}
    ends = {
        name: sorted(end(name, value, factor) for factor in (1 / OWN_FACTOR, OWN_FACTOR))
        for name, value in own.items()
        if isinstance(value, float)
    }
    return {name: (low, high) for name, (low, high) in ends.items() if low < high}


@jax.jit
def _first_step_scales(problem: Problem, solver: Solver) -> dict[str, jax.Array]:
    """Returns the C, L and δ that a search from the initial belief would use."""
    key = jax.random.key(0)
    particles = initial_belief(problem, key, solver.particles).particles
    bound, delta = calibrate(
        problem, solver.settings, particles, calls.model_key(problem, key), jnp.int32(step_limit(problem))
    )
    return bound._asdict() | {"delta": delta}
