"""The problems whose obstacles are drawn for each episode, against cases worked by hand."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_problems import lasertag, obstacles2d
from tests.problems.test_classics import KEYS, steps

OBSTACLES = [[4, 3], [2, 5], [0, 1], [6, 0], [7, 0], [8, 0], [9, 0], [10, 0]]


def tag_state(robot, opponent):
    return lasertag.State(*(jnp.array(each, jnp.int32) for each in (robot, opponent, OBSTACLES)), jnp.bool_(False))


@pytest.mark.parametrize("name", ["lasertag", "obstacles2d"])
def test_the_planner_knows_the_obstacles_which_differ_between_episodes(name):
    problem = aj.make_problem(name)
    first, second = (problem.initial_state(key) for key in KEYS[:2])
    assert not np.array_equal(first.obstacles, second.obstacles)
    guess = problem.initial_state_given(KEYS[2], problem.known_at_start(first))
    assert np.array_equal(guess.obstacles, first.obstacles) and not np.array_equal(guess[0], first[0])


def test_laser_tag_starts_anywhere_among_distinct_obstacles():
    states = jax.jit(jax.vmap(lasertag.LaserTag().initial_state))(KEYS)
    assert all(len(set(map(tuple, each))) == 8 for each in states.obstacles.tolist())
    for cells in states.robot, states.opponent, states.obstacles[:, 0]:
        assert set(map(tuple, cells.tolist())) == set(np.ndindex(11, 7))


@pytest.mark.parametrize(
    ("opponent", "chances"),
    [
        ((5, 5), {(6, 5): 0.4, (5, 6): 0.4, (5, 5): 0.2}),
        ((3, 3), {(3, 3): 0.6, (3, 4): 0.2, (3, 2): 0.2}),  # Level, with an obstacle behind it.
        ((10, 6), {(10, 6): 1}),
    ],
)
def test_the_opponent_flees(opponent, chances):
    moved, rewards, *_ = steps(lasertag.LaserTag(), tag_state((2, 3), opponent), [0])
    counts = collections.Counter(map(tuple, moved.opponent.tolist()))
    assert {cell: count / len(KEYS) for cell, count in counts.items()} == pytest.approx(chances, abs=0.03)
    assert np.all(moved.robot == [2, 4]) and np.all(rewards == -1)


def test_tagging():
    hit, missed = (steps(lasertag.LaserTag(), tag_state((2, 3), cell), [4]) for cell in ((2, 3), (3, 3)))
    assert np.all(hit[0].tagged) and np.all(hit[1] == 10) and np.all(hit[2] == -1) and np.all(hit[3] == 0)
    assert not np.any(missed[0].tagged) and np.all(missed[1] == -10)


def test_the_beams_read_short_as_their_likelihood_says():
    problem, state = lasertag.LaserTag(), tag_state((2, 3), (4, 1))
    ranges = np.array([2, 4, 2, 2, 4, 2, 3, 3]) * np.tile([1, math.sqrt(2)], 4)  # Clockwise from north.
    np.testing.assert_allclose(lasertag.ranges(state), ranges, rtol=1e-6)
    seen = np.asarray(jax.jit(jax.vmap(lambda key: problem.observe(key, None, None, state)))(KEYS))
    shortfall = stats.halfnorm(scale=2.5)
    chances = shortfall.sf(ranges - seen - 1) - (seen > 0) * shortfall.sf(ranges - seen)
    fits = jax.jit(jax.vmap(lambda reading: problem.log_likelihood(reading, None, None, state)))(seen)
    np.testing.assert_allclose(fits, np.log(chances).sum(axis=1), atol=1e-3)
    np.testing.assert_allclose(np.mean(seen == 0, axis=0), shortfall.sf(ranges - 1), atol=0.03)


@pytest.mark.parametrize(("place", "reward"), [((1, 5), -1), ((4.2, 5), -101), ((9, 5), 99)])
def test_a_crossing_ends_at_a_disc_or_at_the_goal(place, reward):
    problem = obstacles2d.Obstacles2D()
    state = obstacles2d.State(jnp.array(place, float), jnp.tile(jnp.array([5, 5, 0.9]), (8, 1)))
    moved, rewards, seen, fits = steps(problem, state, [0.5, 0])
    assert np.all(rewards == reward) and np.all(jax.vmap(problem.terminal)(moved) == (reward != -1))
    np.testing.assert_allclose(moved.place.std(axis=0), 0.08, rtol=0.05)
    np.testing.assert_allclose(fits, stats.norm.logpdf(seen, moved.place, 0.3).sum(axis=1), atol=1e-3)
