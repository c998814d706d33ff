import re
import runpy
import warnings
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import shiftzoo as sz
from checks import counts, slow_unless

pytestmark = pytest.mark.thorough

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
# Python shows none of the last four to a user.
OURS_OR_HIDDEN = (
    sz.DataWarning,
    sz.ModelWarning,
    sz.ReliabilityWarning,
    DeprecationWarning,
    PendingDeprecationWarning,
    ImportWarning,
    ResourceWarning,
)


def quick(script):
    slow = ("sampler_study", "compare_backends", "own_model", "own_sampler", "hierarchical", "pooling")
    return script.stem not in slow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_script(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [str(script), *arguments])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            runpy.run_path(str(script), run_name="__main__")
        assert [str(w.message) for w in caught if not issubclass(w.category, OURS_OR_HIDDEN)] == []
        return capsys.readouterr().out

    return run_script


@pytest.mark.parametrize("script", slow_unless(quick, EXAMPLES), ids=lambda script: script.stem)
def test_an_example_runs_with_no_warning_from_a_dependency(run, script):
    out = run(script)
    assert len(out.splitlines()) > 3
    if script.stem == "own_sampler":
        assert "\nadjusted: Calibrated" in out
        assert "unadjusted: Not calibrated" in out
    if script.stem == "hierarchical":
        alone, pooled = (float(high) / float(low) for low, high in re.findall(r"short .* (\S+) and (\S+),", out))
        assert pooled < alone
        assert "Do not trust" not in out


@pytest.mark.parametrize(
    "script",
    slow_unless(quick, [script for script in EXAMPLES if not script.stem.startswith("own_")]),
    ids=lambda script: script.stem,
)
def test_an_example_takes_the_users_file(run, script, tmp_path):
    columns = {"n": counts([40, 70], 45), "other": np.random.default_rng(1).normal(size=90).cumsum()}
    pd.DataFrame(columns, pd.date_range("2020-01-01", periods=90)).to_csv(tmp_path / "mine.csv")
    assert len(run(script, "mine.csv", "n").splitlines()) > 3


def test_the_notebook_shows_each_result_once_and_well(tmp_path):
    notebook = nbformat.read(EXAMPLES[0].with_name("tour.ipynb"), 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        kinds = [kind for output in cell.outputs for kind, data in output.get("data", {}).items() if data.strip()]
        assert kinds.count("image/png") == ("plot" in cell.source), cell.source
        assert "text/html" in kinds or "plot" in cell.source or "check_model" in cell.source
