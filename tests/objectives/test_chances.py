"""A limit on a small chance holds, and its account stays true, however long the episode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from tests.objectives.models import Blind


class Drive(aj.Problem):
    """Each step pays its speed, and crashes with a chance of that times the `hazard`."""

    action_space = aj.Box([0.0], [1.0])
    discount, horizon, cost_limit = 1.0, 200, 0.05
    hazard, crash_cost = 0.002, 1.0

    def speed(self, action):
        return action[0]

    def initial_state(self, key):
        return False

    def transition(self, key, state, action):
        return jax.random.uniform(key) < self.hazard * self.speed(action)

    def observe(self, key, state, action, next_state):
        return 0

    def reward(self, state, action, next_state):
        return self.speed(action)

    def constraint_cost(self, state, action, next_state):
        return self.crash_cost * next_state

    def terminal(self, state):
        return state


class Brake(Drive):
    """The action nearest to zero is the most dangerous."""

    def speed(self, action):
        return 1 - action[0]


class Gears(Drive):
    action_space = aj.Choice([1.0, 0.0, 0.5])


def play(agent, steps):
    actions = []
    for _ in range(steps):
        actions.append(agent.act())
        agent.observe(actions[-1], 0)
    return np.array(actions)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("error::advt_jax.AdvtWarning")
@pytest.mark.parametrize(
    "problem",
    [
        Drive(),
        Brake(horizon=16, hazard=2e-4, cost_limit=0.1, crash_cost=100.0),
        Gears(horizon=40, hazard=0.001, cost_limit=0.01),
    ],
    ids=["over 200 steps", "one in a thousand", "choices"],
)
def test_the_chance_of_a_crash_is_within_its_limit_and_uses_most_of_it(problem):
    speeds = problem.speed(play(aj.Agent(problem, aj.make_solver("advt-wide", problem)), problem.horizon).T)
    chance = 1 - np.prod(1 - problem.hazard * speeds)
    assert 0.7 < problem.crash_cost * chance / problem.cost_limit < 1.03


def test_a_chance_too_small_for_the_particles_is_charged():
    agent = aj.Agent(Drive(hazard=1e-5, cost_limit=0.001), aj.Policy(lambda key, particles: 1.0))
    play(agent, 50)
    assert agent.cost_left == pytest.approx(0.0005, abs=0.0001)


def test_what_is_left_stays_true_in_an_endless_task():
    class Tap(Blind):
        action_space = aj.Box([0.0], [1.0])
        horizon, discount, cost_limit = None, 0.5, 1.0

        def reward(self, state, action, next_state):
            return action[0]

        constraint_cost = reward

    class Interest(aj.Planner):
        def act(self, problem, memory, situation):
            return situation.cost_left * (1 - problem.discount), memory

    agent = aj.Agent(Tap(cost_limit=0.7), Interest(particles=16, refresh_below=0))
    np.testing.assert_allclose(play(agent, 300), 0.35, rtol=1e-3)


@pytest.mark.slow
def test_the_value_under_a_limit_is_the_return():
    class Root(Blind):
        action_space = aj.Box([0.0], [1.0])
        horizon, cost_limit = 1, 0.25

        def reward(self, state, action, next_state):
            return action[0]

        def constraint_cost(self, state, action, next_state):
            return jnp.square(action[0])

    for seed in range(4):
        agent = aj.Agent(Root(), aj.make_solver("advt-wide", Root()), seed=seed)
        action, explanation = agent.act(), agent.explain()
        assert agent.info.value == pytest.approx(action[0], abs=0.05)
        assert explanation.values[explanation.chosen] == pytest.approx(agent.info.value)
