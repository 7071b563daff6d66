import numpy as np
import pytest

from advt_jax.learning.fitting.checkpoints import Checkpoints

LANES, STEPS = 64, 16


def played(success_rates, lucky_steps=10, horizon=100, seed=0):
    """Checkpoint k plays six iterations at its rate. A success earns 1 and ends early, and a failure earns 0."""
    random, checkpoints = np.random.default_rng(seed), Checkpoints(LANES, np.zeros(0), level=0)
    left, outcomes = np.zeros(LANES, int), np.zeros(LANES)
    for number, rate in enumerate(success_rates):
        if number:
            checkpoints.keep(number - 1)
        for _ in range(6):
            returns = np.full((LANES, STEPS), np.nan)
            for step in range(STEPS):
                outcomes = np.where(left == 0, random.random(LANES) < rate, outcomes)
                left = np.where(left == 0, np.where(outcomes, lucky_steps, horizon), left) - 1
                returns[left == 0, step] = outcomes[left == 0]
            checkpoints.record(returns)
    return checkpoints


def test_lucky_episodes_that_end_first_do_not_make_an_untrained_checkpoint_best():
    assert np.isnan(played([0.3]).recent_return)  # Only successes have ended.
    best = played([0.3, 0.5, 0.7, 0.7, 0.7]).best("latest")
    assert best.parts == "latest" and best.returns.mean() == pytest.approx(0.7, abs=0.1)


def test_a_checkpoint_from_before_a_collapse_is_best():
    best = played([0.2, 0.9, 0.2, 0.2, 0.2]).best("latest")
    assert best.parts == 1 and best.returns.mean() == pytest.approx(0.9, abs=0.1)


def test_an_easy_start_counts_once_however_often_it_is_replayed():
    checkpoints, returns = Checkpoints(2, np.zeros(0), level=0), np.full((2, STEPS), np.nan)
    returns[0, 1::2], returns[1, -1] = 90, -18  # Eight quick successes in one lane, and one slow failure in the other.
    checkpoints.record(returns)
    checkpoints.record(returns)
    assert checkpoints.recent_return == (90 - 18) / 2
