import jax
import numpy as np
import pytest

from advt_jax.guides.encoding import Encoding
from advt_jax.guides.networks import Network
from advt_jax.learning.fitting import replay, training
from advt_jax.learning.fitting.replay import Experience
from tests.learning.models import surveyed
from tests.toys import Linear

pytestmark = pytest.mark.heavy


def test_a_trace_ends_before_an_exploring_step():
    ones, network = np.ones((1, 4), np.float32), Network.fresh(np.random.default_rng(0), (1, 2, 2, 1))
    greedy, goes_on = np.array([[True, True, False, True]]), np.array([[True, True, True, False]])
    steps = Experience(None, None, None, greedy, ones, ones * [0.9, 0.9, 0.9, 0], ones[..., None], 5 * ones, goes_on)
    wanted = [1 + 0.9 * (5 + 5.5) / 2, 5.5, 1 + 0.9 * (5 + 1) / 2, 1]
    np.testing.assert_allclose(training.lambda_returns(network, steps, 0.5)[0], wanted, rtol=1e-6)


def test_a_wider_network_starts_as_the_smaller_one_and_can_learn_from_further_inputs():
    random = np.random.default_rng(0)
    smaller = jax.tree.map(lambda leaf: random.normal(size=leaf.shape), Network.fresh(random, (3, 4, 4, 2)))
    wider, inputs = Network.fresh(random, (7, 8, 8, 2)).containing(smaller), random.normal(size=(5, 7))
    np.testing.assert_allclose(wider(inputs), smaller(inputs[:, :3]), rtol=1e-4, atol=1e-5)
    gradient = jax.grad(lambda network: network(inputs).sum())(wider)
    assert np.any(gradient.weights[0][3:]) and np.any(gradient.weights[-1][4:])


def test_the_encoding_ignores_units_and_flags_whole_numbers():
    random = np.random.default_rng(0)
    samples = np.stack([random.normal(size=500), random.integers(3, 8, 500), np.zeros(500)], axis=1)
    moved = samples * [1e-4, 1, 1] + [0.01, 0, 1e6]
    for first, second in zip(Encoding.of(samples)(samples), Encoding.of(moved)(moved), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-3)
    np.testing.assert_allclose(Encoding.of(samples)(samples)[1][:, :5], samples[:, 1:2] == np.arange(3, 8), atol=1e-6)


@pytest.mark.slow
def test_the_survey_does_not_follow_an_unstable_system_away():
    found = surveyed(Linear(decay=1.5, horizon=200, discount=0.99, rollout_steps=1))
    farthest = np.abs(found.archive.starts.entries).max()
    limit = found.runaway.cost_limit - found.runaway.usual_reward
    assert 5 < farthest <= np.sqrt(limit) < 20  # A step costs the square of the state.


def test_states_far_worse_than_usual_do_not_drown_the_others():
    costly = np.arange(64 * 16).reshape(64, 16) % 2 == 1
    features, nothing = costly[..., None].astype(np.float32), np.zeros(costly.shape, np.float32)
    rewards = np.where(costly, -np.random.default_rng(0).exponential(1e4, costly.shape), -1).astype(np.float32)
    memory = Experience(features, nothing, features, costly | True, rewards, nothing, features, nothing, costly & False)
    fit, errors = jax.jit(training.fit_values), {}
    for usual in 1.0, np.inf:
        state = training.TrainState.of(Network.fresh(np.random.default_rng(0), (1, 16, 16, 1)))
        for seed in range(20):
            hyper = training.Hyperparameters(np.uint32(seed), 96, 64, *np.float32([3e-3, 0, 0.05, usual]))
            state = fit(state, memory, hyper)
        errors[usual] = abs(float(state.target_network(np.zeros(1))[0]) + 1)
    assert errors[1.0] < 0.25 < 0.5 < errors[np.inf]  # Without a usual size, all errors count alike.


@pytest.mark.parametrize("expectile", [0.5, 0.95])
def test_a_gamble_is_valued_at_its_mean_or_optimistically(expectile):
    lost = np.random.default_rng(0).random((64, 16)) < 0.25
    features, nothing = np.ones((64, 16, 1), np.float32), np.zeros(lost.shape, np.float32)
    rewards = np.where(lost, -100, -1).astype(np.float32)
    memory = Experience(features, nothing, features, lost | True, rewards, nothing, features, nothing, lost & False)
    state = training.TrainState.of(Network.fresh(np.random.default_rng(0), (1, 16, 16, 1)))
    fit = jax.jit(training.fit_values)
    for seed in range(20):
        rates = np.float32([1e-3, 0, 0.05, 1, expectile])
        state = fit(state, memory, training.Hyperparameters(np.uint32(seed), 96, 64, *rates))
    expected = np.average(rewards, weights=np.where(lost, 1 - expectile, expectile))
    assert state.target_network(np.ones(1))[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("stored", "latest", "rows"), [(2, 4, {0, 1}), (5, 2, {3, 0}), (9, 4, {0, 1, 2, 3})])
def test_a_batch_is_of_the_latest_segments(stored, latest, rows):
    (drawn,) = replay.sample(jax.random.key(0), (np.arange(12).reshape(4, 3),), stored, latest, 200)
    assert set(drawn.tolist()) == {3 * row + step for row in rows for step in range(3)}
