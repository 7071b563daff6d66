"""No objective is ignored, and a problem that uses none is left as it was."""

import jax
import jax.numpy as jnp
import pytest

import advt_jax as aj
from advt_jax.search.catalog import SOLVERS
from advt_jax.sweeps.specifying.cells import configure
from tests.objectives.models import Bet, Blind, Fuel, Sensor, Spread, TwoTanks

PLAIN_SOLVERS = [name for name in SOLVERS if name not in ("advt-wide", "random")]


@pytest.mark.parametrize("name", PLAIN_SOLVERS)
def test_other_solvers_refuse_by_name(name):
    for problem, part in (Sensor(), "information_weight"), (Spread(), "belief_reward"), (Fuel(), "constraint_cost"):
        with pytest.raises(aj.InputError, match=f"{name} can't honour {part}; use advt-wide"):
            aj.evaluate(problem, aj.make_solver(name, problem))
    with pytest.raises(aj.InputError, match=f"{name} can't honour risk"):
        aj.make_solver(name, Bet(), risk=0.25)


def test_a_sweep_does_not_skip_risk_for_a_solver_without_it(tmp_path):
    with pytest.raises(aj.InputError, match="mppi can't honour risk"):
        aj.sweep({"problems": [Bet()], "solvers": ["advt-wide", "mppi"], "grid": {"risk": [0.5, 1]}}, tmp_path)


def test_gradients_refuse():
    with pytest.raises(aj.InputError, match="information_weight"):
        aj.expected_return(Sensor(), jnp.zeros((4, 2)), lambda *_: jnp.zeros(1), jax.random.key(0), steps=2)


@pytest.mark.parametrize("risk", [0, -0.1, 1.5, "high"])
def test_a_risk_is_a_share(risk):
    with pytest.raises(aj.InputError, match="risk"):
        aj.make_solver("advt-wide", Bet(), risk=risk)


def test_unused_objectives_leave_no_trace():
    assert list(Bet().parameters()) == ["discount", "horizon", "rollout_steps"]
    assert "risk" not in aj.make_solver("advt-wide", Bet()).parameters()
    assert len(jax.tree.leaves(Bet(information_weight=0))) == len(jax.tree.leaves(Bet()))
    aj.init(Sensor(information_weight=0), aj.make_solver("mppi", Sensor()), jax.random.key(0))
    aj.init(Fuel(cost_limit=None), aj.make_solver("mppi", Fuel()), jax.random.key(0))


def test_new_weights_and_limits_compile_nothing():
    assert jax.tree.structure(Sensor()) == jax.tree.structure(Sensor(information_weight=3))
    assert jax.tree.structure(TwoTanks()) == jax.tree.structure(TwoTanks(cost_limit=[1, 3]))


def test_a_problems_own_risk_is_still_its_own():
    class Own(Bet):
        risk = 0.1

    problem, solver, _ = configure(Own(), aj.make_solver("advt-wide", Own()), {"risk": 0.3, "solver.risk": 0.5})
    assert (problem.risk, solver.risk) == (0.3, 0.5)


class NoLimit(Bet):
    def constraint_cost(self, state, action, next_state):
        return action[0]


class NanCost(Fuel):
    def constraint_cost(self, state, action, next_state):
        return jnp.log(action[0])


class NanBelief(Sensor):
    def belief_reward(self, states, weights):
        return jnp.sqrt(0.5 - weights.max())


class ManyRewards(Sensor):
    def belief_reward(self, states, weights):
        return weights @ states


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Bet(information_weight=1), "information_weight, which needs a log_likelihood"),
        (Bet(cost_limit=1), "a cost_limit but no constraint_cost"),
        (NoLimit(), "a constraint_cost but no cost_limit"),
        (TwoTanks(cost_limit=1), "returns 2 cost(s)"),
        (NanCost(), "constraint_cost returned NaN"),
        (NanBelief(), "belief_reward returned NaN or infinity for a certain belief"),
        (ManyRewards(), "belief_reward must return one number"),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, Blind | Sensor) else "",
)
def test_check_names_the_mistake(problem, message):
    assert message in str(aj.check(problem).errors)


def test_planning_warns_of_half_a_constraint_and_stops_at_a_cost_that_is_nan():
    with pytest.warns(aj.AdvtWarning, match="no cost_limit"):
        aj.init(NoLimit(), aj.Policy(particles=4), jax.random.key(0))
    with pytest.raises(aj.ModelError, match="a cost_limit but no constraint_cost"):
        aj.Agent(Bet(cost_limit=1), aj.Policy(particles=4))
    with pytest.raises(aj.ModelError, match="constraint_cost returned NaN"):
        aj.evaluate(NanCost(), aj.Policy(particles=4), episodes=4)


def test_an_environment_reports_costs_and_refuses_rewards_on_beliefs():
    from advt_jax.adapters.gymnasium import ProblemEnv

    env = ProblemEnv(TwoTanks())
    env.reset(seed=0)
    assert env.step([0.5, 1.0])[-1]["cost"] == [0.25, 1]
    with pytest.raises(aj.InputError, match="information_weight"):
        ProblemEnv(Sensor())
