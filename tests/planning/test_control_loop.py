"""Deadlines, endless tasks and threads."""

import concurrent.futures
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning.agent import Agent
from tests.toys import Linear

SMALL = aj.Solver(simulations=200, particles=64, refresh_below=0, max_depth=2, capacity=5000)


class Tank(aj.Problem):
    """A level leaks by 1 a step. The steady action is 1, and that of a last step is 0."""

    action_space = aj.Box([0.0], [3.0])

    def initial_state(self, key):
        return jnp.zeros(())

    def transition(self, key, state, action):
        return state + action[0] - 1

    def observe(self, key, state, action, next_state):
        return 0

    def reward(self, state, action, next_state):
        return -10 * state**2 - action[0] ** 2

    def terminal(self, state):
        return False

    def heuristic(self, key, state):
        return -11 * state**2 + 2 * state


class Endless(Tank):
    horizon = None


def steady(key, particles):
    return jnp.ones(1)


STEADY = aj.Policy(steady, particles=4)
WIDE = aj.make_solver("advt-wide", Tank(), simulations=4096, particles=8, max_depth=2)


def on_a_false_clock(monkeypatch, overhead, rate, jitter=0.15):
    """An agent whose searches only move the clock, by a noisy overhead and a time for each simulation."""
    agent, now, random = aj.Agent(Linear(), aj.Policy(particles=4)), [0.0], np.random.default_rng(0)
    answer = agent.act(), agent.info

    def search(step_keys, count):
        agent.simulations += count
        now[0] += (overhead + count / rate) * random.uniform(1 - jitter, 1 + jitter)
        return answer

    def timed(seconds):
        started = now[0]
        agent.act(seconds=seconds)
        return now[0] - started

    monkeypatch.setattr(Agent, "solver", SMALL)
    monkeypatch.setattr(agent, "_search", search)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return timed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seconds", [0.001, 0.003, 0.01, 0.1, 2])
@pytest.mark.parametrize("overhead", [1e-4, 8e-4])
def test_a_deadline_is_kept(seconds, overhead, monkeypatch):
    timed = on_a_false_clock(monkeypatch, overhead, rate=1e6)
    times = np.array([timed(seconds) for _ in range(300)])
    assert times.max() <= 1.1 * seconds
    assert times.min() >= min(0.9 * seconds, seconds - 1.5 * overhead)


@pytest.mark.parametrize(
    ("overhead", "cause"), [(0.005, "shortest search takes"), (0.0011, "calls were over a tenth late")]
)
def test_a_deadline_that_cannot_be_kept_warns_once(overhead, cause, monkeypatch):
    timed = on_a_false_clock(monkeypatch, overhead, rate=1e6)
    with pytest.warns(aj.AdvtWarning, match="can't keep a deadline of 1 ms") as caught:
        for _ in range(30):
            timed(0.001)
    assert len(caught) == 1 and cause in str(caught[0].message) and caught[0].filename == __file__


def play(agent, steps):
    actions = []
    for _ in range(steps):
        actions.append(agent.act())
        agent.observe(actions[-1], 0)
    return np.ravel(actions)


@pytest.mark.filterwarnings("error")
def test_an_endless_agent_never_lets_go(tmp_path):
    agent = aj.Agent(Endless(), WIDE)
    np.testing.assert_allclose(play(agent, 70)[5:], 1, atol=0.3)
    agent.save(tmp_path / "agent.npz")
    assert aj.Agent.load(tmp_path / "agent.npz", Endless()).act() == agent.act()


@pytest.mark.filterwarnings("error")
def test_only_a_horizon_that_was_given_is_planned_for():
    np.testing.assert_allclose(play(aj.Agent(Tank(), WIDE), 52)[5:], 1, atol=0.3)
    assert play(aj.Agent(Tank(horizon=50), WIDE), 50)[-1] < 0.3
    assert aj.record(Tank(), WIDE).actions[49:, 0] < 0.3  # That episode does end.

    def last_action(problem, key):
        return aj.plan(problem, WIDE, aj.init(problem, WIDE, key)._replace(step=49), key)[0][0]

    last_action, key = jax.jit(last_action), jax.random.key(0)
    assert last_action(Tank(horizon=50), key) < 0.3 < last_action(Tank(), key)


def test_any_problem_can_be_made_endless():
    assert (
        aj.make_problem("cartpole", horizon=None).horizon is aj.make_problem("cartpole", horizon="none").horizon is None
    )
    with pytest.raises(aj.InputError, match="horizon must be from 1 to"):
        Endless(horizon=0)


def test_an_endless_task_is_evaluated_until_the_rest_is_negligible():
    result = aj.evaluate(Endless(discount=0.9), STEADY, episodes=2)
    assert list(result.episodes["steps"]) == [66, 66]
    assert result.mean_return == pytest.approx(-10, rel=1e-3)
    assert len(aj.record(Endless(discount=0.9), STEADY).actions) == 66


def test_without_a_discount_it_needs_max_steps(tmp_path):
    problem = Endless(discount=1.0)
    with pytest.raises(aj.InputError, match="no horizon and no discount, so give max_steps"):
        aj.evaluate(problem, STEADY)
    with pytest.raises(aj.InputError, match="give max_steps"):
        aj.sweep({"problems": [problem], "solvers": [STEADY]}, tmp_path)
    with pytest.raises(aj.InputError, match="discount below 1"):
        aj.learn(problem)


def test_the_planner_is_not_told_where_an_endless_task_is_cut(tmp_path):
    result = aj.evaluate(Endless(discount=1.0), WIDE, episodes=2, max_steps=3)
    assert result.mean_return == pytest.approx(-3, abs=0.35)  # Letting go at the last step would earn -2.
    table = {"problems": [Tank()], "solvers": [WIDE], "episodes": 2, "max_steps": 3}
    aj.sweep(table | {"set": {"horizon": "none", "discount": 1}}, tmp_path)
    assert list(aj.load_results(tmp_path)[0].returns) == list(result.returns)


def test_another_thread_can_save_and_read_an_agent_that_plans(tmp_path):
    agent, stop = aj.Agent(Linear(), SMALL), threading.Event()
    agent.act()

    def control():
        while not stop.is_set():
            agent.act()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        loop = pool.submit(control)
        try:
            for _ in range(20):
                agent.save(tmp_path / "agent.npz")
                assert agent.explain().visits.sum() % 200 == 0  # It never sees half a search.
                assert agent.info.visits > 0 and len(agent.particles) == len(agent.copy().particles) == 64
        finally:
            stop.set()
    loop.result()
    assert abs(aj.Agent.load(tmp_path / "agent.npz", Linear()).act()[0]) <= 1
