"""Independent draws from a posterior that is known in closed form or by quadrature."""

import inspect
from typing import Any

from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.errors import true_or_false


def run(model: Any, job: Job, *, full: bool = False) -> Run:
    """With ``full``, a model that would thin a long recursion does not."""
    can_thin = true_or_false("full", full) and "full" in inspect.signature(model.exact_posterior).parameters
    posterior = model.exact_posterior(job, full=True) if can_thin else model.exact_posterior(job)
    [rng] = job.generators(1)
    draws = job.by_chain(posterior.draw(job.chains * job.draws, rng))
    run = Run(draws, {}, posterior.tables, posterior.log_evidence, log_evidence_error=0.0, independent=True)
    run.problems = posterior.problems
    run.notes = posterior.notes
    return run
