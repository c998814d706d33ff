"""How far one fit's draws are from a reference's, and whether Monte Carlo error explains it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.inference.diagnostics.table import FEWEST_DRAWS, Scalar, effective_size, scalars
from shiftzoo.inference.diagnostics.verdict import FALSE_ALARM
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core import stacks
from shiftzoo.models.core.numerics import Array

_TAILS = (0.05, 0.95)
# A gap under this many posterior sds changes no conclusion, however surely it is there.
_TOO_SMALL_TO_MATTER = 0.03


class Gap(NamedTuple):
    what: str
    size: float  # in the reference's posterior sds
    z: float  # in Monte Carlo standard errors


class Accuracy(NamedTuple):
    error: float
    problem: str | None


def grade(fit: Posterior, reference: Posterior) -> Accuracy:
    theirs = {entry.label: entry for entry in scalars(stacks.group(reference.idata, "posterior"))}
    gaps = []
    for entry in scalars(stacks.group(fit.idata, "posterior")):
        limits = [f.run.ess_limits.get(entry.variable, np.inf) for f in (fit, reference)]
        if not np.isfinite(entry.values).all():
            return Accuracy(np.inf, f"Some draws of {entry.label} are not finite.")
        gaps += _gaps(entry, theirs[entry.label], limits)
    # Standard errors are themselves estimated, hence a margin on the normal quantile.
    limit = -1.1 * special.ndtri(FALSE_ALARM / 2 / len(gaps))
    real = [gap for gap in gaps if gap.z > limit and gap.size > _TOO_SMALL_TO_MATTER]
    problem = None
    if real:
        worst = max(real, key=lambda gap: gap.size)
        problem = (
            f"The {worst.what} is {worst.size:.2f} posterior sds from {reference.backend}'s"
            f" ({worst.z:.1f} Monte Carlo standard errors)."
        )
    return Accuracy(max(gap.size for gap in gaps), problem)


def _gaps(entry: Scalar, reference: Scalar, limits: list[float]) -> list[Gap]:
    pair = [_continuous(entry), _continuous(reference)]
    ours, theirs = pair
    sd = max(theirs.std(), 1e-300)

    def share_of_variance(samples: list[Array]) -> list[float]:
        if ours.shape[1] < FEWEST_DRAWS:
            return [1.0, 1.0]
        return [1 / effective_size(x, "mean", limit) for x, limit in zip(samples, limits, strict=True)]

    distance = abs(entry.values.mean() - reference.values.mean())
    # The wider of the two: a short run of a heavy tail understates its own spread.
    error = max(ours.std(), sd) * np.sqrt(sum(share_of_variance([entry.values, reference.values])))
    gaps = [Gap(f"mean of {entry.label}", distance / sd, distance / error)]
    for tail in _TAILS:
        # Judged by the share of draws beyond it, because a quantile between two modes can jump.
        edge = np.quantile(theirs, tail)
        below = [x <= edge for x in pair]
        error = np.sqrt(tail * (1 - tail) * sum(share_of_variance(below)))
        size = abs(np.quantile(ours, tail) - edge) / sd
        gaps.append(Gap(f"{tail:.0%} quantile of {entry.label}", size, abs(below[0].mean() - below[1].mean()) / error))
    return gaps


def _continuous(entry: Scalar) -> Array:
    """Spreads each whole value evenly over its unit interval, so that quantiles move smoothly."""
    if not entry.discrete:
        return entry.values
    return entry.values + np.random.default_rng(0).uniform(-0.5, 0.5, entry.values.shape)
