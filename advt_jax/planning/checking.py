"""Checks a problem: its model, and what that does to the speed of the search."""

import warnings

import jax

from advt_jax.belief.readings import needs_kernel
from advt_jax.model import calls, objective
from advt_jax.model.checker import Findings, check_model
from advt_jax.model.problem import Problem
from advt_jax.search.catalog import make_solver
from advt_jax.search.contract import Situation
from advt_jax.search.engine import engine
from advt_jax.xla.devices import settings_for
from advt_jax.xla.kernel import SlowPathWarning


def check(problem: Problem, *, seed: int = 0) -> Findings:
    """Checks a problem's signatures, values, randomness, likelihood and gradients, and the speed of its search."""
    findings = check_model(problem, seed)
    if findings.traceable and not objective.extensions(problem):  # The sequential solvers refuse those.
        with settings_for(is_sequential=True).applied():
            findings.warnings.extend(_slow_operations(problem))
    return findings


def _slow_operations(problem: Problem) -> list[str]:
    """Returns the warnings that the recommended sequential solver would give. Tracing its search finds them."""
    solver = make_solver("advt" if needs_kernel(problem) else "advt-plus", problem, batching="serial")
    particles = calls.as_belief(calls.shapes(problem)[0], solver.particles)
    situation = Situation(particles, jax.eval_shape(jax.numpy.int32, 0), jax.eval_shape(jax.random.key, 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(
            lambda p, s, *inputs: s.plan(p, *inputs, 0, 1), problem, solver, engine(solver).memory(problem), situation
        )
    return list(
        dict.fromkeys(f"under {solver.name}, {each.message}" for each in caught if each.category is SlowPathWarning)
    )
