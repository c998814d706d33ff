"""Each count predicted from those before it, and from all the others."""

import numpy as np
from scipy.special import gammaln, logsumexp, softmax, xlogy

from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.predictions import sample_crps
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.switchpoint.evidence import log_side_evidence
from shiftzoo.models.switchpoint.sums import running_sums

_CRPS_DRAWS = 1000


def exact_steps(
    counts: Array, before: Prior, after: Prior, log_prior_k: Array, start: int, rng: Generator
) -> tuple[Array, Array, Array]:
    """A mixture of negative binomials: one for each switch so far, and one for none yet."""
    running = running_sums(counts)
    total, points = (np.r_[0.0, sums] for sums in (running.total_before, running.points_before))
    first_side = log_side_evidence(before, total, points)
    not_yet = np.logaddexp.accumulate(log_prior_k[::-1])[::-1]
    scores = np.full(len(counts) - start, np.nan)
    pits = np.full(len(scores), np.nan)
    crps = np.full(len(scores), np.nan)
    for t in start + np.flatnonzero(~np.isnan(counts[start:])):
        since = total[t] - total[1 : t + 1]
        steps = points[t] - points[1 : t + 1]
        switched = log_prior_k[:t] + first_side[1 : t + 1] + log_side_evidence(after, since, steps)
        weights = softmax(np.r_[switched, not_yet[t] + first_side[t]])
        shape = np.r_[after.a + since, before.a + total[t]]
        rate = np.r_[1 / after.scale + steps, 1 / before.scale + points[t]]
        y = counts[t]
        log_mass = (
            gammaln(shape + y) - gammaln(shape) - gammaln(y + 1) - shape * np.log1p(1 / rate) - y * np.log1p(rate)
        )
        scores[t - start] = logsumexp(log_mass, b=weights)
        heavy = weights > 1e-9
        cdfs = stats.nbinom.cdf([[round(y) - 1], [round(y)]], shape[heavy], rate[heavy] / (1 + rate[heavy]))
        below, through = cdfs @ weights[heavy]
        pits[t - start] = below + rng.random() * (through - below)
        picked = rng.choice(len(weights), _CRPS_DRAWS, p=weights)
        crps[t - start] = sample_crps(rng.poisson(rng.gamma(shape[picked], 1 / rate[picked])), y)
    return scores, pits, crps


def leave_one_out(counts: Array, rates: Array, log_prior_k: Array) -> Array:
    """For one pair of rates. It is the harmonic mean of the count's probability under the posterior of ``k``."""
    rates = np.maximum(rates, 1e-300)[:, None]
    before, after = np.nan_to_num(xlogy(counts, rates) - rates - gammaln(counts + 1))
    joint = np.cumsum(before - after) + log_prior_k
    early = np.logaddexp.accumulate(joint[::-1])[::-1]
    late = np.r_[-np.inf, np.logaddexp.accumulate(joint)[:-1]]
    return early[0] - np.logaddexp(early - before, late - after)
