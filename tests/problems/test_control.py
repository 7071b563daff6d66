"""The control problems against their physics."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.model.problem import defines
from advt_problems import cartpole, lightdark2d, triangulation
from tests.problems.test_classics import steps


@pytest.mark.parametrize("name", ["cartpole", "triangulation", "lightdark2d"])
def test_they_come_without_help(name):
    problem = aj.make_problem(name)
    assert not problem.preset("advt-wide") and not defines(problem, "heuristic")


def test_the_cart_pole_obeys_lagranges_equations():
    state = jnp.array([0.3, 2.0, -1.0, 1.5])
    moved, _, seen, fits = steps(cartpole.CartPole(), state, [0.4])
    sin, cos = math.sin(2), math.cos(2)
    inertia = np.array([[11, 0.5 * cos], [0.5 * cos, 0.25]])
    forces = np.array([20 + 0.5 * 1.5**2 * sin, -9.81 * 0.5 * sin])
    rates = np.concatenate([state[2:], np.linalg.solve(inertia, forces)])
    np.testing.assert_allclose(moved.mean(axis=0), state + 0.05 * rates, atol=1e-3)
    np.testing.assert_allclose(moved.std(axis=0), [1e-4, 1e-4, 1e-2, 1e-2], rtol=0.05)
    readings = np.stack([moved[:, 0], np.sin(moved[:, 1]), np.cos(moved[:, 1])], axis=1)
    np.testing.assert_allclose(fits, stats.norm.logpdf(seen, readings, 0.01).sum(axis=1), atol=1e-2)
    assert fits.mean() == pytest.approx(-3 * stats.norm(0, 0.01).entropy(), abs=0.1)


@pytest.mark.parametrize("turns", [-1, 0, 2])
def test_the_pole_costs_nothing_upright_however_often_it_has_turned(turns):
    def cost(*state):
        return -cartpole.CartPole().reward(None, jnp.zeros(1), jnp.array(state))

    assert cost(0, (2 * turns + 1) * math.pi, 0, 0) == pytest.approx(0, abs=1e-6)
    assert cost(1, (2 * turns + 1) * math.pi + 1, 1, 1) == pytest.approx(0.56, abs=1e-4)


def test_triangulation_turns_left_and_pays_at_the_end():
    state = triangulation.State(jnp.array([20.0, 40.0]), jnp.array([10.0, 0.0]), jnp.int32(29))
    moved, rewards, seen, fits = steps(triangulation.Triangulation(), state, [1])
    np.testing.assert_allclose(moved.velocity.mean(axis=0), [10, 10 * math.radians(12)], atol=0.01)
    assert rewards.mean() == pytest.approx(-0.1 * 50**2, abs=0.05)
    assert (seen.mean(), seen.std()) == pytest.approx((math.atan(4 / 3), math.radians(10)), abs=0.01)
    assert fits.mean() == pytest.approx(-stats.norm(0, math.radians(10)).entropy(), abs=0.05)
    early = steps(triangulation.Triangulation(), state._replace(step=jnp.int32(28)), [1])[1]
    np.testing.assert_allclose(early, -2e-3)


@pytest.mark.parametrize(("x", "noise"), [(5.0, 0.0245), (0.0, math.sqrt(125))])
def test_light_dark_is_sharp_only_at_the_light(x, noise):
    state = lightdark2d.State(jnp.array([x - 0.1, 1.0]), jnp.array([1.0, 0.0]), jnp.int32(29))
    moved, rewards, seen, _ = steps(lightdark2d.LightDark2D(), state, [0, 1])
    np.testing.assert_allclose(jax.tree.leaves(moved)[1].mean(axis=0), [1, 0.5], atol=0.01)
    assert np.std(seen - moved.place) == pytest.approx(noise, rel=0.05)
    assert rewards.mean() == pytest.approx(-5 * (x**2 + 1), abs=0.05)
