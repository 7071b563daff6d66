"""A problem may give a reading before its first action."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.adapters.gymnasium import ProblemEnv
from advt_jax.belief.mdp import first_belief
from tests.toys import Linear, Needle

KEY = jax.random.key(0)
HOMING = aj.Policy(lambda key, particles: -0.8 * particles.mean())


class Sighted(Linear):
    observes_start = True
    horizon = 2


def posterior(reading, noise):
    """The mean and deviation of a standard normal state."""
    return reading / (1 + noise**2), noise / np.sqrt(1 + noise**2)


@pytest.mark.parametrize(("noise", "status"), [(0.5, "FILTERED"), (0.01, "REFRESHED")])
def test_an_agent_starts_from_the_exact_posterior(noise, status):
    agent = aj.Agent(Sighted(sensor_noise=noise), HOMING, observation=1.0)
    mean, deviation = posterior(1.0, noise)
    assert agent.status.name == status
    assert (agent.particles.mean(), agent.particles.std()) == pytest.approx((mean, deviation), abs=0.12 * deviation)
    agent.reset()
    assert agent.particles.std() == pytest.approx(1, abs=0.07)


def test_a_later_rebuild_remembers_it():
    agent = aj.Agent(Sighted(decay=1, process_noise=0, sensor_noise=0.01), HOMING, observation=1.0)
    agent.observe([0.5], 1.56)
    assert agent.status == aj.BeliefStatus.REFRESHED
    assert agent.particles.mean() == pytest.approx(1.53, abs=0.002)


def test_a_reading_that_is_unexpected_or_impossible_is_named():
    with pytest.raises(aj.InputError, match="set observes_start = True"):
        aj.Agent(Linear(), HOMING, observation=1.0)
    with pytest.raises(aj.InputError, match="must agree on observes_start"):
        aj.evaluate(Sighted(), HOMING, world=Linear())
    with pytest.warns(aj.AdvtWarning, match="no state was found"):
        agent = aj.Agent(type("Seen", (Needle,), {"observes_start": True})(), aj.Policy(), observation=False)
    assert agent.status == aj.BeliefStatus.LOST


@pytest.mark.slow
def test_evaluate_and_gymnasium_give_the_same_reading_of_an_unmoved_start():
    problem = Sighted(sensor_noise=0.01)
    recording = aj.record(problem, HOMING, seed=5)
    assert (len(recording.observations), len(recording.actions)) == (3, 2)
    assert recording.particles[0].mean() == pytest.approx(recording.states[0], abs=0.04)
    assert ProblemEnv(problem).reset(seed=5)[0] == pytest.approx(recording.observations[0])
    unseen = aj.record(Linear(sensor_noise=0.01, horizon=2), aj.Policy(lambda *_: recording.actions[0]), seed=5)
    np.testing.assert_allclose(unseen.states[:2], recording.states[:2], rtol=1e-6)


def test_lanes_in_lockstep_read_their_starts():
    serial, lockstep = (
        aj.evaluate(Sighted(), HOMING.replace(batching=each, refresh_below=0), episodes=7, batch_size=3)
        for each in ("serial", "lockstep")
    )
    np.testing.assert_allclose(serial.returns, lockstep.returns, atol=0.01)


@pytest.mark.slow
def test_the_pure_functions_gradients_and_learning_use_it():
    problem = Sighted()
    particles = aj.init(problem, HOMING, KEY, observation=1.0).belief.particles
    assert (particles.mean(), particles.std()) == pytest.approx(posterior(1.0, 0.5), abs=0.05)
    assert first_belief(problem, KEY, 2000).std() == pytest.approx(posterior(0, 0.5)[1], abs=0.05)

    exact = stats.multivariate_normal([0, 0.5], [[1.25, 0.8], [0.8, 0.64 + 0.09 + 0.25]]).logpdf([1.0, 0.7])
    assert aj.log_evidence(problem, [([[0.5]], [1.0, 0.7])], KEY, particles=20_000) == pytest.approx(exact, abs=0.03)

    sharp = Sighted(sensor_noise=0, process_noise=0)
    assert aj.expected_return(sharp, jnp.ones(1), lambda step, seen: -0.8 * seen[None], KEY, steps=1) == 0
