import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from checks import counts
from shiftzoo.analyses.scanning.pools import in_parallel
from shiftzoo.datasets import coal_disasters

TABLE = pd.DataFrame({f"c{i}": counts([2, 9], [20 + i, 30 - i], i) for i in range(6)}).assign(bad=-1)
scan = partial(sz.scan, model=sz.PoissonSwitchpoint, draws=250)


@pytest.fixture(scope="module")
def serial():
    return scan(TABLE, workers=1)


def test_one_bad_column_costs_only_its_row(serial):
    assert serial["ok"].tolist() == [True] * 6 + [False]
    assert "negative" in serial.at["bad", "error"]
    assert serial["error"].iloc[:6].isna().all()
    assert abs(serial.at["c3", "changepoints"][0] - 22) <= 1


@pytest.mark.slow
def test_the_pool_survives_a_killed_worker_and_a_column_that_always_kills(serial, tmp_path):
    def murderous(y):
        once = y.name == "c2" and not (tmp_path / "done").exists()
        if once or y.name == "bad":
            (tmp_path / "done").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sz.PoissonSwitchpoint(y)

    table = scan(TABLE, model=murderous, workers=2)
    pd.testing.assert_frame_equal(table.iloc[:6], serial.iloc[:6])
    assert "TerminatedWorker" in table.at["bad", "error"]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(serial):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(scan(TABLE, executor=client.get_executor(pure=False)), serial)


def test_a_scan_resumes_only_what_is_unchanged(serial, tmp_path):
    path = tmp_path / "rows.jsonl"
    scan(TABLE.iloc[:, :4], workers=1, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    resumed = scan(TABLE, workers=1, checkpoint=path)
    pd.testing.assert_frame_equal(resumed, serial)
    assert resumed.attrs["resumed"] == 3
    assert scan(TABLE.assign(c0=TABLE["c0"] + 1), workers=1, checkpoint=path).attrs["resumed"] == 6
    for change in ({"unit": 2}, {"seed": 1}, {"backend": "gibbs"}):
        assert scan(TABLE, workers=1, checkpoint=path, **change).attrs["resumed"] == 0
    (tmp_path / "mine.csv").write_text("a,b\n")
    with pytest.raises(sz.InputError, match="not a scan's checkpoint"):
        scan(TABLE, checkpoint=tmp_path / "mine.csv")


@pytest.mark.thorough
def test_a_killed_command_resumes(tmp_path):
    wide = pd.DataFrame(np.random.default_rng(0).poisson(3, (40, 120))).add_prefix("c").rename_axis("t").astype(object)
    wide.iloc[3, 5] = "oops"
    wide.to_csv(tmp_path / "wide.csv")
    command = [
        sys.executable,
        "-m",
        "shiftzoo",
        "scan",
        "poisson-switchpoint",
        "wide.csv",
        "--out",
        "out.csv",
        "--workers",
        "1",
    ]
    journal = tmp_path / "out.csv.rows.jsonl"
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 10):
            time.sleep(0.01)
        process.kill()
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "taken from an earlier run" in " ".join(again.stdout.split())
    table = pd.read_csv(tmp_path / "out.csv", index_col=0)
    assert list(table.index) == list(wide)
    assert "'oops'" in table.at["c5", "error"]
    assert table["error"].count() == 1


@pytest.mark.parametrize("edit", [("1851", "1900"), ("y.loc", "2 * y.loc")], ids=["a constant", "a helper"])
def test_a_checkpoint_notices_an_edit_to_what_the_model_function_uses(tmp_path, monkeypatch, edit):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = "import shiftzoo as sz\nFIRST = 1851\ndef cut(y):\n    return y.loc[FIRST:]\n"
    source += "def build(y):\n    return sz.PoissonSwitchpoint(cut(y))\n"

    def resumed(text):
        (tmp_path / "own_models.py").write_text(text)
        sys.modules.pop("own_models", None)
        build = importlib.import_module("own_models").build
        return sz.scan({"coal": coal_disasters()}, build, checkpoint=tmp_path / "rows", workers=1).attrs["resumed"]

    assert [resumed(source), resumed(f"# A comment.\n{source}"), resumed(source.replace(*edit))] == [0, 1, 0]


def test_an_executor_that_cancels_its_work_costs_no_row():
    class Lost(Executor):
        def submit(self, *call):
            future = Future()
            future.cancel()
            return future

    with pytest.warns(sz.ReliabilityWarning, match="goes on in a local pool"):
        rows = sz.scan({"coal": coal_disasters()}, sz.PoissonSwitchpoint, Lost(), workers=1)
    assert rows["ok"].all()


def test_the_tasks_in_flight_follow_the_clusters_size():
    class Cluster(Executor):
        _client = SimpleNamespace(nthreads=lambda: {"first": 30, "second": 20})
        submitted = 0

        def submit(self, task, *arguments):
            self.submitted += 1
            future = Future()
            future.set_result({})
            return future

    cluster = Cluster()
    next(in_parallel(None, range(500), list(range(500)), cluster, None))
    assert cluster.submitted == 100
