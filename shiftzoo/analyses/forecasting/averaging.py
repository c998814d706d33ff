"""``forecast``: fits a few structural models, and pools their paths."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.analyses.forecasting.backtesting import backtest_table
from shiftzoo.analyses.forecasting.members import Member, candidate_models, fit_member, weights_of
from shiftzoo.analyses.forecasting.result import Forecast
from shiftzoo.fitting import warn_of_verdicts
from shiftzoo.inference.fitting import make_job, single_threaded_blas
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import DataWarning, check_numbers, number_between, quietly, warn, whole_number
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.types import Holidays, Periods, SeriesLike, TableLike
from shiftzoo.models.core.wording import as_arguments
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.structural.automatic import settings_for
from shiftzoo.models.structural.future import future_of

_FEWEST_POINTS = 4
# Of each model. A forecast's own noise is most of its spread, so that a few hundred draws of the rest are enough.
_CHAINS = 2
_DRAWS = 250
_TUNE = 80
_USUAL_BACKTESTS = 4
# Growth that compounds takes a rare path so high that it would be most of the mean. None rises above the median by more
# than this many times what the 95th percentile does.
_FURTHEST = 5.0


class _Request(NamedTuple):
    steps: int
    level: float
    draws: int
    modelling: dict[str, Any]  # for `settings_for`


def forecast(
    y: SeriesLike,
    steps: int,
    holidays: Holidays = None,
    factors: TableLike | None = None,
    level: float = 0.9,
    *,
    season: Periods = "auto",
    log: bool | None = None,
    exposure: SeriesLike | None = None,
    trials: SeriesLike | None = None,
    backtest: bool | int = False,
    draws: int = 2000,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> Forecast:
    """Forecast a series, with no model to choose.

    It finds the seasons and the special days, picks the scale and the noise, and averages a few structural models. A
    series that was never negative is never forecast to be.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    steps : int
        How many steps ahead.
    holidays : str, dict, DataFrame or list, optional
        A country or region such as "US", or names with their dates: see `components.Calendar`. Days that stand out
        every year or month are learnt in any case, unless it is False.
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar. They must run on through the steps ahead.
    level : float, default 0.9
        The probability that an interval holds.
    season : float, list of float or "auto", default "auto"
        The period of a season, or several, in the series' own steps. None allows for none.
    log : bool, optional
        Whether effects multiply. By default the data decide.
    exposure : float or Series, optional
        For counts: what each is out of. Unless it runs on through the steps ahead, its last value goes on.
    trials : int or Series, optional
        For successes: the number of trials, likewise.
    backtest : bool or int, default False
        Also forecast from this many earlier dates, or four, and score that against what came.
    draws : int, default 2000
        The number of paths.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    Forecast
        With ``table``, ``draws``, ``weights``, ``total()``, ``headline()``, ``plot()`` and ``report(path)``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = 50 + np.arange(60) + np.random.default_rng(0).normal(size=60)
    >>> sz.forecast(y, 3, seed=1).table["median"].round(-1).to_dict()
    {60: 110.0, 61: 110.0, 62: 110.0}
    """
    y = as_series(y, least=_FEWEST_POINTS)
    job = make_job(_DRAWS, _CHAINS, _TUNE, seed, cores, progress)
    modelling = {"season": season, "holidays": holidays, "factors": factors, "exposure": exposure, "trials": trials}
    request = _Request(
        whole_number("steps", steps),
        number_between("level", level, 0, 1),
        whole_number("draws", draws, 2),
        modelling | {"log": log},
    )
    check_numbers(draws, steps, "forecast fewer steps, or ask for fewer draws")
    origins = _USUAL_BACKTESTS if backtest is True else whole_number("backtest", backtest or 0, 0)
    with single_threaded_blas():
        result = _forecast(y, request, job, warns=True)
        result.settings = as_arguments(request.modelling | {"level": level, "draws": draws})
        if origins:
            with quietly():
                result.backtest = backtest_table(result, origins, partial(_from_earlier, y, request, job))
    warn_of_verdicts(result, "The forecast's model", "gibbs")
    return result


def _forecast(y: pd.Series, request: _Request, job: Job, warns: bool) -> Forecast:
    with quietly():
        models = candidate_models(settings_for(y, **request.modelling))
    first = models[0].model
    if warns:
        for caveat in first.caveats:
            warn(caveat, DataWarning)
    # Whatever the future lacks is found before the work starts, and is said once.
    amounts = _later_amounts(request, future_of(first.design, request.steps).labels)
    # Models go side by side and their chains one after another, which keeps the cores full with the fewest hand-overs.
    with quietly():
        members = job.each(partial(fit_member, replace(job, cores=1)), models, "Fitting")
        weights = weights_of(members)
        [rng] = job.generators(1)
        counts = _apportioned(request.draws, weights.to_numpy())
        paths = [
            _paths(member, count, request.steps, amounts, rng)
            for member, count in zip(members, counts, strict=True)
            if count
        ]
    table = pd.DataFrame(rng.permutation(np.vstack([values for _, values in paths])), columns=paths[0][0])
    median, high = np.quantile(table, [0.5, 0.95], axis=0)
    ceiling = np.maximum(median + _FURTHEST * (high - median), y.max())
    table = table.clip(0.0 if y.min() >= 0 else None, ceiling, axis=1)
    return Forecast(y, table.rename_axis(index="draw"), members, weights, request.level, job.seed)


def _from_earlier(y: pd.Series, request: _Request, job: Job, stop: int, steps: int) -> Forecast:
    """Plain arrays go by position, and so must be given their labels before they are cut."""
    modelling = dict(request.modelling)
    for name in ("exposure", "trials"):
        if np.ndim(modelling[name]) and not isinstance(modelling[name], pd.Series):
            modelling[name] = pd.Series(np.asarray(modelling[name]), y.index)
    return _forecast(y.iloc[:stop], request._replace(steps=steps, modelling=modelling), job.restarted(), warns=False)


def _later_amounts(request: _Request, labels: pd.Index) -> dict[str, pd.Series]:
    """The exposure or the trials, if they reach into the steps ahead."""
    given = {name: request.modelling[name] for name in ("exposure", "trials")}
    return {name: x for name, x in given.items() if isinstance(x, pd.Series) and labels.isin(x.index).any()}


def _apportioned(total: int, weights: Array) -> Array:
    """Whole numbers in these proportions."""
    return np.diff(np.round(total * np.r_[0.0, weights.cumsum()] / weights.sum())).astype(int)


def _paths(
    member: Member, count: int, steps: int, amounts: dict[str, pd.Series], rng: Generator
) -> tuple[pd.Index, Array]:
    """Each posterior draw goes on in as many ways as are needed."""
    findings = member.posterior.findings
    rounds = -(-count // (_CHAINS * _DRAWS))
    drawn = [findings.forecast_paths(steps, rng, **amounts) for _ in range(rounds)]
    return drawn[0][0], rng.permutation(np.vstack([paths for _, paths in drawn]))[:count]
