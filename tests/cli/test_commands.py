import importlib.metadata
import json

import pytest
from PIL import Image

import advt_jax as aj
from advt_jax.model.registry import registered
from advt_jax.search.catalog import SOLVERS
from tests.commands import start

SMALL = ["--solver", "advt", "--simulations", "50", "--set", "particles=100"]


@pytest.mark.slow
def test_run_on_a_bundled_problem_prints_only_json(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # Compile as a user's run does.
    process = start("run", "Pushbox_2D", "--solver", "advt", "--episodes", 32, "--json", cwd=tmp_path, devices=2)
    output, errors = process.communicate(timeout=300)
    figures = json.loads(output)
    assert (process.returncode, errors) == (0, "")
    assert (figures["problem"], figures["variant"], figures["solver"], figures["devices"]) == (
        "pushbox2d",
        "released",
        "advt",
        2,
    )
    assert len(figures["returns"]) == 32
    assert figures["mean_return"] + figures["ci95"] > 270
    assert figures["simulations_per_second"] * figures["seconds_per_step"] == pytest.approx(2 * 2000)


def test_the_version_is_the_installed_one(advt):
    installed = importlib.metadata.version("advt-jax")
    assert advt("--version") == (0, f"advt-jax {installed}, on JAX {importlib.metadata.version('jax')}\n", "")
    assert aj.__version__ == installed


def test_run_writes_a_folder_that_report_reads(advt, tmp_path):
    direct = json.loads(advt("run", "walk.py:Walk", "--episodes", 5, *SMALL, "--json")[1])
    assert "mean return" in advt("run", "walk.py:Walk", "--episodes", 5, *SMALL, "--out", tmp_path)[1]
    (stored,) = json.loads(advt("report", tmp_path, "--json")[1])
    assert stored["returns"] == direct["returns"]
    assert direct.keys() <= stored.keys()


def test_tune_writes_settings_that_run_takes(advt, tmp_path):
    small = ["--trials", 2, "--episodes", 8, "--fresh-episodes", 2, "--set", "refinement=0"]
    assert advt("tune", "walk.py:Walk", *SMALL, *small, "--range", "refinement=7:8", "--out", tmp_path)[0] == 0
    output = advt(
        "run", "walk.py:Walk", *SMALL[2:], "--episodes", 2, "--settings", tmp_path / "settings.toml", "--json"
    )[1]
    assert 7 <= json.loads(output)["settings"]["solver.refinement"] <= 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run pushbx2d", "did you mean 'pushbox2d'"),
        ("run pushbox2d --solver avdt", "did you mean 'advt'"),
        ("run pushbox2d --simulations 0", "simulations must be at least 1"),
        ("run pushbox2d --simulations -5", "simulations must be at least 1"),
        ("run pushbox2d --solver advt --simulations 500000000", "can't fit in memory"),
        ("run pushbox2d --episodes 0", "episodes must be"),
        ("run pushbox2d --episodes many", "--episodes"),
        ("run pushbox2d --solver advt --set explortion=1", "did you mean 'exploration'"),
        ("run pushbox2d --set exploration=1", "a parameter of advt, and not of advt-wide"),
        ("tune pushbox2d --range exploration=1:9", "a parameter of advt, and not of advt-wide"),
        ("run pushbox2d --set exploration", "NAME=VALUE"),
        ("run vdptag --solver pomcpow-i", "can't reuse its tree"),
        ("sweep missing.toml --out out", "can't read missing.toml"),
        ("report .", "not a results folder"),
        ("show pushbox3d --cells", "only for 2-D actions"),
        ("show pushbox2d --out film.avi", "must end in"),
    ],
)
def test_bad_input_gets_one_line_before_anything_compiles(advt, compilations, arguments, message):
    status, output, errors = advt(*arguments.split())
    assert (status, output, errors.count("\n"), compilations) == (2, "", 1, [])
    assert message in errors


def test_nan_in_the_model_gets_one_line(advt):
    status, _, errors = advt("run", "walk.py:Walk", *SMALL, "--set", "cost=-1")
    assert (status, errors.count("\n")) == (1, 1)
    assert "reward returned NaN" in errors
    status, output, _ = advt("check", "walk.py:Walk", "--set", "cost=-1")
    assert status == 1
    assert "reward returned NaN" in output


def test_a_failing_cell_sets_the_status(advt, tmp_path, project):
    (tmp_path / "s.toml").write_text(
        f"problems = '{project}/walk.py:Walk'\nsolvers = 'advt'\nepisodes = 2\n"
        "simulations = 50\nset.particles = 100\ngrid.cost = [-1, 1]"
    )
    status, _, errors = advt("sweep", tmp_path / "s.toml", "--out", tmp_path / "out")
    assert status == 1
    assert "cost=-1.0 failed: the problem's reward returned NaN" in errors
    assert "2 cells, 2 episodes to run" in advt("sweep", tmp_path / "s.toml", "--out", tmp_path / "out", "--dry-run")[1]


def test_list(advt):
    output = advt("list")[1]
    assert all(f"  {name}:" in output for name in (*registered(), *SOLVERS))
    assert "refinement=2.0" in output


@pytest.mark.slow
def test_show_animates_time_plots(advt, tmp_path):
    output = advt("show", "walk.py:Walk", *SMALL, "--out", tmp_path / "walk.gif")[1]
    assert f"in {Image.open(tmp_path / 'walk.gif').n_frames - 1} steps" in output


def test_the_wide_search_runs_tunes_and_shows(advt, tmp_path):
    wide = ["walk.py:Walk", "--simulations", 2048, "--set", "particles=100", "--no-preset"]
    assert json.loads(advt("run", *wide, "--episodes", 4, "--json")[1])["simulations"] == 1920  # Whole rounds.
    small = ["--trials", 2, "--episodes", 2, "--fresh-episodes", 2]
    assert advt("tune", *wide, *small, "--out", tmp_path)[0] == 0
    assert "spread" in (tmp_path / "settings.toml").read_text()
    assert "saved" in advt("show", *wide, "--out", tmp_path / "walk.png")[1]
