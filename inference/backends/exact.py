"""Independent draws from a posterior that is known in closed form or by quadrature."""

from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.capabilities import Exact


def run(model: Exact, job: Job) -> Run:
    posterior = model.exact_posterior(job)
    [rng] = job.generators(1)
    return Run(
        job.by_chain(posterior.draw(job.chains * job.draws, rng)),
        tables=posterior.tables,
        log_evidence=posterior.log_evidence,
        log_evidence_error=0.0,
        problems=posterior.problems,
        notes=posterior.notes,
        independent=True,
    )
