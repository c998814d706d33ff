"""The regressors and the states after the end of the data."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.series.factors import carried, future_factors, later_values
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.kalman import trend_noise
from shiftzoo.models.trend.design import Design


def future_design(design: Design, h: int, factors: Any, offset: Any) -> tuple[pd.Index, Array, Array]:
    """Labels, regressors and offset for ``h`` more steps."""
    labels, values = future_factors(design.given_factors, design.factors, h, factors)
    known, ahead = design.given_offset if offset is None else as_series(offset, name="offset", least=1), np.zeros(h)
    if known is not None:
        ahead = carried(
            later_values(known, design.y.index, labels, "offset", offset is None),
            labels,
            design.offset[-1],
            "the offset",
        )
    return labels, design.regressors(labels, design.times_of(labels), values), ahead


def walk(design: Design, sigmas: Draws, steps: Array, slope: Any, rng: Generator) -> tuple[Array, Array, Array]:
    """After each of ``steps``, for each draw: how far the level has moved, the slope, and the season's weights."""
    sigma, groups = sigmas[design.state_sigma][:, None], design.wandering()[2] - 2
    bends, jumps = np.zeros((len(sigma), len(steps))), sigma * rng.standard_normal((len(sigma), len(steps)))
    to_slope, lean, to_level = np.array([trend_noise(step, design.smooth) for step in steps]).T
    if design.smooth:
        bends = sigma * np.sqrt(to_slope) * rng.standard_normal(bends.shape)
    slopes = np.reshape(slope, (-1, 1)) + bends.cumsum(axis=1)
    level = (steps * (slopes - bends) + lean * bends + np.sqrt(to_level) * jumps).cumsum(axis=1)
    sds = sigmas["sigma_season"][:, None, groups] if design.drifts else np.empty((1, 1, 0))
    drift = sds * np.sqrt(steps)[:, None] * rng.standard_normal((*level.shape, len(groups)))
    return level, slopes, drift.cumsum(axis=1)
