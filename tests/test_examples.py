"""The gallery's examples run at a small size, leave their pictures, and show what they claim to."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from advt_jax.learning import trial
from tests.learning.models import shrink

GALLERY = Path(__file__).parent.parent / "docs" / "examples"


def small(test):
    return pytest.mark.slow(pytest.mark.heavy(test))


@pytest.fixture
def run(request, tmp_path, monkeypatch):
    """Calls `main` of the example after which the test is named."""
    name = request.node.name.removeprefix("test_")
    monkeypatch.chdir(tmp_path)

    def main(**sizes):
        outcome = runpy.run_path(str(GALLERY / f"{name}.py"))["main"](**sizes)
        (picture,) = tmp_path.glob(f"{name}.*")
        with Image.open(picture) as image:
            assert np.asarray(image.convert("L")).std() > 5
        return outcome

    return main


def test_every_example_is_shown_and_all_but_one_are_run():
    names = {path.stem for path in GALLERY.glob("*.py")}
    page = (GALLERY / "index.md").read_text(encoding="utf-8")
    assert set(re.findall(r"literalinclude} (\w+)\.py", page)) == names
    assert set(re.findall(r"\]\((\w+)\.(?:png|gif)\)", page)) == names
    assert {name for name in names if f"test_{name}" not in globals()} == {"mjx_fingers"}


@small
def test_swing_up(run):
    hanging = -40 * np.pi**2 / 2
    assert run(steps=40, episodes=2).mean_return > 0.6 * hanging
    with Image.open("swing_up.gif") as film:
        assert film.n_frames == 41


@small
def test_light_detour(run, monkeypatch):
    shrink(monkeypatch)
    monkeypatch.setattr(trial, "SIMULATIONS", 16_384)  # As the example's, so that they share programs.
    unguided, guided = run(episodes=16)
    assert guided.mean_return > unguided.mean_return


@small
def test_unknown_mass(run):
    (error,) = run(episodes=1)
    assert abs(error.position) < 0.2
    assert abs(error.mass) < 0.5


@small
def test_find_source(run):
    planned, at_random = run(readings=6, episodes=8)
    assert planned.mean_return > at_random.mean_return + 1


@small
def test_cost_limit(run):
    loose, middling, tight = results = run(episodes=4)
    assert loose.costs.mean() > middling.costs.mean() > tight.costs.mean()
    assert all(result.cost_figures()[0]["verdict"] != "broken" for result in results)


@small
def test_wrong_model(run):
    (mistaken,), (knowing,) = run(degrees=(15,), episodes=2).values()
    assert knowing.mean_return > mistaken.mean_return


@small
def test_fit_parameters(run):
    fitted = run(episodes=12, iterations=40)
    assert (fitted.drag, fitted.thrust) == pytest.approx((0.3, 0.6), rel=0.25)


@small
def test_place_beacon(run):
    design = run(iterations=8, episodes=8)
    assert np.linalg.norm(design.candidate["beacon"] - design.path["beacon"][0]) > 2
    assert design.gain > 0


@small
def test_own_planner(run):
    straight_on = -0.1 * (160**2 + 80**2)
    assert all(result.mean_return > straight_on / 10 for result in run(episodes=2))
