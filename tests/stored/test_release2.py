"""release2/ was written by release 0.3.1, from the problems of models.py. Never rewrite it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import advt_jax as aj
from advt_jax.adapters.gymnax import from_gymnax
from tests.stored.models import Tolls, upright

FOLDER = Path(__file__).parent / "release2"


def pendulum():
    return from_gymnax("Pendulum-v1", upright, discount=0.95).replace(horizon=5, max_torque=3.0)


def test_a_folder_extends_and_then_knows_its_constants(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    before = aj.load_results(folder)
    table = {"problems": [Tolls(), pendulum()], "solvers": ["random"], "episodes": 3, "set": {"particles": 50}}
    with pytest.warns(aj.AdvtWarning, match="other versions|played anew"):
        after = aj.sweep(table, folder)
    assert [len(result.returns) for result in aj.load_results(folder)] == [2, 2, 3, 3]
    assert [old.episodes.tobytes() for old in aj.load_results(folder)[:2]] == [old.episodes.tobytes() for old in before]
    assert after[0].returns[:2] == pytest.approx(before[0].returns)
    with pytest.raises(aj.InputError, match=r"the values in problem\._tolls have changed"):
        aj.sweep(table | {"problems": [Tolls(toll=2)]}, folder)


@pytest.mark.parametrize(("name", "place"), [("advt", 1.09206), ("advt-wide", 1.0289391)])
def test_an_agent_loads_whole_and_acts(name, place):
    with pytest.warns(aj.AdvtWarning, match="another release"):
        agent = aj.Agent.load(FOLDER / f"{name}.npz", Tolls())
    assert agent.particles["place"].mean() == pytest.approx(place)
    assert np.all(agent.particles["latent"] == 1)
    assert (agent.solver.name, agent.solver.guide is None) == (name, name == "advt")
    assert agent.act()[0] < 0  # Toward the origin.


def test_an_agent_whose_bounds_had_stayed_behind_loads():
    with pytest.warns(aj.AdvtWarning, match="another release"):
        assert aj.Agent.load(FOLDER / "pendulum.npz", pendulum()).particles["state"].theta.shape == (20,)


@pytest.mark.slow
def test_a_guide_plays_as_well_as_it_did():
    guide = aj.Guide.load(FOLDER / "guide.npz", Tolls())
    assert guide.digest == "g0fe6d7909817"
    solver = aj.make_solver("advt-wide", Tolls(), guide=guide, simulations=4096, particles=200)
    assert aj.evaluate(Tolls(), solver, episodes=32).mean_return > -2.76 - 0.1
