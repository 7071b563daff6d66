import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.planning.batch import lane_count
from tests.toys import Linear, Peek, Target, Tiger

SMALL = aj.Solver(simulations=100, particles=100, max_depth=2)


class Lottery(Linear):
    """The return is the first state, and episodes last from one to five steps, whatever is done."""

    def initial_state(self, key):
        return jax.random.uniform(key, (2,), maxval=5)

    def transition(self, key, state, action):
        return jnp.array([0, state[1] - 1])

    def observe(self, key, state, action, next_state):
        return 0

    def reward(self, state, action, next_state):
        return state[0]

    def terminal(self, state):
        return state[1] < 0

    def success(self, state):
        return state[1] < -0.5

    log_likelihood = aj.Problem.log_likelihood


@pytest.mark.slow
def test_episodes_start_alike_for_every_solver_and_batch_size():
    first = aj.evaluate(Lottery(), SMALL, episodes=256, batch_size=4)
    other = aj.evaluate(
        Lottery(), aj.make_solver("pomcpow", Lottery(), simulations=20, particles=100), episodes=40, batch_size=7
    )
    np.testing.assert_array_equal(first.returns[:40], other.returns)
    assert stats.kstest(first.returns, stats.uniform(0, 5).cdf).pvalue > 1e-3
    assert set(first.episodes["steps"]) == {1, 2, 3, 4, 5}
    assert first.success_rate == pytest.approx(0.5, abs=0.1)
    assert first.live_share > 0.95


def test_results_repeat_and_a_recording_is_the_same_episode():
    first, again, other = (aj.evaluate(Linear(), SMALL, episodes=6, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.returns, again.returns)
    assert not np.any(first.returns == other.returns)
    assert again.compile_seconds == 0
    assert first.to_dict()["success_rate"] is None
    recording = aj.record(Linear(), SMALL, seed=3, episode=4)
    assert recording.discounted_return == pytest.approx(first.returns[4], rel=1e-5)
    assert recording.states.shape == (11,)
    np.testing.assert_allclose(recording.rewards, -(recording.states[1:] ** 2), rtol=1e-6)
    assert aj.evaluate(Linear(), SMALL, episodes=2, max_steps=3).episodes["steps"].tolist() == [3, 3]


def test_every_core_is_used_and_holds_one_tree(monkeypatch):
    monkeypatch.setattr("advt_jax.xla.devices.usable_cores", lambda: 3)
    monkeypatch.delenv("JAX_NUM_CPU_DEVICES", raising=False)
    for solver in SMALL, SMALL.replace(capacity=100_000):
        lanes, devices = lane_count(Linear(), solver, 100, None)
        assert (lanes, len(devices)) == (1, 3)
    assert aj.evaluate(Linear(), SMALL, episodes=6).devices == 3
    assert jax.local_device_count() == 1  # JAX's own settings are as they were.


@pytest.mark.slow
def test_lanes_in_lockstep_are_refilled():
    result = aj.evaluate(Lottery(), aj.Policy(particles=10, batching="lockstep"), episodes=256, batch_size=4)
    assert result.live_share > 0.95


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_defaults_are_near_optimal_at_any_scale_of_reward(scale):
    problem = Target(scale=scale)
    assert 1.93 < aj.evaluate(problem, aj.make_solver("advt", problem), episodes=128).mean_return / scale <= 1.9501


@pytest.mark.heavy
def test_defaults_pay_for_information():
    assert 7.5 < aj.evaluate(Peek(), aj.make_solver("advt", Peek()), episodes=32).mean_return <= 8.5


@pytest.mark.slow
@pytest.mark.heavy
def test_tiger_comes_near_its_optimum():
    def optimum(lead, steps):
        """The value when the tiger has been heard `lead` times more often on one side."""
        sure = 1 / (1 + (0.15 / 0.85) ** abs(lead))
        agrees = 0.85 * sure + 0.15 * (1 - sure)
        listen = (
            -1 + 0.95 * (agrees * optimum(abs(lead) + 1, steps - 1) + (1 - agrees) * optimum(abs(lead) - 1, steps - 1))
            if steps
            else 0
        )
        return max(listen, 110 * sure - 100) if steps else 0

    result = aj.evaluate(Tiger(), aj.make_solver("advt", Tiger(), simulations=5000), episodes=300)
    assert result.mean_return + result.ci95 > optimum(0, 10) - 1
    assert result.episodes["steps"].mean() > 3


@pytest.mark.slow
def test_the_pure_functions_run_under_scan_and_vmap():
    solver = aj.Solver(simulations=300, particles=200, max_depth=2)

    def episode(problem, key):
        def step(carry, keys):
            state, planner = carry
            action, planner, _ = aj.plan(problem, solver, planner, keys[0])
            moved = problem.transition(keys[1], state, action)
            planner, _ = aj.update(
                problem, solver, planner, keys[2], action, problem.observe(keys[3], state, action, moved)
            )
            return (moved, planner), problem.reward(state, action, moved)

        return jax.lax.scan(
            step, (problem.initial_state(key), aj.init(problem, solver, key)), jax.random.split(key, (8, 4))
        )[1].sum()

    calm, wild = jax.jit(jax.vmap(lambda noise: episode(Linear(process_noise=noise), jax.random.key(0))))(
        jnp.array([0.1, 2.0])
    )
    assert calm > wild


def test_sizes_that_cannot_fit_are_refused_before_compiling(compilations):
    problem = aj.make_problem("sensorplacement12")
    for settings, arguments in (
        ({"simulations": 5 * 10**8}, {}),
        ({"particles": 10**12}, {}),
        ({}, {"batch_size": 10**7}),
    ):
        with pytest.raises(aj.InputError, match="can't fit in memory"):
            aj.evaluate(problem, aj.make_solver("advt", problem, **settings), **arguments)
    assert not compilations
