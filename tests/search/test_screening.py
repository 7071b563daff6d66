"""`advt-wide` looks all over the space for the first sites of its root."""

import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.wide.tree import cells
from tests.planning.test_awkward_problems import variant
from tests.search.test_wide import KEY


class Doors(aj.Problem):
    """Only one door of many pays. If the others are `locked`, it alone is allowed."""

    action_space = aj.Choice(3000)
    horizon: int = 1
    door: float = 0.0
    locked: float = 0.0

    def initial_state(self, key):
        return jnp.zeros(())

    def transition(self, key, state, action):
        return state + 1

    def observe(self, key, state, action, next_state):
        return jnp.int32(0)

    def reward(self, state, action, next_state):
        return (action[0] == self.door) * (1 - 2 * self.locked)

    def terminal(self, state):
        return state >= self.horizon

    def allowed(self, state, action):
        return (action[0] == self.door) | (self.locked == 0)


@pytest.mark.parametrize("horizon", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_it_finds_the_best_or_the_only_allowed_one_of_thousands_of_choices(horizon):
    problem = Doors(horizon=horizon)
    agent = aj.Agent(problem, aj.make_solver("advt-wide", problem, simulations=8192, particles=8))
    for locked in 0, 1:
        for door in 0, 17, 1234, 2999:
            agent.problem = problem.replace(door=door, locked=locked)
            agent.reset()
            assert agent.act()[0] == door


def two_peaks(self, state, action, next_state):
    """A low one near the middle, and a high one near a corner. With a choice, that one is under its second option."""
    point, choice = action[:8], action[8:]
    high = jnp.exp(-8 * jnp.sum((point - 0.9) ** 2)) * jnp.all(choice == 1)
    return high + 0.5 * jnp.exp(-8 * jnp.sum((point - 0.45) ** 2))


BOX = aj.Box([0.0] * 8, [1.0] * 8)


@pytest.mark.parametrize("space", [BOX, pytest.param(aj.Product(BOX, aj.Choice(2)), marks=pytest.mark.slow)])
def test_its_cells_find_the_higher_peak_far_from_the_lower(space):
    problem = variant(Doors, action_space=space, reward=two_peaks, allowed=aj.Problem.allowed)
    agent = aj.Agent(problem, aj.make_solver("advt-wide", problem, particles=8))
    earned = np.array([problem.reward(None, agent.act(), None) for _ in range(32)])
    if space is BOX:
        assert np.mean(earned > 0.95) > 0.85
    else:  # Each option has half the draws, and each cell fewer candidates to climb with. The low peak pays 0.5.
        assert np.mean(earned > 0.6) > 0.4


def test_a_suggested_action_takes_the_cell_of_one_with_its_own_choices():
    space = aj.Product(aj.Angle(), aj.Choice(2))
    first = cells.first_cells(KEY, space, 4, 1, 0.1)
    for choice in 0, 1:
        sites = cells.with_site(space, first, jnp.array([0.25, choice])).sites[..., 0]
        assert sites[1].tolist() == [0, 1, 0, 1] and sites[0, 2 + choice] == 0.25
