"""Small inputs whose right value is plain."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.belief.mdp import step_belief
from advt_jax.files import write_atomically

KEY = jax.random.key(0)


class Counter(aj.Problem):
    """The state counts the steps. After the first, every action is forbidden, and each step still costs 1."""

    action_space = aj.Box([0.0], [1.0])
    discount, horizon = 1.0, 2

    def initial_state(self, key):
        return 0.0

    def transition(self, key, state, action):
        return state + 1

    def observe(self, key, state, action, next_state):
        return {"level": jnp.uint8(44), "seen": True}

    def reward(self, state, action, next_state):
        return -1.0

    def terminal(self, state):
        return state > 5

    def allowed(self, state, action):
        return state == 0


def test_a_forbidden_step_earns_the_same_in_rollouts_and_in_learning():
    problem, action = Counter(rollout_steps=3), jnp.zeros(1)
    assert problem.rollout(KEY, 0.0, lambda key, state: action) == -3
    assert aj.Planner.rollout(problem, KEY, 0.0, jnp.zeros((2, 1))) == -2
    assert step_belief(problem, KEY, jnp.ones(1), action).reward == -1


@pytest.mark.parametrize("name", ["advt", pytest.param("advt-wide", marks=pytest.mark.slow)])
def test_a_forbidden_step_earns_the_same_in_a_search(name):
    agent = aj.Agent(Counter(), aj.make_solver(name, Counter(), simulations=256, particles=8, max_depth=2))
    agent.act()
    assert agent.info.value == pytest.approx(-2)


def test_the_budget_follows_a_parameter_there_and_back():
    solver = aj.make_solver("advt-wide", aj.make_problem("cartpole"))
    for name in "max_depth", "random_rollout":
        assert solver.replace(**{name: 3}).budget > solver.replace(**{name: 3}).replace(**{name: None}).budget == 8192


def test_init_drops_terminal_particles():
    policy = aj.Policy(particles=8)
    for start in aj.init, jax.jit(aj.init):
        assert start(Counter(), policy, KEY, particles=jnp.array([0.0, 9.0])).belief.particles.max() == 0
    with pytest.raises(aj.InputError, match="every one of the particles is terminal"):
        aj.init(Counter(), policy, KEY, particles=[9.0])


@pytest.mark.parametrize(("level", "seen"), [(300, True), (-1, True), (44, 2), (10**400, True)])
def test_a_reading_that_its_type_cannot_hold_is_refused(level, seen):
    policy, reading = aj.Policy(particles=8), {"level": level, "seen": seen}
    with pytest.raises(aj.InputError, match="observation"):
        aj.Agent(Counter(), policy).observe([0.0], reading)
    with pytest.raises(aj.InputError, match="observation"):
        aj.update(Counter(), policy, aj.init(Counter(), policy, KEY), KEY, [0.0], reading)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"discount": 10**400}, "too large"),
        ({"horizon": "9" * 5000}, "whole number"),
        ({"horizon": 2**31}, "horizon must be from"),
        ({"rollout_steps": 10**6}, "rollout_steps must be from"),
        ({"rollout_steps": 5000, "horizon": 5000}, "would make plans of over"),
    ],
)
def test_absurd_parameters_are_refused(parameters, message):
    with pytest.raises(aj.InputError, match=message):
        problem = Counter(**parameters)
        aj.Agent(problem, aj.make_solver("advt-wide", problem))


@pytest.mark.parametrize(
    "call",
    [
        lambda: aj.Choice(10**12),
        lambda: aj.Box([0], [10**400]),
        lambda: aj.make_solver("mppi", Counter(), horizon=10**30),
        lambda: aj.make_solver("advt", Counter(), walk_steps=10**9),
        lambda: aj.make_solver("advt", Counter(), random_rollout=10**9),
        lambda: aj.learn(Counter(), vary={"discount": (0, 10**400)}),
        lambda: aj.sweep({"problems": ["lqg"], "grid": {"discount": range(10**30)}}, "unused"),
        lambda: aj.tune(Counter(), aj.Solver(), "unused", episodes=10**12),
        lambda: aj.tune(Counter(), aj.Solver(exploration=1, lipschitz=1), "unused", ranges={"exploration": 3}),
        lambda: aj.optimize_actions(Counter(), np.zeros(2), np.zeros((2, 1)), iterations=10**12),
        lambda: aj.optimize_actions(Counter(), np.zeros(2), np.zeros((2, 1)), seed=10**30),
    ],
)
def test_absurd_arguments_are_refused(call):
    with pytest.raises(aj.InputError):
        call()


def test_writes_at_once_leave_one_whole_file(tmp_path):
    contents = [np.full(10**5, number, np.uint8).tobytes() for number in range(64)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda content: write_atomically(tmp_path / "file", content), contents))
    assert [path.read_bytes() in contents for path in tmp_path.iterdir()] == [True]
