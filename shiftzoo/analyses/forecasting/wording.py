"""A forecast in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.wording import number
from shiftzoo.models.structural.model import Structural

# Misfits that bear on the intervals' shape more than on the forecast.
_LESSER = {
    "wild values": "some past values are wild",
    "heavy tails": "the noise has heavy tails",
    "skew": "the noise is skewed",
    "changing variance": "the noise has changed in size",
    "volatility clustering": "the noise comes in bursts",
    "autocorrelation": "the one-step errors are correlated",
    "changing season": "the season's pattern changes",
    "stuck values": "a value stands many times in a row",
    "rounding": "the values are coarsely rounded",
    "mostly zero": "many values are exactly zero",
}


def outlook(y: pd.Series, draws: pd.DataFrame, level: float, season: Sequence[float], varies: bool) -> str:
    """If it ``varies`` with a season or by shutting, any one step says little, so the average comes first."""
    name = y.name or "The series"
    labels = draws.columns
    seen = y.dropna()

    def interval(values: pd.Series) -> str:
        lower, median, upper = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2])
        width = upper - lower
        return f"{number(median, width)} ({level:.0%} interval {number(lower, width)} to {number(upper, width)})"

    last = draws.iloc[:, -1]
    if len(labels) == 1 or not varies:
        latest = number(seen.iloc[-1], float(last.std()))
        ahead = f"{name} is forecast to be {interval(last)} at {show(labels[-1])}."
        return f"{ahead} It was {latest} at {show(seen.index[-1])}."
    average = draws.mean(axis=1)
    text = f"{name} is forecast to average {interval(average)} from {show(labels[0])} to {show(labels[-1])}"
    clock = Clock(y.index)
    longest = max((clock.in_steps(period) for period in season), default=7.0)
    # Whole weeks, where a year is not a whole number of steps.
    back = np.ceil(len(labels) / longest) * (364 if longest == 365.25 else round(longest))
    earlier = y[np.isin(clock.times(wall=True).round() + back, clock.times(labels, wall=True).round())]
    if earlier.count() >= 0.9 * len(labels):
        span = f"{show(earlier.index[0])} to {show(earlier.index[-1])}"
        text += f", against {number(earlier.mean(), float(average.std()))} from {span}"
    medians = draws.median()
    ends = [f"{number(medians[at])} at {show(at)}" for at in (medians.idxmax(), medians.idxmin())]
    return f"{text}. Its high is {ends[0]}, and its low {ends[1]}."


def allowances(season: Sequence[float], model: Structural) -> str:
    named = [f"a season of {' and '.join(f'{period:g}' for period in season)} steps"] if season else []
    days = model.holidays
    named += days if len(days) <= 2 else [f"{len(days)} special days"]
    if model.design.closed.any():
        named.append("the times at which it is shut")
    return f"It allows for {' and for '.join(named)}." if named else ""


def record(backtest: pd.DataFrame | None, level: float) -> str:
    if backtest is None:
        return ""
    error, naive, coverage = (np.average(backtest[name], weights=backtest["points"]) for name in backtest.columns[:3])
    return (
        f"From {len(backtest)} earlier {'date' if len(backtest) == 1 else 'dates'} it missed by {number(error)} on"
        f" average, where repeating the past missed by {number(naive)}, and {coverage:.0%} of the values fell within"
        f" its {level:.0%} intervals."
    )


def misfits(table: pd.DataFrame, season: Sequence[float]) -> tuple[list[str], list[str]]:
    """The problems and the notes, from a model check's table. The advice is in terms of ``forecast``'s arguments."""
    failed = table[~table["ok"].astype(bool)]
    problems = []
    if "calendar" in failed.index:
        problems.append(
            "Some dates stand out every year or month, and the forecast leaves them out."
            ' Name them in holidays=, as in ["US", {"name": dates}].'
        )
    elif "season" in failed.index and (period := failed.at["season", "statistic"]) not in season:
        periods = ", ".join(f"{own:g}" for own in sorted([*season, period]))
        problems.append(
            f"The series has a season of {period:g} steps, which the forecast leaves out. Pass season=[{periods}]."
        )
    lesser = [text for kind, text in _LESSER.items() if kind in failed.index]
    notes = []
    if lesser:
        notes.append(f"In the past {', and '.join(lesser[:3])}. backtest=True shows how well the intervals hold.")
    return problems, notes
