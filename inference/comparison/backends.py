"""Runs every backend on one model, and grades each against the best answer available."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import BACKENDS, backends_for
from shiftzoo.inference.checks.verdict import check_model
from shiftzoo.inference.comparison import grading
from shiftzoo.inference.comparison.costs import Cost
from shiftzoo.inference.comparison.entries import Backends, Entry, read_entries
from shiftzoo.inference.comparison.grading import Attempt
from shiftzoo.inference.comparison.outside import OutsideDraws, read_outside
from shiftzoo.inference.diagnostics.accuracy import Reference
from shiftzoo.inference.diagnostics.table import Scalar, scalars
from shiftzoo.inference.diagnostics.verdict import ESS_LIMIT
from shiftzoo.inference.fitting import as_fittable, make_job
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior, judged_variables
from shiftzoo.inference.tables import Shared, Table
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Model

if TYPE_CHECKING:
    import pymc as pm

_FIGURES = ["seconds", "min_ess", "ess_per_second", "max_rhat", "max_geweke", "error"]
_ADDED = ["bias", "detectable", "compile_seconds", "evaluations", "ess_per_thousand"]
_ADDED += ["log_evidence", "evidence_error", "evidence_gap", "cpu_seconds", "gradient_evaluations"]
_SHOWN = ["seconds", "compile_seconds", "ess_per_second", "bias", "detectable", "evidence_gap", "ok"]
_PLOTTED = 9
# A histogram leaves out the extremes, which would squeeze the rest into a few bins.
_PLOTTED_QUANTILES = (0.002, 0.998)
_BINS = 40
_MOST_DISCRETE_BINS = 60


def compare_backends(
    model: "Model | pm.Model",
    backends: Backends | None = None,
    *,
    reference: "OutsideDraws | None" = None,
    external: "Mapping[str, OutsideDraws] | None" = None,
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
    backends : list or dict, optional
        By default all that can fit the model, but for those that would take minutes: see ``attrs["skipped"]``. Each
        is a name, or a name and its options, as in ``("nuts", {"target_accept": 0.95})``. A dictionary gives them
        labels; under a backend's own name the options alone will do. Options may include ``draws``, ``chains`` and
        ``tune``.
    reference : str, Fit, ArviZ container, path or list of paths, optional
        What to grade against: a backend or a label, or draws in any form that ``external`` takes. By default ``exact``,
        or else the best fit by one of shiftzoo's own samplers. Yours is the reference only if you name it.
    external : dict, optional
        Draws from elsewhere to grade, by label: ArviZ's, a NetCDF file, or CmdStan's CSV files.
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
    model = as_fittable(model)
    job = make_job(draws, chains, tune, seed, cores, progress)
    able = backends_for(model)
    skipped = [name for name in able[1:] if backends is None and BACKENDS[name].slow(model)]
    entries = read_entries([name for name in able if name not in skipped] if backends is None else backends)
    outside = _outside_attempts(external, model, entries)
    if not entries and not outside:
        raise InputError(f"backends is empty; for this model choose among {', '.join(able)}")
    labels = [*(entry.label for entry in entries), *outside]
    if isinstance(reference, str) and reference not in labels and reference in BACKENDS:
        entries += read_entries(reference)
        labels.append(reference)
    for entry in entries:
        entry.check(model)
    if reference is not None and not (isinstance(reference, str) and reference in labels):
        reference = read_outside(reference, model, "the reference", "reference", ESS_LIMIT)
    later_jobs = [replace(job, seed=job.seed + 2 * number) for number in range(1, whole_number("repeats", repeats))]

    first = {entry.label: grading.attempt(model, entry, job) for entry in entries} | outside
    fits = {label: tried.fit for label, tried in first.items() if tried.fit}
    best = _reference(model, job, reference, entries, first)
    rows = {label: [grading.graded_row(tried, best)] for label, tried in first.items()}
    for entry in entries:
        # One at a time, so that only the first run's draws are kept.
        rows[entry.label] += [grading.graded_row(grading.attempt(model, entry, other), best) for other in later_jobs]
    table = _table({label: grading.pooled_row(runs) for label, runs in rows.items()}, best, bool(later_jobs))
    table.attrs |= {"seed": job.seed, "skipped": skipped, "histograms": _histograms(fits, best)}
    if best and best.fit and best.fit.model is model:
        table.attrs["headline"] = best.fit.headline()
        table.attrs["results"] = Shared(best.fit.findings.results())
        table.attrs["check"] = Shared(reference=check_model(best.fit.findings))
        table.attrs["panels"] = Shared(fit=best.fit.findings.panels())
    remarks = dict(table["reason"][~table["ok"]]) | dict(enumerate(general_remarks(table)))
    return table.shown_as([name for name in _SHOWN if repeats == 1 or name != "compile_seconds"], remarks)


def general_remarks(table: pd.DataFrame) -> list[str]:
    reference = table.attrs["reference"]
    skipped = table.attrs["skipped"]
    remarks = [f"bias is in posterior sds from {reference}; one under detectable could go unseen."]
    if reference == "none":
        remarks = [
            "No backend could serve as a reference, so none is graded. Add one of shiftzoo's own samplers, with enough"
            " draws to pass its diagnosis, or pass reference=."
        ]
    if doubts := table.attrs["doubts"]:
        remarks.append(f"The reference fails its own diagnosis, so the grades are in doubt. {doubts[0]}")
    if skipped:
        remarks.append(f"Skipped, as they would take minutes: {', '.join(skipped)}. Name them to run them.")
    return remarks


def _outside_attempts(
    external: "Mapping[str, OutsideDraws] | None", model: Model, entries: list[Entry]
) -> dict[str, Attempt]:
    if external is not None and (not isinstance(external, Mapping) or hasattr(external, "posterior")):
        raise InputError('external must give each set of draws a label, as in {"stan": draws}')
    attempts = {}
    for label, given in (external or {}).items():
        if label in [entry.label for entry in entries]:
            raise InputError(f"{label!r} labels both a backend and external draws; give one another name")
        fit = read_outside(given, model, label, f"external[{label!r}]")
        attempts[label] = Attempt(fit, Cost(fit.seconds, np.nan, np.nan))
    return attempts


def _reference(
    model: Model, job: Job, named: object, entries: list[Entry], first: dict[str, Attempt]
) -> Reference | None:
    """``named`` is what the user asked for: outside draws, a label, or None."""
    if isinstance(named, Posterior):
        return Reference(named, is_named=True)
    if named in (None, "exact") and (exact := grading.exact_reference(model, job)):
        return Reference(exact)
    if isinstance(named, str):
        if not (fit := first[named].fit):
            raise InputError(f"{named} cannot be the reference. {first[named].failure}")
        return Reference(fit, named, is_named=True)
    trusted = {}
    for entry in entries:
        fit = first[entry.label].fit
        if fit and grading.is_trusted(entry):
            trusted[entry.label] = fit
    label = grading.best_trusted(trusted)
    return Reference(trusted[label], label) if label else None


def _table(rows: dict[str, grading.Row], best: Reference | None, has_repeats: bool) -> Table:
    spreads = [f"{name}_sd" for name in (*_FIGURES, *_ADDED) if has_repeats]
    columns = [*_FIGURES, "ok", "reason", "reference", *_ADDED, *spreads]
    table = Table(list(rows.values()), pd.Index(list(rows), name="backend"), columns)
    label = best.label if best else "none"
    table = table.astype(dict.fromkeys([*_FIGURES, *_ADDED, *spreads], float)).assign(reference=label)
    table.attrs = {
        "reference": label,
        "doubts": best.fit.diagnose().problems if best and best.fit and best.is_named else [],
    }
    return table


def _histograms(fits: dict[str, Posterior], best: Reference | None) -> Shared:
    """For each plotted scalar: bin edges, and each backend's density. The reference's name is empty."""
    by_scalar: dict[str, dict[str, Scalar]] = {}
    for name, fit in (fits | ({"": best.fit} if best and best.fit else {})).items():
        for entry in scalars(judged_variables(fit), path_points=1):
            by_scalar.setdefault(entry.label, {})[name] = entry
    histograms = Shared()
    for draws in list(by_scalar.values())[:_PLOTTED]:
        entries = list(draws.values())
        finite = [entry.values[np.isfinite(entry.values)] for entry in entries]
        ends = [np.quantile(values, _PLOTTED_QUANTILES) for values in finite if len(values)]
        lower = np.min(ends, initial=np.inf)
        upper = np.max(ends, initial=-np.inf)
        if entries[0].discrete:
            stride = np.ceil((upper - lower + 1) / _MOST_DISCRETE_BINS)
            edges = np.arange(np.floor(lower) - 0.5, upper + stride + 0.5, stride)
        else:
            edges = np.linspace(lower, upper, _BINS + 1) if upper > lower else lower + np.array([-0.5, 0.5])
        densities = [np.histogram(x, edges)[0] / max(len(x), 1) / np.diff(edges) for x in finite]
        histograms[entries[0].label] = (edges, dict(zip(draws, densities, strict=True)))
    return histograms
