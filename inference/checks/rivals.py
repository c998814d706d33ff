"""Sets reported changes against models with none. Enough changes absorb any misfit, and leave clean residuals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from shiftzoo.inference.checks.residual_tests import listed
from shiftzoo.models.core import thresholds
from shiftzoo.models.core.residuals import (
    Misfit,
    Regimes,
    normal_log_likelihood,
    student_log_likelihood,
    within_regimes,
)
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import AUTOREGRESSIVE, WANDERING, powers, profile


def rivals(regimes: Regimes, times: Array, missed: int | None) -> Iterator[Misfit]:
    """Each statistic is the rival's lead in BIC, as a log likelihood. It is a misfit if the rival leads at all.

    If a change was ``missed`` after some point, the rival must beat the segmentation with that one too.
    """
    y = regimes.values
    changes = int(regimes.number[-1])
    # BIC's penalty for one parameter, in log likelihood.
    penalty = 0.5 * np.log(len(times))
    ours = regimes.log_likelihood - penalty * regimes.parameters - thresholds.CHANGE_PLACE_COST * (changes - 1)
    if missed is not None and not regimes.sloped:
        finer = within_regimes(y, regimes.number + (np.arange(len(y)) > missed))
        ours += max(normal_log_likelihood(finer) - regimes.log_likelihood - penalty - thresholds.CHANGE_PLACE_COST, 0.0)

    degree = thresholds.RIVAL_DEGREE_FOR_SLOPES if regimes.sloped else thresholds.RIVAL_DEGREE_FOR_STEPS
    curves = powers(times, degree)
    penalties = penalty * np.arange(2, len(curves) + 2)
    if regimes.sloped:
        smooth = np.max(profile(y, curves, AUTOREGRESSIVE).log_likelihood - penalties) - penalty
    else:
        smooth = np.max(profile(y, curves).log_likelihood - penalties)
    wander = np.max(profile(y, curves[:2], WANDERING).log_likelihood - penalties[:2]) - 2 * penalty
    # The first point has no difference, so it is given the mean of the others' terms.
    of_differences = profile(np.diff(y), curves[:1, 1:], WANDERING).log_likelihood[0]
    wandering_slope = of_differences * len(y) / (len(y) - 1) - 5 * penalty
    wandering_slope = max(wandering_slope, _integrated_walk(y) - penalty)
    errors = within_regimes(y, 0 * regimes.number, times if regimes.sloped else None)
    tail_parameters = 4 if regimes.sloped else 3
    tails = student_log_likelihood(errors - np.median(errors)) - penalty * tail_parameters
    for kind, theirs, story in [
        ("smooth trend", max(smooth, wandering_slope) if regimes.sloped else smooth, "A smooth trend"),
        ("wandering", wander, "Noise that wanders"),
        ("heavy tails, not changes", tails, "Noise with heavy tails"),
    ]:
        seen = f"{story}, with no abrupt change, explains the series better than these changes do."
        yield Misfit(kind, theirs - ours, seen=seen if theirs > ours else "")


def _integrated_walk(y: Array) -> float:
    """Whittle's likelihood of a slope that wanders under white noise, from the second differences."""
    from scipy.fft import dst

    # The sine transform diagonalises their covariance, but for its corners.
    power = dst(np.diff(y, 2), 1, norm="ortho") ** 2
    shape = (2 - 2 * np.cos(np.pi * np.arange(1, len(power) + 1) / (len(power) + 1))) ** 2
    spectra = shape + 10.0 ** np.arange(-6, 3.0)[:, None]
    variances = np.maximum(np.mean(power / spectra, axis=1), 1e-300)
    return float(np.max(-0.5 * len(y) * (np.log(2 * np.pi * variances) + 1 + np.log(spectra).mean(axis=1))))


def brief_regimes(regimes: Regimes, labels: pd.Index) -> Misfit:
    sizes = np.bincount(regimes.number)
    longest = thresholds.LONGEST_BRIEF_SLOPE if regimes.sloped else thresholds.LONGEST_BRIEF_LEVEL
    starts = (sizes.cumsum() - sizes)[sizes <= longest]
    is_misfit = len(starts) > 0 and len(labels) >= thresholds.FEWEST_POINTS_FOR_BRIEF
    seen = f"Some of the regimes last only a few points, as wild values would: from {listed(labels[starts])}."
    return Misfit("brief regimes", float(sizes.min()), seen=seen if is_misfit else "")
