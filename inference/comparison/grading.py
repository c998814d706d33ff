"""One backend's run as a row of figures, graded against the reference, and the choice of that reference."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import BACKENDS, backends_for
from shiftzoo.inference.comparison.costs import Cost, timed_fit
from shiftzoo.inference.comparison.entries import Entry
from shiftzoo.inference.diagnostics.accuracy import Reference
from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.model import Model

Row = dict[str, Any]

UNGRADED = "It is not graded, since there is no trusted reference."
_REFERENCE_DRAWS = 100_000
_REFERENCE_NUMBERS = 20_000_000
# A gap in log evidence is let pass up to this, plus this many standard errors.
_EVIDENCE_SLACK = 0.05
_EVIDENCE_ERRORS = 4
# A sound sampler fails a run now and then.
_FAILURES_LET_PASS = 0.1


class Attempt(NamedTuple):
    """``fit`` is None if it failed, and ``failure`` then says why."""

    fit: Posterior | None
    cost: Cost = Cost(np.nan, np.nan, np.nan)
    failure: str = ""


def attempt(model: Model, entry: Entry, job: Job) -> Attempt:
    try:
        fit, cost = timed_fit(model, entry.backend, entry.job(job), entry.options)
        fit.diagnose()
    except Exception as error:
        return Attempt(None, failure=f"It failed with {type(error).__name__}: {' '.join(str(error).split())}")
    return Attempt(fit, cost)


def exact_reference(model: Model, job: Job) -> Posterior | None:
    """A long run of ``exact``, if the model has it and it reports no problem."""
    if "exact" not in backends_for(model):
        return None
    total = int(np.clip(_REFERENCE_NUMBERS / model.draw_size, job.chains * job.draws, None))
    long_job = replace(job, chains=4, draws=min(total, _REFERENCE_DRAWS) // 4, seed=job.seed + 1)
    try:
        exact = run_backend(model, "exact", long_job)
    except Exception:  # Its own row reports the failure.
        return None
    return None if exact.run.problems else exact


def is_trusted(entry: Entry) -> bool:
    """A user's own code is what is on trial, however well it mixes."""
    backend = BACKENDS[entry.backend]
    return not backend.approximate and not backend.registered and "conditionals" not in entry.options


def best_trusted(fits: Mapping[str, Posterior]) -> str | None:
    """Of those that pass their diagnosis, the one with the most effective draws."""
    sound = [label for label, fit in fits.items() if fit.diagnose().ok]
    return max(sound, key=lambda label: fits[label].diagnose().min_ess, default=None)


def graded_row(tried: Attempt, reference: Reference | None) -> Row:
    fit = tried.fit
    if fit is None:
        return {"ok": False, "reason": tried.failure}
    diagnosis = fit.diagnose()
    run = fit.run
    row: Row = tried.cost._asdict() | {name: getattr(diagnosis, name) for name in ("min_ess", "max_rhat", "max_geweke")}
    row["ess_per_second"] = diagnosis.min_ess / (tried.cost.seconds or np.nan)
    row["evaluations"] = run.evaluations
    row["gradient_evaluations"] = run.gradient_evaluations
    row["ess_per_thousand"] = 1000 * diagnosis.min_ess / (run.evaluations or np.nan)
    row["log_evidence"] = fit.log_evidence
    row["evidence_error"] = fit.log_evidence_error
    problems = list(diagnosis.problems)
    agreement = ""
    remark = ""
    if reference is None:
        problems.append(UNGRADED)
    elif reference.fit is fit:
        row |= {"error": 0.0, "bias": 0.0}
        agreement = "It is the reference: there is no exact answer, and it passed every check with the most draws."
        if reference.is_named:
            agreement = "It is the reference, as you asked."
    else:
        accuracy = reference.grade(fit)
        row |= {"error": accuracy.error, "bias": accuracy.bias, "detectable": accuracy.detectable}
        problems = [text for text in (accuracy.problem, *problems) if text and text != run.approximation]
        agreement = f"It agrees with {reference.label} within Monte Carlo error."
        if fit.backend == reference.backend == "exact":
            agreement = "It is the reference. Its error is only the noise in this many draws."
        if fit.log_evidence is not None and reference.log_evidence is not None:
            gap = fit.log_evidence - reference.log_evidence
            row["evidence_gap"] = gap
            error = np.hypot(fit.log_evidence_error or 0, reference.log_evidence_error or 0)
            if abs(gap) > _EVIDENCE_SLACK + _EVIDENCE_ERRORS * error:
                remark = f" Its log evidence is off by {gap:.2f}, more than its stated error allows."
    return row | {"ok": not problems, "reason": (" ".join(problems) or agreement) + remark}


def pooled_row(rows: list[Row]) -> Row:
    """The mean and the sd of each figure, over repeated runs."""
    if len(rows) == 1:
        return rows[0]
    runs = pd.DataFrame(rows)
    figures = runs.drop(columns=["ok", "reason"]).astype(float)
    failed = runs["reason"][~runs["ok"]]
    reason = f"{len(failed)} of {len(rows)} runs failed. {failed.iloc[0]}" if len(failed) else rows[0]["reason"]
    # Only the first run compiles.
    means = dict(figures.mean()) | {"compile_seconds": rows[0].get("compile_seconds")}
    return means | dict(figures.std().add_suffix("_sd")) | {"ok": passes(runs["ok"]), "reason": reason}


def passes(verdicts: pd.Series) -> bool:
    return bool((~verdicts).mean() <= _FAILURES_LET_PASS)
