"""Independent draws from a posterior that is known in closed form or by quadrature."""

import inspect

from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.capabilities import Exact
from shiftzoo.models.core.errors import true_or_false
from shiftzoo.models.core.model import Model


def run(model: Model, job: Job, *, full: bool = False) -> Run:
    """With ``full``, a model that would thin a long recursion does not."""
    assert isinstance(model, Exact)
    wants_full = true_or_false("full", full) and "full" in inspect.signature(model.exact_posterior).parameters
    options = {"full": True} if wants_full else {}
    posterior = model.exact_posterior(job, **options)
    [rng] = job.generators(1)
    draws = job.by_chain(posterior.draw(job.chains * job.draws, rng))
    run = Run(draws, {}, posterior.tables, posterior.log_evidence, log_evidence_error=0.0, independent=True)
    run.problems = posterior.problems
    run.notes = posterior.notes
    return run
