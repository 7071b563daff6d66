"""Problems and settings that commonly break planners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.model import calls
from tests.toys import Linear, Needle, Target

KEY = jax.random.key(0)


def variant(base, **attributes):
    return type("Variant", (base,), attributes)()


def first_action(problem, name="advt", **settings):
    return aj.Agent(problem, aj.make_solver(name, problem, capacity=20_000, **settings)).act()


def test_a_rollout_stops_earning_at_a_terminal_state():
    problem = variant(Target, reward=lambda self, state, action, moved: jnp.where(state < 2, 1.0, jnp.nan))
    assert problem.heuristic(KEY, jnp.zeros(())) == pytest.approx(1.95)
    assert problem.heuristic(KEY, jnp.full((), 2.0)) == 0


def test_a_start_that_is_always_terminal():
    problem = variant(Needle, terminal=lambda self, state: True)
    assert aj.evaluate(problem, aj.Solver(), episodes=3).episodes["steps"].tolist() == [0, 0, 0]
    with pytest.raises(aj.ModelError, match="terminal"):
        aj.Agent(problem, aj.Solver())


class Counter(Linear):
    """The state counts the steps. The function named by `culprit` gives NaN from the third, for some actions."""

    culprit: str = ""

    def spoil(self, name, state, action):
        return jnp.where((name == self.culprit) & (state[0] >= 2) & (action[0] > 0.5), jnp.nan, 0.0)

    def initial_state(self, key):
        return jnp.zeros(2)

    def transition(self, key, state, action):
        return jnp.array([state[0] + 1, action[0]])

    def observe(self, key, state, action, next_state):
        return 0

    def reward(self, state, action, next_state):
        return self.spoil("reward", state, action)

    def heuristic(self, key, state):
        return self.spoil("heuristic", state - 1, state[1:])

    def log_likelihood(self, observation, state, action, next_state):
        return self.spoil("log_likelihood", state, action)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("culprit", "name"),
    [("reward", "advt"), ("heuristic", "advt"), ("log_likelihood", "pomcpow"), ("heuristic", "advt-plus")],
)
def test_nan_deep_in_the_search_is_named(culprit, name):
    with pytest.raises(aj.ModelError, match=rf"problem's {culprit} returned NaN.*action \[(0\.[5-9]|1\.)"):
        first_action(Counter(culprit=culprit), name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*several times slower")
@pytest.mark.parametrize("batching", ["serial", "lockstep"])
def test_no_function_ever_gets_an_action_out_of_bounds(batching):
    seen = []

    class Watched(Linear):
        action_space = aj.Product(aj.Box([5.0], [6.0]), aj.Choice([3.0, 4.0]))
        horizon = 3

        def transition(self, key, state, action):
            jax.debug.callback(lambda action: seen.append(np.asarray(action)), action)
            return state + jax.random.normal(key)

        def terminal(self, state):
            return state > 1

    class Wild(aj.ActionWidening):
        def propose(self, key, node):
            return jnp.where(node.action_count == 1, jnp.nan, 100 * jax.random.normal(key, (2,)))

    solver = aj.Solver(
        actions=Wild(),
        simulations=8,
        particles=4,
        random_rollout=1,
        exploration=1,
        lipschitz=0,
        delta=9,
        refresh_below=0,
        batching=batching,
    )
    aj.evaluate(Watched(), solver, episodes=3, batch_size=2)
    seen = np.array(seen)
    assert len(seen) > 50
    assert np.all((seen[:, 0] >= 5) & (seen[:, 0] <= 6) & np.isin(seen[:, 1], [3, 4]))


@pytest.mark.parametrize("batch_size", [None, 1])
def test_one_simulation_and_one_particle(batch_size):
    result = aj.evaluate(Linear(), aj.Solver(simulations=1, particles=1), episodes=3, batch_size=batch_size)
    assert np.isfinite(result.returns).all()


@pytest.mark.slow
def test_a_discount_of_one_in_float64():
    with jax.enable_x64():
        result = aj.evaluate(Target(discount=1), aj.Solver(), episodes=4)
        assert first_action(Target(discount=1)).dtype == np.float64
    assert 1.98 < result.mean_return <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "tolerance"),
    [
        (aj.Box([2.0], [3.0]), 0.02),
        (aj.Box([0, -1e3], [1e-3, 1e3]), 0.05),
        (aj.Product(aj.Angle(), aj.Box(0, 1)), 0.05),
        (aj.Metric(aj.Box([0, 0], [1, 1]), lambda a, b: jnp.abs(a - b).max()), 0.05),
        (aj.Box([0.0] * 50, [1.0] * 50), 0.25),  # A uniform action is 0.35 away.
    ],
)
def test_unusual_spaces(space, tolerance):
    action = first_action(variant(Target, action_space=space, horizon=1))
    assert space.contains(action)
    assert np.sqrt(np.mean(((action - space.low) * space.scale - 0.7) ** 2)) < tolerance


@pytest.mark.slow
def test_a_sampler_that_needs_threefry():
    def transition(self, key, state, action):
        return state + 1 + jax.random.poisson(key, 0.1)

    with pytest.raises(aj.ModelError, match='prng = "threefry2x32"'):
        first_action(variant(Target, transition=transition))
    np.testing.assert_allclose(
        first_action(variant(Target, transition=transition, prng="threefry2x32"), max_depth=1), 0.4, atol=0.4
    )


class TooLate(Target):
    """Action 0 at the start pays 1. Action 1 pays 100 on step 10, which an episode of 8 steps never reaches."""

    action_space = aj.Choice(2)
    discount, horizon = 1.0, 8

    def initial_state(self, key):
        return jnp.zeros(2)

    def transition(self, key, state, action):
        return jnp.array([state[0] + 1, jnp.where(state[0] == 0, action[0], state[1])])

    def reward(self, state, action, next_state):
        return jnp.where(next_state[1] == 1, 100.0 * (next_state[0] == 10), 1.0 * (next_state[0] == 1))

    def terminal(self, state):
        return False


def test_a_rollout_earns_nothing_beyond_the_horizon():
    agent = aj.Agent(TooLate(), aj.Solver(capacity=20_000))
    assert (agent.act()[0], agent.info.value) == (0, 1)

    own = variant(TooLate, heuristic=lambda self, key, state: self.rollout(key, state, lambda *_: jnp.zeros(1)))
    invested = jnp.ones(2)
    assert [calls.heuristic(own, KEY, invested, jnp.int32(steps)) for steps in (8, 9)] == [0, 100]


def test_the_missing_heuristic_is_neither_credited_nor_blamed():
    assert aj.Solver().leaf_values(Target()) == "10 random steps"
    assert aj.Solver().leaf_values(Counter()) == "the problem's"
    problem = variant(TooLate, reward=lambda self, state, action, moved: jnp.where(moved[0] == 7, -jnp.inf, 0))
    with pytest.raises(aj.ModelError, match="reward returned NaN or infinity in a rollout"):
        first_action(problem)
