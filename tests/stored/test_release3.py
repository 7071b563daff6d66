"""release3/ was written by release 0.6.1, from the problem of limited.py. Never rewrite it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import advt_jax as aj
from advt_jax.guides.values import state_value
from tests.commands import lines
from tests.stored.limited import Commute

FOLDER = Path(__file__).parent / "release3"


def format_of(path):
    return json.loads(str(np.load(path)["description"]))["format"]


def test_a_guide_of_format_2_opens_whole():
    guide = aj.Guide.load(FOLDER / "guide.npz", Commute())
    assert (format_of(FOLDER / "guide.npz"), guide.digest, guide.use) == (2, "gc4542020dca9", "plans")
    assert state_value(guide.parts, Commute(), None, np.float32(2), 40) == pytest.approx(-6.3411603, rel=1e-5)
    assert "noise from 0.1 to 0.3" in guide.summary() and "horizon 50" in guide.summary()
    # It was measured to be behind, and yet keeps the use that it was stored with.
    assert (
        guide.report["trial"]["gain"][0] < 0 and aj.make_solver("advt", Commute(cost_limit=None), guide=guide).learned
    )


def test_an_agent_of_format_2_keeps_its_belief_its_guide_and_its_account(tmp_path):
    with pytest.warns(aj.AdvtWarning, match="another release"):
        agent = aj.Agent.load(FOLDER / "agent.npz", Commute())
    assert (format_of(FOLDER / "agent.npz"), agent.solver.guide.digest) == (2, "gc4542020dca9")
    assert (agent.cost_left, agent.particles.mean()) == pytest.approx((1.9529088, 1.736921))
    agent.observe([-0.1], True)
    assert agent.cost_left == pytest.approx((1.9529088 - 0.01) / 0.95, rel=0.02)
    agent.solver = aj.Policy(particles=100)
    agent.save(tmp_path / "agent.npz")
    assert format_of(tmp_path / "agent.npz") == 3  # With or without a guide.
    assert aj.Agent.load(tmp_path / "agent.npz", Commute()).cost_left == agent.cost_left


@pytest.mark.filterwarnings("ignore:.*stored under other versions")
def test_a_folder_is_read_as_it_is_and_never_pooled_with_this_release(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    table = {"problems": [Commute()], "solvers": ["random"], "episodes": 2, "set": {"particles": 50}}
    (stored,) = aj.sweep(table, folder)
    assert lines(folder) == 2 and (stored.discount, stored.horizon) == (0.95, 50)
    np.testing.assert_allclose([stored.returns, stored.costs], [[-73.06208418, -27.24307522], [5.99351027, 3.98048154]])
    with pytest.warns(aj.AdvtWarning, match="has episodes of advt-jax 0.6.1, which stay"):
        aj.sweep(table | {"episodes": 3}, folder)
    aj.sweep(table | {"episodes": 4}, folder)
    found = [(each.solver, len(each.returns)) for each in aj.load_results(folder)]
    assert found == [("random (advt-jax 0.6.1)", 2), ("random", 4)] and lines(folder) == 6
