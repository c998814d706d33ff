"""Whether one series takes part in a shared change, at every date at once, with no sampler."""

import numpy as np
from scipy.special import expit, logsumexp

from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.panel import dates, levels
from shiftzoo.models.panel.form import jump_sds
from shiftzoo.models.panel.levels import Walks

# The shares of the moves' variance that wandering may account for, from none to nearly all.
_WANDERING_SHARES = np.r_[0.0, expit(np.linspace(-9, 5, 15))]


def joining_probabilities(values: Array) -> Array:
    """That the series jumps into each point, if a shared change of middling reach falls there.

    Its noise and wandering are the likeliest on a grid, where one jump is allowed at any date.
    """
    length = len(values)
    width = len(_WANDERING_SHARES)
    moves = np.var(np.diff(values)) or 1.0
    span = np.ptp(values)
    noise = (1 - _WANDERING_SHARES) * moves / 2
    jumps = jump_sds(np.full(width, np.sqrt(moves / 2)), np.full(width, span)) ** 2
    walks = Walks(noise, _WANDERING_SHARES * moves, np.full(width, span**2), jumps, np.zeros((length, width), np.int8))
    copies = np.repeat(values[:, None] - values[0], width, axis=1)
    squares, constants = levels.cross_products(walks, copies, np.empty((length, 0)))
    first = levels.filtered(walks, copies)[:2, 0].copy()
    by_grade = dates.jump_factors(walks, copies, 1, length, first, np.zeros((2, width)))
    log_factors = logsumexp(by_grade, axis=1, b=dates.GRADES[:, None])
    with_one_jump = np.logaddexp(0.0, logsumexp(log_factors, axis=0) - np.log(length))
    best = np.argmax(constants - squares[0, 0] / 2 + with_one_jump)
    share = np.median(dates.SHARES)
    return np.r_[0.0, expit(log_factors[:, best] + np.log(share / (1 - share)))]
