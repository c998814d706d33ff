"""The one model in which changes are looked for."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.models.core.series import labels_at
from shiftzoo.models.core.series.counts import counts_out_of
from shiftzoo.models.core.series.outliers import far_spikes, outlier_mask
from shiftzoo.models.core.types import Holidays, NamedEvents, Periods, SeriesLike, TableLike, WildPoints
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.automatic import Setting, settings_for
from shiftzoo.models.structural.components.autoregression import AR
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.events import Events
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.slope import Slope
from shiftzoo.models.structural.model import Structural

# Logs are taken if they add this much to the moves' log likelihood, and this much more for each.
_LOGS_GAIN = 3.0
_LOGS_GAIN_EACH = 0.005
# A year of weeks or days is seen too few times for a test to find it, so it always goes in, under a shrinking prior.
_YEARS = (52.18, 365.25)


def model_of_changes(
    y: pd.Series,
    jumps: Jumps,
    season: Periods,
    holidays: Holidays,
    events: NamedEvents | None,
    outliers: WildPoints,
    factors: TableLike | None,
    exposure: SeriesLike | None,
    trials: SeriesLike | None,
    log: bool | None,
) -> Structural:
    """The arguments are those of ``find_changes``."""
    finds_outliers = isinstance(outliers, str) and outliers == "auto"
    if finds_outliers:
        per = exposure if trials is None else trials
        per_name = "exposure" if trials is None else "trials"
        is_constant = np.ndim(cast(ArrayLike, per)) == 0
        aside = far_spikes(y if is_constant else y / _relative(y, per, per_name))
    else:
        aside = outlier_mask(y, outliers, np.arange(len(y)))
    kept = y.mask(aside)
    setting = _plainest(settings_for(kept, season, holidays, factors, exposure, trials, log, _YEARS))
    is_counts = setting.scale_name == "counts"
    arguments = setting.arguments | {"outliers": labels_at(y.index, np.flatnonzero(aside))}
    setting = replace(setting, y=y, noise=setting.noise if is_counts else "student-t", arguments=arguments)
    components: list[Component] = [Level(), Slope(shrink=True), AR(), jumps]
    model = setting.model(components if events is None else [*components, Events(events)])
    if finds_outliers and model.outliers:
        model.caveats.append(model.outlier_caveat())
    return model


def _relative(y: pd.Series, given: SeriesLike | None, what: str) -> Array:
    """The exposure or the trials, as multiples of the usual one."""
    per = counts_out_of(y, given, what).per
    return np.where(per > 0, per, np.nan) / np.median(per[per > 0])


def _plainest(settings: list[Setting]) -> Setting:
    """The likeliest setting, unless one without logs is nearly as likely."""
    best = settings[0]
    margin = _LOGS_GAIN + _LOGS_GAIN_EACH * settings[0].y.count()
    return next((own for own in settings if not own.log and own.score > best.score - margin), best)
