"""A first answer within a minute: `pytest tests/test_smoke.py -n 0` passes through every package once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from typer.testing import CliRunner

import advt_jax as aj
from advt_jax.adapters.gymnasium import ProblemEnv
from advt_jax.cli import app
from advt_jax.guides.values import state_value
from advt_jax.learning import initial
from advt_jax.learning.exploring import survey
from advt_jax.learning.family import Family
from advt_jax.learning.trial import Trial


class Hover(aj.Problem):
    action_space = aj.Box([-2.0], [2.0])
    discount, horizon = 1.0, 3
    wind: float = 0.1

    def initial_state(self, key):
        return jnp.ones(())

    def transition(self, key, state, action):
        return state + action[0] + self.wind * jax.random.normal(key)

    def observe(self, key, state, action, next_state):
        return next_state + 0.1 * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, next_state, 0.1)

    def reward(self, state, action, next_state):
        return -(next_state**2)

    def terminal(self, state):
        return False

    def heuristic(self, key, state):
        return -(state**2)


LIGHT = {"particles": 32, "refresh_below": 0}
IDLE = aj.Policy(lambda key, particles: 0.0, name="idle", **LIGHT)


@pytest.mark.parametrize("name", ["advt-wide", "advt"])
def test_both_searches_steer_home(name):
    solver = aj.make_solver(name, Hover(), simulations=1024, max_depth=1, **LIGHT)
    assert aj.Agent(Hover(), solver).act() == pytest.approx([-1], abs=0.3)


def test_a_sweep_is_stored_reported_and_drawn(tmp_path):
    (result,) = aj.sweep({"problems": [Hover(wind=0)], "solvers": [IDLE], "episodes": 2}, tmp_path)
    np.testing.assert_allclose(result.returns, -3)
    assert (
        "| Hover | -3 ± 0 |"
        in CliRunner().invoke(app, ["report", str(tmp_path), "--rows", "problem", "--format", "markdown"]).stdout
    )
    assert "return -3" in aj.show(aj.record(Hover(wind=0), IDLE)).get_suptitle()


def test_the_problem_is_an_environment():
    environment = ProblemEnv(Hover(wind=0))
    environment.reset(seed=0)
    assert environment.step([1.0])[1] == -4


def test_a_slope_is_the_closed_forms():
    slopes = aj.sensitivity(Hover(wind=1), IDLE, "wind", episodes=512)
    assert slopes.mean["wind"] == pytest.approx(-12, abs=2 * slopes.ci95["wind"]) and slopes.ci95["wind"] < 6


def test_a_fresh_guide_starts_from_the_heuristic(monkeypatch):
    monkeypatch.setattr(survey, "ROUNDS", 1)
    monkeypatch.setattr("advt_jax.learning.trial.unguided_rival", lambda problem: IDLE)
    random = np.random.default_rng(0)
    found = survey.survey(Family.of([Hover()]), Trial([Hover()], 0, None).open(), random, meter=lambda rounds: 1)
    parts = initial.fresh_parts(Hover(), found, {}, random)
    near, far = (state_value(parts, Hover(), jax.random.key(0), jnp.float32(state), 2) for state in (0, 3))
    assert near - far == pytest.approx(9, abs=2)
