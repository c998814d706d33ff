"""Independent draws from a posterior that is known in closed form or by quadrature."""

from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.capabilities import Exact


def run(model: Exact, job: Job) -> Run:
    posterior = model.exact_posterior(job)
    [rng] = job.generators(1)
    draws = job.by_chain(posterior.draw(job.chains * job.draws, rng))
    run = Run(draws, {}, posterior.tables, posterior.log_evidence, log_evidence_error=0.0, independent=True)
    run.problems, run.notes = posterior.problems, posterior.notes
    return run
