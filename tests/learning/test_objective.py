"""Learning optimises the problem's own return, and keeps to its budget."""

import time
import types

import numpy as np
import pytest

import advt_jax as aj
from advt_jax.guides.offset import AT_HORIZON, Offset, worth
from advt_jax.guides.values import state_value
from advt_jax.learning import episodes, trial
from advt_jax.planning.shard import Shard
from tests.learning.models import Corridor, Docking, Vault, surveyed, trained

pytestmark = pytest.mark.heavy


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 100), (1e-3, -0.05)])
def test_rewards_may_be_scaled_and_shifted(scale, offset):
    problem = Corridor(scale=scale, offset=offset)
    guide = trained(problem, 40)
    value = state_value(guide.parts, problem, None, problem.initial_state(None), 24)
    assert (value - 24 * offset) / scale == pytest.approx(10, abs=0.5)
    result = aj.evaluate(problem, aj.make_solver("advt-wide", problem, guide=guide, simulations=1024), episodes=2)
    assert (result.mean_return - 24 * offset) / scale == pytest.approx(10, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The guide does not help")  # The search alone docks too.
def test_a_large_final_cost_counts_in_progress_and_in_play(capsys):
    guide = aj.learn(Docking(), iterations=40)
    first, *_, last = (line for line in capsys.readouterr().err.splitlines() if "recent return" in line)
    assert float(first.split()[-1]) < -1 < -0.2 < float(last.split()[-1]) < -0.02  # Fuel alone costs the last of these.
    assert guide.report["trial"]["returns"]["search on its values"][0] > -0.2


@pytest.mark.parametrize(("discount", "length", "steps"), [(1, AT_HORIZON, 20), (0.9, AT_HORIZON, 20), (0.9, 10, 6)])
def test_an_offset_is_worth_its_discounted_sum(discount, length, steps):
    found = worth(Offset(3.0, length, None), Corridor(discount=discount), steps_left=20)
    assert found == pytest.approx(3 * np.sum(discount ** np.arange(steps)), rel=1e-5)


@pytest.mark.slow
def test_only_episodes_of_one_length_have_an_offset():
    assert surveyed(Corridor(offset=100)).length == AT_HORIZON
    assert surveyed(Vault()).length is None


@pytest.mark.slow
@pytest.mark.parametrize(("discount", "steps"), [(0.5, 7), (1.0, 200)])
def test_an_episode_of_a_million_steps_is_cut(discount, steps):
    (first, *_) = trial.Trial([Corridor(horizon=10**6, discount=discount)], seed=0, seconds=1e-3).open()
    assert (len(first.rewards), first.ended) == (steps, False)


@pytest.mark.slow
def test_compiling_a_rebuild_does_not_make_episodes_look_slow(monkeypatch):
    budget, delays = 1e6, []

    def compiles_for_the_whole_budget(shard, thin):
        if shard.rounds == 10 and not delays:
            delays.append(budget)
            shard.compile_seconds += budget

    monkeypatch.setattr(Shard, "_rebuild", compiles_for_the_whole_budget)
    for module in episodes, trial:
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: time.monotonic() + sum(delays[:1])))
    monkeypatch.setattr(trial, "TRACED_EPISODES", 6)
    measure = trial.Trial([Corridor(horizon=210)], seed=0, seconds=budget)
    assert [len(each.rewards) for each in measure.open()[:6]] == [210] * 6
    assert measure.closing_seconds(spent=0) == trial.CLOSING_SHARES[0] * budget


@pytest.mark.parametrize(
    ("count", "values", "proposals", "best"),
    [
        (32, 1.0, 1.05, "values"),  # The search is preferred, until the proposals win by more than noise.
        (32, 1.0, 2.0, "proposals"),
        (32, -3.0, 0.5, "proposals"),
        (32, -1.0, -0.5, trial.UNGUIDED),
        (32, -0.1, -0.5, trial.UNGUIDED),  # However little it is behind.
        (32, 0.1, -0.5, "values"),
        (4, 0.5, 0.5, trial.UNGUIDED),  # So few episodes convince only with their whole interval.
        (4, 5.0, 0.5, "values"),
    ],
)
def test_the_way_that_played_best_is_kept(count, values, proposals, best):
    luck, noise = 100 * np.arange(count), np.resize([1.0, -1.0], count)
    returns = {trial.UNGUIDED: luck, "values": luck + values + noise, "proposals": luck + proposals - noise}
    assert trial.best_way(returns) == best


@pytest.mark.parametrize(("gain", "best"), [(0.1, trial.UNGUIDED), (0.5, "proposals alone")])
def test_proposals_alone_must_beat_the_unguided_search_by_a_standard_error(gain, best):
    luck, noise = 100 * np.arange(32), np.resize([1.0, -1.0], 32)
    assert trial.best_way({trial.UNGUIDED: luck, "proposals alone": luck + gain + noise}) == best
