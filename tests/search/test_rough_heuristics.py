"""`advt-wide` with a heuristic that is blind to a delay, or to what the planner doesn't know."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.engine import Event
from advt_jax.search.wide.information import gains_over, value_of_information
from advt_jax.xla.compiling import zeros


class Late(aj.Problem):
    """Commands act two steps late. From 3 away the best return is −9, and doing nothing earns −60."""

    action_space = aj.Box([-1.0], [1.0])
    discount, horizon = 1.0, 20

    def initial_state(self, key):
        return jnp.array([3.0, 0.0, 0.0])  # The place, and two commands on their way.

    def transition(self, key, state, action):
        return jnp.array([state[0] + state[1], state[2], action[0]])

    def observe(self, key, state, action, next_state):
        return jnp.int32(0)

    def reward(self, state, action, next_state):
        return -jnp.abs(next_state[0])

    def terminal(self, state):
        return False

    def heuristic(self, key, state):
        return -jnp.abs(state[0])


@pytest.mark.slow
def test_a_long_plan_steers_through_a_delay():
    result = aj.evaluate(Late(), aj.make_solver("advt-wide", Late(), particles=16), episodes=4)
    assert result.heuristic == "the problem's" and -15 < result.mean_return <= -9


@pytest.mark.parametrize(
    ("event", "margin", "lead"),
    [(Event.NOTHING, 2, 5), (Event.STEP, 2, 7), (Event.STEP, -9, 0), (Event.STEP, np.nan, 0), (Event.RESET, 2, 0)],
)
def test_the_plans_keep_their_lead_until_it_is_used_up(event, margin, lead):
    solver = aj.make_solver("advt-wide", Late())
    memory = zeros(solver.memory(Late()))
    memory = memory._replace(lead=jnp.float32(5), verdict=memory.verdict._replace(margin=jnp.float32(margin)))
    assert solver.follow(Late(), memory, jnp.int32(event), jnp.zeros(1), jnp.int32(0)).lead == lead


class Levers(aj.Problem):
    """One of two levers pays 1 at every step. A look shows which, and the heuristic takes that as known.

    A look gains a half at each later step. At a `price` of 0.7, one step of that is too little.
    """

    action_space = aj.Product(aj.Choice(2), aj.Choice(2))  # The lever, and whether to look.
    horizon = 12
    price: float = 0.7

    def initial_state(self, key):
        return jax.random.randint(key, (), 0, 2)

    def transition(self, key, state, action):
        return state

    def observe(self, key, state, action, next_state):
        return jnp.where(action[1] == 1, state, 2)

    def reward(self, state, action, next_state):
        return (action[0] == state) - self.price * action[1]

    def terminal(self, state):
        return False

    def heuristic(self, key, state):
        return 1 / (1 - self.discount)


@pytest.mark.slow
def test_it_pays_once_for_a_reading_that_serves_many_steps_and_a_plan_does_not_overrule_it():
    agent = aj.Agent(Levers(), aj.make_solver("advt-wide", Levers(), simulations=2**14))
    action = agent.act()
    assert action[1] == 1 and agent.info.depth == 2
    agent.observe(action, 1)
    assert agent.act().tolist() == [1, 0]
    agent.problem = Levers(price=7.0)  # More than all the later steps can bring in.
    agent.reset()
    assert agent.act()[1] == 0


def test_the_value_of_information_has_its_closed_form():
    values = jnp.array([[10.0, -10.0], [-10.0, 10.0], [2.0, 2.0], [99.0, np.nan]])  # Two guesses, leaving, a fault.
    for right, worth in (1.0, 8.0), (0.85, 5.0), (0.55, 0.0):
        posteriors = jnp.array([[right, 1 - right], [1 - right, right]])
        assert float(value_of_information(values, posteriors, jnp.array([3.0, 3.0]))) == pytest.approx(worth, abs=1e-5)


def test_information_pays_neither_for_putting_off_a_goal_nor_for_a_crash():
    worths, survivals = jnp.array([10.0, 30.0, 0.0, 400.0]), jnp.array([1.0, 1.0, 0.0, 0.25])
    assert gains_over(0, worths, survivals).tolist() == [0, 20, 0, 97.5]
    assert not gains_over(2, worths, survivals).any()
