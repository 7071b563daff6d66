"""What the compiled search looks like. None of this needs a clock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning import episode
from advt_jax.search.solver import capacities
from advt_jax.search.tree import empty_tree
from tests.toys import Target

CAPACITY = 3001


def shapes(problem, solver, lanes):
    keys = jax.random.split(jax.random.key(0), lanes)
    return jax.eval_shape(jax.vmap(lambda key: aj.init(problem, solver, key)), keys), keys


def copies_in_simulation_loop(text):
    """Copies of a table in the computations that the largest loop inside the marked call reaches."""
    bodies = {match[1]: match[2] for match in re.finditer(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)}

    def reach(name):
        return {name}.union(*(reach(inner) for inner in set(re.findall(r"%([\w.\-]+)", bodies[name])) & bodies.keys()))

    (kernel,) = re.findall(r"to_apply=%([\w.\-]+), frontend_attributes=\{inlineable=\"false\",xla_cpu_small_call", text)
    loops = [loop for name in reach(kernel) for loop in re.findall(r"body=%([\w.\-]+)", bodies[name])]
    inside = "".join(bodies[name] for name in set().union(*map(reach, loops)))
    assert f"[{CAPACITY + 2}," in inside
    return re.findall(rf"\[(?:{CAPACITY + 2}|{CAPACITY * 2 + 2}),\d+\]\S* copy\(", inside)


@pytest.mark.parametrize(("name", "lanes"), [("advt", 0), ("advt", 3), ("vomcpow-b", 0), ("advt-plus", 0)])
def test_the_search_is_one_kernel_that_never_copies_the_tree(name, lanes):
    problem = aj.make_problem("pushbox2d")
    solver = aj.make_solver(name, problem, simulations=1000, particles=100, max_depth=2, capacity=CAPACITY)
    states, keys = shapes(problem, solver, max(lanes, 1))
    plan = jax.vmap(lambda state, key: aj.plan(problem, solver, state, key))
    if not lanes:
        states, keys = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), (states, keys))
        plan = plan.__wrapped__
    assert copies_in_simulation_loop(jax.jit(plan).lower(states, keys).compile().as_text()) == []


@pytest.mark.parametrize(
    ("name", "solver_name"), [("pushbox2d", "advt"), ("vdptag", "vomcpow"), ("sensorplacement6", "advt-plus")]
)
def test_the_whole_step_lowers_for_accelerators(name, solver_name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = aj.make_problem(name)
    solver = aj.make_solver(solver_name, problem, particles=100, capacity=CAPACITY, batching="lockstep")

    def step(number):
        ticket = episode.Ticket(jnp.full(5, number), number.astype(jnp.int32))
        world, event = episode.begin(problem, solver.particles, ticket)
        tree, action = empty_tree(problem, *capacities(solver)), problem.action_space.low
        tree, (action, _) = episode.decide(
            problem, solver, tree, world.belief.particles, ticket, action, event.observation
        )
        return jax.tree.leaves((tree, episode.act(problem, 32.0, world, ticket, action)))

    text = jax.export.export(jax.jit(jax.vmap(step)), platforms=("cuda", "tpu"))(
        np.arange(8, dtype=np.uint32)
    ).mlir_module()
    assert "stablehlo.scatter" in text
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed|custom_call)|xla_cpu", text)
    assert not re.search(rf"stablehlo\.select.*tensor<8x{CAPACITY + 2}x\d\d", text)  # Which would copy a table.
    jax.clear_caches()


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: jnp.sort(x)[0],
        lambda x: jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(2))[0, 0],
        lambda x: jnp.outer(jnp.resize(x, 99), jnp.ones(99)).sum(),
    ],
)
def test_operations_that_the_kernel_lacks_warn_and_still_plan(operation):
    class Awkward(Target):
        def reward(self, state, action, next_state):
            return super().reward(state, action, next_state) + 1e-9 * operation(action)

    with pytest.warns(aj.AdvtWarning, match="several times slower"):
        action = aj.Agent(Awkward(), aj.Solver(max_depth=1, capacity=3000)).act()
    np.testing.assert_allclose(action, 0.4, atol=0.25)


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
            ]
            return super().reward(state, action, next_state) + 1e-12 * sum(extras)

    np.testing.assert_allclose(aj.Agent(Varied(), aj.Solver(max_depth=1, capacity=3000)).act(), 0.4, atol=0.25)
    assert not [warning.message for warning in recwarn if warning.category is aj.AdvtWarning]
