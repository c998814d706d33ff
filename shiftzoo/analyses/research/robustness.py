"""A measure of robustness for volatility models: the error that planted outliers cause, against their share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from shiftzoo.analyses.comparison.comparing import Models, by_name
from shiftzoo.inference.backends import find_backend
from shiftzoo.inference.fitting import as_fittable, make_job, run_automatically, run_backend
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import InputError, number_between, quietly, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from shiftzoo.models.volatility.findings import VolatilityFindings

# The points over which the usual size of a return is taken, to scale an outlier by.
_WINDOW = 41
_LARGEST_SHARE = 0.5


@dataclass(frozen=True)
class Robustness:
    """``table`` has a row for each model, backend and share: the ``error``, its ``se``, and how often ``ok``."""

    table: pd.DataFrame

    def plot(self) -> Figure:
        """A curve for each model and backend."""
        from shiftzoo.reports.research_plots import plot_error_curves

        return plot_error_curves(self.table)

    def __str__(self) -> str:
        errors = self.table["error"].unstack("share", sort=False).rename(columns="{:.0%}".format)
        lines = ["The error in the volatility, by the share of outliers:", errors.map("{:.1%}".format).to_string()]
        trusted = self.table["ok"].groupby(level=["model", "backend"], sort=False).mean()
        for (model, backend), share in trusted[trusted < 1].items():
            lines.append(f"{1 - share:.0%} of the fits of {model} by {backend} fail, or fail their diagnosis.")
        return "\n".join(lines)

    __repr__ = __str__


def robustness(
    models: Models,
    shares: Sequence[float] = (0.0, 0.01, 0.02, 0.05),
    backends: Sequence[str] = ("auto",),
    *,
    size: float = 8.0,
    repeats: int = 3,
    draws: int = 1000,
    seed: int | None = None,
    progress: bool = True,
) -> Robustness:
    """How far outliers move a volatility model's estimate, against their share.

    Some returns are replaced by outliers, and the model is fitted again with the same priors. The error is the root
    mean square, over the other days, of the log ratio of its volatility to that on the clean returns. Volatility is
    here a return's median size, since an sd would rightly grow with the tails.

    Parameters
    ----------
    models : Model, list or dict
        Volatility models, named or not. Those of one series get the same outliers.
    shares : sequence of float, optional
        Of the returns that are replaced. At zero the error is the backend's own.
    backends : sequence of str, optional
        Each is measured against the clean fit by "auto". Add "advi" to grade variational estimation.
    size : float, default 8
        Of an outlier, in root mean squares of the 41 returns around it.
    repeats : int, default 3
        Placings of the outliers at each share.
    draws : int, default 1000
        Draws in each of a fit's four chains.
    seed : int, optional
        Makes the result repeatable.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Robustness
        With ``table`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 200)
    >>> errors = sz.robustness(sz.Garch(returns), [0, 0.05], repeats=1, draws=200, seed=1).table["error"]
    >>> bool(errors.iloc[1] > 10 * errors.iloc[0])
    True
    """
    named = by_name(models)
    built = {name: as_fittable(model) for name, model in named.items()}
    backends = [backends] if isinstance(backends, str) else list(backends)
    if not (built and backends and len(shares)):
        raise InputError("robustness needs at least one model, one share and one backend")
    for name, model in built.items():
        if model.kind != "returns":
            raise InputError(f"{name} is not a model of volatility")
        for backend in set(backends) - {"auto"}:
            find_backend(backend, model)
    for share in filter(None, shares):
        number_between("a share", share, 0, _LARGEST_SHARE)
    number_between("size", size, 0)
    job = make_job(draws, 4, None, seed, None, progress)
    cases = [(share, repeat) for share in shares for repeat in range(whole_number("repeats", repeats) if share else 1)]

    rows = []
    with quietly(), job.bar("Planting outliers", len(built) * len(cases)) as advance:
        for name, model in built.items():
            clean = _log_volatility(model, "auto", replace(job, progress=False))[0]
            for share, repeat in cases:
                returns, is_planted = _with_outliers(model.y, share, size, np.random.default_rng([job.seed, repeat]))
                twin = model.with_data(returns, **model.resolved_arguments())
                for backend in backends:
                    found, ok = _log_volatility(twin, backend, replace(job, seed=job.seed + 1 + repeat, progress=False))
                    error = np.sqrt(np.mean((found - clean)[~is_planted] ** 2))
                    rows.append((name, backend, share, error, ok))
                advance(1)
    runs = pd.DataFrame(rows, columns=["model", "backend", "share", "error", "ok"])
    groups = runs.groupby(["model", "backend", "share"], sort=False)
    return Robustness(groups.agg(error=("error", "mean"), se=("error", "sem"), ok=("ok", "mean")))


def _with_outliers(y: pd.Series, share: float, size: float, rng: np.random.Generator) -> tuple[pd.Series, Array]:
    """And where they are. From one state of ``rng``, a larger share keeps a smaller one's outliers."""
    order = rng.permutation(np.flatnonzero(y.notna()))
    signs = rng.choice([-1.0, 1.0], len(y))
    is_planted = np.isin(np.arange(len(y)), order[: int(np.ceil(share * len(order)))])
    usual = np.sqrt((y**2).rolling(_WINDOW, center=True, min_periods=1).mean())
    return y.mask(is_planted, signs * size * usual), is_planted


def _log_volatility(model: Model, backend: str, job: Job) -> tuple[Array, bool]:
    """NaN if the backend fails, which is a result too."""
    try:
        fit = run_automatically(model, job) if backend == "auto" else run_backend(model, backend, job)
    except (RuntimeError, ArithmeticError):
        return np.full(len(model.y), np.nan), False
    findings = cast("VolatilityFindings", fit.findings)
    return np.log(findings.median_size()), fit.diagnose().ok
