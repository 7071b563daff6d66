import json
import socket

import numpy as np
import pandas as pd
import pytest

import advt_jax as aj
from advt_jax.sweeps.specifying.specification import read_specification
from tests.commands import lines
from tests.toys import Linear, Target

BASE = {
    "problems": [Linear()],
    "solvers": "advt",
    "episodes": 3,
    "simulations": 40,
    "set": {"particles": 70, "max_depth": 2, "lipschitz": 1, "exploration": 1},
}
TEXT = 'problems = ["pushbox2d"]\nsolvers = ["advt"]\n# µ\nepisodes = 8\n\n[grid]\nexploration = [5.0]\n'


def test_a_grid_compiles_once_and_matches_evaluate(tmp_path, compilations, monkeypatch):
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("a port was opened"))
    results = aj.sweep(BASE | {"grid": {"exploration": [1, 2, 3, 4], "decay": [0.1, 0.2, 0.3, 0.4]}}, tmp_path)
    assert [compilations.count(f"jit({phase})") for phase in ("begin", "advance")] == [1, 1]
    assert results[6].grid == {"exploration": 2.0, "decay": 0.3}
    solver = aj.make_solver("advt", Linear(), simulations=40, **BASE["set"]).replace(exploration=2)
    np.testing.assert_array_equal(results[6].returns, aj.evaluate(Linear(decay=0.3), solver, episodes=3).returns)

    frame = pd.read_json(tmp_path / "episodes.jsonl", lines=True)
    assert len(frame) == 48
    assert frame.groupby(["grid_exploration", "grid_decay"])["return"].mean().iloc[6] == pytest.approx(
        results[6].mean_return
    )
    manifest = json.loads((tmp_path / "cells.json").read_text())
    assert manifest["format"] == 1
    assert {"jax", "advt-jax"} <= manifest["runs"][0]["versions"].keys()


def test_folders_extend_and_refuse_conflicts(tmp_path):
    (first,) = aj.sweep(BASE, tmp_path)
    more = aj.sweep(BASE | {"episodes": 5, "grid": {"decay": [0.8, 0.5]}}, tmp_path)
    assert lines(tmp_path) == 10
    assert more[0].episodes[:3].tobytes() == first.episodes.tobytes()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, message in (
        ({"seed": 1}, "seed 0, not 1"),
        ({"simulations": 50}, "solver.simulations was 40 and is now 50"),
        ({"problems": [Linear(sensor_noise=1)]}, "problem.sensor_noise was 0.5 and is now 1.0"),
    ):
        with pytest.raises(aj.InputError, match=message):
            aj.sweep(BASE | change, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_changed_problem_file_is_a_conflict(tmp_path):
    code = "from tests.toys import Linear\nclass Mine(Linear):\n    def terminal(self, state): return state > {}\n"
    ids = []
    for text in code.format(5), code.format("5  # A comment."), code.format(6):
        (tmp_path / "mine.py").write_text(text)
        ids.append(read_specification({"problems": f"{tmp_path}/mine.py:Mine"}).cells[0].id)
    assert ids[0] == ids[1] != ids[2]


def test_failing_cells_leave_the_others_to_finish(tmp_path):
    with pytest.raises(aj.SweepError) as raised:
        aj.sweep(BASE | {"solvers": ["pomcpow-i", "advt"], "grid": {"sensor_noise": [0, 0.5]}}, tmp_path)
    causes = list(raised.value.failures.values())
    assert ["can't reuse" in cause for cause in causes] == [True, True, False]
    assert "log_likelihood returned NaN" in causes[2]
    assert [(result.grid, len(result.returns)) for result in aj.load_results(tmp_path)] == [({"sensor_noise": 0.5}, 3)]


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("pushbox2d", "Pushbox2D").replace('["advt"]', '"ADVT"').encode(),
        TEXT.replace("[5.0]", "5").replace("8", "8.0").encode(),
        TEXT.encode("cp1252"),
        TEXT.replace("µ", "実験").encode("shift_jis"),
        TEXT.replace(" = ", "\u00a0=\u2009").encode(),
        TEXT.replace("8", '"8"').replace("5.0", '" 5.0"').encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "plain.toml").write_text(TEXT, encoding="utf-8")
    (tmp_path / "other.toml").write_bytes(data)
    plain, other = (read_specification(tmp_path / name) for name in ("plain.toml", "other.toml"))
    assert (other.episodes, [cell.describe() for cell in other.cells]) == (8, [plain.cells[0].describe()])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.replace("advt", "µ").encode("cp1252"), "line 2: the text is not UTF-8"),
        (TEXT.replace('"advt"', "“advt”").encode(), "left double quotation mark"),
        (TEXT.replace("8", '"1.000"').encode(), "episodes must be a whole number"),
        pytest.param(b"problems = " + b"[" * 5000 + b"]" * 5000, "nested too deeply", id="deep list"),
        pytest.param(b"set" + b".a" * 2000 + b" = 1", "nested too deeply", id="deep table"),
        pytest.param(b"episodes = " + b"9" * 5000, "too long", id="long number"),
    ],
)
def test_ambiguous_files_are_refused_with_the_cause(tmp_path, data, message):
    (tmp_path / "sweep.toml").write_bytes(data)
    with pytest.raises(aj.InputError, match=message):
        read_specification(tmp_path / "sweep.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epsiodes": 3}, "did you mean 'episodes'"),
        ({"grid": {"exploraton": [1]}}, "did you mean 'exploration'"),
        ({"grid": {"exploration": []}}, "empty list"),
        ({"grid": {"exploration": [-1]}}, "at least 0"),
        (
            {"grid": {name: range(1000) for name in ("exploration", "lipschitz", "decay", "discount")}},
            "limit is 10,000",
        ),
        ({"problems": [Linear(), Linear(decay=0)]}, "different labels"),
    ],
)
def test_bad_sweeps_are_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(aj.InputError, match=message):
        aj.sweep(BASE | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_solver_skips_parameters_that_it_lacks():
    cells = read_specification(
        {"problems": "pushbox2d", "solvers": ["advt", "pomcpow"], "grid": {"refinement": [1, 2]}}
    ).cells
    assert [(cell.solver_label, cell.grid) for cell in cells] == [
        ("advt", {"refinement": 1}),
        ("advt", {"refinement": 2}),
        ("pomcpow", {}),
    ]


def test_a_problem_may_have_its_own_solvers():
    cells = read_specification({"problems": ["parking2d", {"name": "vdptag", "solvers": "pomcpow"}]}).cells
    assert list(map(str, cells)) == ["parking2d (released), advt-wide", "vdptag (released), pomcpow"]


@pytest.mark.slow
def test_tuning_resumes_improves_and_feeds_a_sweep(tmp_path):
    problem, options = Target(), {"episodes": 8, "fresh_episodes": 8, "ranges": {"refinement": (1e-3, 100)}}
    solver = aj.make_solver("advt", problem, simulations=100, particles=10, max_depth=1, refinement=1e-3)
    aj.tune(problem, solver, tmp_path / "resumed", trials=4, **options)
    resumed, whole = (aj.tune(problem, solver, tmp_path / name, trials=12, **options) for name in ("resumed", "whole"))
    assert resumed.parameters == whole.parameters
    assert resumed.result.seed == 1001
    assert resumed.result.mean_return > aj.evaluate(problem, solver, episodes=8, seed=1001).mean_return + 0.3
    (cell,) = read_specification({"problems": [problem]}, tmp_path / "resumed" / "settings.toml").cells
    assert cell.solver.refinement == resumed.parameters["refinement"]
    with pytest.raises(aj.InputError, match=r"solver\.simulations was 100 and is now 200"):
        aj.tune(problem, solver.replace(simulations=200), tmp_path / "resumed", **options)
