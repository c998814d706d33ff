"""Maximum likelihood."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import ReliabilityWarning, warn
from shiftzoo.models.core.lazy import optimize
from shiftzoo.models.core.modes import Mode
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.regimes.form import SIGMA, unpack
from shiftzoo.models.regimes.likelihood import RegimeLikelihood

# In the log likelihood for each posterior sd. An estimate on a boundary, such as a transition that is never made, is
# only ever approached.
_SLOPE_SOUGHT = 1e-6
_SLOPE_ACCEPTED = 1e-2
# A regime whose noise is this small a share of the series' has closed in on a few points.
_COLLAPSED = 1e-4


@dataclass(frozen=True)
class RegimeEstimate:
    """``regimes`` has the smoothed probabilities at the estimate."""

    params: pd.Series
    loglike: float
    regimes: pd.DataFrame


def maximise(likelihood: RegimeLikelihood) -> Array:
    """The highest of the maxima beside the posterior's peaks.

    Where the variance switches, the likelihood is unbounded at a regime that fits one point exactly. The priors keep
    the peaks away from those.
    """
    tries = [_climb(likelihood, mode) for mode in likelihood.modes]

    def has_collapsed(theta: Array) -> bool:
        sigma = unpack(theta, likelihood.form).table[SIGMA]
        return "sigma" in likelihood.layout.switching_rows and sigma.min() < _COLLAPSED * likelihood.scale.spread

    theta, _, has_converged = max(tries, key=lambda one: (not has_collapsed(one[0]), one[1]))
    if has_collapsed(theta):
        warn(
            "The likelihood has no maximum: one regime's variance goes to zero, on a few equal values."
            " Use sz.fit, or fewer regimes.",
            ReliabilityWarning,
        )
    elif not has_converged:
        warn("The optimiser did not converge. Use sz.fit, or fewer regimes.", ReliabilityWarning)
    return theta


def _climb(likelihood: RegimeLikelihood, mode: Mode) -> tuple[Array, float, bool]:
    """Runs BFGS from a mode. Returns the parameters, their log likelihood, and whether it converged."""

    def negative_log_likelihood(whitened: Array) -> tuple[float, Array]:
        terms = likelihood.space.evaluate(mode.at(whitened))
        value, gradient = likelihood.value_and_gradient(terms.theta)
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros(len(whitened))
        return -value, -(gradient * terms.jacobian) @ mode.root

    with np.errstate(all="ignore"):
        start = np.zeros(likelihood.space.size)
        result = optimize.minimize(
            negative_log_likelihood, start, jac=True, method="BFGS", options={"gtol": _SLOPE_SOUGHT}
        )
    theta = likelihood.space.constrain(mode.at(result.x)[None])[0]
    return theta, -result.fun, bool(np.abs(result.jac).max() < _SLOPE_ACCEPTED)
