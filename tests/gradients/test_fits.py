"""What a fit's intervals say, and what it makes of ends and of readings that nothing explains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize

import advt_jax as aj
from advt_jax.gradients.scores import Curvature
from tests.gradients.test_gradients import KEY, exact, random_logs
from tests.toys import Linear


@pytest.mark.slow
@pytest.mark.heavy
def test_an_interval_is_that_of_kalmans_likelihood():
    logs = random_logs(Linear(), 40, 10, lambda action: action)
    fit = aj.fit_parameters(Linear(decay=0.5), "decay", logs, particles=256, iterations=40)
    peak = optimize.minimize_scalar(lambda decay: -exact([decay, 0.3, 0.5], logs), (0.5, 0.9))
    ends = [
        optimize.brentq(lambda decay: exact([decay, 0.3, 0.5], logs) + peak.fun + 1.92, peak.x, far) for far in (0, 2)
    ]
    np.testing.assert_allclose(fit.intervals["decay"], ends, atol=0.15 * np.ptp(ends))
    problem, parameters, history = fit
    assert not fit.undetermined and problem.decay == parameters["decay"] and len(history) == 40


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_filters_noise_is_not_taken_for_information(noise):
    random = np.random.default_rng(0)
    shared, own = random.normal(size=(2, 2000))
    scores = np.column_stack([shared, 3 * shared, 2 * own, 0 * own]) + noise * random.normal(size=(4, 2000, 4))
    curvature = Curvature.of(scores)
    assert curvature.undetermined.tolist() == [True, True, False, True]
    assert curvature.errors[2] == pytest.approx(1 / (2 * np.sqrt(2000)), rel=0.1)


@pytest.mark.slow
@pytest.mark.heavy
def test_parameters_that_the_logs_cannot_tell_apart_are_named():
    class Geared(Linear):
        motor: float = 1.0
        gear: float = 1.0

        def transition(self, key, state, action):
            return super().transition(key, state, self.motor * self.gear * action)

    logs = random_logs(Geared(), 20, 10, lambda action: action)
    with pytest.warns(aj.AdvtWarning, match="can't tell apart motor and gear"):
        fit = aj.fit_parameters(Geared(motor=2.0), ["motor", "gear", "decay"], logs, particles=128, iterations=40)
    assert fit.undetermined == ["motor", "gear"] and fit.intervals["gear"] == (0, np.inf)
    assert 0.6 < fit.intervals["decay"][0] < 0.8 < fit.intervals["decay"][1] < 1


class Fuse(Linear):
    """It blows with a chance of `hazard` a step, and the readings say nothing."""

    hazard: float = 0.1

    def initial_state(self, key):
        return jnp.bool_(False)

    def transition(self, key, state, action):
        return jax.random.bernoulli(key, self.hazard)

    def observe(self, key, state, action, next_state):
        return jnp.int32(0)

    def log_likelihood(self, observation, state, action, next_state):
        return 0.0

    def terminal(self, state):
        return state


def silent(steps, *ended):
    return np.zeros((steps, 1)), np.zeros(steps, int), *ended


def test_the_evidence_counts_whether_each_episode_ended():
    def evidence(problem, *logs):
        return float(aj.log_evidence(problem, logs, KEY, particles=20_000))

    assert evidence(Fuse(), silent(2), silent(4)) == pytest.approx(np.log(0.9**4 * 0.1), abs=0.06)
    assert evidence(Fuse(), silent(2, False), silent(4, True)) == pytest.approx(np.log(0.9**4 * 0.1), abs=0.06)
    assert evidence(Fuse(hazard=0.0), silent(2), silent(4)) == 0  # Nothing ends, so these were cut short.
    with pytest.raises(aj.InputError, match="true or false"):
        evidence(Fuse(), silent(2, np.ones(2)))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_hazard_is_fitted_from_the_lengths_alone():
    lengths = np.random.default_rng(0).geometric(0.3, 100)
    logs = [silent(min(length, 8), length <= 8) for length in lengths]
    best = np.sum(lengths <= 8) / (np.sum(np.minimum(lengths, 8)) - np.sum(lengths > 8))
    fit = aj.fit_parameters(Fuse(), "hazard", logs, particles=256, iterations=40)
    assert fit.parameters["hazard"] == pytest.approx(best, rel=0.05)
    assert np.ptp(fit.intervals["hazard"]) == pytest.approx(4 * best * np.sqrt((1 - best) / 100), rel=0.25)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_fit_gets_through_a_reading_that_no_particle_explains_and_names_it():
    class Saturated(Linear):
        def log_likelihood(self, observation, state, action, next_state):
            return jnp.where(observation < 9, norm.logpdf(observation, next_state, self.sensor_noise), -jnp.inf)

    logs = random_logs(Linear(), 20, 10, lambda action: action)
    logs[3] = logs[3][0], np.where(np.arange(10) == 5, 99, logs[3][1])
    with pytest.warns(aj.AdvtWarning, match="the reading at step 5 of log 3"):
        fit = aj.fit_parameters(Saturated(decay=0.4), "decay", logs, particles=128, iterations=40)
    assert fit.intervals["decay"][0] < 0.8 < fit.intervals["decay"][1] < 0.95
    assert aj.log_evidence(Saturated(), logs, KEY, particles=16) == -np.inf
