"""A batch plays many rounds in one call, and that changes nothing but the time."""

import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning import shard
from advt_jax.planning.batch import Batch
from advt_jax.planning.preflight import Setup
from advt_jax.planning.shard import Job
from tests.toys import Linear


class Long(Linear):
    horizon = 300
    discount = 0.999

    def terminal(self, state):
        return state > 2.7


@pytest.mark.parametrize("batching", ["serial", "lockstep"])
def test_an_episode_is_the_same_however_calls_divide_it(batching, monkeypatch):
    setup = Setup.checked(Long(), aj.Policy(particles=200, refresh_below=20, batching=batching))
    batch, calls, advance, rewards = Batch(setup, 3, 3), [], shard.Shard._advance, {}

    def counted(*arguments, **order):
        calls.append(order)
        return advance(*arguments, **order)

    def note_rewards(lanes):
        for episode, reward in zip(lanes.episodes, lanes.outcomes.reward, strict=True):
            rewards.setdefault(episode, []).append(float(reward))
        return False

    def run(watch=None):
        calls.clear()
        records = np.stack([record for _, record in batch.run((Job(setup, 0, number) for number in range(6)), watch)])
        return np.sort(records, order="episode"), len(calls)

    monkeypatch.setattr(shard.Shard, "_advance", counted)
    monkeypatch.setattr(shard, "CALL_SECONDS", 1e9)  # So that the clock decides nothing.
    fused, few = run()
    single, many = run(note_rewards)
    names = [name for name in fused.dtype.names if name != "success" and not name.endswith("seconds")]
    assert fused[names].tolist() == single[names].tolist()
    assert few < many / 8
    assert fused["steps"].min() < fused["steps"].max() == 300 and fused["refreshes"].any()
    assert (fused["search_seconds"] > 0).all() and (fused["update_seconds"] > 0).all()
    for record in fused:
        earned = rewards[record["episode"]][1:]
        assert record["steps"] == len(earned)
        assert record["return"] == pytest.approx(earned @ 0.999 ** np.arange(len(earned)), rel=1e-12)


@pytest.mark.parametrize("batching", ["serial", "lockstep"])
def test_halves_play_the_same_episodes_and_solvers_share_the_update(batching):
    problem, filtering = Linear(horizon=6), {"particles": 64, "refresh_below": 0, "batching": batching}
    setup = Setup.checked(problem, aj.make_solver("mppi", problem, simulations=64, horizon=3, **filtering))
    whole, halves = Batch(setup, 2, 4), Batch(setup, 2, 4, in_halves=True)

    def returns(batch):
        finished = batch.run((Job(setup, 0, number) for number in range(4)), lambda lanes: False)
        return {job.episode: float(record["return"]) for job, record in finished}

    assert returns(halves) == pytest.approx(returns(whole), rel=1e-4)
    other = Batch(Setup.checked(problem, aj.Policy(**filtering)), 2, 4, in_halves=True).programs[0]
    assert other.updating is halves.programs[0].updating and other.searching is not halves.programs[0].searching
