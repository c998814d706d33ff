"""Runs every backend on one model, and grades each against the best answer available."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import BACKENDS, backends_for, find_backend
from shiftzoo.inference.checks.verdict import check_model
from shiftzoo.inference.comparison.costs import Cost, timed_fit
from shiftzoo.inference.diagnostics.accuracy import Reference
from shiftzoo.inference.diagnostics.table import scalars
from shiftzoo.inference.fitting import as_fittable, make_job, run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.inference.tables import Shared, Table
from shiftzoo.models.core.errors import InputError, whole_number

_FIGURES = ["seconds", "min_ess", "ess_per_second", "max_rhat", "max_geweke", "error"]
_ADDED = ["bias", "detectable", "compile_seconds", "evaluations", "ess_per_thousand"]
_ADDED += ["log_evidence", "evidence_error", "evidence_gap"]
_SHOWN = ["seconds", "compile_seconds", "ess_per_second", "bias", "detectable", "evidence_gap", "ok"]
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
    repeats: int = 1,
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
        By default all that can fit the model, but for those that would take minutes: see ``attrs["skipped"]``.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Independent chains.
    tune : int, optional
        Draws to discard at the start of each chain. Each backend has its own default.
    repeats : int, default 1
        Runs of each backend, with different seeds. Each figure is then their mean, and gains a column of its ``_sd``.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    DataFrame
        A row per backend: its cost, its diagnostics, and its ``bias`` against the ``reference``. That is the largest
        gap that Monte Carlo error cannot explain, in posterior sds, over means, spreads, correlations and tails. ``ok``
        needs no bias and clean diagnostics; ``reason`` says why. It prints its main columns; docs/backends.md has them
        all.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> table = sz.compare_backends(sz.PoissonSwitchpoint(coal_disasters()), ["exact", "gibbs"], seed=1)
    >>> table["ok"].tolist()
    [True, True]
    """
    model, job = as_fittable(model), make_job(draws, chains, tune, seed, cores, progress)
    able = backends_for(model)
    skipped = [name for name in able[1:] if backends is None and BACKENDS[name].slow(model)]
    given = [backends] if isinstance(backends, str) else able if backends is None else backends
    names = [name for name in dict.fromkeys(given) if name not in skipped]
    if not names:
        raise InputError(f"backends is empty; for this model choose among {', '.join(able)}")
    for name in names:
        find_backend(name, model)
    jobs = [replace(job, seed=job.seed + 2 * number) for number in range(whole_number("repeats", repeats))]
    first = {name: _attempt(model, name, job) for name in names}
    fits = {name: outcome[0] for name, outcome in first.items() if not isinstance(outcome, str)}
    best = _reference(model, job, fits)
    reference = Reference(best) if best else None
    rows = []
    for name in names:
        # One at a time, so that only the first run's draws are kept.
        later = (_row(_attempt(model, name, other), reference) for other in jobs[1:])
        rows.append(_pooled([_row(first[name], reference), *later]))
    figures = [*_FIGURES, *_ADDED, *(f"{name}_sd" for name in (*_FIGURES, *_ADDED) if repeats > 1)]
    table = Table(
        rows, pd.Index(names, name="backend"), [*_FIGURES, "ok", "reason", "reference", *figures[len(_FIGURES) :]]
    )
    table = table.astype(dict.fromkeys(figures, float)).assign(reference=best.backend if best else "none")
    table.attrs = {"reference": table["reference"].iloc[0], "seed": job.seed, "skipped": skipped}
    table.attrs["histograms"] = _histograms(fits | ({"": best} if best else {}))
    if best:
        table.attrs["headline"] = best.headline()
        table.attrs["results"] = Shared(best.findings.results())
        table.attrs["check"] = Shared(reference=check_model(best.findings))
        table.attrs["panels"] = Shared(fit=best.findings.panels())
    remarks = dict(table["reason"][~table["ok"]]) | dict(enumerate(general_remarks(table)))
    return table.shown_as([name for name in _SHOWN if repeats == 1 or name != "compile_seconds"], remarks)


def general_remarks(table: pd.DataFrame) -> list[str]:
    reference, skipped = table.attrs["reference"], table.attrs["skipped"]
    remarks = [f"bias is in posterior sds from {reference}; one under detectable could go unseen."]
    remarks = ["No backend could serve as a reference, so none is graded."] if reference == "none" else remarks
    return remarks + [f"Skipped, as they would take minutes: {', '.join(skipped)}. Name them to run them."] * bool(
        skipped
    )


def _attempt(model: Any, name: str, job: Job) -> tuple[Posterior, Cost] | str:
    try:
        result, cost = timed_fit(model, name, job)
        result.diagnose()
    except Exception as error:
        return f"It failed with {type(error).__name__}: {' '.join(str(error).split())}"
    return result, cost


def _reference(model: Any, job: Job, fits: dict[str, Posterior]) -> Posterior | None:
    """A long run of ``exact`` if there is one, or else the trusted sampler's fit with the most effective draws."""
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
    trusted = [fit for name, fit in fits.items() if not BACKENDS[name].approximate and fit.diagnose().ok]
    # A user's sampler is what is on trial, however well it mixes.
    return max(trusted, key=lambda fit: (not BACKENDS[fit.backend].registered, fit.diagnose().min_ess), default=None)


def _row(outcome: tuple[Posterior, Cost] | str, reference: Reference | None) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"ok": False, "reason": outcome}
    (result, cost), diagnosis = outcome, outcome[0].diagnose()
    row: dict[str, Any] = cost._asdict() | {
        name: getattr(diagnosis, name) for name in ("min_ess", "max_rhat", "max_geweke")
    }
    row |= {"ess_per_second": diagnosis.min_ess / cost.seconds, "evaluations": result.run.evaluations}
    row |= {"ess_per_thousand": 1000 * diagnosis.min_ess / (result.run.evaluations or np.nan)}
    row |= {"log_evidence": result.log_evidence, "evidence_error": result.log_evidence_error}
    problems, agreement, remark = list(diagnosis.problems), "", ""
    if reference and reference.fit is result:
        row |= {"error": 0.0, "bias": 0.0}
        agreement = "It is the reference: there is no exact answer, and it passed every check with the most draws."
    elif reference:
        accuracy, best = reference.grade(result), reference.fit
        row |= {"error": accuracy.error, "bias": accuracy.bias, "detectable": accuracy.detectable}
        problems = [text for text in (accuracy.problem, *problems) if text and text != result.run.approximation]
        agreement = f"It agrees with {best.backend} within Monte Carlo error."
        if result.backend == best.backend == "exact":
            agreement = "It is the reference. Its error is only the noise in this many draws."
        if result.log_evidence is not None and best.log_evidence is not None:
            row["evidence_gap"] = gap = result.log_evidence - best.log_evidence
            if abs(gap) > 0.05 + 4 * np.hypot(result.log_evidence_error or 0, best.log_evidence_error or 0):
                remark = f" Its log evidence is off by {gap:.2f}, more than its stated error allows."
    return row | {"ok": not problems, "reason": (" ".join(problems) or agreement) + remark}


def _pooled(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """A sound sampler fails a run now and then, so one in ten is let pass."""
    if len(rows) == 1:
        return rows[0]
    runs = pd.DataFrame(rows)
    figures, failed = runs.drop(columns=["ok", "reason"]).astype(float), runs["reason"][~runs["ok"]]
    reason = f"{len(failed)} of {len(rows)} runs failed. {failed.iloc[0]}" if len(failed) else rows[0]["reason"]
    # Only the first run compiles.
    means = dict(figures.mean()) | {"compile_seconds": rows[0].get("compile_seconds")}
    return means | dict(figures.std().add_suffix("_sd")) | {"ok": len(failed) <= len(rows) / 10, "reason": reason}


def _histograms(fits: dict[str, Posterior]) -> Shared:
    """For each plotted scalar: bin edges, and each backend's density. The reference's name is empty."""
    draws = {name: list(scalars(fit._judged_variables, path_points=1)) for name, fit in fits.items()}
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
