import os
import signal
import subprocess
import sys

import pytest

from command import shiftzoo
from shiftzoo.datasets import coal_disasters


@pytest.fixture
def coal(tmp_path):
    coal_disasters().to_csv(tmp_path / "coal.csv")
    return tmp_path / "coal.csv"


def test_help_and_the_list_of_models_import_nothing_heavy():
    for word in ("--help", "models", "fit --help"):
        command = [sys.executable, "-X", "importtime", "-m", "shiftzoo", *word.split()]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "poisson-switchpoint" in result.stdout or "backends" in result.stdout
        assert "numpy" not in result.stderr


@pytest.mark.parametrize(
    "words",
    [
        pytest.param("demo", marks=pytest.mark.slow),
        "fit local-level coal.csv --save fit.nc --out out.xlsx --report out.html",
    ],
)
@pytest.mark.thorough
def test_an_ordinary_run_prints_nothing_from_a_dependency(coal, words):
    """In a new process, with a cache folder in which ArviZ has not yet given its daily notice."""
    environment = os.environ | {"XDG_CACHE_HOME": str(coal.parent / "cache")}
    command = [sys.executable, "-m", "shiftzoo", *words.split()]
    result = subprocess.run(command, cwd=coal.parent, env=environment, capture_output=True, text=True, check=True)
    assert [line for line in result.stderr.splitlines() if not line.startswith(("British", "Read", "Saved"))] == []


def test_fit_prints_the_finding_and_the_verdict(coal, tmp_path):
    result = shiftzoo("fit", "poisson-switchpoint", coal, "--seed", 1, "--plot", tmp_path / "fit.png")
    assert "changed after 1891" in result.out
    assert "can be trusted" in result.out
    assert "Read Disasters: 112 points, 1851 to 1962, time from 'year', 0 missing" in result.err
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_json_follows_the_flags(coal):
    flags = ["--start", 1860, "--end", 1950, "--backend", "gibbs", "--seed", 7, "--unit", 0.5, "--json"]
    result = shiftzoo("fit", "poisson-switchpoint", coal, *flags)
    assert "91 points" in result.err
    assert (result.json["backend"], result.json["unit"], result.json["provenance"]["seed"]) == ("gibbs", 0.5, 7)
    assert result.json["changepoints"] == [1891]


def test_backends_finds_the_papers_date(data_folder):
    file = data_folder / "ana_volume_2018_2023.csv"
    flags = ["--unit", "1e6", "--backend", "exact,gibbs,nuts,importance", "--seed", 1, "--json"]
    result = shiftzoo("backends", "poisson-switchpoint", file, *flags).json
    assert result["changepoints"] == ["2020-02-21"]
    assert [row["ok"] for row in result["backends"].values()] == [True] * 4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--column", "x"], "no column 'x'"),
        (["--start", "2000"], "no rows"),
        (["--end", "soon"], "--end"),
        (["--unit", "big"], "--unit"),
        (["--backend", "best"], "no backend"),
        (["--plot", "fit.doc"], ".png"),
        (["--nu", "4"], "--nu"),
    ],
)
def test_an_error_is_one_line(coal, flags, cause):
    result = shiftzoo("fit", "poisson-switchpoint", coal, *flags)
    [line] = [line for line in result.err.splitlines() if not line.startswith("Read ")]
    assert (result.status, result.out) == (2, "")
    assert line.startswith("Error: ")
    assert cause in line


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(("backend", "label"), [("gibbs", "Gibbs"), ("nuts", "NUTS")])
@pytest.mark.thorough
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_work(tmp_path, backend, label):
    import pty

    (tmp_path / "long.csv").write_text("n\n" + "1\n2\n" * 50_000 + "5\n" * 100_000)
    terminal, screen = pty.openpty()
    command = [sys.executable, "-m", "shiftzoo", "fit", "poisson-switchpoint", tmp_path / "long.csv"]
    command += ["--backend", backend, "--draws", "2000000"]

    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, stderr=screen, env=os.environ | {"TERM": "xterm"}, preexec_fn=hear_ctrl_c
    ) as process:
        os.close(screen)
        try:
            shown = b""
            while shown.count(label.encode()) < 5:
                shown += os.read(terminal, 4096)
            process.send_signal(signal.SIGINT)
            # The work left would take an hour, so this is no race.
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(terminal)
