"""Dates the explosive episodes of a series."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, ModelWarning, number_between, one_of, warn, whole_number
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.exponential import recursive
from shiftzoo.models.exponential.windows import alarm_threshold, date_episodes, window_fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_ROLLING_WINDOW = 25
# In a window without lags. Each lag costs one point and one coefficient more.
_FEWEST_POINTS = 8


@dataclass(frozen=True)
class Episodes:
    """``episodes`` has a row for each. ``windows`` has ``w``, its ``score`` and the ``alarm``, by each window's end.

    A random walk raises an alarm within ``span`` points with the chance that was asked for. ``statistic`` is the
    largest score. The recursive method's score must hold above ``threshold`` for five points, and the alarm then lasts
    while it is above ``dating``. Its ``p_value`` is for the whole series.
    """

    episodes: pd.DataFrame
    threshold: float
    windows: pd.DataFrame = field(repr=False)
    y: pd.Series = field(repr=False)
    statistic: float
    span: int
    p_value: float | None
    dating: float

    def plot(self) -> "Figure":
        from shiftzoo.reports.plots import draw_panels

        marks = [*self.episodes["start"], *self.episodes["end"]]
        scores = self.windows[["score"]].assign(threshold=self.threshold, dating=self.dating)
        rolling = self.p_value is None
        found = "the ends of each explosive episode" if marks else "no explosive episode"
        title = f"{self.y.name or 'The series'}, with {found}"
        w = Panel("w in the window that ends here", lines=self.windows[["w"]], marks=marks)
        score = Panel(
            "Its score against one" + ("" if rolling else ". An alarm takes five points in a row above the threshold"),
            lines=scores.drop(columns="dating") if rolling else scores,
            marks=marks,
        )
        return draw_panels([Panel(title, self.y, marks=marks), w, score])


def explosive_episodes(
    y: SeriesLike,
    window: int | None = None,
    *,
    method: str = "rolling",
    lags: int = 0,
    false_alarm: float = 0.02,
    seed: int = 0,
) -> Episodes:
    """Date explosive growth, by running the exponential trend over a moving window, or over every start and end.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    window : int, optional
        The points in each window, by default 25. For the recursive method the fewest, by default ``T / 100 + 1.8 √T``.
    method : {"rolling", "recursive"}, default "rolling"
        "recursive" is Phillips, Shi and Yu's test, which also finds slow bubbles.
    lags : int, default 0
        Earlier steps in each of the recursive method's regressions.
    false_alarm : float, default 0.02
        The chance that a random walk with the series' own momentum and changing variance raises an alarm anywhere.
        Beyond 500 points, the recursive method holds that for each 50 of them, and warns if the whole is not unusual.
    seed : int, default 0
        Makes the result repeatable.

    Returns
    -------
    Episodes
        With the table ``episodes``, each of the ``windows``, the ``threshold``, the ``statistic`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=100).cumsum() + 1.3 ** np.arange(-80, 20)
    >>> len(sz.explosive_episodes(y).episodes)
    1
    """
    y = as_series(y, least=_FEWEST_POINTS)
    values = np.array(y)
    rolling = one_of("method", method, ("rolling", "recursive")) == "rolling"
    if whole_number("lags", lags, 0) and rolling:
        raise InputError('lags belongs to method="recursive"')
    shortest = _FEWEST_POINTS + 2 * lags
    if window is None:
        window = _ROLLING_WINDOW if rolling else max(recursive.smallest_window(len(y)), shortest)
    if whole_number("window", window, shortest) > len(y):
        raise InputError(f"the window of {window} is longer than the series' {len(y)} points")
    number_between("false_alarm", false_alarm, 0.001, 1)
    w, score = window_fits(values, window) if rolling else recursive.backward_sup(values, window, lags)
    if np.isfinite(score).sum() < (1 if rolling else 5):
        raise InputError(f"too few windows of {window} have enough observed points that differ; choose another length")
    rng = np.random.default_rng(seed)
    if rolling:
        threshold = alarm_threshold(values, window, false_alarm, rng)
        span = len(y)
        p_value = None
        raised = score > threshold
        dating = threshold
    else:
        limits = recursive.bootstrap_limits(values, score, window, lags, false_alarm, rng)
        threshold = limits.alarm
        dating = limits.dating
        span = limits.span
        p_value = limits.p_value
        raised = recursive.alarms(score, limits)
        if raised.any() and limits.p_value > max(0.05, 2 * false_alarm):
            warn(
                "These episodes are unusual for their own stretch, but not for so long a series:"
                f" {limits.p_value:.0%} of"
                " random walks with its momentum and changing variance do as much somewhere. Take them as candidates,"
                " and test a stretch that you chose for other reasons.",
                ModelWarning,
            )
    found = []
    dating_window = window if rolling else min(window, _ROLLING_WINDOW)
    for start, end, alarm, growth in date_episodes(values, raised, dating_window):
        direction = "rise" if np.diff(y.iloc[start : end + 1].dropna()).sum() > 0 else "fall"
        found.append((*y.index[[start, end, alarm]], growth, direction))
    windows = pd.DataFrame({"w": w, "score": score, "alarm": raised}, y.index)
    table = pd.DataFrame(found, columns=["start", "end", "first_alarm", "growth", "direction"])
    return Episodes(table, threshold, windows, y, float(np.nanmax(score)), span, p_value, dating)
