"""The checks that run before anything compiles, and the memory arithmetic behind them."""

import functools
import warnings
from typing import Any, NamedTuple

import jax

from advt_jax.belief.readings import needs_kernel
from advt_jax.belief.rebuild import chain_count
from advt_jax.errors import AdvtWarning, InputError, ModelError
from advt_jax.model import calls, horizon, objective
from advt_jax.model.layout import layout, require_layout
from advt_jax.model.problem import Problem
from advt_jax.model.signatures import check_signatures, half_constraint
from advt_jax.search.contract import Planner, require_objective
from advt_jax.search.engine import engine
from advt_jax.xla.compiling import signature, size_in_bytes
from advt_jax.xla.devices import device_memory, settings_for

WORKING_COPIES = 3
"""A lane's state exists as input, as output and as work in progress."""


class Setup(NamedTuple):
    """What plays an episode."""

    problem: Problem  # The planner's model.
    solver: Planner
    world: Problem  # The truth, which also gives the rewards, the discount and the horizon.

    @classmethod
    def checked(cls, problem: Problem, solver: Planner, world: Problem | None = None) -> "Setup":
        preflight(problem, solver)
        if world is not None and signature(world) != signature(problem):
            check_signatures(world)
            require_layout(layout(problem), world, "the world doesn't suit the planner's problem")
            if world.observes_start != problem.observes_start:
                raise InputError("the world and the planner's problem must agree on observes_start")
        return cls(problem, solver, problem if world is None else world)

    def with_an_end(self) -> "Setup":
        """Returns a setup whose episodes end, even if the task is endless."""
        return self._replace(world=horizon.with_an_end(self.world))


def preflight(problem: Problem, solver: Planner) -> int:
    """Raises an error if the pair can't be planned here, and returns the bytes that one episode needs."""
    if not isinstance(problem, Problem):
        check_signatures(problem)
    if not isinstance(solver, Planner):
        raise InputError(
            f"expected a Solver or another Planner, such as make_solver('advt', problem) gives, not {solver!r}"
        )
    require_objective(solver, objective.extensions(problem))
    with settings_for(engine(solver).uses_kernel).applied():
        needed = _inspect(*signature((problem, solver)))
        require_memory(needed, f"one episode of {solver.budget:,} simulations and {solver.particles:,} particles")
    if guide := engine(solver).guide:
        guide.compare_parameters(problem)
    return needed


def require_memory(needed: float, what: str) -> None:
    if needed > device_memory():
        raise InputError(
            f"{what} can't fit in memory: it needs about {needed / 2**30:,.1f} GiB of {device_memory() / 2**30:.1f}"
        )


@functools.lru_cache(maxsize=256)
def _inspect(structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    problem, solver = jax.tree.unflatten(structure, leaves)
    check_signatures(problem)
    if missing := half_constraint(problem):
        if problem.cost_limit is not None:
            raise ModelError(missing)
        warnings.warn(missing, AdvtWarning, stacklevel=2)
    engine(solver).check_code(problem)
    solver.check(problem)
    if guide := engine(solver).guide:
        guide.check(problem)
    engine(solver).require_controller()
    if engine(solver).leaves_guide_out:
        message = "the solver leaves the guide out, since learning found that it plans no worse without it"
        warnings.warn(message, AdvtWarning, stacklevel=2)
    if needs_kernel(problem):
        warnings.warn(
            f"{type(problem).__name__} has continuous observations and no log_likelihood, so the filter "
            "weights particles by a kernel on simulated observations, which blurs the belief",
            AdvtWarning,
            stacklevel=2,
        )
    states = 2 * solver.particles + 2 * chain_count(solver.particles)
    carried = size_in_bytes(engine(solver).memory(problem)) + states * size_in_bytes(calls.shapes(problem)[0])
    return WORKING_COPIES * carried + solver.working_bytes(problem)
