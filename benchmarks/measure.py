"""Timing, memory and the form of a row."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import shiftzoo as sz
from shiftzoo.inference.diagnostics.table import effective_size

Row = tuple[str, str, str, str]


def best_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of several runs, after one that warms the caches."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def ess_rate(model: Any, backend: str, **settings: Any) -> tuple[float, sz.Fit]:
    """Bulk effective draws a second of the worst parameter, warm, with tuning and paths included."""
    sz.fit(model, backend, draws=20, tune=20, chains=2, seed=0)
    fit = sz.fit(model, backend, seed=1, **settings)
    return fit.summary()["ess_bulk"].min() / fit.seconds, fit


def in_fresh_process(setup: str, work: str) -> tuple[float, float]:
    """Seconds for ``work``, and the process's peak memory in MB."""
    script = (
        f"import time, numpy as np, shiftzoo as sz\n{setup}\n"
        f"began = time.perf_counter()\n{work}\nprint(time.perf_counter() - began)\n"
        "print(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    )
    output = subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, capture_output=True, text=True)
    seconds, kilobytes = map(float, output.stdout.split()[-2:])
    return seconds, kilobytes / 1024


def figure(value: float) -> str:
    return f"{float(np.format_float_positional(value, 3, fractional=False)):,.10g}"


def rate_row(task: str, ours: float, peer: str, theirs: float) -> Row:
    return task, f"{figure(ours)} ESS/s", f"{peer}: {figure(theirs)} ESS/s", figure(ours / theirs)


def time_row(task: str, ours: float, peer: str, theirs: float) -> Row:
    return task, f"{figure(1000 * ours)} ms", f"{peer}: {figure(1000 * theirs)} ms", figure(theirs / ours)


def size_row(task: str, setup: str, work: str) -> Row:
    seconds, megabytes = in_fresh_process(setup, work)
    return task, f"{figure(seconds)} s, {megabytes:,.0f} MB", "", ""


def nutpie_rate(declared: Any, names: list[str], draws: int = 1000) -> tuple[float, Any]:
    """As `ess_rate`, for a PyMC model under nutpie's defaults. Compilation is left out."""
    import nutpie

    compiled = nutpie.compile_pymc_model(declared)
    began = time.perf_counter()
    trace = nutpie.sample(compiled, draws=draws, chains=4, seed=1, progress_bar=False, save_warmup=False)
    seconds = time.perf_counter() - began
    return min(effective_size(trace.posterior[name].values, "bulk") for name in names) / seconds, trace.posterior


def check_means(fit: sz.Fit, posterior: Any, names: list[str]) -> None:
    """Speed only counts if the answers agree."""
    for name in names:
        ours, theirs = fit.summary().loc[name], posterior[name].values
        error = np.hypot(ours["mcse_mean"], theirs.std() / np.sqrt(effective_size(theirs, "mean")))
        assert abs(ours["mean"] - theirs.mean()) < 5 * error, f"{name}: {ours['mean']} against {theirs.mean()}"
