"""A folder never gives a stale or mismatched number.

release1/ was written by release 0.1.0, from its first.toml and the project of tests/commands.py. Never rewrite it.
"""

import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

import advt_jax as aj
from advt_jax.sweeps.reporting.formats import FORMATS
from advt_jax.sweeps.reporting.report import figures, listed
from advt_jax.sweeps.specifying.specification import read_specification
from advt_jax.sweeps.storing.loading import empty_cells, load_cells
from advt_problems.parking import Parking2D
from tests.commands import lines, write_project
from tests.sweeps.test_sweep import BASE
from tests.toys import Linear

TYPED = """
import jax, jax.numpy as jnp, numpy as np
import advt_jax as aj
from tests.toys import Linear
COST, TABLE, SHIFT, FACTOR = 1.0, np.arange(5000.0), 0.0, 1.0

def penalty(x): return COST * x

class Typed(Linear):
    def reward(self, state, action, next_state): return -penalty(next_state**2)
    def terminal(self, state): return state > jnp.asarray(TABLE)[jnp.int32(state) + 100]

class Remote(Linear):
    def reward(self, state, action, next_state):
        return jax.pure_callback(lambda x: np.float32(FACTOR * x), jax.ShapeDtypeStruct((), "float32"), next_state)

class Rule(aj.ActionWidening):
    def propose(self, key, node): return node.space.sample(key) + SHIFT
"""


def notebook(code=TYPED):
    exec(code, names := {"__name__": "notebook"})
    return names


def identity(names, problem="Typed"):
    table = {"problems": [names[problem]()], "solvers": [aj.Solver(actions=names["Rule"]())]}
    return read_specification(table).cells[0].id


def edit(folder, change):
    manifest = json.loads((folder / "cells.json").read_text())
    change(manifest)
    (folder / "cells.json").write_text(json.dumps(manifest))


@pytest.mark.newest
def test_identity_follows_what_is_computed():
    names = notebook()
    reworded = notebook("# A comment.\n" + TYPED.replace("penalty", "toll").replace("next_state", "moved"))
    assert identity(names) == identity(names) == identity(reworded)
    for name, value in {
        "COST": 1000.0,
        "TABLE": np.where(np.arange(5000) == 2500, 0, names["TABLE"]),
        "SHIFT": 0.1,
    }.items():
        before, names[name] = identity(names), value
        assert identity(names) != before, name
    before, names["FACTOR"] = identity(names, "Remote"), 2.0
    assert identity(names, "Remote") != before


def test_a_changed_constant_is_refused_and_a_new_folder_runs_the_new_code(tmp_path):
    names = notebook()
    table = BASE | {"problems": [names["Typed"]()], "max_steps": 1, "simulations": 1}
    (cheap,) = aj.sweep(table, tmp_path / "first")
    names["COST"] = 1000.0
    with pytest.raises(aj.InputError, match=r"what its reward computes has changed.*another folder or another label"):
        aj.sweep(table, tmp_path / "first")
    np.testing.assert_allclose(aj.sweep(table, tmp_path / "second")[0].returns, 1000 * cheap.returns, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"versions": {"advt-jax": aj.__version__, "jax": "0.0.1"}}, {"float64": True}])
def test_other_versions_of_jax_warn_and_are_marked(tmp_path, change):
    aj.sweep(BASE, tmp_path)
    edit(tmp_path, lambda manifest: manifest["runs"][0].update(change))
    with pytest.warns(aj.AdvtWarning, match="is extended under"):
        (result,) = aj.sweep(BASE | {"episodes": 4}, tmp_path)
    assert "mixes advt-jax" in result.summary()
    assert all("mixes advt-jax" in write(listed(load_cells(tmp_path))) for write in FORMATS.values())


def test_a_cell_that_an_earlier_release_extended_is_reported_in_parts(tmp_path):
    (whole,) = aj.sweep(BASE, tmp_path)
    edit(
        tmp_path,
        lambda manifest: manifest["runs"].append(manifest["runs"][0] | {"versions": {"advt-jax": "0.5", "jax": "0"}}),
    )
    first, *others = map(json.loads, (tmp_path / "episodes.jsonl").read_text().splitlines())
    (tmp_path / "episodes.jsonl").write_text("".join(json.dumps(each) + "\n" for each in (first | {"run": 1}, *others)))
    old, new = aj.load_results(tmp_path)
    assert (old.solver, len(old.returns), new.solver, len(new.returns)) == ("advt (advt-jax 0.5)", 1, "advt", 2)
    assert sorted([*old.returns, *new.returns]) == sorted(whole.returns)


def test_equal_solvers_differ_by_nothing_after_a_grid_is_added(tmp_path):
    table = BASE | {"solvers": [{"name": "advt", "label": label} for label in "AB"]}
    aj.sweep(table, tmp_path)
    aj.sweep(table | {"grid": {"decay": [0.1, 2.0], "exploration": [1, 50]}}, tmp_path)
    rows = figures(load_cells(tmp_path))
    assert [row["difference"]["mean_return"] for row in rows if row["solver"] == "B"] == [0] * 5
    assert "A, decay=2.0, exploration=50.0" in FORMATS["table"](listed(load_cells(tmp_path)))


def test_unfinished_and_failed_cells_are_marked(tmp_path):
    with pytest.raises(aj.SweepError):
        aj.sweep(BASE | {"grid": {"sensor_noise": [0.5, 0]}}, tmp_path)
    records = tmp_path / "episodes.jsonl"
    records.write_text("".join(records.read_text().splitlines(keepends=True)[:2]))
    cells = load_cells(tmp_path)
    assert "unfinished: 2 of 3 episodes" in FORMATS["table"](listed(cells))
    assert "sensor_noise=0.0: failed: the problem's log_likelihood" in empty_cells(tmp_path, cells)[0]
    edit(tmp_path, lambda manifest: manifest["cells"][cells[0].id].update(failure="NaN"))
    assert aj.load_results(tmp_path)[0].cautions[0].startswith("failed (NaN): 2 of 3")
    assert aj.sweep(BASE, tmp_path)[0].cautions == ()


def test_a_value_that_the_user_no_longer_sets_is_not_taken_for_a_preset(tmp_path):
    aj.sweep(BASE, tmp_path)
    with pytest.raises(aj.InputError, match=r"solver\.exploration was 1\.0 and is now None"):
        aj.sweep(BASE | {"set": {key: value for key, value in BASE["set"].items() if key != "exploration"}}, tmp_path)


@pytest.fixture
def release1(tmp_path):
    folder = write_project(Path(shutil.copytree(Path(__file__).parent / "release1", tmp_path / "project")))
    with sqlite3.connect(folder / "tuning" / "trials.db") as database:
        database.executescript((folder / "tuning" / "trials.sql").read_text())
    with (folder / "first.toml").open("a") as sweep:
        sweep.write('solvers = "advt"\n')  # As the changelog asks.
    return folder


def test_a_folder_of_the_first_release_extends_under_its_own_preset(release1, monkeypatch):
    preset, before = Parking2D().preset("advt"), aj.load_results(release1 / "sweep")
    monkeypatch.setattr(Parking2D, "preset", lambda self, solver: preset | {"exploration": 77.0})
    sweep = release1 / "first.toml"
    sweep.write_text(sweep.read_text().replace("episodes = 3", "episodes = 4"))
    with pytest.warns(aj.AdvtWarning) as caught:
        after = aj.sweep(sweep, release1 / "sweep")
    said = " ".join(str(warning.message) for warning in caught)
    assert "goes on with its stored settings: exploration = 3.79 (now 77.0)" in said
    assert "only the problem's own file could be compared" in said
    assert lines(release1 / "sweep") == 6 + 8 and [len(new.returns) for new in after] == [4, 4]
    kept = aj.load_results(release1 / "sweep")[:2]
    assert [old.episodes.tobytes() for old in kept] == [old.episodes.tobytes() for old in before]
    assert "advt (advt-jax 0.1.0)" in FORMATS["table"](listed(load_cells(release1 / "sweep")))

    (release1 / "walk.py").write_text((release1 / "walk.py").read_text().replace("< 0.1", "< 0.2"))
    with pytest.raises(aj.InputError, match="what its terminal and success compute has changed"):
        aj.sweep(sweep, release1 / "sweep")


def test_a_changed_file_is_refused_by_a_folder_of_the_first_release(release1):
    (release1 / "walk.py").write_text((release1 / "walk.py").read_text().replace("< 0.1", "< 0.2"))
    with pytest.raises(aj.InputError, match="the problem's file has changed"):
        aj.sweep(release1 / "first.toml", release1 / "sweep")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::advt_jax.AdvtWarning")
def test_tuning_of_the_first_release_goes_on(release1):
    problem = aj.make_problem(f"{release1}/walk.py:Walk")
    (cell,) = read_specification({"problems": [problem]}, release1 / "tuning" / "settings.toml").cells
    assert cell.solver.exploration is not None
    solver = aj.make_solver("advt", problem, simulations=50, particles=100)
    with pytest.warns(aj.AdvtWarning, match="trials of Walk .* under other versions"):
        aj.tune(problem, solver, release1 / "tuning", trials=3, episodes=2, fresh_episodes=2)
    with sqlite3.connect(release1 / "tuning" / "trials.db") as database:
        assert database.execute("select count(*) from trials").fetchone() == (3,)


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["better?", "my%20runs"])
def test_a_hand_made_solver_that_no_trial_beats_is_kept(tmp_path, folder):
    problem, solver = Linear(), aj.Solver(simulations=40, particles=70, max_depth=2, name="my solver")
    ranges = {"refinement": (1e-9, 1e-8), "exploration": (1, 2)}  # A node then never gets a second action.
    for _ in range(2):
        tuned = aj.tune(problem, solver, tmp_path / folder, trials=2, episodes=8, fresh_episodes=2, ranges=ranges)
    assert tuned.parameters == {"refinement": 2.0, "exploration": None}
    assert [path.parent.name for path in tmp_path.rglob("trials.db")] == [folder]
    table = {"problems": [problem], "solvers": [solver.replace(exploration=3)]}
    assert read_specification(table, tmp_path / folder / "settings.toml").cells[0].solver.exploration is None
