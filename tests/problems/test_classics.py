"""The classic problems against closed forms, dynamic programming and plain Python."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.model.problem import defines
from advt_problems import conttag, lightdark1d, lightdark10, rocksample

NAMES = "tiger", "lqg", "lightdark1d", "lightdark10", "rocksample", "conttag", "lander"
KEYS = jax.random.split(jax.random.key(0), 4000)


def steps(problem, state, action):
    """Many draws of the next state, the reward, the observation and its log-likelihood."""

    def draw(key):
        moved = problem.transition(key, state, action)
        seen = problem.observe(jax.random.fold_in(key, 1), state, action, moved)
        return moved, problem.reward(state, action, moved), seen, problem.log_likelihood(seen, state, action, moved)

    action = jnp.asarray(action, float)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(KEYS))


def scripted(problem, state, actions):
    """The discounted return of a deterministic episode, which must end with the last action."""
    total = 0.0
    for step, action in enumerate(np.array(actions, float)[:, None]):
        assert not problem.terminal(state)
        moved = problem.transition(KEYS[0], state, action)
        total, state = total + problem.discount**step * problem.reward(state, action, moved), moved
    assert problem.terminal(state)
    return total


@pytest.mark.parametrize("name", NAMES)
def test_they_come_without_help(name):
    problem = aj.make_problem(name)
    assert not problem.preset("advt-plus")
    assert defines(problem, "heuristic") == (name == "conttag")
    assert bool(problem.published("advt-wide")) == (name != "lander")
    assert not problem.replace(horizon=7).published("advt-wide")


def test_tigers_optimum_by_dynamic_programming():
    tiger = aj.make_problem("tiger")
    (stays, listening, growls, fits), (placed, eaten, nothing, _) = steps(tiger, 1, [2]), steps(tiger, 1, [1])
    right, safe = math.exp(fits[growls == 1][0]), steps(tiger, 1, [0])[1][0]
    assert stays.all() and np.ptp(nothing) == 0
    assert (growls.mean(), placed.mean()) == pytest.approx((right, 0.5), abs=0.03)

    @functools.cache
    def value(net, left):
        if not left:
            return 0.0
        sure = 1 / (1 + ((1 - right) / right) ** net)
        agrees = sure * right + (1 - sure) * (1 - right)
        later = agrees * value(net + 1, left - 1) + (1 - agrees) * value(abs(net - 1), left - 1)
        opened = sure * safe + (1 - sure) * eaten[0] + tiger.discount * value(0, left - 1)
        return max(listening[0] + tiger.discount * later, opened)

    assert value(0, tiger.horizon) == pytest.approx(16.68, abs=0.01)
    assert value(0, 250) == pytest.approx(19.37, abs=0.01)


def test_lqg_under_the_riccati_policy():
    problem = aj.make_problem("lqg")

    def episode(key):
        keys, first = jax.random.split(key, 4), jnp.array([6.0, -6.0])
        start = problem.initial_state(keys[0])
        middle = problem.transition(keys[1], start, first)
        prior = jnp.array([-4.0, 4.0])
        second = -(prior + 2 / 3 * (problem.observe(keys[2], start, first, middle) - prior)) / 2  # Kalman's gain.
        end = problem.transition(keys[3], middle, second)
        return problem.reward(start, first, middle) + problem.reward(middle, second, end), problem.terminal(end)

    returns, ended = jax.jit(jax.vmap(episode))(KEYS)
    assert ended.all()
    assert returns.mean() == pytest.approx(-320.1, abs=0.25)


def test_light_dark_1d():
    problem, at = aj.make_problem("lightdark1d"), lambda place: lightdark1d.State(jnp.int32(place), jnp.bool_(False))
    assert set(np.asarray(jax.vmap(problem.initial_state)(KEYS).position)) == set(range(-30, 31))
    assert scripted(problem, at(9), [1, -10, 0]) == pytest.approx(-1 - 0.95 + 100 * 0.95**2)
    assert scripted(problem, at(1), [0]) == -100
    moved, _, seen, fits = steps(problem, at(55), [10])
    assert (moved.position == 60).all()
    assert stats.kstest(seen, stats.norm(60, 50.0001).cdf).pvalue > 0.001
    np.testing.assert_allclose(fits, stats.norm(60, 50.0001).logpdf(seen), rtol=1e-4)


def test_light_dark_10():
    problem, at = aj.make_problem("lightdark10"), lambda place: lightdark10.State(jnp.float32(place), jnp.bool_(False))
    assert stats.kstest(jax.vmap(problem.initial_state)(KEYS).position, stats.norm(2, 3).cdf).pvalue > 0.001
    assert scripted(problem, at(2.9), [-1, -1, 0]) == pytest.approx(81)
    assert scripted(problem, at(2.1), [-1, 0]) == pytest.approx(-90)
    _, _, seen, fits = steps(problem, at(6.5), [1])
    assert stats.kstest(seen, stats.norm(7.5, 2.5001).cdf).pvalue > 0.001
    np.testing.assert_allclose(fits, stats.norm(7.5, 2.5001).logpdf(seen), rtol=1e-4)


def test_rock_sample():
    problem, (north, east, south, west, sample, check) = aj.make_problem("rocksample"), range(6)
    start = rocksample.State(jnp.array([0, 3]), jnp.arange(8) == 1)
    assert scripted(problem, start, [east] * 7) == pytest.approx(7.35, abs=0.005)
    tour = [west, sample, south, south, sample, sample, south, south, north] + [east] * 7
    rewards = [-100, -100, 0, 0, 10, -10, 0, -100, 0] + [0] * 6 + [10]
    assert scripted(problem, start, tour) == pytest.approx(np.polyval(rewards[::-1], 0.95), rel=1e-5)
    right = (1 + 2 ** (-6 / 20)) / 2  # Rock 3 is bad, and 6 cells away.
    _, _, seen, fits = steps(problem, start, [check + 3])
    assert np.mean(seen == rocksample.BAD) == pytest.approx(right, abs=0.02)
    np.testing.assert_allclose(np.exp(fits), np.where(seen == rocksample.BAD, right, 1 - right), rtol=1e-5)
    assert (steps(problem, start, [north])[2] == rocksample.NOTHING).all()


def test_cont_tag():
    problem = aj.make_problem("conttag")
    x, y = np.asarray(jax.vmap(problem.initial_state)(KEYS).target).T
    assert (((y >= 3) & (y < 5) & (x >= 0) & (x < 10)) | ((x >= 5) & (x < 8) & (y >= 0))).all()
    assert np.mean(y < 3) == pytest.approx(9 / 29, abs=0.025)

    state = conttag.State(jnp.array([6.0, 1.0]), jnp.float32(0), jnp.array([6.0, 1.8]), jnp.bool_(False))
    moved, rewards, seen, fits = steps(problem, state, [0.625, 0.5])  # An eighth of a turn to the left.
    np.testing.assert_allclose(moved.robot[0], [6 + math.sqrt(0.5), 1 + math.sqrt(0.5)], rtol=1e-5)
    flight = (moved.target - np.array([6, 1.8])) @ [1, 1j]
    np.testing.assert_allclose(np.abs(flight), 1, rtol=1e-5)
    assert stats.kstest(np.angle(flight), stats.truncnorm(-1, 1, math.pi / 2, math.pi / 8).cdf).pvalue > 0.001
    bearings = np.angle((moved.target - moved.robot) @ [1, 1j]) - math.pi / 4
    chances = np.where(bearings < math.pi / 2, 1 - bearings / math.pi, 0)
    np.testing.assert_allclose(np.exp(fits), np.where(seen, chances, 1 - chances), atol=1e-4)
    assert seen.mean() == pytest.approx(chances.mean(), abs=0.03) and (rewards == -1).all()

    edge = state._replace(robot=jnp.array([5.5, 1.0]), target=jnp.array([7.5, 1.0]))
    blocked = problem.transition(KEYS[0], edge, jnp.zeros(2))
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, blocked, edge)))
    tag = jnp.array([0.0, 0.6])
    assert [problem.reward(s, tag, problem.transition(KEYS[0], s, tag)) for s in (state, edge)] == [10, -10]
    assert problem.heuristic(KEYS[0], edge) == pytest.approx(10 * 0.95**2 - 1.95, rel=1e-5)


def test_lander():
    problem, state = aj.make_problem("lander"), np.array([2.0, 3.0, 0.2, 1.0, -6.0, 0.1], np.float32)
    first = np.asarray(jax.vmap(problem.initial_state)(KEYS))
    np.testing.assert_allclose(first.var(axis=0), [0.1, 0.1, 0.01, 0.1, 0.1, 0.01], rtol=0.1)
    moved, rewards, seen, fits = steps(problem, state, [3, 12, 0.5])
    push = (3 + 12j) * np.exp(0.2j) - 9j
    mean = [2.4, 0.6, 0.24, 1 + 0.4 * push.real, -6 + 0.4 * push.imag, 0.1 - 0.06]
    np.testing.assert_allclose(moved.mean(axis=0), mean, atol=0.006)
    np.testing.assert_allclose(moved.std(axis=0), [0, 0, 0, 0.1, 0.1, 0.01], rtol=0.05, atol=1e-3)
    np.testing.assert_allclose(rewards, 100 - 2.4 - moved[:, 4] ** 2, rtol=1e-5)
    errors = seen - np.stack([np.full(len(seen), 0.6 / math.cos(0.24)), moved[:, 5], moved[:, 3]], axis=1)
    np.testing.assert_allclose(errors.var(axis=0), [1, 0.01, 0.1], rtol=0.1)
    np.testing.assert_allclose(fits, stats.multivariate_normal([0, 0, 0], [1, 0.01, 0.1]).logpdf(errors), atol=1e-3)
    assert problem.reward(state, None, state + np.array([0, -3, 0.3, 0, 0, 0])) == -1000
