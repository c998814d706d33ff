"""Particle marginal Metropolis-Hastings: a chain on the parameters, with a particle filter's likelihood.

Tuning fits an importance proposal. Each draw then takes two independent proposals from it and one random-walk step.
"""

import numpy as np
from scipy.special import logsumexp

from shiftzoo.inference.backends.importance import adapt
from shiftzoo.inference.backends.modes import find_modes
from shiftzoo.inference.backends.proposal import Proposal
from shiftzoo.inference.job import Job, Run, Tick
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.sequential import new_seed, setting_for
from shiftzoo.models.core.capabilities import Dynamics, Marginal, StateSpace
from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array, Generator, in_blocks
from shiftzoo.models.engines.resampling import effective_size

# The independent proposals for each draw.
_INDEPENDENT = 2
_USUAL_TUNING = 50
# The sd of a random-walk step, as a share of that of the proposal's denser half.
_RANDOM_WALK_SD = 0.6


def run(model: Model, job: Job, *, particles: int | None = None) -> Run:
    assert isinstance(model, StateSpace) and isinstance(model, Marginal)
    dynamics = model.dynamics()
    tune = _USUAL_TUNING if job.tune is None else job.tune
    # The variance of a filter's log likelihood is about T over twice its particles, and should be near one.
    count = 1 if dynamics.integrated else 16 * (2 + len(dynamics.rows) // 32)
    if particles is not None:
        count = whole_number("particles", particles)
    target = Target(model.likelihood(), len(model.y))
    [rng] = job.generators(1)
    proposal = Proposal(target.space, find_modes(target, job))
    adapt(proposal, target, job, rng)
    loops.pointer(dynamics.step)
    chains = job.run(
        lambda own, tick: _chain(dynamics, count, proposal, tune + job.draws, own, tick),
        job.generators(job.chains),
        "PMMH",
    )
    z = np.vstack([z[tune:] for z, _ in chains])
    log_weights = np.concatenate([weights for _, weights in chains])
    filters = job.chains * ((_INDEPENDENT + 1) * (tune + job.draws) + 1)
    result = Run(job.by_chain(target.complete(z, rng, job)), evaluations=filters).counting(target)
    result.log_evidence = float(logsumexp(log_weights) - np.log(len(log_weights)))
    result.log_evidence_error = float(np.sqrt(max(1 / max(effective_size(log_weights), 1) - 1 / len(log_weights), 0)))
    result.remedy = "more particles or more draws"
    return result


def _chain(
    dynamics: Dynamics, count: int, proposal: Proposal, draws: int, rng: Generator, tick: Tick
) -> tuple[Array, Array]:
    """The points, and the log weights of the independent proposals, which also estimate the evidence."""
    points = np.empty((draws, dynamics.space.size))
    log_weights = []
    central = proposal.central(proposal.draw(400, rng))
    root = _RANDOM_WALK_SD * np.linalg.cholesky(np.atleast_2d(np.cov(central.T)))
    z = proposal.central(proposal.draw(2, rng))[:1]
    density = _log_posterior(dynamics, count, z, rng)[0]
    log_proposal = proposal.log_density(z)[0]
    for block in in_blocks(draws, 10):
        fresh = proposal.draw(_INDEPENDENT * (block.stop - block.start), rng)
        densities = _log_posterior(dynamics, count, fresh, rng)
        log_proposals = proposal.log_density(fresh)
        log_weights.append(densities - log_proposals)
        for i, weight in enumerate(log_weights[-1]):
            if weight > density - log_proposal - rng.standard_exponential():
                z = fresh[i : i + 1]
                density = densities[i]
                log_proposal = log_proposals[i]
            if (i + 1) % _INDEPENDENT == 0:
                moved = z + root @ rng.standard_normal(len(root))
                other = _log_posterior(dynamics, count, moved, rng)[0]
                if other > density - rng.standard_exponential():
                    z = moved
                    density = other
                    log_proposal = proposal.log_density(moved)[0]
                points[block.start + i // _INDEPENDENT] = z[0]
        tick((block.stop - block.start) / draws)
    return points, np.concatenate(log_weights)


def _log_posterior(dynamics: Dynamics, count: int, z: Array, rng: Generator) -> Array:
    """An estimate whose exponential is unbiased."""
    theta, _, log_prior, _ = dynamics.space.evaluate(z)
    states = dynamics.start(np.repeat(theta.T, count, axis=1), rng).reshape(-1, len(z), count).transpose(1, 0, 2).copy()
    cloud = states, theta, np.full((len(z), count), -np.log(count))
    scores = loops.filter_each(
        loops.pointer(dynamics.step), *cloud, setting_for(dynamics), dynamics.rows, new_seed(rng)
    )
    return np.nan_to_num(scores[:, 0] + log_prior.sum(axis=1), nan=-1e300, neginf=-1e300)
