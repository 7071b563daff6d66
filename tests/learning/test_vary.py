import warnings

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import advt_jax as aj
from advt_jax.cli import app
from advt_jax.guides.beliefs import belief_value
from advt_jax.guides.values import state_value
from advt_jax.learning import initial
from advt_jax.learning.learn import Learner
from tests.learning.models import Docking, trained
from tests.stored.limited import Commute
from tests.stored.test_release3 import FOLDER

pytestmark = pytest.mark.heavy
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def guide(_small):
    return trained(Docking(), 60, vary={"dock": (-4, 4)})


@pytest.mark.slow
@pytest.mark.parametrize("dock", [-4, 1, 4])
def test_one_guide_serves_the_whole_range(guide, dock, tmp_path):
    guide.save(tmp_path / "guide.npz")
    problem = Docking(dock=dock)
    with warnings.catch_warnings(action="error", category=aj.AdvtWarning):
        loaded = aj.Guide.load(tmp_path / "guide.npz", problem).replaced(use="proposals")
        result = aj.evaluate(problem, aj.make_solver("advt-wide", problem, guide=loaded), episodes=4)
    assert result.mean_return > -0.3  # The dock at the other end would cost 64.
    assert "dock from -4 to 4" in loaded.summary()


@pytest.mark.slow
def test_it_warns_outside_its_range_and_for_other_parameters(guide):
    with pytest.warns(aj.AdvtWarning, match="dock is 5.*outside its range of -4 to 4"):
        guide.compare(Docking(dock=5))
    with pytest.warns(aj.AdvtWarning, match="discount was 1"):
        guide.compare(Docking(discount=0.9))


@pytest.mark.parametrize("noise", [None, (0.1, 0.3), (0.2, 0.9), (0.25, 0.3)])
def test_other_ranges_leave_what_was_learned(noise, tmp_path):
    problem, state = Commute(noise=0.27), np.float32(2)
    guide = aj.Guide.load(FOLDER / "guide.npz", problem)
    ranges = {"discount": np.float32([0.9, 1])} | ({} if noise is None else {"noise": np.float32(noise)})
    aj.Guide(initial.with_ranges(guide.parts, ranges, problem), guide.stored()[0]["problem"]).save(tmp_path / "new.npz")
    before, after = (
        (state_value(parts, problem, None, state, 9), belief_value(parts, problem, KEY, state + np.arange(4.0), 9))
        for parts in (guide.parts, aj.Guide.read(tmp_path / "new.npz").parts)
    )
    np.testing.assert_allclose(after, before, rtol=1e-5)
    with pytest.raises(aj.InputError, match="can't tell values apart"):
        aj.learn(problem, start=guide, vary={"noise": (0.1, 30)})


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (["dock"], "must map parameters to ranges"),
        ({"dok": (0, 1)}, "dock"),
        ({"horizon": (4, 8)}, "only a real number"),
        ({"dock": 3}, "its least and its greatest value"),
        ({"dock": (1, 2, 3)}, "its least and its greatest value"),
        ({"dock": (2, 1)}, "from less to more"),
        ({"dock": (0, np.inf)}, "must be finite"),
    ],
)
def test_bad_ranges(vary, message):
    with pytest.raises(aj.InputError, match=message):
        aj.learn(Docking(), vary=vary)


@pytest.mark.parametrize("text", ["-1,2.5", "[-1, 2.5]", "(-1,2.5)", "-1:2.5", "-1..2.5"])
def test_the_flag(text, monkeypatch, tmp_path):
    seen = []
    monkeypatch.setattr(Learner, "run", lambda self: seen.append(self._ranges["dock"].tolist()))
    arguments = "learn", "tests.learning.models:Docking", "--vary", f"dock={text}", "--out", str(tmp_path / "g.npz")
    CliRunner().invoke(app, arguments)
    assert seen == [[-1, 2.5]]
