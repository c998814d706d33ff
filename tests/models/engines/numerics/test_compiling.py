"""Kernels are linked, saved and shared between processes by our own code, so each way is tried on small ones."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.compiler import Compiler

from shiftzoo.models.engines.numerics import by_reference, inner_kernel, kernel
from shiftzoo.models.engines.numerics.cores import available_cores
from shiftzoo.models.engines.numerics.pipelines import USUAL

ROOT = Path(__file__).parents[4]
# `long` has too much code to be copied into its callers, and `short` has not.
TOYS = """
import math
import numpy as np
from shiftzoo.models.engines.numerics import inner_kernel, kernel

@kernel
def long(x):
    if x < 0:
        raise ValueError("below zero")
LINES    return x

@kernel
def short(x):
    return long(x) + 1

@inner_kernel
def inner(x):
    return np.full(2, short(x))

@kernel
def first(x):
    return inner(x).sum()

@kernel
def second(x):
    return long(x) - inner(x)[0]
""".replace("LINES", "    x = x + math.sin(x) / 8\n" * 150)
OPENING = """
import numba
from shiftzoo.models.toys import *
def compiled():
    return [f.__name__ for f in (long, short, first, second) if f.stats.cache_misses]
"""


def long(x):
    for _ in range(150):
        x = x + np.sin(x) / 8
    return x


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "shiftzoo", tmp_path / "shiftzoo", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "shiftzoo/models/toys.py").write_text(TOYS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def last_value(*lines):
        code = "\n".join([OPENING, *lines[:-1], f"print(({lines[-1]}))"])
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return eval(done.stdout)

    return last_value


@pytest.mark.skipif(USUAL is Compiler, reason="this version of numba links the kernels itself")
@pytest.mark.thorough
def test_a_saved_kernel_brings_what_it_calls_and_serves_new_callers(run):
    value, copied = run("first(1.0), [f.overloads[f.signatures[0]].library.code.is_copied for f in (long, short)]")
    assert value == pytest.approx(2 * long(1.0) + 2)
    assert copied == [False, True]
    alone, sibling, outside, refusal, compiled = run(
        "alone = first(1.0)",
        "try: first(-1.0)",
        "except ValueError as error: refusal = str(error)",
        "alone, second(1.0), numba.njit(lambda x: first(x) + long(x))(1.0), refusal, compiled()",
    )
    assert alone == value
    assert sibling == pytest.approx(-1)
    assert outside == pytest.approx(3 * long(1.0) + 2)
    assert refusal == "below zero"
    assert compiled == ["second"]


@pytest.mark.thorough
def test_callers_saved_with_different_copies_of_a_callee_load_together(run, tmp_path):
    run("first(1.0)")
    for file in tmp_path.glob("cache/**/*.nbc"):
        if b"first" not in file.read_bytes():
            file.unlink()
    assert run("second(1.0), compiled()")[1] == ["long", "short", "second"]
    both = run("first(1.0), second(1.0), long(1.0), compiled()")
    assert both == (pytest.approx(2 * long(1.0) + 2), pytest.approx(-1), pytest.approx(long(1.0)), [])


@pytest.mark.skipif(available_cores() < 2, reason="there is no second core")
@pytest.mark.parametrize("helper_fails", [False, True])
@pytest.mark.thorough
def test_a_helper_compiles_aside_and_its_failure_costs_only_time(run, helper_fails):
    value, compiled = run(
        "import os, time",
        "from shiftzoo.models.engines.numerics.second_core import BEING_SAVED, compile_aside",
        "os.environ['PYTHONHASHSEED'] = 'one that stops Python'" if helper_fails else "",
        "compile_aside((long, (1.0,)))",
        "(task,) = BEING_SAVED.values()",
        "while not (task.running() or task.done()): time.sleep(0.01)",
        "short(1.0), compiled()",
    )
    assert value == pytest.approx(long(1.0) + 1)
    assert compiled == (["long", "short"] if helper_fails else ["short"])


@by_reference
class Pair(NamedTuple):
    values: np.ndarray
    weight: float


@inner_kernel
def _scale(pair):
    pair.values[:] *= pair.weight


@kernel
def _scaled_twice(pair):
    _scale(pair)
    _scale(pair)
    return pair.values


def test_a_tuple_by_reference_is_read_afresh_at_each_call_and_leaks_nothing():
    values = np.ones(3)
    assert _scaled_twice(Pair(values, 2.0)).tolist() == [4.0] * 3
    references = sys.getrefcount(values)
    assert _scaled_twice(Pair(values, 3.0)).tolist() == [36.0] * 3
    assert sys.getrefcount(values) == references
    assert numba.typeof(Pair(values, 2.0)) != numba.typeof(Pair(values[::2], 2.0))


# The helper is given stand-ins for the arguments. A wrong type would only waste its work, which nothing else shows.
RECORDING = """
import numba, numpy as np, shiftzoo as sz
from shiftzoo import components as c
from shiftzoo.models.engines.numerics import second_core
asked = []
second_core.compile_aside = lambda *calls: asked.extend(calls)
rng = np.random.default_rng(1)
y = np.repeat([0.0, 6.0], 30) + rng.normal(size=60)
for parts in ([c.Level(), c.Jumps()], [c.Level()]):
    fit = sz.fit(sz.Structural(y, parts, noise="student-t"), "gibbs", draws=20, tune=20, seed=1)
    fit.check_model(), fit.components()
for kernel, arguments in asked:
    print(kernel.__name__, tuple(map(numba.typeof, arguments)) in kernel.signatures)
"""


@pytest.mark.thorough
def test_what_is_compiled_aside_has_the_types_that_a_fit_then_needs(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", RECORDING], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    kernels = ["_move_jumps", "draw_path", "move_seen_spread", "one_step", "draw_states"]
    assert set(done.stdout.splitlines()) == {f"{name} True" for name in kernels}
