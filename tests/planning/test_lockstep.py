"""A batch in lockstep keeps its device full, and compiles no more than it must."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.learning.episodes import Episodes
from advt_jax.planning import programs, shard
from advt_jax.planning.batch import Batch, lane_count
from advt_jax.planning.preflight import Setup
from advt_jax.planning.shard import Job
from advt_jax.sweeps.storing.folder import EPISODES
from tests.commands import as_a_user
from tests.toys import Linear

IDLE = aj.Policy(lambda key, particles: [0.0], particles=8, refresh_below=0, batching="lockstep", name="idle")


class Terrain(Linear):
    """Each step pays a height from the table."""

    horizon, discount = 2, 1.0
    heights: np.ndarray = np.ones(2**16, np.float32)
    weights: np.ndarray = np.ones(2, np.float32)

    def reward(self, state, action, next_state):
        return jnp.asarray(self.heights)[jnp.abs(next_state).astype(int)] * self.weights.sum()


def test_lanes_share_the_arrays_that_they_have_in_common(tmp_path):
    grid = {"weights": [[1.0, 1.0], [1.0, 2.0]], "discount": [1.0, 0.5]}
    table = {"problems": [Terrain()], "solvers": [IDLE], "episodes": 64, "grid": grid}
    assert [set(each.returns) for each in aj.sweep(table, tmp_path / "first")] == [{4}, {3}, {6}, {4.5}]
    batch = Batch(setup := Setup.checked(Terrain(), IDLE), 256)
    assert batch.programs[0].advance.memory_bytes()[0] < 32 * Terrain.heights.nbytes
    tracemalloc.start()
    list(batch.run(Job(setup, 0, number) for number in range(256)))
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert held < 16 * Terrain.heights.nbytes
    other = Setup.checked(Terrain(weights=[2.0, 2.0]), IDLE)
    with pytest.raises(ValueError, match="an array that the batch shares"):
        list(batch.run([Job(setup, 0, 0), Job(other, 0, 1)]))


def test_fewer_episodes_or_resuming_compile_nothing_anew(tmp_path, compilations):
    assert [lane_count(Linear(), IDLE, count, None)[0] for count in (1, 3, 513, 1000, 1024, 9999)] == [1, 4] + [
        1024
    ] * 4
    table = {"problems": [Terrain()], "solvers": [IDLE], "episodes": 8, "grid": {"weights": [[1.0, 1.0], [1.0, 2.0]]}}
    whole = aj.sweep(table, tmp_path / "out")
    records = tmp_path / "out" / EPISODES
    records.write_text("".join(records.read_text().splitlines(keepends=True)[:-3]))  # Of one cell.
    compilations.clear()
    resumed, fewer = aj.sweep(table, tmp_path / "out"), aj.sweep(table | {"episodes": 7}, tmp_path / "fewer")
    assert not compilations
    assert resumed[1].returns.tolist() == whole[1].returns.tolist() == [*fewer[1].returns, 6]


@pytest.mark.slow
def test_a_round_rebuilds_its_beliefs_in_one_call_of_a_width_that_suits_them(monkeypatch):
    calls, choose, rebuild = [], programs.Programs.rebuild_for, shard.Shard._rebuild

    def noted(self, thin):
        chosen = choose(self, thin)
        calls[-1].append((thin, chosen[1]))
        return chosen

    monkeypatch.setattr(programs.Programs, "rebuild_for", noted)
    monkeypatch.setattr(shard.Shard, "_rebuild", lambda self, thin: (calls.append([]), rebuild(self, thin)))
    problem, policy = Linear(sensor_noise=0.02, horizon=3), IDLE.replace(particles=256, refresh_below=100)

    def widths(episodes):
        calls.clear()
        result = aj.evaluate(problem, policy, episodes=episodes, batch_size=16)
        assert (result.episodes["refreshes"] == 2).all()
        return [each for each in calls if each]

    assert widths(16) == [[(16, 16)]] * 2
    assert widths(3) == [[(3, 4)]] * 2
    narrow = Batch(Setup.checked(problem, policy), 16).programs[0]
    room = narrow._held_bytes() + narrow.rebuilds[4].memory_bytes()[1]
    monkeypatch.setattr(programs, "device_memory", lambda: room)
    assert widths(6) == [[(6, 4), (2, 4)]] * 2  # The widest doesn't fit.


def test_learning_follows_all_lanes_of_a_round_at_once():
    episodes, rounds = Episodes([Linear(horizon=3)], seed=5, timed=False), []
    episodes.play("idle", IDLE, 32, lambda lanes, seconds: rounds.append(len(lanes.steps)))
    assert rounds == [32] * 4 and episodes.steps_played("idle") == 96
    expected = aj.evaluate(Linear(horizon=3), IDLE, episodes=32, seed=5).returns
    np.testing.assert_array_equal(episodes.returns("idle"), expected)
    episodes.steps = 1
    first = episodes.trajectories("traced", IDLE, 32, seconds_each=np.inf)
    np.testing.assert_allclose(episodes.returns("idle"), [-(each.states[1] ** 2) for each in first], rtol=1e-5)


ON_FOUR_DEVICES = """
import threading
import advt_jax as aj
from advt_jax.planning.batch import Batch
from advt_jax.planning.preflight import Setup
from advt_jax.planning.shard import Job
from advt_jax.xla import compiling
from tests.toys import Linear

together, compile_any = threading.Barrier(8, timeout=120), compiling.with_options
compiling.with_options = lambda lowered: (together.wait(), compile_any(lowered))[1]
setup = Setup.checked(Linear(horizon=1), aj.Policy(particles=8, refresh_below=0, batching="lockstep"))
batch, dealt = Batch(setup, 8), set()
list(batch.run((Job(setup, 0, number) for number in range(8)), lambda lanes: bool(dealt.add(tuple(lanes.episodes)))))
assert dealt == {(0, 4), (1, 5), (2, 6), (3, 7)}, dealt
"""


@pytest.mark.slow
def test_devices_compile_side_by_side_and_get_their_episodes_in_turn():
    as_a_user("-c", ON_FOUR_DEVICES, JAX_NUM_CPU_DEVICES="4")
