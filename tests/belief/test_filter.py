import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

import advt_jax as aj
from advt_jax.belief.filter import filter_belief, initial_belief
from advt_jax.belief.history import Counted
from advt_jax.belief.particles import effective_size
from advt_jax.belief.resampling import systematic
from advt_jax.belief.smoothing import Smoothed
from advt_jax.belief.tape import taped
from tests.toys import Linear, Needle, Tiger, kalman

KEY = jax.random.key(0)
Status = aj.BeliefStatus


def run(problem, count, steps, refresh_below=32.0):
    agent, statuses = aj.Agent(problem, aj.Policy(particles=count, refresh_below=refresh_below)), []
    for action, observation in steps:
        with warnings.catch_warnings(action="ignore", category=aj.AdvtWarning):
            agent.observe([action], observation)
        statuses.append(agent.status)
    return agent.particles, statuses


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


class Ring(aj.Problem):
    """A walker on 1,000 cells slips now and then. A reading tells its block, as wide as the action says."""

    action_space = aj.Choice([1.0, 100.0])

    def initial_state(self, key):
        return jax.random.randint(key, (), 0, 1000)

    def transition(self, key, state, action):
        return (state + jax.random.bernoulli(key, 0.001)) % 1000

    def observe(self, key, state, action, next_state):
        return next_state // action[0].astype(int)

    def reward(self, state, action, next_state):
        return 0.0

    def terminal(self, state):
        return False


@pytest.mark.parametrize(("count", "status"), [(50_000, Status.FILTERED), (5000, Status.UNRELIABLE)])
def test_a_discrete_belief_may_sharpen_without_a_rebuild_while_enough_particles_explain_it(count, status):
    particles, statuses = run(Ring(), count, [(1.0, 345), (100.0, 3)], refresh_below=400)
    assert statuses == [status, Status.FILTERED]
    assert np.mean(particles == 345) > 0.99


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

    belief = initial_belief(Rooted(), KEY, 1000)
    belief, info = jax.jit(filter_belief)(Rooted(), belief, KEY, jnp.zeros(1), 0, Counted.WHOLE, 32.0)
    assert info.fault
    assert np.isfinite(belief.particles).all()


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
    tapes, keys = jax.random.normal(KEY, (2000, words)), jax.random.split(KEY, 2000)
    normals, gammas = jax.vmap(replay)(tapes, keys)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(gammas, stats.gamma(3).cdf).pvalue > 1e-3
    assert 0 < np.median(np.abs(jax.vmap(replay)(tapes + 1e-3, keys)[0] - normals)) < 0.01


@pytest.mark.newest
def test_draws_from_one_key_stay_tied_on_the_tape():
    def sample(key):
        inside = jax.random.fold_in(key, 1)
        looped = jax.lax.fori_loop(0, 2, lambda _, total: jax.random.normal(inside), 0.0)
        tied = jax.random.normal(key), jax.random.normal(key, (2,))[0], ndtri(jax.random.uniform(key))
        return jnp.array([*tied, jax.random.normal(inside), looped, jax.random.normal(jax.random.fold_in(key, 2))])

    replay, words = taped(sample, KEY)
    keys = jax.random.split(KEY, 2000)
    replayed = jax.vmap(replay)(jax.random.normal(KEY, (2000, words)), keys)
    np.testing.assert_allclose(np.corrcoef(replayed.T), np.corrcoef(jax.vmap(sample)(keys).T), atol=0.1)


class Walk(Linear):
    horizon = 200
    decay = 1.0
    size: int = 8

    def initial_state(self, key):
        return jax.random.normal(key, (self.size,))

    def transition(self, key, state, action):
        return state + self.process_noise * jax.random.normal(key, state.shape)

    def observe(self, key, state, action, next_state):
        return next_state + self.sensor_noise * jax.random.normal(key, state.shape)

    def log_likelihood(self, *step):
        return super().log_likelihood(*step).sum()

    def reward(self, state, action, next_state):
        return 0.0


@pytest.mark.heavy
@pytest.mark.filterwarnings("error::advt_jax.AdvtWarning")
@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.parametrize(("process", "sensor"), [(1, 1), (1, 0.05), (0, 1), (0, 0.05)])
def test_sharp_sensors_and_surprises_match_the_kalman_filter(size, process, sensor):
    agent = aj.Agent(Walk(size=size, process_noise=process, sensor_noise=sensor), aj.Policy())
    random, mean, variance = np.random.default_rng(0), np.zeros(size), 1.0
    for step in range(8):
        surprise, variance = random.normal(size=size), variance + process**2
        surprise *= 5 / np.linalg.norm(surprise) if step in (0, 5) else 1
        reading, gain = mean + np.sqrt(variance + sensor**2) * surprise, variance / (variance + sensor**2)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        agent.observe([0], reading)
        np.testing.assert_allclose(agent.particles.mean(0), mean, atol=0.3 * np.sqrt(variance))
        np.testing.assert_allclose(agent.particles.std(0), np.sqrt(variance), rtol=0.3)


@pytest.mark.heavy
@pytest.mark.newest
def test_readings_beyond_the_reach_of_float32_draws():
    particles, _ = run(Walk(size=1, process_noise=0, sensor_noise=0.1), 2000, [(0, 7.0)] * 10, 400)
    assert particles.mean() == pytest.approx(7 / 1.001, abs=0.01)
    assert particles.std() == pytest.approx(1001**-0.5, rel=0.3)


@pytest.mark.slow
@pytest.mark.heavy
def test_too_many_dimensions_are_reported_and_counted():
    problem, policy = Walk(size=100, process_noise=1, sensor_noise=0.05), aj.Policy(particles=500)
    with pytest.warns(aj.AdvtWarning, match="1 of 2 belief updates were unreliable"):
        assert "unreliable 1 times" in aj.evaluate(problem, policy, episodes=1, max_steps=2).summary()


@pytest.mark.heavy
def test_smoothing_keeps_modes_and_discrete_entries():
    random = np.random.default_rng(0)
    sides = random.choice([-1.0, 1.0], 2000)
    states = jnp.stack([sides, 5 * sides + 0.3 * random.normal(size=2000), random.normal(size=2000)], axis=1)
    seeds, normals = jax.random.bits(KEY, (2000,), "uint32"), jax.random.normal(KEY, (2000, 3))
    smooth = jax.jit(lambda states: (Smoothed.of(states).width, Smoothed.of(states).draw(seeds, normals)))
    drawn = np.asarray(smooth(states)[1])
    assert set(drawn[:, 0]) == {-1, 1}
    assert len(set(drawn[:, 1]) & set(np.asarray(states[:, 1]))) < 20
    assert np.std(drawn[:, 1] - 5 * drawn[:, 0]) < 1
    assert smooth(normals)[0] == 1


def test_a_little_noise_does_not_hide_a_collapse():
    random = np.random.default_rng(0)
    copies = np.repeat(random.normal(size=50), 40) + 1e-4 * random.normal(size=2000)
    assert effective_size(jnp.asarray(copies)) < 150 < 700 < effective_size(jnp.asarray(random.normal(size=2000)))


def test_the_pure_update_rebuilds_and_takes_no_reading():
    problem, policy = Linear(sensor_noise=0.01), aj.Policy(particles=1000)
    state, info = aj.update(problem, policy, aj.init(problem, policy, KEY, particles=np.full(3, 2.0)), KEY, [0.0], 2.0)
    assert info.status == Status.REFRESHED
    assert state.belief.particles.std() == pytest.approx(0.01, rel=0.2)
    assert aj.update(problem, policy, state, KEY, [1.0], None)[0].belief.particles.mean() == pytest.approx(
        2.6, abs=0.05
    )


def test_a_reading_beyond_a_bounded_belief_is_reported():
    agent = aj.Agent(Linear(decay=1, process_noise=0, sensor_noise=0.05), aj.Policy())
    agent.reset(particles=np.linspace(2, 3, 2000))
    with pytest.warns(aj.AdvtWarning, match="could not follow this reading"):
        agent.observe([0], 4.0)
    assert agent.status == Status.UNRELIABLE
    assert agent.particles.max() <= 3
