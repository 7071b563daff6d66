"""format1/ is a results folder in format version 1, which every release must open. Never rewrite it."""

import csv
import dataclasses
import io
import json
import shutil
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import advt_jax as aj
from advt_jax.plots.results import save_plots
from advt_jax.sweeps.reporting.formats import FORMATS
from advt_jax.sweeps.reporting.report import figures, listed
from advt_jax.sweeps.storing.loading import load_cells

FOLDER = Path(__file__).parent / "format1"
LABEL = "=1+1 | <b>$x_$ & \\input{a}\n../../up"


def edited(tmp_path, change):
    folder = Path(shutil.copytree(FOLDER, tmp_path / "results"))
    manifest = json.loads((folder / "cells.json").read_text())
    change(manifest)
    (folder / "cells.json").write_text(json.dumps(manifest))
    return folder


def test_format_one_opens_whole():
    frame, results = pd.read_json(FOLDER / "episodes.jsonl", lines=True), aj.load_results(FOLDER)
    assert (len(results), sum(len(result.returns) for result in results)) == (16, 48)
    for result in results:
        rows = frame[
            (frame.problem == result.problem)
            & (frame.solver == result.solver)
            & (frame.simulations == result.simulations)
            & (frame.grid_exploration == result.grid["exploration"])
        ].sort_values("episode")
        for field in set(result.episodes.dtype.names) - {"doubts", "refusals"}:  # Those came later.
            assert result.episodes[field].astype(float).tolist() == pytest.approx(rows[field].astype(float).tolist())


def test_differences_are_paired():
    cells = load_cells(FOLDER)
    rows = figures(cells)
    index = next(index for index, row in enumerate(rows) if row["difference"])
    mine, theirs = cells[index].result, cells[0].result
    test = stats.ttest_rel(mine.returns, theirs.returns).confidence_interval()
    difference = rows[index]["difference"]
    assert (
        difference["mean_return"] - difference["ci95"],
        difference["mean_return"] + difference["ci95"],
    ) == pytest.approx(test)
    assert rows[0]["published"] == [{"source": "paper", "mean_return": 35.2, "ci95": 1.9}]
    assert "35.2 ± 1.9" in FORMATS["table"](listed(cells))


def test_labels_stay_text(tmp_path):
    def relabel(manifest):
        for cell in manifest["cells"].values():
            cell["solver"] = cell["family"] = LABEL + cell["solver"]

    cells = load_cells(edited(tmp_path, relabel))
    text = {name: write(listed(cells)) for name, write in FORMATS.items()}
    assert next(csv.DictReader(io.StringIO(text["csv"])))["solver"] == f"'{LABEL}advt"
    assert r"=1+1 \| \<b\>\$x\_\$ \& \\input{a} ../../up" in text["markdown"]
    assert r"\$x\_\$ \& \textbackslash{}input\{a\} ../../up" in text["latex"]
    assert json.loads(text["json"])[0]["solver"] == f"{LABEL}advt"
    saved = save_plots(cells, tmp_path / "plots")
    assert sorted(tmp_path.rglob("*.png")) == sorted(saved)
    assert [path.name for path in saved] == ["budget.png", "dimension.png", "parameter.png", "grid.png"]


def test_opening_imports_nothing(tmp_path):
    def rename(manifest):
        for cell in manifest["cells"].values():
            cell["problem"] = cell["settings"]["problem"] = "this:s"

    assert aj.load_results(edited(tmp_path, rename))[0].problem == "this:s"
    assert "this" not in sys.modules


def test_later_formats_and_damage_are_named(tmp_path):
    folder = edited(tmp_path, lambda manifest: manifest.update(format=2))
    with pytest.raises(aj.InputError, match="results format 2"):
        aj.load_results(folder)
    (folder / "episodes.jsonl").write_text("nonsense\n")
    with pytest.raises(aj.InputError, match="line 1, is damaged"):
        aj.load_results(folder)


def test_notebooks_show_results_as_one_table_of_text():
    results = aj.load_results(Path(__file__).parent / "format1")
    assert results._repr_html_().count("<tr>") == len(results) + 1
    shown = dataclasses.replace(results[0], solver="<b>mine</b>")._repr_html_()
    assert "&lt;b&gt;mine" in shown and "<b>" not in shown and f"{results[0].mean_return:.5g}" in shown


def test_a_sweep_of_one_parameter_is_plotted_against_it(tmp_path):
    grid = {"world.noise": [0.01, 1.0, 0.1]}
    results = aj.sweep({"problems": ["lqg"], "solvers": ["random"], "grid": grid, "episodes": 3}, tmp_path / "out")
    with mock.patch.object(Figure, "savefig", autospec=True) as save:
        assert save_plots(load_cells(tmp_path / "out"), tmp_path) == [tmp_path / "parameter.png"]
    (axes,) = save.call_args.args[0].axes
    assert (axes.get_xlabel(), axes.get_xscale()) == ("world.noise", "log")
    assert axes.lines[0].get_xydata().tolist() == sorted([r.grid["world.noise"], r.mean_return] for r in results)
