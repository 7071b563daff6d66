"""A sweep gives the results of an unbroken one, whatever happens on the way."""

import json
import random
import resource
import signal
import subprocess
import sys
import time

import distributed
import numpy as np
import pytest

import advt_jax as aj
from tests.commands import lines, optimising, start

pytestmark = pytest.mark.slow
TOTAL = 240


def outcomes(folder):
    fields = ["episode", "return", "success", "steps", "refreshes", "recoveries", "losses"]
    return {str(result.grid): result.episodes[fields].tolist() for result in aj.load_results(folder)}


def finish(project, out, **options):
    process = start("sweep", "sweep.toml", "--out", out, cwd=project, **options)
    _, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    assert lines(out) == TOTAL
    return outcomes(out)


def wait_for_lines(process, out, count):
    deadline = time.monotonic() + 200
    while lines(out) < count:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def unbroken(project, tmp_path_factory):
    return finish(project, tmp_path_factory.mktemp("unbroken"))


def test_killed_interrupted_and_resumed(project, unbroken, tmp_path):
    moments = random.Random(0)
    for stop in signal.SIGKILL, signal.SIGINT, signal.SIGKILL:
        process = start(
            "sweep",
            "sweep.toml",
            "--out",
            tmp_path,
            cwd=project,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_for_lines(process, tmp_path, reached := lines(tmp_path) + moments.randint(1, 30))
        time.sleep(moments.random() / 50)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == (130 if stop == signal.SIGINT else -stop)
        assert reached <= lines(tmp_path) < TOTAL
    with (tmp_path / "episodes.jsonl").open("a") as file:
        file.write('{"format": 1, "cell": "c0')  # As a power cut might leave it.
    assert sum(map(len, outcomes(tmp_path).values())) == lines(tmp_path)
    assert finish(project, tmp_path) == unbroken


def test_a_full_disk_loses_nothing(project, unbroken, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    process = start("sweep", "sweep.toml", "--out", tmp_path, cwd=project, preexec_fn=limit)
    assert "error: can't write" in process.communicate(timeout=300)[1]
    assert process.returncode == 1
    assert lines(tmp_path) > 20
    assert (tmp_path / "episodes.jsonl").read_bytes().endswith(b"\n")
    assert finish(project, tmp_path) == unbroken


def test_a_second_sweep_on_the_folder_is_refused(project, unbroken, tmp_path):
    first = start("sweep", "sweep.toml", "--out", tmp_path, cwd=project)
    wait_for_lines(first, tmp_path, 1)
    first.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(aj.AdvtError, match="another process is writing"):
            aj.sweep(project / "sweep.toml", tmp_path)
    finally:
        first.send_signal(signal.SIGCONT)
    first.communicate(timeout=300)
    assert outcomes(tmp_path) == unbroken


def test_sharded_over_three_devices(project, unbroken, tmp_path):
    assert finish(project, tmp_path, devices=3) == unbroken
    assert aj.load_results(tmp_path)[0].devices == 3


def test_a_cluster_that_loses_a_worker(project, unbroken, tmp_path):
    elsewhere, out = tmp_path / "elsewhere", tmp_path / "out"  # The workers can't import the user's files.
    elsewhere.mkdir()
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [
            subprocess.Popen(command, cwd=elsewhere, env=optimising(), stderr=subprocess.DEVNULL) for _ in range(2)
        ]
        try:
            with distributed.Client(cluster) as client:
                client.wait_for_workers(2, timeout=120)
                process = start(
                    "sweep", "sweep.toml", "--out", out, "--scheduler", cluster.scheduler_address, cwd=project
                )
                wait_for_lines(process, out, 1)
                assert lines(out) < TOTAL
                workers[0].kill()
                assert process.communicate(timeout=300)[1] == ""
                assert (lines(out), outcomes(out)) == (TOTAL, unbroken)

                table = {
                    "problems": f"{project}/walk.py:Walk",
                    "solvers": "advt",
                    "episodes": 4,
                    "simulations": 1500,
                    "set": {"particles": 200},
                }
                with pytest.raises(aj.SweepError, match="reward returned NaN"):
                    aj.sweep(
                        table | {"grid": {"cost": [-1, 1], "exploration": 0.5, "noise": 0.1}},
                        tmp_path / "again",
                        scheduler=client,
                    )
                (result,) = aj.load_results(tmp_path / "again")
                np.testing.assert_array_equal(result.returns, aj.load_results(out)[0].returns[:4])
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_lockstep_shards_on_simulated_devices(project):
    """As on several GPUs, each device has its own program and its own arrays."""
    arguments = "run walk.py:Walk --solver advt --episodes 12 --simulations 50 --set particles=100"
    process = start(
        *arguments.split(),
        "--set",
        "batching=lockstep",
        "--batch-size",
        4,
        "--json",
        cwd=project,
        devices=2,
        optimised=False,
    )
    figures = json.loads(process.communicate(timeout=300)[0])
    problem = aj.make_problem(f"{project}/walk.py:Walk")
    in_turn = aj.evaluate(problem, aj.make_solver("advt", problem, simulations=50, particles=100), episodes=12)
    assert figures["devices"] == 2
    assert np.isclose(figures["returns"], in_turn.returns, atol=1e-3).mean() > 0.8  # Rounding can flip a choice.
