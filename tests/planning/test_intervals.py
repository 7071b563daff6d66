"""Each interval holds the truth about 95% of the time, by simulation, and is no wider than it need be."""

import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.planning.intervals import binomial_interval, cost_figure, describe_cost, half_width, worst_share
from tests.objectives.models import Blind

RUNS, EPISODES = 400, 128
RETURNS = {
    "normal": lambda random, size: random.normal(size=size),
    "a long tail": lambda random, size: -random.exponential(size=size),
    "a rare loss": lambda random, size: random.normal(size=size) - 100 * (random.random(size) < 0.03),
}


def test_usual_cases_match_scipy():
    values = np.random.default_rng(0).normal(size=9)
    assert half_width(values) == pytest.approx(np.diff(stats.ttest_1samp(values, 0).confidence_interval())[0] / 2)
    for hits in 0, 1, 5:
        exact, cost = stats.binomtest(hits, 128).proportion_ci(), cost_figure(1.0 * (np.arange(128) < hits), 0.01)
        assert binomial_interval(hits / 128, 128) == pytest.approx(exact) == (cost["low"], cost["high"])


@pytest.mark.parametrize("risk", [1, 0.25, 0.05, 0.02])
@pytest.mark.parametrize("kind", RETURNS)
def test_the_mean_and_the_worst_share(kind, risk):
    random = np.random.default_rng(0)
    truth = np.sort(RETURNS[kind](random, 10**6))[: int(risk * 10**6)].mean()
    means, widths = np.transpose([worst_share(run, risk) for run in RETURNS[kind](random, (RUNS, EPISODES))])
    assert np.mean(np.abs(means - truth) <= widths) > 0.92
    assert np.median(widths) < 2.5 * np.quantile(np.abs(means - truth), 0.95)


@pytest.mark.parametrize("chance", [0.001, 0.004, 0.02, 0.3])
def test_a_discounted_cost_of_chance(chance):
    random = np.random.default_rng(0)
    runs = (random.random((RUNS, EPISODES)) < chance) * random.uniform(0.2, 1, (RUNS, EPISODES))
    figures = [cost_figure(costs, 0.6 * chance / 4) for costs in runs]
    assert np.mean([each["low"] <= 0.6 * chance <= each["high"] for each in figures]) > 0.93
    assert np.median([each["high"] for each in figures]) < chance + 0.03
    assert not any(each["verdict"] == "kept" for each in figures)


def test_a_verdict_in_doubt_says_what_would_settle_it():
    needed = cost_figure(np.zeros(128), 0.001)["episodes_needed"]
    assert needed == pytest.approx(np.log(0.025) / np.log(0.999), abs=1)
    assert [cost_figure(np.zeros(count), 0.001)["verdict"] for count in (needed - 1, needed)] == ["in doubt", "kept"]
    assert f"about {needed:,} episodes would settle" in describe_cost(cost_figure(np.zeros(128), 0.001))
    assert "no number of episodes" in describe_cost(cost_figure(np.zeros(128), 0))


def test_a_crash_that_no_episode_met_counts_at_its_own_cost():
    class Dear(Blind):
        action_space = aj.Box([0.0], [1.0])
        horizon, cost_limit = 3, 0.5

        def reward(self, state, action, next_state):
            return 0.0

        def constraint_cost(self, state, action, next_state):
            return 1000.0 * (next_state > 3.1)  # Three steps cost 2.9 in the mean.

    result = aj.evaluate(Dear(), aj.Policy(), episodes=16)
    (cost,) = result.cost_figures()
    assert (cost["mean"], cost["verdict"]) == (0, "in doubt") and cost["high"] > 2.9
    assert "discount 1.0, horizon 3" in result.summary()
