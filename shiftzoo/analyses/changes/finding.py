"""One call that finds the changes in a series: it sets up one structural model with jumps, and fits it."""

from __future__ import annotations

import inspect
import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from shiftzoo.analyses.changes.stories import advice, agreement, stories
from shiftzoo.fitting import fit
from shiftzoo.inference.fitting import make_job, single_threaded_blas
from shiftzoo.models.core.changes import MinSize
from shiftzoo.models.core.errors import DataWarning, InputError, ModelWarning, ReliabilityWarning, quietly, warn
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.series.outliers import far_spikes
from shiftzoo.models.core.series.tables import as_table, is_table
from shiftzoo.models.core.types import Holidays, NamedEvents, Periods, SeriesLike, TableLike, WildPoints
from shiftzoo.models.panel.model import SharedShift
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.jumps.automatic import model_of_changes
from shiftzoo.result import Fit

if TYPE_CHECKING:
    from shiftzoo.typed import ChangesFit

_FEWEST = 8
_MOST_POINTS = 500_000
# The draws that a chain keeps by default, by the series' length. Each holds about five numbers for every point.
_USUAL_DRAWS = {1_700: 600, 17_000: 60, 35_000: 60, 100_000: 20}
_LEAST_TUNING = 60
_MOST_TUNING = 100
# Chains that fail their diagnosis are lengthened, while each has swept fewer points than this.
_POINTS_SWEPT = 8_000_000
_MOST_DOUBLINGS = 4
# For a table, whose sweeps cost more.
_TABLE_DRAWS = 500
_TABLE_TUNING = 200


def find_changes(
    y: SeriesLike | TableLike,
    exposure: SeriesLike | None = None,
    trials: SeriesLike | None = None,
    factors: TableLike | None = None,
    season: Periods = "auto",
    *,
    holidays: Holidays = None,
    events: NamedEvents | None = None,
    outliers: WildPoints = "auto",
    min_length: int | None = None,
    min_size: MinSize = "auto",
    log: bool | None = None,
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> ChangesFit:
    """Find the changes in a series, and say how large each is, with no model named.

    It works out the kind of data, the scale, the season and the calendar. Then it fits one `Structural` model, in
    which `components.Jumps` compete with wandering, autocorrelation and heavy tails. "No change" is an answer, and so
    is "it wanders".

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2... A table is
        fitted by `SharedShift`, for the changes that its columns share. Of the options for the model it takes only
        ``min_size``.
    exposure : float or array_like, optional
        For counts: what each is out of.
    trials : int or array_like, optional
        For successes: the number of trials at each point.
    factors : DataFrame, Series or dict, optional
        Regressors whose coefficients may change.
    season : float, list of float or "auto", default "auto"
        The period of a season, or several, in the series' own steps: 12 for months, 7 or 365.25 for days. Its phase
        follows the labels. "auto" tries the calendar's periods, or the data's own where there are no dates, and may
        choose none.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. With
        ``season="auto"``, days that stand out every year or month are learnt in any case, unless it is False.
    events : dict or DataFrame, optional
        Names and dates of known events: see `components.Events`. Their effects are measured, and are no changes.
    outliers : "auto" or list, default "auto"
        "auto" lets any point be wild, and sets fill values such as -999 aside. A list names all the points to set
        aside, and ``[]`` keeps every one.
    min_length : int, optional
        A departure that is over in fewer points is a blip, and minor. By default 4.
    min_size : float, str or "auto", default "auto"
        A smaller change is minor: in the series' own units, or a percentage such as "5%". "auto" marks those that are
        trivial beside the series' whole movement, and 0 none.
    log : bool, optional
        Whether the components multiply. By default they do where the noise clearly grows with the level. Results are
        in the series' own units either way.
    draws : int, optional
        Draws in each chain: by default 600, and fewer from 1,700 points on. Chains that fail their diagnosis run
        longer, within a limit, and are thinned.
    chains : int, default 4
        Independent chains.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Fit
        With ``changes()``, ``segments()``, and ``changepoints``, which leaves the minor changes out.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.find_changes(coal_disasters(), seed=1)
    >>> 1885 < fit.changepoints[0] < 1895, float(fit.changes()["relative"].iloc[0].round(1))
    (True, -0.6)
    """
    given = dict(locals())
    if is_table(y):
        return cast("ChangesFit", _find_shared(given))
    y = as_series(y, least=_FEWEST)
    if len(y) > _MOST_POINTS:
        raise InputError(f"y has {len(y):,} points, and the limit is {_MOST_POINTS:,}; average it over longer periods")
    job = make_job(_usual_draws(y) if draws is None else draws, chains, None, seed, cores, progress)
    with quietly(), single_threaded_blas():
        jumps = Jumps(min_size=min_size, min_length=min_length)
        model = model_of_changes(y, jumps, season, holidays, events, outliers, factors, exposure, trials, log)
    for caveat in model.caveats:
        warn(caveat, DataWarning)
    doublings = int(np.clip(math.log2(_POINTS_SWEPT / (len(y) * job.draws)), 0, _MOST_DOUBLINGS))
    tune = min(job.draws if draws else max(job.draws, _LEAST_TUNING), _MOST_TUNING)
    with quietly():
        result = fit(
            model,
            "gibbs",
            draws=job.draws,
            chains=chains,
            tune=tune,
            cores=cores,
            seed=job.seed,
            progress=progress,
            check=False,
            doublings=doublings,
        )
    result.run.candidates = stories(result)
    result.run.advice = advice(model)
    result.provenance["call"] = _call(given, job.seed)
    if problems := result.diagnose().problems:
        result.run.notes.append(agreement(result))
        warn(f"This fit's probabilities are rough. {result.run.notes[-1]} {' '.join(problems)}", ReliabilityWarning)
    if problems := result.check_model().problems:
        warn(f"The model does not suit these data. {' '.join(problems)}", ModelWarning)
    return cast("ChangesFit", result)


def _find_shared(given: dict[str, Any]) -> Fit:
    """``given`` are the arguments of `find_changes`."""
    for name in ("exposure", "trials", "factors", "season", "holidays", "events", "outliers", "min_length", "log"):
        if given[name] is not None and not _is_default(name, given[name]):
            raise InputError(f"{name} is for one series, and y is a table; use scan to fit each column alone")
    table, left_out = as_table(given["y"])
    if left_out:
        warn(f"These columns are constant or nearly empty, and are left out: {', '.join(left_out)}.", DataWarning)
    is_wild = pd.DataFrame({name: far_spikes(column) for name, column in table.items()}, table.index)
    model = SharedShift(table.mask(is_wild), min_size=given["min_size"])
    if is_wild.any(axis=None):
        model.add_caveat(f"Wild values are set aside in {', '.join(table.columns[is_wild.any()])}.")
    size = {name: given[name] for name in ("chains", "seed", "cores", "progress")}
    result = fit(model, draws=given["draws"] or _TABLE_DRAWS, tune=_TABLE_TUNING, **size)
    result.provenance["call"] = _call(given, result.provenance["seed"])
    return result


def _is_default(name: str, value: object) -> bool:
    default = inspect.signature(find_changes).parameters[name].default
    # The types are compared first, since an array's == gives no single answer.
    return type(value) is type(default) and value == default


def _call(given: dict[str, object], seed: int) -> str:
    """The call as it could be typed again. Data go by their argument's name."""
    written = [
        f"{name}={value!r}" if isinstance(value, str | int | float | None) else f"{name}={name}"
        for name, value in (given | {"seed": seed}).items()
        if name not in ("y", "cores", "progress") and not _is_default(name, value)
    ]
    return f"sz.find_changes(y, {', '.join(written)})"


def _usual_draws(y: pd.Series) -> int:
    lengths, draws = np.log(list(_USUAL_DRAWS.items())).T
    return round(math.exp(np.interp(math.log(len(y)), lengths, draws)))
