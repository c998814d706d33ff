"""Leave-future-out predictions for a ``pm.Model``, whose later observations are given no weight."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.inference.backends import backends_for
from shiftzoo.inference.comparison.leave_future_out import first_scored, needs_refit
from shiftzoo.inference.fitting import run_backend
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import InputError, ReliabilityWarning, warn
from shiftzoo.models.core.types import Label
from shiftzoo.models.foreign.model import PyMCModel

_CHAINS = 2
# Fewer leave a PIT too coarse for its tails to be tested.
_FEWEST_EFFECTIVE = 50


def sequential_pit(model: PyMCModel, start: Label, job: Job) -> pd.Series:
    """Each later observation's randomised PIT, given the earlier ones. Weights carry each fit as far as they can."""
    observed = list(model.observed_data().values())
    if len(observed) != 1 or observed[0].ndim != 1:
        raise InputError("to be predicted step by step, a pm.Model must observe exactly one vector, oldest first")
    y = observed[0].to_series()
    position = first_scored(y, start)
    rng = job.generators(1)[0]
    if model.log_likelihood_terms(model.named(model.start[None])).shape[1] != len(y):
        raise InputError(
            f"{y.name} has one joint density, as a multivariate or time-series distribution does. To be predicted step"
            " by step, each entry needs its own, given the free variables and any earlier entries"
        )
    pits = []
    least_effective = np.inf
    log_weights = None
    for t in range(position, len(y)):
        if log_weights is None or needs_refit(log_weights):
            own_job = replace(job, chains=_CHAINS, draws=-(-job.draws // _CHAINS), seed=job.seed + t)
            fit = run_backend(model.knowing_first(t), backends_for(model)[0], own_job)
            least_effective = min(least_effective, fit.diagnose().min_ess)
            terms = model.log_likelihood_terms(fit.findings.draws)
            replicates = model.replicate(fit.findings.draws, rng)
            log_weights = np.zeros(len(terms))
        weights = special.softmax(log_weights)
        below = weights @ (replicates[:, t] < y.iloc[t])
        tied = weights @ (replicates[:, t] == y.iloc[t])
        pits.append(below + rng.random() * tied)
        log_weights = log_weights + terms[:, t]
    if not least_effective >= _FEWEST_EFFECTIVE:
        warn(
            f"A fit to the first points had only {least_effective:.0f} effective draws, so this check is rough. Ask for"
            " more draws, or declare the latents non-centred.",
            ReliabilityWarning,
        )
    return pd.Series(pits, y.index[position:], name="pit")
