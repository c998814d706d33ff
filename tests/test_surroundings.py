import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest
from numba.core import event
from threadpoolctl import threadpool_info, threadpool_limits

import shiftzoo as sz
from shiftzoo.datasets import coal_disasters
from shiftzoo.inference import fitting, progress
from shiftzoo.inference.backends import BACKENDS
from shiftzoo.models.engines.numerics import cores

ROOT = Path(__file__).parents[1]
COAL = sz.PoissonSwitchpoint(coal_disasters())
CALL = "from shiftzoo.models.volatility import noise; print(noise.penalty(1.0, 5.0))"


def python(*arguments, cwd=None, **variables):
    environment = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")} | variables
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout.decode(variables.get("PYTHONIOENCODING", "utf-8"))


@pytest.fixture
def installed(tmp_path):
    shutil.copytree(ROOT / "shiftzoo", tmp_path / "shiftzoo", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_an_upgrade_of_a_called_kernel_is_noticed(installed):
    before = float(python("-c", CALL, cwd=installed))
    callee = installed / "shiftzoo/models/engines/numerics/vector_math.py"
    callee.write_text(callee.read_text().replace("return s * series", "return 2 * s * series"))
    assert float(python("-c", CALL, cwd=installed)) == pytest.approx(2 * before)
    assert len(list(installed.glob("shiftzoo/models/__pycache__/kernels/noise-*"))) == 1


def test_it_runs_where_neither_the_package_nor_the_home_can_be_written(installed):
    """Files stand where the folders would go, since permissions do not bind the root user."""
    for folder in [path for path in installed.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (blocked := installed / "blocked").touch()
    variables = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(installed)}
    assert float(python("-c", CALL, cwd=installed, **variables)) == pytest.approx(3 * np.log(4 / 3))
    assert list(installed.glob("shiftzoo-*/*/*.nbc"))


@pytest.mark.thorough
def test_a_script_without_a_guard_runs_once_under_spawn(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing; multiprocessing.set_start_method('spawn', force=True); print('started', flush=True)\n"
        "import shiftzoo as sz; model = sz.PoissonSwitchpoint([1, 2, 6, 7])\n"
        "print(sz.compare_backends(model, ['pymc'], draws=20, tune=20, chains=2, cores=2)['seconds'].count())"
    )
    assert python(tmp_path / "script.py").split() == ["started", "1"]


def test_overlapping_fits_give_blas_its_threads_back():
    sz.fit(COAL, draws=20)
    inside, leave = threading.Event(), threading.Event()

    def other_fit():
        with fitting.single_threaded_blas():
            inside.set()
            leave.wait()

    with threadpool_limits(2, "blas"):
        before, thread = threadpool_info(), threading.Thread(target=other_fit)
        with fitting.single_threaded_blas():
            thread.start()
            inside.wait()
        leave.set()
        thread.join()
        sz.fit(COAL, draws=20)
        assert threadpool_info() == before


@pytest.mark.parametrize(
    "files", [{"cpu.max": "150000 100000"}, {"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}]
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, files):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_quota", cores._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.available_cores() == 2


def scan_counts(_):
    return sz.scan(pd.DataFrame(np.ones((20, 2)) * [3, 4]), sz.PoissonSwitchpoint, workers=2)["ok"].sum()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_scan_works_inside_a_pools_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(scan_counts, [0]) == [2]


@pytest.mark.thorough
def test_a_console_that_lacks_a_letter_still_gets_text_and_json(tmp_path):
    coal_disasters().rename("終値é").to_csv(tmp_path / "a.csv")
    words = ["-m", "shiftzoo", "scan", "poisson-switchpoint", tmp_path / "a.csv"]
    assert "1891" in python(*words, PYTHONIOENCODING="cp1252")
    assert list(json.loads(python(*words, "--json", PYTHONIOENCODING="cp1252"))["columns"]) == ["終値é"]


@pytest.mark.thorough
def test_the_kernels_run_uncompiled():
    code = """
import numpy as np, shiftzoo as sz
y = np.round(np.repeat([3, 9], 6) + np.random.default_rng(0).normal(size=12))
levels = sz.PoissonSwitchpoint(y), sz.MeanShift(y), sz.LocalLevel(y)
for model in (*levels, sz.Garch(y - 6.5), sz.StochasticVolatility(y - 6.5)):
    print(model.likelihood().log_likelihood(model.likelihood().starting_points()[:1])[0])
    sz.fit(model, "laplace" if isinstance(model, sz.Garch) else "gibbs", draws=3, tune=3, chains=1)
print(sz.fit(sz.MeanShift(y), draws=20).log_evidence)
"""
    compiled, plain = (python("-W", "ignore", "-c", code, NUMBA_DISABLE_JIT=flag).split() for flag in "01")
    np.testing.assert_allclose(np.array(plain, float), np.array(compiled, float), rtol=1e-8)


def test_a_notebook_shows_progress_and_then_clears_it(monkeypatch):
    display, shown = pytest.importorskip("IPython.display"), []
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=True))
    monkeypatch.setattr(display, "DisplayHandle", lambda: SimpleNamespace(display=shown.append, update=shown.append))
    monkeypatch.setattr(progress, "PAUSE", 0)
    sz.fit(COAL, "gibbs", draws=50)
    assert "Gibbs sweeps <progress" in shown[0].data
    assert not shown[-1].data


def test_a_nutpie_without_its_private_module_is_passed_over(monkeypatch):
    pytest.importorskip("nutpie")
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    for name in ("exact", "importance"):
        monkeypatch.delitem(BACKENDS, name)
    BACKENDS["gibbs"] = BACKENDS.pop("gibbs")
    fit = sz.fit(COAL, seed=1)
    assert fit.backend == "gibbs"
    assert "nuts was tried first and failed: nutpie" in str(fit.diagnose())


@pytest.mark.slow
def test_compiling_is_announced_once_and_can_be_done_ahead(tmp_path):
    coal_disasters().to_csv(tmp_path / "a.csv")

    def notices(*words, folder):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder)}
        done = subprocess.run(
            [sys.executable, "-m", "shiftzoo", *words], env=environment, capture_output=True, check=True
        )
        return done.stderr.count(b"Compiling the samplers")

    fit = "fit", "poisson-switchpoint", tmp_path / "a.csv", "--backend", "importance"
    assert notices(*fit, folder="cold") == 1
    notices("compile", "poisson-switchpoint", folder="ahead")
    assert notices(*fit, folder="ahead") == 0


def test_another_librarys_compiling_is_neither_announced_nor_disturbed(capsys):
    generated = {}
    exec("def double(x): return 2 * x", generated)
    with event.install_listener("numba:compile", progress._CompileNotice()):
        assert numba.njit(generated["double"])(2) == 4
    assert capsys.readouterr().err == ""


@pytest.mark.thorough
def test_a_plain_fit_imports_nothing_heavy():
    code = "import shiftzoo as sz, sys; print(sz.fit(sz.LocalLevel([1, 3, 2, 5, 4, 6] * 5))); print(*sys.modules)"
    assert not {"arviz", "xarray", "pymc", "matplotlib", "scipy.stats"} & set(python("-c", code).split())
