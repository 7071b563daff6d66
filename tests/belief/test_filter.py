import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.belief.filter import initial_belief, update_belief
from advt_jax.belief.resampling import systematic
from advt_jax.belief.tape import taped
from tests.toys import Linear, Needle, Tiger, kalman

KEY = jax.random.key(0)
Status = aj.BeliefStatus


def run(problem, count, steps, refresh_below=32.0):
    belief, statuses = initial_belief(problem, KEY, count), []
    for index, (action, observation) in enumerate(steps):
        key = jax.random.key(index + 1)
        belief, info = jax.jit(update_belief)(
            problem, belief, key, jnp.array([action], float), jnp.array(observation), refresh_below
        )
        statuses.append(Status(int(info.status)))
    return np.asarray(belief.particles), statuses


def bisection(truth, count):
    """The steps of a binary search for `truth`, and the interval that they leave."""
    low, high, steps = 0.0, 1.0, []
    for _ in range(count):
        middle = (low + high) / 2
        steps.append((middle, int(truth > middle)))
        low, high = (middle, high) if truth > middle else (low, middle)
    return steps, low, high


STEPS = [(0.5, 1.1), (-0.2, 0.4), (1.0, 1.9), (0.0, 1.0), (-1.0, -0.5)]


def test_matches_the_kalman_filter():
    particles, statuses = run(Linear(), 20_000, STEPS)
    mean, variance, _ = kalman(0.8, 0.3, 0.5, *zip(*STEPS, strict=True))
    assert statuses == [Status.FILTERED] * 5
    assert particles.mean() == pytest.approx(mean, abs=0.015)
    assert particles.var() == pytest.approx(variance, rel=0.05)


def test_a_rebuilt_belief_matches_the_kalman_filter_too():
    steps = [*STEPS, (0.0, 2.5)]  # The last observation is far out, and thins the belief.
    particles, statuses = run(Linear(), 20_000, steps, refresh_below=1e9)
    mean, variance, _ = kalman(0.8, 0.3, 0.5, *zip(*steps, strict=True))
    assert statuses[-1] == Status.REFRESHED
    assert particles.mean() == pytest.approx(mean, abs=0.15)
    assert particles.var() == pytest.approx(variance, rel=0.4)


def test_without_a_likelihood_a_kernel_comes_near():
    class Silent(Linear):
        log_likelihood = aj.Problem.log_likelihood

    assert run(Silent(), 20_000, STEPS)[0].mean() == pytest.approx(
        kalman(0.8, 0.3, 0.5, *zip(*STEPS, strict=True))[0], abs=0.05
    )
    with pytest.warns(aj.AdvtWarning, match="no log_likelihood"):
        aj.init(Silent(), aj.Solver(), KEY)


def test_discrete_observations_are_matched():
    particles, statuses = run(Tiger(), 20_000, [(2, 1), (2, 1)])
    assert particles[:, 0].mean() == pytest.approx(0.85**2 / (0.85**2 + 0.15**2), abs=0.01)
    assert statuses == [Status.FILTERED] * 2


def test_a_thin_belief_is_rebuilt_to_the_true_posterior():
    steps, low, high = bisection(0.61234, 16)  # One prior draw in 65,536 fits.
    particles, statuses = run(Needle(), 1000, steps)
    assert Status.REFRESHED in statuses
    assert set(statuses) <= {Status.FILTERED, Status.REFRESHED}
    assert np.all((particles[:, 0] > low) & (particles[:, 0] <= high))
    assert len(np.unique(particles[:, 0])) >= 20
    assert stats.kstest(particles[:, 1], "uniform").statistic < 0.25


def test_an_observation_that_no_particle_explains_is_recovered():
    steps, low, high = bisection(0.61234, 14)
    particles, statuses = run(Needle(), 1, steps)
    assert Status.RECOVERED in statuses
    assert low < particles[0, 0] <= high


def test_an_impossible_observation_is_reported_and_left_out():
    particles, statuses = run(Needle(), 1000, [(0.5, 1), (0.4, 0), (0.75, 0)])
    assert statuses == [Status.FILTERED, Status.LOST, Status.FILTERED]
    assert np.all((particles[:, 0] > 0.5) & (particles[:, 0] <= 0.75))


def test_recovery_goes_on_after_the_history_is_full():
    particles, statuses = run(Needle(horizon=3), 1000, [(0.5, 1), (0.9, 0), (0.8, 0), (0.6, 1), (0.2, 0)])
    assert statuses[-1] == Status.LOST
    assert np.all((particles[:, 0] > 0.6) & (particles[:, 0] <= 0.8))


def test_likelihoods_that_all_underflow_still_rank_the_particles():
    particles, statuses = run(Linear(), 20_000, [(0.0, 500.0)])
    assert Status.LOST not in statuses
    assert np.all(particles > 2.5)


class Cliff(Needle):
    def transition(self, key, state, action):
        return state + action

    def observe(self, key, state, action, next_state):
        return 0

    def terminal(self, state):
        return state[0] > 0.8


def test_terminal_particles_never_go_on():
    assert run(Cliff(), 1000, [])[0][:, 0].max() <= 0.8
    particles, statuses = run(Cliff(), 1000, [(0.5, 0), (1.0, 0)])
    assert statuses == [Status.FILTERED, Status.ENDED]
    assert np.all((particles[:, 0] >= 0.5) & (particles[:, 0] <= 0.8))


def test_nan_particles_never_go_on():
    class Rooted(Cliff):
        def transition(self, key, state, action):
            return jnp.sqrt(state - 0.5)

    assert np.isfinite(run(Rooted(), 1000, [(0.0, 0)])[0]).all()


def test_resampling_never_draws_a_zero_weight():
    weights = np.tile([0, 0.1, 0, 0, 0.3, 0], 5000) * np.random.default_rng(0).random(30_000)
    draws = jax.vmap(lambda key: systematic(key, jnp.log(weights), 30_000))(jax.random.split(KEY, 20))
    for drawn in np.asarray(draws):
        assert weights[drawn].min() > 0
        assert np.abs(np.bincount(drawn, minlength=30_000) - weights / weights.sum() * 30_000).max() < 1.01


def test_a_tape_keeps_the_distribution_and_moves_states_smoothly():
    def sample(key):
        first, second = jax.random.split(key)
        return jax.random.normal(first, (2,)), jax.random.gamma(second, 3.0)

    replay, words = taped(sample, KEY)
    tapes, keys = jax.random.bits(KEY, (2000, words), "uint32"), jax.random.split(KEY, 2000)
    normals, gammas = jax.vmap(replay)(tapes, keys)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(gammas, stats.gamma(3).cdf).pvalue > 1e-3
    assert 0 < np.median(np.abs(jax.vmap(replay)(tapes + 2**20, keys)[0] - normals)) < 0.01
