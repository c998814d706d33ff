"""The volatility paper's experiment: the likelihood against the degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import backends_for
from shiftzoo.inference.fitting import make_job, run_backend
from shiftzoo.inference.particles import loops
from shiftzoo.models.core.errors import InputError


def sweep_nu(
    model: Any,
    values: Sequence[float] = (2.5, 3, 4, 5, 6, 8, 12, 20, 30, np.inf),
    backend: str = "particle",
    *,
    runs: int = 10,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """The summed predictive ``log_likelihood`` with ``nu`` fixed at each value, and its Monte Carlo ``error``.

    A particle backend gives the mean of ``runs`` runs, and ``importance`` the log evidence. Infinity is normal noise.
    """
    if not backends_for(model) or "nu" not in model._given:
        raise InputError(f"{type(model).__name__} has no nu to sweep")
    priors = {name: prior for name, prior in (model._given["priors"] or {}).items() if name != "nu"}
    models = [model._rebuilt(model.y, noise="t", nu=nu, priors=priors) for nu in values]
    job = make_job(1, runs, None, seed, None, progress)
    rows = []
    for fixed in models:
        run = run_backend(fixed, backend, job, **options)._run
        if "records" in run.tables:
            totals = pd.Series(run.tables["records"][..., loops.SCORE].sum(axis=1))
            rows.append((totals.mean(), totals.sem(), " ".join(run.problems)))
        elif run.log_evidence is not None:
            rows.append((run.log_evidence, run.log_evidence_error, " ".join(run.problems)))
        else:
            raise InputError(f"the {backend} backend gives no likelihood; use a particle backend or importance")
    return pd.DataFrame(rows, pd.Index(values, dtype=float, name="nu"), ["log_likelihood", "error", "problem"])
