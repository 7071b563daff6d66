"""What the commands make of a results folder: tables for a paper, pairs along any axis, and replays."""

import csv
import io
import json
import shutil
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure

import advt_jax as aj
from advt_jax.plots.results import save_plots
from advt_jax.sweeps.storing.loading import load_cells
from tests.model.test_tables import PUMP
from tests.sweeps.test_report import FOLDER

POLICIES = """
import advt_jax as aj
import jax, jax.numpy as jnp

SMALL = {"particles": 32, "refresh_below": 0}
homing = aj.Policy(lambda key, particles: -particles.mean(), name="homing", **SMALL)
twin = aj.Policy(lambda key, particles: -particles.mean() + 1e-4 * jax.random.normal(key), name="=twin_", **SMALL)
fleeing = aj.Policy(lambda key, particles: 1.0, name="fleeing", **SMALL)
"""
SWEEP = """
problems = ["walk.py:Walk", { name = "walk.py:Walk", label = "windy", world.noise = 2.0 }]
solvers = ["policies.py:fleeing", "policies.py:homing", "policies.py:twin"]
episodes = 16
grid = { "world.cost" = [4.0, 1.0], discount = [0.5, 1.0] }
"""


@pytest.fixture(scope="module")
def folder(project):
    (project / "policies.py").write_text(POLICIES)
    (project / "three.toml").write_text(SWEEP)
    aj.sweep(project / "three.toml", project / "three")
    return project / "three"


def test_the_best_is_bold_with_those_that_a_paired_test_cannot_tell_from_it(advt, folder):
    rows = list(csv.DictReader(io.StringIO(advt("report", folder, "--rows", "problem", "--format", "csv")[1])))
    assert [(row["problem"], row["world.cost"], row["discount"]) for row in rows[3:5]] == [
        ("Walk", "1", "1"),
        ("windy", "4", "0.5"),
    ]
    assert {(row["fleeing best"], row["homing best"], row["'=twin_ best"]) for row in rows[:4]} == {
        ("False", "True", "True")
    }
    assert float(rows[0]["homing"]) == aj.load_results(folder)[4].mean_return
    latex = advt("report", folder, "--columns", "solver", "--format", "latex")[1]
    assert r"fleeing & homing & =twin\_ \\" in latex
    assert next(line for line in latex.splitlines() if line.startswith("Walk")).count(r"\textbf{") == 2
    markdown = advt("report", folder, "--rows", "solver", "--format", "markdown")[1]
    assert "**" in markdown and not any("**" in line for line in markdown.splitlines() if line.startswith("| fleeing"))


def test_any_axis_can_be_paired_and_the_true_model_is_its_baseline(advt, folder):
    rows = json.loads(advt("report", folder, "--paired", "world.cost", "--json")[1])
    wrong, right = rows[0], rows[2]
    assert right["difference"] is None and wrong["difference"]["settings"] == "world.cost=1"
    assert wrong["difference"]["mean_return"] == pytest.approx(right["mean_return"])  # It doubles every loss.
    rows = json.loads(advt("report", folder, "--paired", "world.cost", "--baseline", "4.0", "--json")[1])
    assert rows[2]["difference"]["mean_return"] == pytest.approx(-right["mean_return"])
    assert rows[12]["settings"]["world.noise"] == 2 != rows[12]["settings"]["problem.noise"]
    assert "did you mean 'world.cost'" in advt("report", folder, "--paired", "world.cots")[2]


def test_heat_maps_share_their_colour_scale(folder, tmp_path):
    with mock.patch.object(Figure, "savefig", autospec=True) as save:
        save_plots(load_cells(folder), tmp_path)
    scales = [image.get_clim() for axes in save.call_args.args[0].axes for image in axes.images]
    means = [result.mean_return for result in aj.load_results(folder)]
    assert scales == [(min(means), max(means))] * 6


def test_a_replay_draws_the_failed_episodes_or_says_why_not(advt, folder, tmp_path):
    out, own = tmp_path / "failed.png", ["--problem", "walk.py:Walk", "--solver", "policies.py:fleeing"]
    assert "name the file of Walk with --problem" in advt("show", folder, "--failed")[2]
    assert "24: windy, =twin_" in advt("show", folder, "--cell", "twin_, world.cost=1")[2]
    status, _, errors = advt("show", folder, "--cell", 1, "--episode", 3, *own[:3], "policies.py:homing", "--out", out)
    assert status == 1 and "nothing was drawn" in errors and not out.exists()

    output = advt("show", folder, "--failed", "--cell", 14, *own, "--out", out)[1]
    stored = aj.load_results(folder)[13]
    worst = int(np.argmin(stored.returns))
    assert f"episode {worst}: return {stored.returns[worst]:.5g}" in output.splitlines()[0]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["failed-2.png", "failed-3.png", "failed.png"]


def test_a_pomdp_file_opens_in_a_sweep_beside_it_and_its_episodes_replay(advt, tmp_path):
    (tmp_path / "tiger.pomdp").write_text(PUMP)
    (tmp_path / "sweep.toml").write_text("problems = 'tiger.pomdp'\nsolvers = 'random'\nepisodes = 2")
    assert "tiger" in advt("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out")[1]
    assert "with --problem" in advt("show", tmp_path / "out", "--failed")[2]  # It is not the bundled one of that name.
    given = ["--problem", tmp_path / "tiger.pomdp", "--out", tmp_path / "pump.png"]
    assert "in 66 steps" in advt("show", tmp_path / "out", "--failed", *given)[1]
    (tmp_path / "tiger.pomdp").write_text(PUMP.replace("-8", "-9"))
    assert "have changed" in advt("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out")[2]


def test_a_sweep_that_names_no_solver_does_not_go_on_beside_the_cells_of_advt(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "old")
    problem, before = aj.load_results(folder)[0].problem, (folder / "cells.json").read_bytes()
    with pytest.raises(aj.InputError, match="name advt as the solver"):
        aj.sweep({"problems": problem}, folder)
    assert (folder / "cells.json").read_bytes() == before
