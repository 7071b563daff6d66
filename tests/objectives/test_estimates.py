"""The parts that the search builds its objective from."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import advt_jax as aj
from advt_jax.search.wide.belief_rewards import INFORMATION_DISCOUNT, BeliefRewards
from advt_jax.search.wide.limits.constraints import step_weights
from advt_jax.search.wide.limits.pricing import Pool, dual_prices
from advt_jax.search.wide.scenarios import draw_scenarios
from tests.objectives.models import Sensor, Spread


@jax.jit
def along_the_wide_axis(problem):
    particles = jax.vmap(problem.initial_state)(jax.random.split(jax.random.key(0), 4000))
    drawn = draw_scenarios(jax.random.key(1), particles, (1, 1024))
    rewards = BeliefRewards(problem, particles, jnp.int32(3), risk=0.5)
    return rewards.along(drawn, jnp.full((4, 1, 1), -np.pi / 2))[:, 0].mean(axis=1)


def test_information_along_a_plan_starts_afresh_after_the_first_reading():
    first, second = np.log(1 + 2.25) / 2, np.log((1 + 4.5) / (1 + 2.25)) / 2
    expected = [first, 0.5 * INFORMATION_DISCOUNT * first, (0.5 * INFORMATION_DISCOUNT) ** 2 * second, 0]
    np.testing.assert_allclose(along_the_wide_axis(Sensor(discount=0.5)), expected, rtol=0.1)


def test_a_belief_reward_along_a_plan_counts_every_reading():
    expected = [-0.25 - 1 / (1 / 2.25 + readings) for readings in (1, 2, 3)]
    np.testing.assert_allclose(along_the_wide_axis(Spread()), [*expected, 0], rtol=0.06)


@pytest.mark.parametrize("left", [0.7, 1.9, 3.2])
def test_prices_are_those_of_the_linear_programme(left):
    costs = np.arange(5.0)
    returns = 1000 * np.sqrt(costs)
    exact = -linprog(-returns, A_ub=[costs], b_ub=[left], A_eq=[np.ones(5)], b_eq=[1]).ineqlin.marginals[0]
    price = dual_prices(Pool(None, jnp.asarray(returns), jnp.asarray(costs[:, None])), jnp.array([left]))[0]
    assert price == pytest.approx(exact, rel=0.2)


def test_a_limit_that_does_not_bind_has_no_price():
    pool = Pool(None, jnp.array([0.0, 1.0, -jnp.inf]), jnp.array([[0.0, 0.0], [1.0, 1.0], [jnp.inf, jnp.inf]]))
    np.testing.assert_allclose(dual_prices(pool, jnp.array([2.0, 0.5])), [0, 1], rtol=0.1)


@pytest.mark.parametrize(("discount", "steps_left"), [(1.0, 300), (0.98, 300), (0.9, 100)])
def test_a_steady_cost_is_counted_to_the_end_of_the_episode(discount, steps_left):
    counted = step_weights(discount, 100, jnp.int32(steps_left)) @ discount ** np.arange(100)
    assert counted == pytest.approx(np.sum(discount ** np.arange(steps_left)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_all_objectives_trace_together_in_a_batch_and_keep_their_types(x64):
    class Everything(Spread):
        action_space = aj.Product(aj.Angle(), aj.Choice(2))
        horizon = 40
        observes_start = True
        information_weight = 0.5
        cost_limit = (1, 2.0)

        def constraint_cost(self, state, action, next_state):
            return [action[1] > 0, next_state[0] ** 2]

        def allowed(self, state, action):
            return action[0] > -3

    class WithHeuristic(Everything):
        def heuristic(self, key, state):
            return state[0]

    def step(state, key):
        action, state, _ = aj.plan(problem, solver, state, key)
        return aj.update(problem, solver, state, key, action, 0.5)[0]

    with jax.enable_x64(x64):
        problem, keys = WithHeuristic() if x64 else Everything(), jax.random.split(jax.random.key(0), 2)
        solver = aj.make_solver("advt-wide", problem, risk=0.5)
        before = jax.eval_shape(jax.vmap(lambda key: aj.init(problem, solver, key, observation=0.1)), keys)
        chex.assert_trees_all_equal_shapes_and_dtypes(before, jax.eval_shape(jax.vmap(step), before, keys))
