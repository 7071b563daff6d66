"""`tune` ranks by the objective that the user has set."""

import math

import jax.numpy as jnp
import pytest

import advt_jax as aj
from advt_jax.sweeps.specifying.settings import read_settings, write_settings
from tests.objectives.models import Bet, Blind


class Dial(Blind):
    """Each of four steps earns and costs its level, so the best within the limit is 0.25."""

    action_space = aj.Box([0.0], [1.0])
    horizon, cost_limit = 4, 1.0

    def reward(self, state, action, next_state):
        return action[0]

    constraint_cost = reward


class Steady(aj.Planner):
    level: float = 0.2
    particles: int = 16

    def act(self, problem, memory, situation):
        return jnp.array([self.level]), memory


@pytest.mark.parametrize("given", [0.1, 0.5])
def test_the_winner_keeps_the_limit(given, tmp_path):
    tuned = aj.tune(Dial(), Steady(level=given), tmp_path, trials=20, episodes=2, fresh_episodes=2)
    assert 0.18 < tuned.parameters["level"] <= 0.25
    assert read_settings(tmp_path / "settings.toml") == {"Dial": {"Steady": tuned.parameters}}


def test_nothing_is_written_if_nothing_keeps_the_limit(tmp_path):
    with pytest.raises(aj.AdvtError, match="no trial was shown to keep the cost_limit"):
        aj.tune(Dial(), Steady(level=0.5), tmp_path, trials=2, episodes=2, fresh_episodes=2, ranges={"level": (0.4, 1)})
    assert not (tmp_path / "settings.toml").exists()


def test_a_risk_ranks_by_the_worst_share(tmp_path):
    class Wary(Steady):
        risk: float = 0.25

    tuned = aj.tune(Bet(), Wary(level=1.0), tmp_path, trials=12, episodes=64, fresh_episodes=2)
    assert tuned.parameters == {"level": pytest.approx(0.39, abs=0.15)}  # The mean would be best at 2.


def test_any_value_is_written_as_valid_toml(tmp_path):
    settings = {'a "b".c': {"my solver": {"most": math.inf, "µ": 1e-9, "name": "x\x7fy", "on": True}}}
    write_settings(tmp_path / "settings.toml", settings)
    assert read_settings(tmp_path / "settings.toml") == settings
