"""The archive of starts keeps learning where the rewards differ."""

import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.learning.episodes import Trajectory
from advt_jax.learning.exploring import survey
from advt_jax.learning.exploring.archive import BETTER, SHELF_SIZE, USUAL, WORSE, Archive, shelves_of
from advt_jax.learning.exploring.starts import Starts
from advt_jax.learning.family import Family


def starts_at(places):
    return Starts(places, np.zeros(len(places), np.int32), places[:, None])


def test_a_goal_marks_its_whole_episode_and_a_loss_only_the_step_before():
    surprises, goes_on = np.array([[0, 0, -9, 0, 0, 5, 0]]), np.array([[1, 1, 0, 1, 1, 0, 1]], bool)
    shelves = shelves_of(surprises, goes_on)[goes_on]
    assert shelves.tolist() == [USUAL, WORSE, BETTER, BETTER, USUAL]


def test_a_few_starts_near_a_goal_are_drawn_as_often_as_all_the_others():
    random = np.random.default_rng(0)
    archive = Archive.of(starts_at(np.zeros(1)))
    archive = archive.extended(random, starts_at(random.uniform(100, 1e6, 9999)), np.full(9999, USUAL))
    archive = archive.extended(random, starts_at(np.array([1.0, 1.0, 2.0])), np.full(3, BETTER))
    assert archive.better_count == 2 and len(archive.starts.steps) <= SHELF_SIZE + 2
    assert np.isin(archive.draw(random, 100).states, [1, 2]).sum() == 50


class Harbour(aj.Problem):
    """A boat on an open sea must stop at a mooring among rocks. The state is its place and its velocity."""

    action_space = aj.Box([-5.0, -5.0], [5.0, 5.0])
    horizon = 60

    def initial_state(self, key):
        return jnp.zeros(4)

    def transition(self, key, state, action):
        return jnp.concatenate([state[:2] + state[2:] + action / 2, state[2:] + action])

    def observe(self, key, state, action, next_state):
        return 0

    def success(self, state):
        return (jnp.linalg.norm(state[:2] - 12) < 0.3) & (jnp.linalg.norm(state[2:]) < 1)

    def terminal(self, state):
        return self.success(state) | (jnp.abs(jnp.linalg.norm(state[:2] - 12) - 2) < 0.5)

    def reward(self, state, action, next_state):
        return jnp.where(self.success(next_state), 100.0, -100.0 * self.terminal(next_state))


@pytest.mark.slow
def test_the_survey_finds_many_ways_to_a_small_goal_among_hazards():
    idle = Trajectory(np.zeros((61, 4), np.float32), np.zeros(60), ended=True)
    found = survey.survey(Family.of([Harbour()]), [idle], np.random.default_rng(0), lambda rounds: rounds / 2000)
    assert found.archive.better_count >= survey.WALKS
