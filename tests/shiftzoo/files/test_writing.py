"""No file is lost or left half written, whatever stops the writer."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import shiftzoo as sz
from command import shiftzoo
from shiftzoo.datasets import coal_disasters
from shiftzoo.files.atomic import writing

FIT = ["fit", "poisson-switchpoint"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coal_disasters().to_csv("in.csv")
    return tmp_path / "in.csv"


@pytest.mark.parametrize("words", [["--out=in.csv"], ["--out", "./in.csv"], ["--out=link.csv"], ["--out", "hard.csv"]])
def test_an_input_is_never_an_output(data, words):
    before = data.read_bytes()
    os.symlink("in.csv", "link.csv")
    os.link("in.csv", "hard.csv")
    status, _, error = shiftzoo(*FIT, "in.csv", *words)
    assert (status, data.read_bytes()) == (2, before)
    assert "also an input" in error


def test_a_file_of_factors_is_an_input_too(data):
    pd.Series(np.arange(112.0) ** 2, coal_disasters().index, name="x").to_csv("x.csv")
    assert "also an input" in shiftzoo("changes", "in.csv", "--factors=x.csv", "--out=x.csv")[2]


def test_a_read_only_file_is_refused_before_the_work(data):
    kept = data.with_name("kept.csv")
    kept.write_text("old")
    kept.chmod(0o444)
    assert shiftzoo(*FIT, "in.csv", "--out", "kept.csv") == (2, "", "Error: cannot write kept.csv: it is read-only\n")
    with pytest.raises(sz.InputError, match="read-only"), writing(kept) as file:
        file.write(b"new")
    assert kept.read_text() == "old"


@pytest.mark.thorough
def test_a_full_disk_costs_one_line_and_leaves_nothing(data):
    shiftzoo(*FIT, "in.csv")  # So that no kernel is compiled under the limit.
    outputs = {"--save": "o.nc", "--out": "o.xlsx", "--report": "o.html", "--plot": "o.pdf"}
    done = subprocess.run(
        [sys.executable, "-m", "shiftzoo", *FIT, "in.csv", *(word for pair in outputs.items() for word in pair)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
    )
    assert done.returncode == 2
    assert "The rate changed after 1891" in done.stdout
    assert done.stderr.splitlines()[1:] == [
        "Error: " + "; ".join(f"cannot write {x}: File too large" for x in outputs.values())
    ]
    assert os.listdir() == ["in.csv"]


def test_a_terminated_writer_leaves_the_old_file_alone(data):
    before = data.read_bytes()
    code = "import signal; from shiftzoo.files.atomic import writing\n"
    code += "with writing('in.csv') as file: file.write(b'half'); signal.raise_signal(signal.SIGTERM)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGTERM
    assert (os.listdir(), data.read_bytes()) == (["in.csv"], before)


@pytest.mark.thorough
def test_a_damaged_or_unwritable_kernel_cache_costs_only_time(tmp_path):
    code = "from shiftzoo.models.engines.numerics.sampling import largest; import numpy as np\n"
    code += "print(largest(np.arange(4.0)), sum(largest.stats.cache_hits.values()))"

    def run(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True, **options).split()

    assert run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))) == ["3.0", "0"]
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert run() == ["3.0", "0"]
    [path] = tmp_path.rglob("*.nbc")
    # What Windows' 260 characters leave after a per-user install's folders.
    assert len(str(path.relative_to(tmp_path))) < 100
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    assert [run(), run()] == [["3.0", "0"], ["3.0", "1"]]
