"""Log evidences that can be set side by side."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from shiftzoo.inference.backends import backends_for, importance
from shiftzoo.inference.job import Job
from shiftzoo.models.core.capabilities import Exact
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.target import Target, weighable_likelihood
from shiftzoo.models.engines.resampling import effective_size

_PRIOR_DRAWS = 4000


def log_evidence(model: Model, given: int, job: Job) -> tuple[float, float]:
    """Of the points from position ``given`` on, given the earlier ones, and its Monte Carlo error."""
    if obstacle := model.evidence_obstacle():
        raise InputError(obstacle)
    able = backends_for(model)
    if "exact" in able:
        assert isinstance(model, Exact)
        value = model.exact_posterior(job).log_evidence
        error = 0.0
    elif "importance" in able:
        target = Target(weighable_likelihood(model), len(model.y))
        _, run = importance.sample_parameters(target, replace(job, chains=2))
        if run.problems or run.log_evidence is None or run.log_evidence_error is None:
            raise InputError("its importance weights cannot be trusted")
        value = run.log_evidence
        error = run.log_evidence_error
    else:
        raise InputError("no backend gives it an evidence that can be trusted")
    if not model.scored[:given].any():
        return value, error
    if not hasattr(model, "one_step"):
        raise InputError("it cannot be conditioned on the first points, as the other models are")
    # A handful of points barely moves the prior, which therefore serves as the proposal.
    space = weighable_likelihood(model).space
    [rng] = job.generators(1)
    theta = space.constrain(space.draw(_PRIOR_DRAWS, rng))
    log_weights = np.nan_to_num(model.one_step(theta, given, rng).log_density.sum(axis=1), nan=-np.inf)
    noise = np.sqrt(max(1 / effective_size(log_weights) - 1 / _PRIOR_DRAWS, 0.0))
    return value - logsumexp(log_weights) + np.log(_PRIOR_DRAWS), float(np.hypot(error, noise))
