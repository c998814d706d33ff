"""Adaptive importance sampling on the marginal posterior, checked by the Pareto tail of its weights."""

import numpy as np
from scipy.special import logsumexp, softmax

from shiftzoo.inference.backends.modes import find_modes
from shiftzoo.inference.backends.proposal import Proposal
from shiftzoo.inference.backends.tempering import explore
from shiftzoo.inference.job import Job, Run
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.target import Target, weighable_likelihood
from shiftzoo.models.engines import resampling
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.resampling import effective_size, systematic_resample

# Above this Pareto k, importance sampling converges too slowly to be trusted. It is the usual limit of PSIS.
PARETO_LIMIT = 0.7
_ROUNDS = 8
_ATTEMPTS = 4
# The proposals that measure a finished proposal's efficiency.
_TRIAL = 1000
# More copies of one proposal than this many, or this share of the draws, could leave a tail too few effective draws.
_MOST_COPIES = 30
_HEAVIEST = 0.007
# Over ridges a small sample misses the rare, heavy weights, so the efficiency that it shows is scaled by this.
_CAUTION = 0.5
_GOOD_EFFICIENCY = 0.6
# The most proposals made for each draw asked for.
_EFFORT = 12


def run(model: Model, job: Job) -> Run:
    target = Target(weighable_likelihood(model), len(model.y))
    z, result = sample_parameters(target, job)
    completed = target.complete(z, job.generators(1)[0], job)
    result.draws = job.by_chain({name: x for name, x in completed.items() if name in model.variables})
    result.counting(target)
    result.ess_limits = dict.fromkeys(result.draws, float(result.tables["weights_ess"]))
    return result


def sample_parameters(target: Target, job: Job) -> tuple[Array, Run]:
    """Resampled points, and a run that has everything but draws."""
    [rng] = job.generators(1)
    proposal = Proposal(target.space, find_modes(target, job))
    if getattr(target.likelihood, "has_ridges", False) and target.space.proper.all():
        proposal.cover(explore(target, job, rng), rng)
        efficiency = _CAUTION * effective_size(_weigh(proposal, target, _TRIAL, job, rng)[1]) / _TRIAL
    elif hasattr(target.likelihood, "rough_mixture") and (mixture := target.likelihood.rough_mixture()):
        proposal.adopt(mixture)
        efficiency = _CAUTION * effective_size(_weigh(proposal, target, _TRIAL, job, rng)[1]) / _TRIAL
    else:
        efficiency = adapt(proposal, target, job, rng)

    wanted = job.chains * job.draws
    for attempt in range(_ATTEMPTS):
        # Fixed before any weight is seen: stopping once the weights look even would hide a heavy tail.
        proposals_per_draw = min(1 / max(efficiency, 1e-3), _EFFORT)
        count = int(max(wanted, 1000) * proposals_per_draw)
        z, log_weights = _weigh(proposal, target, count, job, rng)
        size = effective_size(log_weights)
        if not size:
            raise RuntimeError("every proposal has zero posterior density; use nuts")
        pareto_k = resampling.pareto_k(np.maximum(log_weights - log_weights.max(), -700.0))
        copies = wanted * softmax(log_weights).max()
        is_even = size > 0.65 * wanted and copies <= max(_MOST_COPIES, _HEAVIEST * wanted)
        if (is_even and pareto_k <= PARETO_LIMIT) or attempt == _ATTEMPTS - 1:
            break
        # A large sample has found what the small ones missed, so the proposal learns from it and starts again.
        proposal.extend(z, log_weights)
        proposal.adapt(z, log_weights)
        efficiency = max(0.7 * size / count, efficiency / 3)
    result = Run(
        {},
        tables={"pareto_k": np.array(pareto_k), "weights_ess": np.array(size)},
        log_evidence=float(logsumexp(log_weights) - np.log(count)),
        log_evidence_error=float(np.sqrt(max(1 / size - 1 / count, 0.0))),
        notes=[f"The weights of {count:,} proposals are worth {size:,.0f} draws, with Pareto k {pareto_k:.2f}."],
    )
    if not pareto_k <= PARETO_LIMIT:
        result.problems.append(
            f"The importance weights have a heavy tail (Pareto k {pareto_k:.2f}, above {PARETO_LIMIT}),"
            " so the proposal misses part of the posterior. Use another backend."
        )
    return z[systematic_resample(log_weights, wanted, rng)], result


def adapt(proposal: Proposal, target: Target, job: Job, rng: Generator) -> float:
    """Refit the proposal until it is good. Returns its effective draws per proposal."""
    count = max(500, 100 * target.space.size)
    points = []
    weights = []
    efficiency = 0.0
    for _ in range(_ROUNDS):
        z, log_weights = _weigh(proposal, target, count, job, rng)
        size = effective_size(log_weights)
        if not size:
            continue
        # Every round is a sample of the same posterior, and counts for what it is worth.
        points.append(z)
        weights.append(log_weights - logsumexp(log_weights) + np.log(size))
        proposal.adapt(np.vstack(points), np.concatenate(weights))
        efficiency = size / count
        if efficiency > _GOOD_EFFICIENCY and len(points) > 1:
            break
    return efficiency


def _weigh(proposal: Proposal, target: Target, count: int, job: Job, rng: Generator) -> tuple[Array, Array]:
    z = proposal.draw(count, rng)
    inside = np.isfinite(z).all(axis=1)
    density = np.full(count, -np.inf)
    density[inside] = target.log_density(z[inside], job)
    alive = np.isfinite(density)
    density[alive] -= proposal.log_density(z[alive])
    return z, density
