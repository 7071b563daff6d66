"""What every named solver promises."""

import chex
import jax
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning.functional import _plan
from advt_jax.search.catalog import SOLVERS
from advt_jax.search.engine import engine
from advt_jax.xla.compiling import CPU_OPTIONS
from tests.marks import slow_except
from tests.toys import Linear, Peek

SEQUENTIAL = [name for name, entry in SOLVERS.items() if entry.kind is aj.Solver]
KEYS = jax.random.split(jax.random.key(0), 3)


@pytest.mark.parametrize("name", slow_except(SOLVERS, "advt-plus", "pomcpow", "mppi"))
def test_contract(name, compilations):
    problem = Peek(rollout_steps=4)
    solver = aj.make_solver(name, problem, particles=200)
    small = {"simulations": 300, "max_depth": 2, "horizon": 2}
    solver = solver.replace(**{key: value for key, value in small.items() if key in solver.parameters()})

    def first_step(problem, solver, key):
        action, _, info = aj.plan(problem, solver, aj.init(problem, solver, key), key)
        return action, info.value if engine(solver).anytime else action[0]  # A baseline gives no value.

    keys = list(KEYS)
    single = [first_step(problem, solver, key) for key in keys]
    assert all(problem.action_space.contains(action) for action, _ in single)
    assert len({float(value) for _, value in single}) == 3

    before = len(compilations)
    assert float(first_step(problem, solver, keys[0])[1]) == float(single[0][1])
    changed = solver.replace(**{key: 0.9 * value for key, value in solver.parameters().items() if type(value) is float})
    same = float(first_step(problem.replace(discount=0.9), changed, keys[0])[1]) == float(single[0][1])
    assert same == (name == "random")
    assert len(compilations) == before

    batched = jax.jit(jax.vmap(first_step, (None, None, 0)), compiler_options=CPU_OPTIONS)(problem, solver, KEYS)
    chex.assert_trees_all_close(list(batched[0]), [action for action, _ in single], atol=1e-5)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", SEQUENTIAL)
def test_each_comes_near_the_optimum(name):
    problem = Peek(rollout_steps=4)  # Its horizon.
    solver = aj.make_solver(name, problem, simulations=20_000, particles=200, max_depth=2)
    result = aj.evaluate(problem, solver, episodes=16)
    assert 7.7 < result.mean_return <= 8.5  # The optimum pays 1 to peek first.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["advt-plus", "vomcpow-b"])
def test_lockstep_lanes_agree_with_lanes_in_turn(name):
    with jax.enable_x64():
        problem = Peek()
        solver = aj.make_solver(name, problem, simulations=300, particles=50, max_depth=3)
        serial, lockstep = (
            aj.evaluate(problem, solver.replace(batching=b), episodes=7, batch_size=3) for b in ("serial", "lockstep")
        )
    assert serial.episodes["steps"].max() > 1
    np.testing.assert_allclose(serial.returns, lockstep.returns, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::advt_jax.AdvtWarning")
@pytest.mark.parametrize("problem_name", ["pushbox3d", "parking3d", "vdptag", "sensorplacement12"])
def test_every_solver_traces_to_one_kernel_on_each_family(problem_name):
    problem = aj.make_problem(problem_name)
    for name in SEQUENTIAL:
        solver = aj.make_solver(name, problem)
        if problem_name == "vdptag" and name.endswith(("-i", "-b")):
            with pytest.raises(aj.InputError, match="can't reuse its tree"):
                aj.Agent(problem, solver)
            continue
        action, *_ = jax.eval_shape(lambda key, s=solver: _plan(problem, s, aj.init(problem, s, key), key), KEYS[0])
        assert action.shape == (problem.action_space.size,)


def test_a_missing_likelihood_is_named_before_compiling(compilations):
    class Silent(Linear):
        log_likelihood = aj.Problem.log_likelihood

    with pytest.raises(aj.InputError, match="Silent has no log_likelihood"):
        aj.evaluate(Silent(), aj.make_solver("pomcpow", Silent()))
    assert not compilations
