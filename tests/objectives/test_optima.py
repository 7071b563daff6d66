"""`advt-wide` against optima in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import advt_jax as aj
from tests.learning.models import shrink
from tests.objectives.models import Bet, Fuel, Fuse, Sensor, Spread, TwoTanks


def evaluate(problem, episodes, **settings):
    return aj.evaluate(problem, aj.make_solver("advt-wide", problem, **settings), episodes=episodes)


def first_actions(problem, count, **settings):
    solver = aj.make_solver("advt-wide", problem, **settings)
    return np.array([aj.Agent(problem, solver, seed=seed).act() for seed in range(count)])


@pytest.mark.parametrize(
    ("risk", "horizon"), [(0.25, 1), (0.5, 1), (1.0, 1), pytest.param(0.25, 9, marks=pytest.mark.slow)]
)
def test_the_stake_with_the_best_worst_share(risk, horizon):
    """With equal stakes a, the worst share has the mean H a − √H a² φ(z) / risk."""
    shortfall = norm.pdf(norm.ppf(risk)) / risk
    best = min(np.sqrt(horizon) / max(2 * shortfall, 1e-9), 2)
    assert first_actions(Bet(horizon=horizon), 8, risk=risk).mean() == pytest.approx(best, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [Sensor(horizon=2), Spread(horizon=2)], ids=["information", "spread"])
def test_the_sensor_points_along_the_wide_axis(problem):
    assert np.median(first_actions(problem, 5)) == pytest.approx(-1.5, abs=0.15)


@pytest.mark.slow
def test_it_walks_to_where_the_sensor_works():
    class Far(Sensor):
        """The state's first entry is the place. Each step costs its length."""

        action_space = aj.Box([-1.0], [1.0])
        horizon = 10

        def initial_state(self, key):
            return super().initial_state(key).at[0].set(0)

        def transition(self, key, state, action):
            return state.at[0].add(action[0])

        def reward(self, state, action, next_state):
            return -0.05 * jnp.abs(action[0])

        def _mean(self, action, state):
            return state[1] * (state[0] > 3.5)

    recording = aj.record(Far(), aj.make_solver("advt-wide", Far()))
    assert np.sum(recording.states[:, 0] > 3.5) >= 4


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "discount"), [(2.0, 1.0), (0.5, 0.8)])
def test_fuel_is_spread_evenly(limit, discount):
    result = evaluate(Fuel(cost_limit=limit, discount=discount), 4)
    assert result.mean_return > 0.97 * np.sqrt(5 * limit * np.sum(discount ** np.arange(8)))
    assert np.all(result.costs <= limit * 1.0001)


@pytest.mark.slow
def test_a_limit_that_does_not_bind_changes_nothing():
    assert evaluate(Fuel(cost_limit=100.0), 4).mean_return > 0.99 * 8 * 3


@pytest.mark.slow
def test_a_limit_that_no_plan_can_keep_is_reported_and_least_is_spent():
    with pytest.warns(aj.AdvtWarning, match="at 32 steps no plan kept it"):
        result = evaluate(Fuel(upkeep=0.5), 4)
    np.testing.assert_allclose(result.costs, 4, rtol=0.01)


@pytest.mark.slow
def test_an_agent_keeps_the_limit_after_a_step_that_it_did_not_choose_and_warns_when_it_cannot(tmp_path):
    agent = aj.Agent(Fuel(), aj.make_solver("advt-wide", Fuel()))
    agent.act(seconds=0.05)
    agent.observe([0.8, 1.0], 0)
    agent.save(tmp_path / "agent.npz")
    np.testing.assert_array_equal(aj.Agent.load(tmp_path / "agent.npz", Fuel()).act(), agent.copy().act())
    for _ in range(6):
        agent.observe(action := agent.act(), 0)
        np.testing.assert_allclose(action, np.sqrt(0.36 / 35) * np.array([1, 2]), rtol=0.35)
    assert agent.cost_left >= 0
    agent.problem = Fuel(cost_limit=1.0)
    with pytest.warns(aj.AdvtWarning, match="no plan was found that keeps the cost_limit"):
        action = agent.act()
    assert agent.info.over_limit
    assert np.abs(action).max() < 0.1
    explanation = agent.explain()
    np.testing.assert_array_equal(explanation.actions[explanation.chosen], action)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 8])
def test_two_limits(horizon):
    result = evaluate(TwoTanks(horizon=horizon, cost_limit=(horizon / 4, horizon / 16)), 4)
    assert result.mean_return > 0.93 * horizon
    assert np.all(result.costs <= 1.00001 * np.array(result.cost_limit))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_lucky_episode_does_not_take_its_risk_again():
    """Two dares fit the limit. Each is known to be harmless long before its cost would fall due."""
    result = evaluate(Fuse(horizon=12), 16)
    assert 1.5 <= result.mean_return <= 2.5
    assert result.to_dict()["over_limit"] <= 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The guide does not help")
def test_all_of_them_with_a_guide(tmp_path, monkeypatch):
    class Lamp(Sensor):
        """The action is the brightness. The energy is its square, and is best spread over the steps."""

        action_space = aj.Box([0.0], [2.0])
        cost_limit = 1.0

        def constraint_cost(self, state, action, next_state):
            return action[0] ** 2

        def _mean(self, action, state):
            return action[0] * state[1]

    shrink(monkeypatch)
    aj.learn(Lamp(), iterations=12, progress=False).save(tmp_path / "guide.npz")
    guide = aj.Guide.load(tmp_path / "guide.npz", Lamp()).replaced(use="proposals")
    assert guide.parts.prices.shape == (1,)
    result = evaluate(Lamp(), 24, guide=guide, risk=0.9, simulations=2048)
    assert np.all(result.costs <= 1.0001)
    assert result.costs.mean() > 0.7
    assert result.mean_return == pytest.approx(np.log(1 + 2.25) / 2, abs=result.ci95 + 0.1)
