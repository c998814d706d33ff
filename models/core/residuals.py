"""What a model hands to the check of its fit to the data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd


class Misfit(NamedTuple):
    """One test's outcome. ``seen`` says in a sentence what is wrong, and is empty if nothing is."""

    kind: str
    statistic: float
    p_value: float = np.nan
    seen: str = ""


def judged(
    kind: str, statistic: float, p_value: float, large: bool | np.bool_, seen: str, alpha: float = thresholds.ALPHA
) -> Misfit:
    """A test's outcome, which keeps the sentence ``seen`` only if the misfit is both significant and large."""
    return Misfit(kind, float(statistic), min(float(p_value), 1.0), seen if p_value < alpha and large else "")


class Regimes(NamedTuple):
    """The segmentation that a fit reports, to be set against simpler models. Arrays cover the scored points.

    ``values`` are on a scale where the noise is about normal. ``log_likelihood`` is the most that the segments
    give them, with ``parameters`` besides the places of the changes.
    """

    number: Array
    values: Array
    sloped: bool
    log_likelihood: float
    parameters: int


class Residuals(NamedTuple):
    """What the ``residuals`` method of a model's `Findings` returns, for `Fit.check_model`.

    Parameters
    ----------
    scores : ndarray
        One for each time, NaN where it is not scored. They are independent standard normals if the model is right.
    advice : dict, optional
        What to do about each kind of misfit, by its name in the check's table, where the general advice will not do.
    misfits : list, optional
        The outcomes of the family's own tests.
    regimes : tuple, optional
        The reported segmentation, if the finding is a set of changes.
    estimates : dict of ndarray, optional
        What the data alone say of quantities that have a prior and no draws, by the prior's name.
    allowed : list of str, optional
        Kinds of misfit that the model has dealt with.
    lesser : list of str, optional
        Kinds of misfit that are unlikely to change the finding. They become notes, and raise no warning.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> residuals = extend.Residuals(np.array([0.3, np.nan, -1.1]), {"season": "Pass period=."})
    """

    scores: Array
    advice: Mapping[str, str] = {}
    misfits: Sequence[Misfit] = ()
    regimes: Regimes | None = None
    estimates: Mapping[str, Array] = {}
    allowed: Sequence[str] = ()
    lesser: Sequence[str] = ()


def normal_scores(standardised: Array, freedom: Array | float) -> Array:
    """Student-t values as the normal ones with the same tail probability."""
    with np.errstate(all="ignore"):
        scores = -np.sign(standardised) * special.ndtri(special.stdtr(freedom, -np.abs(standardised)))
    return np.where(np.isinf(scores), standardised, scores)


def within_regimes(values: Array, number: Array, times: Array | None = None) -> Array:
    """``values`` less each regime's mean or, given ``times``, less its line."""
    sizes = np.bincount(number)
    centred = values - (np.bincount(number, values) / sizes)[number]
    if times is None:
        return centred
    x = within_regimes(times, number)
    slopes = np.bincount(number, x * centred) / np.maximum(np.bincount(number, x * x), 1e-300)
    return centred - x * slopes[number]


def normal_log_likelihood(errors: Array) -> float:
    """At the variance that suits them best."""
    return float(-0.5 * len(errors) * (np.log(2 * np.pi * max(np.mean(errors**2), 1e-300)) + 1))


def student_log_likelihood(errors: Array) -> float:
    """The most that Student-t noise with few degrees of freedom gives to errors about zero."""
    best = -np.inf
    squares = errors**2
    variance = max(robust_sd(errors) ** 2, 1e-3 * squares.mean(), 1e-300)
    for nu in (1.5, 3.0, 6.0):
        for _ in range(3):
            weights = 1 / (nu + squares / variance)
            variance = max(weights @ squares / weights.sum(), 1e-300)
        constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - 0.5 * np.log(np.pi * nu * variance)
        best = max(best, len(errors) * constant - (nu + 1) / 2 * np.log1p(squares / (nu * variance)).sum())
    return float(best)
