"""``compare_models``: takes what a user has, and names and builds the models to rank."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from shiftzoo.analyses.comparison.candidates import candidates, guess_kind
from shiftzoo.analyses.comparison.ranking import Ranking, as_ranking
from shiftzoo.inference.comparison.models import rank_models
from shiftzoo.inference.fitting import as_fittable, make_job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.types import Holidays, Label, Periods, SeriesLike
from shiftzoo.models.foreign.model import PyMCModel

if TYPE_CHECKING:
    import pymc as pm


Competitor: TypeAlias = "Model | Posterior | pm.Model"
# One, several, or several by name.
Models: TypeAlias = "Competitor | Sequence[Competitor] | Mapping[str, Competitor]"


def compare_models(
    models: "Models | SeriesLike",
    *,
    start: Label = 0.5,
    horizon: int = 1,
    draws: int = 1000,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> Ranking:
    """Rank models of one series by the summed log score of their predictions of its later points.

    Parameters
    ----------
    models : dict, list or array_like
        Models or fits of the same data, named or not. A ``pm.Model`` of those data joins on its evidence alone. Or a
        series, for which the candidates are picked as ``shiftzoo compare`` does.
    start : float or label, default 0.5
        The first point to score, or the share of the points before it. Knots, orders and prior scales come from before
        it.
    horizon : int, default 1
        How many steps ahead each point is predicted. Beyond one, at most 200 evenly spaced points are scored.
    draws : int, default 1000
        Draws in each fit.
    seed : int, optional
        Makes the result repeatable.
    cores : int, optional
        Threads to use, by default all. They change no result.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    DataFrame
        A row per model, best first. ``attrs["verdict"]`` gives the result in words, ``model_ok`` says whether a
        model suits the data, and ``note`` says why not, or why a cell is empty. ``crps`` is in the data's units, and
        lower is better. Its ``pointwise()`` gives each point's scores, and ``forecast(h)`` a combined forecast.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=60).cumsum()
    >>> table = sz.compare_models({"level": sz.LocalLevel(y), "steps": sz.MeanShift(y)}, draws=200, seed=1)
    >>> table.index[0]
    'level'
    """
    job = make_job(whole_number("draws", draws, 100), 1, None, seed, cores, progress)
    remarks = list[str]()
    named: Mapping[str, Competitor]
    is_list_of_entries = isinstance(models, list | tuple) and any(map(_is_entry, models))
    if _is_entry(models) or is_list_of_entries or isinstance(models, Mapping):
        named = by_name(models)
    else:
        named, remarks = pick_models(as_series(models, name="models, taken as a series,"))
    if not named:
        raise InputError('models is empty; give a series, or models such as {"level": sz.LocalLevel(y)}')
    for name, entry in named.items():
        if not _is_entry(entry):
            raise InputError(f"{name!r} is not a fit, a pm.Model or one of shiftzoo's models, built on data")
    fits = {name: entry for name, entry in named.items() if isinstance(entry, Posterior)}
    built = {name: _model_of(entry) for name, entry in named.items()}
    table = rank_models(built, fits, start, whole_number("horizon", horizon), job, remarks)
    return as_ranking(table, built | fits)


def pick_models(
    y: pd.Series,
    kind: str | None = None,
    names: list[str] | None = None,
    season: Periods = "auto",
    holidays: Holidays = None,
) -> tuple[dict[str, Model], list[str]]:
    """The candidates for a series, and what a user should know of the choice."""
    kind, why = (kind, "you said so") if kind else guess_kind(y)
    chosen, refusals, settings = candidates(y, kind, names or [], season, holidays)
    remarks = [] if names else [f"The data are taken as {kind}, since {why}."]
    return chosen, remarks + settings + [f"{name} is left out: {reason}" for name, reason in refusals.items()]


def _is_entry(entry: object) -> bool:
    return isinstance(entry, Model | Posterior) or (
        "pymc" in sys.modules and isinstance(entry, sys.modules["pymc"].Model)
    )


def _model_of(entry: Competitor) -> Model:
    return entry.model if isinstance(entry, Posterior) else as_fittable(entry)


def by_name(entries: Models) -> dict[str, Competitor]:
    """One model, or several. Those without names go by their class, and are numbered where one comes again."""
    if isinstance(entries, Mapping):
        return dict(entries)
    named = {}
    seen = Counter[str]()
    for entry in entries if isinstance(entries, list | tuple) else [entries]:
        kind = type(entry.model if isinstance(entry, Posterior) else entry)
        name = kind.__name__ if issubclass(kind, Model) and kind is not PyMCModel else "PyMC model"
        seen[name] += 1
        label = name if seen[name] == 1 else f"{name} {seen[name]}"
        named[label] = entry
    return named
