"""The benchmark for a GPU runs at a small size, stops at its time, and goes on."""

import json
import subprocess
import sys

import pytest

from tests.commands import ROOT


@pytest.mark.slow
def test_the_benchmark_prints_its_table_and_resumes(tmp_path):
    def run(minutes):
        script = ROOT / "experiments" / "gpu" / "gpu_benchmark.py"
        command = [sys.executable, script, "--small", "--out", tmp_path, "--minutes", str(minutes)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    stopped = run(0.001)
    assert stopped.returncode == 1 and "8 of 8 rows are left" in stopped.stderr
    whole = run(15)
    assert whole.returncode == 0, whole.stderr
    figures = json.loads((tmp_path / "figures.json").read_text())
    for row, measured in figures.items():
        kind = json.loads(row)["kind"]
        assert measured["model_step_seconds" if kind == "bare" else "rate"] > 0
        assert kind == "bare" or (0 < measured["busy"] < 1.2 and -2000 < measured["return"] < 1000)
    assert len(whole.stdout.splitlines()) == 2 + len(figures) == 10
    again = run(15)
    assert (again.returncode, again.stdout, again.stderr) == (0, whole.stdout, "")
