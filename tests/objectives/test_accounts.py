"""What real episodes are paid and charged, under fixed policies."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.belief.spending import HANDED_ON
from advt_jax.plots.results import save_plots
from advt_jax.sweeps.reporting.formats import FORMATS
from advt_jax.sweeps.reporting.report import listed
from advt_jax.sweeps.storing.loading import load_cells
from tests.objectives.models import Bet, Fuel, Sensor, Spread, TwoTanks

ALONG_WIDE = aj.Policy(lambda key, particles: jnp.array([-1.5]), name="wide", refresh_below=0)
STEADY = aj.Policy(lambda key, particles: jnp.array([0.25, 0.5]), name="steady", particles=16)


def kalman(problem, angle):
    """The covariance after each reading."""
    covariance, row = np.diag([problem.narrow**2, problem.wide**2]), np.array([[np.cos(angle), np.sin(angle)]])
    for _ in range(problem.horizon):
        covariance = np.linalg.inv(np.linalg.inv(covariance) + row.T @ row / problem.noise**2)
        yield covariance


def test_a_linear_gaussian_sensor_earns_its_mutual_information():
    problem = Sensor(information_weight=2.0)
    nats = np.log((problem.narrow * problem.wide) ** 2 / np.linalg.det(list(kalman(problem, -1.5))[-1])) / 2
    result = aj.evaluate(problem, ALONG_WIDE, episodes=400)
    assert abs(result.mean_return - 2 * nats) < 1.5 * result.ci95 < 0.25


def test_a_belief_reward_is_paid_after_each_reading_the_last_included():
    result = aj.evaluate(Spread(), ALONG_WIDE, episodes=32)
    assert result.mean_return == pytest.approx(-sum(map(np.trace, kalman(Spread(), -1.5))), rel=0.02)


def test_the_world_says_what_is_paid():
    result = aj.evaluate(Sensor(), ALONG_WIDE, world=Sensor(information_weight=0), episodes=2)
    assert result.returns.tolist() == [0, 0]


def test_costs_are_discounted_and_a_broken_limit_is_named():
    weight = sum(0.9**step for step in range(8))
    with pytest.warns(aj.AdvtWarning, match="BROKEN: over the limit of 0.5"):
        result = aj.evaluate(TwoTanks(discount=0.9), STEADY, episodes=3)
    np.testing.assert_allclose(result.costs, np.tile([weight / 16, weight / 4], (3, 1)), rtol=1e-5)
    assert [cost["verdict"] for cost in result.cost_figures()] == ["kept", "broken"]
    assert "within the limit of 2" in result.summary()
    assert "BROKEN" in result._repr_html_()


def test_a_sweep_stores_reports_and_plots_costs(tmp_path):
    specification = {"problems": [Fuel()], "solvers": [STEADY], "grid": {"cost_limit": [2.5, 2.4]}, "episodes": 2}
    aj.sweep(specification, tmp_path)
    aj.sweep(specification | {"episodes": 3}, tmp_path)
    cells = load_cells(tmp_path)
    assert [cell.result.costs.tolist() for cell in cells] == [[2.5] * 3] * 2
    assert FORMATS["table"](listed(cells, risk=0.5)).count("BROKEN") == 1
    assert "50%: 10" in FORMATS["table"](listed(cells, risk=0.5))
    table = list(csv.DictReader(io.StringIO(FORMATS["csv"](listed(cells, risk=0.5)))))
    assert [(row["cost_1_limit"], row["cost_1_verdict"]) for row in table] == [("2.5", "kept"), ("2.4", "broken")]
    assert [path.name for path in save_plots(cells, tmp_path / "plots")] == ["parameter.png", "cost.png"]


def test_an_agent_carries_what_is_left_through_a_file_and_a_new_limit(tmp_path):
    agent = aj.Agent(Fuel(discount=0.5), STEADY)
    assert agent.cost_left == 2
    agent.observe([1.0, 0.0], 0)
    assert agent.cost_left == pytest.approx((2 - 1) / 0.5)
    agent.observe([0.5, 0.5], None)
    assert agent.cost_left == pytest.approx((2 - 0.5) / 0.5)

    agent.save(tmp_path / "agent.npz")
    assert aj.Agent.load(tmp_path / "agent.npz", agent.problem, STEADY).cost_left == pytest.approx(3)
    agent.problem = agent.problem.replace(cost_limit=3)
    assert agent.cost_left == pytest.approx(3 + 1 / 0.25)
    with pytest.warns(aj.AdvtWarning, match="cost_limit was 2.0"):
        assert aj.Agent.load(tmp_path / "agent.npz", agent.problem, STEADY).cost_left == pytest.approx(7)
    agent.reset()
    assert agent.cost_left == 3


def test_episodes_that_go_on_get_most_of_the_share_of_those_that_end():
    class Halting(Fuel):
        def terminal(self, state):
            return state > 0

    class Thrifty(aj.Planner):
        def act(self, problem, memory, situation):
            return jnp.array([situation.cost_left[0] / 10, 0]), memory

    problem, solver, key = Halting(), Thrifty(refresh_below=0), jax.random.key(0)
    state, _ = aj.update(problem, solver, aj.init(problem, solver, key), key, jnp.array([1.0, 0.0]), 0)
    assert 10 * aj.plan(problem, solver, state, key)[0][0] == pytest.approx((2 - 1) / (1 - HANDED_ON / 2), rel=0.05)


def test_the_mean_of_the_worst_share_of_a_run():
    result = aj.evaluate(Bet(), aj.Policy(lambda key, particles: 1.0, particles=16), episodes=10)
    worst = np.sort(result.returns)
    assert result.cvar(0.25)[0] == pytest.approx((worst[0] + worst[1] + worst[2] / 2) / 2.5)
    assert result.cvar(1) == pytest.approx((result.mean_return, result.ci95))
    assert result.costs.shape == (10, 0)
    with pytest.raises(aj.InputError, match="risk"):
        result.cvar(0)
