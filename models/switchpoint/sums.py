"""The totals on either side of each switchpoint, which are all that the likelihood needs."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from shiftzoo.models.engines.numerics import Array


class Sums(NamedTuple):
    """Entry ``k - 1`` belongs to a switch after point ``k``. A missing point adds to nothing."""

    total_before: Array
    points_before: Array
    total_after: Array
    points_after: Array
    log_factorials: float


def running_sums(counts: Array) -> Sums:
    seen = ~np.isnan(counts)
    filled = np.where(seen, counts, 0.0)
    points = np.cumsum(seen, dtype=float)
    # Summed from the right, since a difference of totals would not come to exactly zero.
    after = np.append(np.cumsum(filled[:0:-1])[::-1], 0.0)
    return Sums(np.cumsum(filled), points, after, points[-1] - points, float(gammaln(filled + 1).sum()))


def side_means(sums: Sums) -> tuple[Array, Array]:
    return sums.total_before / np.maximum(sums.points_before, 1), sums.total_after / np.maximum(sums.points_after, 1)


def dispersion(counts: Array) -> tuple[float, int]:
    """Pearson's ratio of variance to mean about the best single switch, and its degrees of freedom."""
    counts = counts[~np.isnan(counts)]
    sums = running_sums(counts)
    before, after = side_means(sums)
    best = np.argmax(xlogy(sums.total_before, before) + xlogy(sums.total_after, after))
    fitted = np.where(np.arange(len(counts)) <= best, before[best], after[best])
    counts = counts[fitted > 0]
    fitted = fitted[fitted > 0]
    freedom = len(counts) - 3
    if freedom < 1:
        return 0.0, 0
    return float(np.sum((counts / fitted - 1) ** 2 * fitted) / freedom), freedom
