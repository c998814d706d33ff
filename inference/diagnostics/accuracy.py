"""How far one fit's draws are from a reference's, and whether Monte Carlo error explains it."""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.inference.diagnostics.table import FEWEST_DRAWS, Scalar, effective_size, scalars
from shiftzoo.inference.diagnostics.verdict import FALSE_ALARM
from shiftzoo.inference.posterior import Posterior, judged_variables
from shiftzoo.models.engines.numerics import Array

_TAILS = (0.05, 0.95)
# A gap under this many posterior sds changes no conclusion, however surely it is there.
_TOO_SMALL_TO_MATTER = 0.03
# Every pair among this many scalars is tested for its correlation, and beyond them only neighbours.
_ALL_PAIRS = 16
# Standard errors are themselves estimated, hence this margin on the normal quantile.
_MARGIN = 1.1
# The normal quantile for a power of 80%.
_POWER_Z = 0.84


class Gap(NamedTuple):
    what: str
    size: float  # in the reference's posterior sds
    z: float  # in Monte Carlo standard errors


class Accuracy(NamedTuple):
    """``error`` is the largest gap, and ``bias`` the largest that is not noise. All are in posterior sds."""

    error: float
    problem: str | None
    bias: float
    # A shift of any one mean by this much would have been seen, four times in five.
    detectable: float


class _Sample:
    """One scalar's draws, and what is worked out from them once."""

    def __init__(self, entry: Scalar, fit: Posterior) -> None:
        self.label = entry.label
        self.raw = entry.values
        # Spreads each whole value evenly over its unit interval, so that quantiles move smoothly.
        jitter = (
            np.random.default_rng(list(entry.label.encode())).uniform(-0.5, 0.5, self.raw.shape)
            if entry.discrete
            else 0
        )
        self.values = self.raw + jitter
        self._limit = fit.run.ess_limits.get(entry.variable, np.inf)
        self._independent = fit.run.independent

    def size(self, values: Array) -> float:
        """The effective draws of a function of it."""
        if values.shape[1] < FEWEST_DRAWS:
            return 1.0
        return values.size if self._independent else effective_size(values, "mean", self._limit)

    @cached_property
    def standard(self) -> Array:
        """With its tails clipped, so that a spread or a correlation has a trustworthy error."""
        clipped = self.values.clip(*np.quantile(self.values, [0.005, 0.995]))
        return (clipped - clipped.mean()) / max(clipped.std(), 1e-300)

    @cached_property
    def deviations(self) -> Array:
        return np.abs(self.values - np.median(self.values))

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """For its mean and for its spread."""
        return self.size(self.raw), self.size(self.deviations)

    @cached_property
    def edges(self) -> Array:
        return np.quantile(self.values, _TAILS)


class Reference:
    """``is_named`` if the user chose it."""

    def __init__(self, fit: Posterior, label: str | None = None, is_named: bool = False) -> None:
        self.fit: Posterior | None = fit
        self.backend = fit.backend
        self.log_evidence = fit.log_evidence
        self.log_evidence_error = fit.log_evidence_error
        self.label = label or fit.backend
        self.is_named = is_named
        self._samples = {sample.label: sample for sample in _samples(fit)}

    def without_fit(self) -> "Reference":
        """Small enough to send to another process, since grading needs only a few scalars of each path."""
        self.fit = None
        return self

    def grade(self, fit: Posterior) -> Accuracy:
        """On the scalars that both have."""
        ours = [sample for sample in _samples(fit) if sample.label in self._samples]
        for sample in ours:
            if not np.isfinite(sample.raw).all():
                return Accuracy(np.inf, f"Some draws of {sample.label} are not finite.", np.inf, np.nan)
        pairs = [(sample, self._samples[sample.label]) for sample in ours]
        means, errors = zip(*(_mean_gap(*pair) for pair in pairs), strict=True)
        tails = [_tail_gaps(*pair) for pair in pairs]
        spreads = [_spread_gap(*pair) for pair in pairs]
        together = {*combinations(range(min(len(ours), _ALL_PAIRS)), 2), *((i, i + 1) for i in range(len(ours) - 1))}
        correlations = [_correlation_gap(pairs[i], pairs[j]) for i, j in sorted(together)]
        # Each scalar has a mean, a spread and two tails.
        test_count = 4 * len(ours) + len(correlations)
        limit = -_MARGIN * special.ndtri(FALSE_ALARM / 2 / test_count)

        def unexplained(gaps: list[Gap]) -> list[Gap]:
            return [gap for gap in gaps if gap.z > limit and gap.size > _TOO_SMALL_TO_MATTER]

        real = unexplained(correlations)
        for mean, spread, quantiles in zip(means, spreads, tails, strict=True):
            # A quantile counts only for a wrong shape. It would repeat a wrong mean or spread, with more noise.
            real += unexplained([mean, spread]) or unexplained(quantiles)
        worst = max(real, key=lambda gap: gap.size, default=Gap("", 0.0, 0.0))
        problem = (
            f"The {worst.what} is {worst.size:.2f} posterior sds from {self.label}'s"
            f" ({worst.z:.1f} Monte Carlo standard errors)."
        )
        error = max(gap.size for gaps in (means, *tails) for gap in gaps)
        detectable = max((limit + _POWER_Z) * max(errors), _TOO_SMALL_TO_MATTER)
        return Accuracy(error, problem if real else None, worst.size, detectable)


def grade(fit: Posterior, reference: Posterior) -> Accuracy:
    return Reference(reference).grade(fit)


def _samples(fit: Posterior) -> list[_Sample]:
    """The parameters first, and then points of the paths."""
    entries = sorted(
        scalars(judged_variables(fit)), key=lambda entry: "time" in fit.model.variables.get(entry.variable, ())
    )
    # A constant by construction has no sd to measure a gap in.
    varying = [entry for entry in entries if entry.variable not in fit.model.derived or np.ptp(entry.values * 1) != 0]
    return [_Sample(entry, fit) for entry in varying]


def _mean_gap(ours: _Sample, theirs: _Sample) -> tuple[Gap, float]:
    sd = max(theirs.values.std(), 1e-300)
    distance = abs(ours.raw.mean() - theirs.raw.mean())
    # The wider of the two: a short run of a heavy tail understates its own spread.
    error = max(ours.values.std(), sd) * np.sqrt(1 / ours.sizes[0] + 1 / theirs.sizes[0])
    return Gap(f"mean of {ours.label}", distance / sd, distance / error), error / sd


def _spread_gap(ours: _Sample, theirs: _Sample) -> Gap:
    """By the mean absolute deviation, which heavy tails disturb less than they do the sd."""
    mine = ours.deviations.mean()
    true = max(theirs.deviations.mean(), 1e-300)
    scatter = max(ours.deviations.std(), theirs.deviations.std(), 1e-300)
    error = scatter * np.sqrt(1 / min(ours.sizes) + 1 / min(theirs.sizes))
    size = abs(mine - true) / max(true, theirs.values.std() * np.sqrt(2 / np.pi))
    return Gap(f"spread of {ours.label}", size, abs(mine - true) / error)


def _tail_gaps(ours: _Sample, theirs: _Sample) -> list[Gap]:
    gaps = []
    for tail, mine, edge in zip(_TAILS, ours.edges, theirs.edges, strict=True):
        # Judged by the share of draws beyond it, because a quantile between two modes can jump.
        below = ours.values <= edge, theirs.values <= edge
        error = np.sqrt(tail * (1 - tail) * (1 / ours.size(below[0]) + 1 / theirs.size(below[1])))
        size = abs(mine - edge) / max(theirs.values.std(), 1e-300)
        gaps.append(Gap(f"{tail:.0%} quantile of {ours.label}", size, abs(below[0].mean() - below[1].mean()) / error))
    return gaps


def _correlation_gap(first: tuple[_Sample, _Sample], second: tuple[_Sample, _Sample]) -> Gap:
    """Its size is the error in the sd of the pair's standardised sum or difference, whichever is worse."""
    correlations = []
    scatters = []
    shares = []
    for x, y in zip(first, second, strict=True):
        products = x.standard * y.standard
        correlations.append(products.mean())
        scatters.append((products - correlations[-1] * (x.standard**2 + y.standard**2) / 2).std())
        shares.append(1 / min(*x.sizes, *y.sizes))
    mine, true = correlations
    size = max(abs(np.sqrt(max(1 + sign * mine, 1e-4) / max(1 + sign * true, 1e-4)) - 1) for sign in (-1, 1))
    z = abs(mine - true) / max(max(scatters) * np.sqrt(sum(shares)), 1e-12)
    return Gap(f"correlation of {first[0].label} and {second[0].label}", size, z)
