"""What the compiled search looks like. None of this needs a clock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning import episode
from advt_jax.planning.functional import _plan
from advt_jax.xla.compiling import Packed, with_options
from tests.toys import Target

CAPACITY = 3001


def shapes(problem, solver, lanes):
    keys = jax.random.split(jax.random.key(0), lanes)
    return jax.eval_shape(jax.vmap(lambda key: aj.init(problem, solver, key)), keys), keys


def copies_in_simulation_loop(text):
    """Copies of a table in the computations that the loops inside the marked calls reach."""
    bodies = {match[1]: match[2] for match in re.finditer(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)}

    def reach(name):
        return {name}.union(*(reach(inner) for inner in set(re.findall(r"%([\w.\-]+)", bodies[name])) & bodies.keys()))

    kernels = re.findall(r"to_apply=%([\w.\-]+), frontend_attributes=\{inlineable=\"false\",xla_cpu_small_call", text)
    assert len(kernels) == 3  # To prepare, to reclaim the tree and to grow it.
    loops = [loop for each in kernels for name in reach(each) for loop in re.findall(r"body=%([\w.\-]+)", bodies[name])]
    inside = "".join(bodies[name] for name in set().union(*map(reach, loops)))
    assert f"[{CAPACITY + 2}," in inside
    return re.findall(rf"\[(?:{CAPACITY + 2}|{CAPACITY * 2 + 2}|{CAPACITY * 2 + 3}),\d+\]\S* copy\(", inside)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lanes"), [("advt", 0), ("advt", 3), ("vomcpow-b", 0), ("advt-plus", 0)])
def test_the_search_is_one_kernel_that_never_copies_the_tree(name, lanes):
    problem = aj.make_problem("pushbox2d")
    solver = aj.make_solver(name, problem, simulations=1000, particles=100, max_depth=2, capacity=CAPACITY)
    states, keys = shapes(problem, solver, max(lanes, 1))
    plan = jax.vmap(lambda state, key: _plan(problem, solver, state, key))
    if not lanes:
        states, keys = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), (states, keys))
        plan = plan.__wrapped__
    lowered = jax.jit(plan).lower(states, keys)
    assert copies_in_simulation_loop((lowered.compile() if lanes else with_options(lowered)).as_text()) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver_name"), [("pushbox2d", "advt"), ("vdptag", "vomcpow"), ("sensorplacement6", "advt-plus")]
)
def test_the_whole_step_lowers_for_accelerators(name, solver_name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = aj.make_problem(name)
    solver = aj.make_solver(solver_name, problem, particles=100, capacity=CAPACITY, batching="lockstep")

    def step(number):
        step_keys = episode.StepKeys(jnp.full(5, number), number.astype(jnp.int32))
        world, event = episode.first_world(problem, problem, solver.particles, step_keys)
        tree, model = jax.tree.map(jnp.zeros_like, solver.memory(problem)), Packed.of(problem)
        request = episode.Request(1, problem.action_space.low, event.observation)
        tree, (action, _) = episode.decide(
            tree, Packed.of((problem, solver)), world.belief.particles, step_keys, request
        )
        world, event = episode.act(world, Packed.of((problem, problem)), 32.0, step_keys, action)
        return jax.tree.leaves((tree, world, episode.rebuild(world.belief, model, step_keys, event.update)))

    text = jax.export.export(jax.jit(jax.vmap(step)), platforms=("cuda", "tpu"))(
        np.arange(8, dtype=np.uint32)
    ).mlir_module()
    assert "stablehlo.scatter" in text
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed|custom_call)|xla_cpu", text)
    assert not re.search(rf"stablehlo\.select.*tensor<8x{CAPACITY + 2}x\d\d", text)  # Which would copy a table.
    jax.clear_caches()


@pytest.mark.slow
def test_everyday_operations_suit_the_kernel(recwarn):
    class Varied(Target):
        def reward(self, state, action, next_state):
            wide = jnp.resize(action, 60) + jnp.arange(60.0)
            square = jnp.outer(wide[:7], wide[:7]) + 1
            extras = [
                (square @ square.T)[0, 1] + (jnp.cos(jnp.outer(wide, wide)) @ wide).max() + jnp.outer(wide, wide).sum(),
                wide.at[state.astype(int)].add(1.0).cumsum()[3] + jnp.interp(action[0], jnp.arange(3.0), wide[:3]),
                jax.nn.logsumexp(wide) + jnp.linalg.norm(jnp.cross(wide[:3], wide[3:6])) + jnp.roll(wide, 2)[0] % 3,
                jax.random.beta(jax.random.key(0), 2.0, 2 + action[0])
                + jax.random.categorical(jax.random.key(0), wide),
                jnp.sort(action)[0] + jnp.linalg.cholesky(jnp.outer(action, action) + jnp.eye(2))[0, 0],
                jnp.outer(jnp.resize(action, 99), jnp.ones(99)).sum(),
            ]
            return super().reward(state, action, next_state) + 1e-12 * sum(extras)

    np.testing.assert_allclose(aj.Agent(Varied(), aj.Solver(max_depth=1, capacity=3000)).act(), 0.4, atol=0.25)
    assert not [warning.message for warning in recwarn if warning.category is aj.AdvtWarning]
