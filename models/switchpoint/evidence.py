"""The probability of the counts on one side of a switch, with that side's rate integrated out."""

import numpy as np
from scipy.special import gammaln, logsumexp

from shiftzoo.models.core.priors import ParameterSpace, Prior, families
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.switchpoint.sums import Sums

# The quadrature takes this many switchpoints at a time, which bounds its memory.
_BLOCK = 2000
# It narrows its grid to where the log of the integrand is within this of its peak.
_LOG_RANGE = 25


def is_conjugate(prior: Prior) -> bool:
    return prior.family == families.GAMMA and not prior.shift


def log_evidence_by_k(priors: list[Prior], sums: Sums) -> Array:
    before = log_side_evidence(priors[0], sums.total_before, sums.points_before)
    return before + log_side_evidence(priors[1], sums.total_after, sums.points_after) - sums.log_factorials


def log_bayes_factor(log_evidence_k: Array, log_prior_k: Array) -> float:
    """Of a change against none, which is the last ``k``."""
    if np.all(np.isneginf(log_prior_k[:-1])):
        return -np.inf
    return float(logsumexp(log_evidence_k[:-1] + log_prior_k[:-1]) - logsumexp(log_prior_k[:-1]) - log_evidence_k[-1])


def log_side_evidence(prior: Prior, total: Array, points: Array) -> Array:
    """``log E[rate ** total * exp(-points * rate)]`` under the prior."""
    if is_conjugate(prior):
        a = prior.a
        b = 1 / prior.scale
        return gammaln(a + total) - (a + total) * np.log(b + points) + a * np.log(b) - gammaln(a)
    space = ParameterSpace({"rate": prior})
    blocks = [
        _by_quadrature(space, total[i : i + _BLOCK], points[i : i + _BLOCK]) for i in range(0, len(total), _BLOCK)
    ]
    return np.where(points > 0, np.concatenate(blocks), 0.0)


def _by_quadrature(space: ParameterSpace, total: Array, points: Array) -> Array:
    """The trapezoid rule on the unconstrained scale, zooming in on each integrand until it fills the grid."""
    nodes = np.linspace(0, 1, 129)
    rows = np.arange(len(total))
    low = np.full(len(total), -200.0)
    high = np.full(len(total), 200.0)
    for _ in range(12):
        z = low[:, None] + (high - low)[:, None] * nodes
        rate, _, log_prior, _ = space.evaluate(z)
        with np.errstate(all="ignore"):
            terms = total[:, None] * np.log(rate) - points[:, None] * rate + log_prior
        terms[np.isnan(terms)] = -np.inf
        matters = terms >= terms.max(axis=1, keepdims=True) - _LOG_RANGE
        first = matters.argmax(axis=1)
        last = len(nodes) - 1 - matters[:, ::-1].argmax(axis=1)
        if np.all(last - first > len(nodes) // 2):
            break
        low = z[rows, np.maximum(first - 1, 0)]
        high = z[rows, np.minimum(last + 1, len(nodes) - 1)]
    return logsumexp(terms, axis=1) + np.log(z[:, 1] - z[:, 0])
