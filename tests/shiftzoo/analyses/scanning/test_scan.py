import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from checks import counts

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
