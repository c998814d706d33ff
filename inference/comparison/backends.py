"""Runs every backend on one model, and grades each against the best answer available."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import as_model, backends_for, find_backend
from shiftzoo.inference.checks.verdict import check_model
from shiftzoo.inference.comparison.attachments import Shared
from shiftzoo.inference.diagnostics.accuracy import grade
from shiftzoo.inference.diagnostics.table import scalars
from shiftzoo.inference.diagnostics.verdict import Diagnosis
from shiftzoo.inference.fitting import make_job, run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError

_FIGURES = ["seconds", "min_ess", "ess_per_second", "max_rhat", "max_geweke", "error"]
_REFERENCE_DRAWS = 100_000
_REFERENCE_NUMBERS = 20_000_000
_PLOTTED = 9


def compare_backends(
    model: Any,
    backends: Sequence[str] | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    tune: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run backends on one model, and grade each against the best answer available. See also `plot_backends`.

    Parameters
    ----------
    model : Model or pymc.Model
        A model built on its data.
    backends : list of str, optional
        By default all that can fit the model.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Independent chains.
    tune : int, optional
        Draws to discard at the start of each chain. Each backend has its own default.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    DataFrame
        A row per backend: its speed, its diagnostics, and its ``error`` against the ``reference``. That is the largest
        gap over the means and the 5% and 95% quantiles, in posterior sds. ``ok`` needs clean diagnostics and no gap
        beyond Monte Carlo error; ``reason`` says why.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> table = sz.compare_backends(sz.PoissonSwitchpoint(coal_disasters()), ["exact", "gibbs"], seed=1)
    >>> table["ok"].tolist()
    [True, True]
    """
    model, job = as_model(model), make_job(draws, chains, tune, seed, cores, progress)
    able = backends_for(model)
    names = able if backends is None else [backends] if isinstance(backends, str) else list(dict.fromkeys(backends))
    if not names:
        raise InputError(f"backends is empty; for this model choose among {', '.join(able)}")
    for name in names:
        find_backend(name, model)
    fits: dict[str, Posterior] = {}
    diagnoses: dict[str, Diagnosis] = {}
    rows: dict[str, dict[str, Any]] = {}
    for name in names:
        try:
            result = run_backend(model, name, job)
            diagnoses[name], fits[name] = result.diagnose(), result
        except Exception as error:
            cause = " ".join(str(error).split())
            rows[name] = {"ok": False, "reason": f"It failed with {type(error).__name__}: {cause}"}
    reference = _reference(model, job, fits, diagnoses)
    rows |= {name: _row(result, diagnoses[name], reference) for name, result in fits.items()}
    table = pd.DataFrame([rows[name] for name in names], pd.Index(names, name="backend"), [*_FIGURES, "ok", "reason"])
    table = table.astype(dict.fromkeys(_FIGURES, float))
    table["reference"] = reference.backend if reference else "none"
    table.attrs = {"reference": table["reference"].iloc[0], "seed": job.seed, "histograms": _histograms(fits)}
    if reference:
        table.attrs["headline"] = reference.headline()
        table.attrs["results"] = Shared(reference.findings.results())
        table.attrs["check"] = Shared(reference=check_model(reference.findings))
        table.attrs["panels"] = Shared(fit=reference.findings.panels())
    return table


def _reference(model: Any, job: Job, fits: dict[str, Posterior], diagnoses: dict[str, Diagnosis]) -> Posterior | None:
    """A long run of ``exact`` if there is one, or else the trusted fit with the most effective draws."""
    if "exact" in backends_for(model):
        total = int(np.clip(_REFERENCE_NUMBERS / model.draw_size, job.chains * job.draws, None))
        try:
            exact = run_backend(
                model, "exact", replace(job, chains=4, draws=min(total, _REFERENCE_DRAWS) // 4, seed=job.seed + 1)
            )
        except Exception:  # Its own row reports the failure.
            exact = None
        if exact and not exact.run.problems:
            return exact
    trusted = [name for name, diagnosis in diagnoses.items() if diagnosis.ok]
    return fits[max(trusted, key=lambda name: diagnoses[name].min_ess)] if trusted else None


def _row(result: Posterior, diagnosis: Diagnosis, reference: Posterior | None) -> dict[str, Any]:
    error, problems = np.nan, list(diagnosis.problems)
    agreement = ""
    if reference is result:
        error = 0.0
        agreement = "It is the reference: there is no exact answer, and it passed every check with the most draws."
    elif reference:
        error, problem = grade(result, reference)
        problems = [text for text in (problem, *problems) if text and text != result.run.approximation]
        agreement = f"It agrees with {reference.backend} within Monte Carlo error."
        if result.backend == reference.backend:
            agreement = "It is the reference. Its error is only the noise in this many draws."
    speed = result.seconds, diagnosis.min_ess, diagnosis.min_ess / result.seconds
    figures = zip(_FIGURES, (*speed, diagnosis.max_rhat, diagnosis.max_geweke, error), strict=True)
    return dict(figures, ok=not problems, reason=" ".join(problems) or agreement)


def _histograms(fits: dict[str, Posterior]) -> Shared:
    """For each plotted scalar: bin edges, and each backend's density. Far smaller than the draws."""
    draws = {name: list(scalars(stacks.group(fit.idata, "posterior"), path_points=1)) for name, fit in fits.items()}
    histograms = Shared()
    for entries in list(zip(*draws.values(), strict=True))[:_PLOTTED]:
        finite = [entry.values[np.isfinite(entry.values)] for entry in entries]
        ends = [np.quantile(values, [0.002, 0.998]) for values in finite if len(values)]
        lower, upper = np.min(ends, initial=np.inf), np.max(ends, initial=-np.inf)
        if entries[0].discrete:
            stride = np.ceil((upper - lower + 1) / 60)
            edges = np.arange(np.floor(lower) - 0.5, upper + stride + 0.5, stride)
        else:
            edges = np.linspace(lower, upper, 41) if upper > lower else lower + np.array([-0.5, 0.5])
        densities = [np.histogram(x, edges)[0] / max(len(x), 1) / np.diff(edges) for x in finite]
        histograms[entries[0].label] = (edges, dict(zip(draws, densities, strict=True)))
    return histograms
