import jax
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.guides.scenes import CELLS, View
from advt_jax.guides.values import state_value
from advt_jax.learning.exploring.scenes import find_scene
from tests.learning.models import Docking, Mines, surveyed, trained

pytestmark = pytest.mark.heavy


@pytest.mark.parametrize("count", [3, 40])
def test_a_view_counts_objects_in_cells_that_grow_outward(count):
    places = np.zeros((count, 2), np.float32)
    places[:3] = [[1, -2], [100, 0], [0.5, 6]]
    view = View(np.eye(2 * count + 1)[:, :-1], np.eye(2 * count + 1)[:, [-1] * count])
    seen = jax.jit(View.__call__)(view, places.T.ravel())
    counts = dict(zip(map(tuple, CELLS.T.tolist()), seen.tolist(), strict=True))
    wanted = dict.fromkeys(counts, 0) | {(1, -2): 1, (3, 0): 1, (0, 3): 0.5, (1, 3): 0.5, (0, 0): count - 3}
    assert counts == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
def test_a_scene_is_found_only_where_there_is_one():
    assert find_scene(Docking(), surveyed(Docking())) is None
    listed = Mines(first_is_a_dud=True)
    assert find_scene(listed, surveyed(listed)).others.shape == (42, 42)  # Their order matters, so the list stays.


@pytest.mark.slow
def test_a_guide_steps_around_mines_that_it_has_never_seen(tmp_path):
    trained(Mines(), 60).save(tmp_path / "guide.npz")
    parts = aj.Guide.load(tmp_path / "guide.npz", Mines()).parts
    assert parts.scene.others.shape == (42, 2)

    def value(*near):
        """The mean over layouts whose other mines lie anywhere but in the next column."""
        random, count = np.random.default_rng(0), 20 - len(near)
        others = np.stack([random.choice([0, 1, 2, 4, 5, 6], (64, count)), random.integers(7, size=(64, count))], -1)
        layouts = np.concatenate([np.tile(near, (64, 1, 1)), others], axis=1).astype(np.int32)
        states = {"mines": layouts, "robot": np.tile(np.array([2, 3], np.int32), (64, 1))}
        return float(jax.vmap(lambda state: state_value(parts, Mines(), None, state, 4))(states).mean())

    assert value([3, 2], [3, 3]) == pytest.approx(value([3, 3], [3, 2]), abs=1e-5)
    assert value([3, 2], [3, 3], [3, 4]) < -0.5 < -0.25 < value([3, 0], [3, 1], [3, 6])  # A wall ahead, and none.
