"""Slopes against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import advt_jax as aj
from advt_jax.belief.resampling import systematic_keeping_first
from advt_jax.design import replay
from advt_jax.model import edges
from tests.design.models import Counter, Dart, Regulator, Riccati, best_return, counters_return, darts_return
from tests.planning.test_awkward_problems import variant

LIGHT = {"particles": 16, "refresh_below": 0}
OPTIMAL, IDLE = Riccati(particles=512, refresh_below=0), aj.Policy(lambda key, particles: jnp.zeros(1), **LIGHT)


def assert_holds(slopes, name, exact, estimator, precision):
    assert slopes.estimators[name] == estimator
    assert np.all(np.abs(slopes.mean[name] - exact) <= 1.3 * slopes.ci95[name] + 1e-4)
    assert np.all(slopes.ci95[name] < precision * np.abs(exact))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_regulators_slopes_are_the_exact_ones_and_come_from_the_episodes_of_evaluate():
    assert best_return(1.0, 0.5) == pytest.approx(-6.831209)
    slopes = aj.sensitivity(Regulator(), OPTIMAL, ["noise", "gain"], episodes=4096)  # The slopes have long tails.
    assert_holds(slopes, "noise", -4.068581, "replay", 0.08)
    assert_holds(slopes, "gain", 2.640769, "replay", 0.08)
    assert slopes.mean_return == aj.evaluate(Regulator(), OPTIMAL, episodes=4096).mean_return
    assert slopes.played == 4096 and slopes.cost_mean is None
    assert slopes.tenths()["noise"][0] == pytest.approx(slopes.mean["noise"] * 0.05)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_sharp_sensors_slope_is_a_difference():
    slopes = aj.sensitivity(Regulator(noise=0.05), Riccati(refresh_below=0), "noise", episodes=1024)
    assert_holds(slopes, "noise", jax.grad(best_return, 1)(1.0, 0.05), "differences", 0.4)
    assert "sharp" in slopes.reasons["noise"] and "sharp" in slopes.summary()


@pytest.mark.slow
@pytest.mark.heavy
def test_discrete_states_and_a_replay_of_four_particles_have_no_bias(monkeypatch):
    monkeypatch.setattr(replay, "PARTICLES", 4)
    monkeypatch.setattr("advt_jax.design.estimators.FEWEST_PARTICLES", 0)
    slopes = aj.sensitivity(
        aj.make_problem("tiger", horizon=8), Counter(**LIGHT), ["accuracy", "discount"], episodes=4096
    )
    by_accuracy, by_discount = jax.grad(counters_return, (0, 2))(0.85, 8, 0.95)
    assert_holds(slopes, "accuracy", by_accuracy, "replay", 0.15)
    assert_holds(slopes, "discount", by_discount, "replay", 0.3)


def test_resampling_around_a_drawn_first_particle_is_unbiased():
    weights, keys = jnp.array([0.5, 0.0, 0.15, 0.35]), jax.random.split(jax.random.key(0), (2, 4000))

    def counts(draw_key, key):
        first = jax.random.categorical(draw_key, jnp.log(weights))
        rows = systematic_keeping_first(key, jnp.log(jnp.roll(weights, -first)))
        return jnp.bincount((rows + first) % 4, length=4)

    drawn = jax.jit(jax.vmap(counts))(*keys)
    np.testing.assert_allclose(drawn.mean(axis=0), 4 * weights, atol=0.03)
    assert np.all(np.abs(drawn - 4 * weights) < 1)


@pytest.mark.heavy
def test_a_goals_radius_is_an_edge_and_episodes_may_end():
    slopes = aj.sensitivity(Dart(), IDLE, ["radius", "prize"], episodes=1500)
    assert_holds(slopes, "radius", jax.grad(darts_return)(0.5), "differences", 0.2)
    assert_holds(slopes, "prize", darts_return(0.5), "replay", 0.04)
    assert "models.py, line" in slopes.reasons["radius"] and "in terminal" in slopes.reasons["radius"]


@pytest.mark.slow
@pytest.mark.heavy
def test_a_difference_narrows_until_it_sees_a_small_feature_far_from_zero():
    slopes = aj.sensitivity(Dart(aim=30.0, target=31.0), IDLE, "target", episodes=1000)
    assert_holds(slopes, "target", jax.grad(darts_return, 1)(0.5, 1.0), "differences", 0.25)


class Follower(aj.Planner):
    """It undoes its latest reading."""

    def initial_memory(self, problem):
        return jnp.zeros(1)

    def observe(self, problem, memory, action, observation, seen):
        return -observation[None]

    def act(self, problem, memory, situation):
        return memory, memory


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*kernel")
@pytest.mark.parametrize(
    ("likelihood", "reason"),
    [
        (aj.Problem.log_likelihood, "no log_likelihood"),
        (lambda self, seen, state, action, moved: -(((seen - moved) / self.noise) ** 2) / 2, "doesn't change with it"),
        (lambda self, seen, state, action, moved: norm.logpdf(seen, moved, 0.5), "changes observe"),
    ],
)
def test_a_likelihood_that_is_missing_or_not_the_readings_is_not_trusted(likelihood, reason):
    problem = variant(Regulator, log_likelihood=likelihood).replace(horizon=2)
    slopes = aj.sensitivity(problem, Follower(**LIGHT), "noise", episodes=512)
    assert_holds(slopes, "noise", -4 * 0.5, "differences", 0.3)  # The second step costs the noise's variance twice.
    assert reason in slopes.reasons["noise"]


class Told(Regulator):
    """It has a first reading, a limited cost, an array and a tuple, and checks its values."""

    observes_start, horizon, cost_limit = True, 2, 100.0
    spread: float = 1.5
    weights: np.ndarray = np.array([1.0, 3.0])
    offsets: tuple = (0.5, 2.0)

    def validate(self):
        if self.spread <= 0:
            raise aj.InputError("spread must be positive")

    def initial_state(self, key):
        return self.spread * jax.random.normal(key)

    def reward(self, state, action, next_state):
        return -self.weights[0] * state**2 - self.weights[1] * action[0] ** 2 + self.offsets[0] * self.offsets[1]

    def constraint_cost(self, state, action, next_state):
        return 2 * next_state**2


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("batching", ["serial", "lockstep"])
def test_arrays_costs_and_a_first_reading(batching):
    solver = aj.Policy(lambda key, particles: jnp.ones(1) / 2, batching=batching, **LIGHT)
    with jax.enable_x64(batching == "serial"):  # The replay's threads must take up the caller's settings.
        slopes = aj.sensitivity(Told(), solver, ["spread", "weights", "offsets"], episodes=2048)
    assert_holds(slopes, "spread", -4 * 1.5, "replay", 0.2)
    assert_holds(slopes, "weights", np.array([-5, -0.5]), "replay", 0.2)
    assert_holds(slopes, "offsets", np.array([4, 1]), "replay", 0.01)
    assert abs(slopes.cost_mean["spread"] - 8 * 1.5) < 1.3 * slopes.cost_ci95["spread"] < 3
    assert not slopes.cost_mean["weights"].any() and "weights[1]" in slopes.summary()


def test_a_parameter_that_only_the_planner_reads_is_replanned_and_one_that_nobody_reads_is_named():
    class Hinted(Dart):
        hint: float = 0.25
        unused: float = 1.0

        def reward(self, state, action, next_state):
            return action[0] ** 2

    class Obeys(aj.Planner):
        def act(self, problem, memory, situation):
            return problem.hint[None], memory

    with pytest.warns(aj.AdvtWarning, match="no episode changed with unused"):
        slopes = aj.sensitivity(Hinted(horizon=1), Obeys(**LIGHT), ["hint", "unused"], episodes=4)
    assert_holds(slopes, "hint", 0.5, "replanning", 0.01)


@pytest.mark.parametrize(
    ("move", "is_edge"),
    [
        (lambda p, key, x: jnp.clip(p * x, -1, 1) + jnp.abs(x), False),
        (
            lambda p, key, x: (
                jax.nn.logsumexp(jnp.stack([p, x])) + jax.nn.softplus(x) + jax.nn.softmax(x * np.ones(2))[0]
            ),
            False,
        ),
        (lambda p, key, x: jnp.linalg.solve(jnp.eye(2) + p, jnp.ones(2))[0], False),
        (
            lambda p, key, x: jax.scipy.stats.multivariate_normal.logpdf(jnp.ones(2), jnp.zeros(2), p * jnp.eye(2)),
            False,
        ),
        (lambda p, key, x: jnp.where(jax.random.normal(key) > 0, p, x), False),
        (lambda p, key, x: 1.0 * jax.random.bernoulli(key, p), True),
        (lambda p, key, x: p + (x > 0), True),  # Only through the next step's state.
        (lambda p, key, x: (x + p) % 1, True),
        (
            lambda p, key, x: jax.lax.scan(lambda c, _: ((c[1] + p, jnp.round(c[0])), None), (0.0, 0.0), length=3)[0][
                0
            ],
            True,
        ),
        (lambda p, key, x: jax.lax.cond(jax.random.bernoulli(key), jnp.sin, jnp.floor, p), True),
        (lambda p, key, x: jax.lax.stop_gradient(p), True),
    ],
)
def test_edges_are_found_wherever_a_parameter_reaches_a_jump(move, is_edge):
    problem = variant(Regulator, transition=lambda self, key, state, action: move(self.gain, key, state))
    found = edges.dependences(problem, ["gain", "noise"])
    assert (found["gain"].edge_in(edges.FILTER) is not None) == is_edge
    assert not found["noise"].edges and found["noise"].parts == {"observe", "log_likelihood"}


def test_what_has_no_slope_is_named():
    for names, message in ("nois", "did you mean 'noise'"), ("horizon", "whole number"), ([], "at least one"):
        with pytest.raises(aj.InputError, match=message):
            aj.sensitivity(Regulator(), IDLE, names)
    rooted = variant(Regulator, reward=lambda self, *step: jnp.sqrt(self.gain - 1)).replace(horizon=1)
    with pytest.raises(aj.ModelError, match="slope by gain is NaN or infinite"):
        aj.sensitivity(rooted, IDLE, "gain", episodes=2)
