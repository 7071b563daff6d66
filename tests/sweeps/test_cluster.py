import distributed
import pytest

import advt_jax as aj
from advt_jax.planning.batch import Batch
from advt_jax.sweeps.storing.folder import Writer
from tests.sweeps.test_sweep import BASE


@pytest.fixture
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster, distributed.Client(cluster) as client:
        yield client


def test_a_worker_in_lockstep_gets_full_batches_of_one_size(tmp_path, monkeypatch):
    batches, run = [], Batch.run

    def noted(batch, jobs):
        batches.append((batch.size, len(jobs := list(jobs))))
        return run(batch, jobs)

    monkeypatch.setattr(Batch, "run", noted)
    monkeypatch.setattr("advt_jax.planning.batch.LOCKSTEP_LANES", 64)
    policy = aj.Policy(particles=8, refresh_below=0, batching="lockstep")
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with (
        distributed.LocalCluster(**options, host="127.0.0.1", protocol="tcp://", silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        table = {"problems": ["tiger"], "solvers": [policy], "episodes": 260, "max_steps": 2}
        (result,) = aj.sweep(table, tmp_path, scheduler=client)
    assert sorted(batches) == [(64, 4), (64, 256)] and len(result.returns) == 260


@pytest.mark.slow
def test_a_package_travels_and_a_lost_result_is_made_again(client, tmp_path, monkeypatch):
    (tmp_path / "tolls" / "roads").mkdir(parents=True)
    (tmp_path / "tolls" / "__init__.py").write_text("from tolls.roads import cost\n")
    (tmp_path / "tolls" / "roads" / "__init__.py").write_text("def cost(state): return -abs(state)\n")
    (tmp_path / "mine.py").write_text(
        "import tolls\nfrom tests.toys import Linear\n"
        "class Mine(Linear):\n    def reward(self, state, action, moved): return tolls.cost(moved)\n"
    )
    futures, submit, add = [], client.submit, Writer.add
    monkeypatch.setattr(
        client, "submit", lambda *given, **named: futures.append(submit(*given, **named)) or futures[-1]
    )

    def lose_the_worker(*arguments):
        """While the first result is written, the second waits on the worker to be collected."""
        monkeypatch.setattr(Writer, "add", add)
        distributed.wait(futures)
        client.restart_workers(list(client.nthreads()))
        add(*arguments)

    monkeypatch.setattr(Writer, "add", lose_the_worker)
    (result,) = aj.sweep(
        BASE | {"problems": f"{tmp_path}/mine.py:Mine", "episodes": 40}, tmp_path / "out", scheduler=client
    )
    assert result.episodes["episode"].tolist() == list(range(40))
