"""Dates the explosive episodes of a series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, number_between, whole_number
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.core.series import as_series
from shiftzoo.models.exponential.windows import alarm_threshold, date_episodes, window_fits


@dataclass(frozen=True)
class Episodes:
    """``episodes`` has a row for each. ``windows`` has ``w``, its ``score`` and the ``alarm``, by each window's end."""

    episodes: pd.DataFrame
    threshold: float
    windows: pd.DataFrame = field(repr=False)
    y: pd.Series = field(repr=False)

    def plot(self) -> Any:
        from shiftzoo.reports.plots import draw_panels

        marks = [*self.episodes["start"], *self.episodes["end"]]
        scores = self.windows[["score"]].assign(threshold=self.threshold)
        title = f"{self.y.name or 'The series'}, with the ends of each explosive episode"
        w = Panel("w in the window that ends here", lines=self.windows[["w"]], marks=marks)
        score = Panel("Its score against one", lines=scores, marks=marks)
        return draw_panels([Panel(title, self.y, marks=marks), w, score])


def explosive_episodes(y: Any, window: int = 25, *, false_alarm: float = 0.02, seed: int = 0) -> Episodes:
    """Date explosive growth, by running the exponential trend over a moving window.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    window : int, default 25
        The points in each window.
    false_alarm : float, default 0.02
        The chance that a random walk with the series' own momentum and changing variance raises an alarm anywhere.
    seed : int, default 0
        Makes the result repeatable.

    Returns
    -------
    Episodes
        With the table ``episodes``, each of the ``windows``, the ``threshold`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=100).cumsum() + 1.3 ** np.arange(-80, 20)
    >>> len(sz.explosive_episodes(y).episodes)
    1
    """
    y = as_series(y, least=8)
    values = np.array(y)
    if whole_number("window", window, 8) > len(y):
        raise InputError(f"the window of {window} is longer than the series' {len(y)} points")
    w, score = window_fits(values, window)
    if np.isnan(score).all():
        raise InputError(f"no window of {window} has enough observed points that differ; choose a longer one")
    threshold = alarm_threshold(
        values, window, number_between("false_alarm", false_alarm, 0.001, 1), np.random.default_rng(seed)
    )
    found = [
        (
            *y.index[[start, end, alarm]],
            growth,
            "rise" if np.diff(y.iloc[start : end + 1].dropna()).sum() > 0 else "fall",
        )
        for start, end, alarm, growth in date_episodes(values, score > threshold, window)
    ]
    windows = pd.DataFrame({"w": w, "score": score, "alarm": score > threshold}, y.index)
    return Episodes(
        pd.DataFrame(found, columns=["start", "end", "first_alarm", "growth", "direction"]), threshold, windows, y
    )
