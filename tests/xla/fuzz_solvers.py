"""Plans random models as the library compiles them, and with plain `jit`, and compares. It may crash, so run it apart.

    python -m tests.xla.fuzz_solvers FIRST_SEED LAST_SEED

The seed picks the family of solver and the size of its budget in turn, and the model at random. Plain `jit` has none of
the library's compiler options and none of its marks, and without those a wide search can compile for minutes. Leave
XLA_FLAGS unset, as a user does.
"""

import sys
import warnings
from unittest import mock

import jax
import numpy as np

import advt_jax as aj
from advt_jax.belief.filter import filter_belief, initial_belief, rebuild_if_thin
from advt_jax.belief.history import Counted
from advt_jax.model import calls
from advt_jax.planning import episode
from advt_jax.search.engine import Event, engine
from advt_jax.xla import control
from advt_jax.xla.compiling import Packed, compiled, zeros
from advt_jax.xla.kernel import marking
from tests.xla.random_models import random_guide, random_problem

FAMILIES = [
    "advt-wide guided",
    "advt",
    "advt-wide",
    "advt-plus",
    "lceopt",
    "pomcpow",
    "advt-wide guided",
    "advt guided",
    "filter",
    "vomcpow",
    "advt-wide lockstep",
    "advt-r lockstep",
    "lceopt guided",
    "mppi",
]
BUDGET_SHARES = 1, 1 / 8, 1 / 32
"""Of the default. The counts of these and of the families have no common factor, so each pair comes up."""
RUNS = 6


def search_case(problem, family, share, seed):
    """The very program of `evaluate` or of an `Agent`, its arguments for each run, and how to read its results."""
    name, *traits = family.split()
    guide = random_guide(problem, seed) if "guided" in traits else None
    solver = aj.make_solver(name, problem, guide=guide, batching="lockstep" if "lockstep" in traits else "serial")
    solver = solver.replace(simulations=int(share * solver.simulations))
    particles = initial_belief(problem, jax.random.key(seed), solver.particles).particles
    request = episode.Request(np.int32(Event.RESET), problem.action_space.low, zeros(calls.shapes(problem)[1]))
    if seed % 2:
        request = request._replace(span=np.array([0, solver.budget], np.int32))
    fixed = zeros(engine(solver).memory(problem)), Packed.of((problem, solver)), particles

    def values(outputs):
        actions, info = outputs[1]
        assert not info.fault.any()
        assert jax.vmap(problem.action_space.contains)(actions.reshape(info.value.size, -1)).all()
        return info.value if engine(solver).anytime else actions[..., 0]

    step_keys = [episode.StepKeys.of(seed, run, 0) for run in range(RUNS)]
    if "lockstep" in traits:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *step_keys)
        return jax.vmap(episode.decide, (None, None, None, 0, None)), [(*fixed, stacked, request)], values
    return episode.decide, [(*fixed, step_keys, request) for step_keys in step_keys], values


def filter_case(problem, seed):
    def update(problem, key):
        keys = jax.random.split(calls.model_key(problem, jax.random.key(seed)), 4)
        state, action = calls.initial_state(problem, keys[0]), problem.action_space.rest
        seen = calls.observe(problem, keys[1], state, action, calls.transition(problem, keys[2], state, action))
        first = initial_belief(problem, key, 2000)
        belief, info = filter_belief(problem, first, key, action, seen, np.int32(Counted.WHOLE), 2000.0)
        return rebuild_if_thin(problem, belief, key, info)

    def mean(outputs):
        return sum(np.asarray(leaf, float).sum() for leaf in jax.tree.leaves(outputs[0].particles)) / 2000

    return update, [(problem, jax.random.key(run)) for run in range(RUNS)], mean


def judge(ours, plain):
    """Returns how many runs agree. Rounding may flip a search's choice, but then only within its own scatter."""
    assert np.isfinite(ours).all() and np.isfinite(plain).all(), (ours, plain)
    same = np.isclose(ours, plain, rtol=1e-3, atol=1e-4)
    assert np.all(same | (np.abs(ours - plain.mean()) <= 8 * plain.std(ddof=1))), (ours, plain)
    return int(same.sum())


def compare(seed):
    family, share = FAMILIES[seed % len(FAMILIES)], BUDGET_SHARES[seed % len(BUDGET_SHARES)]
    problem = random_problem(seed)
    print(f"{seed} {family}, {share:.3g} of the default budget:", end=" ", flush=True)
    case = filter_case(problem, seed) if family == "filter" else search_case(problem, family, share, seed)
    function, runs, read = case
    ours = np.ravel([read(compiled(function, *runs[0])(*arguments)) for arguments in runs])
    jax.clear_caches()
    with marking(False), mock.patch.object(control, "set_xla_metadata", lambda value, **marks: value):
        program = jax.jit(function).lower(*runs[0])
    assert "inlineable" not in program.as_text()
    program = program.compile()
    plain = np.ravel([read(program(*arguments)) for arguments in runs])
    jax.clear_caches()
    print(f"{judge(ours, plain)} of {RUNS} runs agree", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("error", aj.AdvtWarning)
    for number in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        compare(number)
