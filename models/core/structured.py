"""A model whose series may have a season, outliers, and uneven gaps between its labels."""

from typing import Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.closures import Closures
from shiftzoo.models.core.calendar.finding import find_calendar
from shiftzoo.models.core.errors import true_or_false
from shiftzoo.models.core.model import Model, Option
from shiftzoo.models.core.series import labels_at, show
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.series.counts import absent_zeros
from shiftzoo.models.core.series.outliers import outlier_mask
from shiftzoo.models.core.series.seasons import Season
from shiftzoo.models.engines.numerics import Array


def periods_from(text: str) -> str | list[float]:
    if text == "auto":
        return text
    return [] if text == "none" else [float(x) for x in text.split(",")]


def outliers_from(text: str) -> str | list[str]:
    if text == "auto":
        return text
    return [] if text == "none" else text.split(",")


HOLIDAYS = Option(
    "holidays",
    "holidays",
    "A country such as US or AU-VIC; a CSV file with the columns name and date; several with commas; 'auto' or 'none'.",
)
TIME_OPTIONS = (
    Option("season", periods_from, "A season's period in steps, such as 12 or 365.25; several with commas; or 'auto'."),
    Option("harmonics", int, "Sine and cosine pairs for each period. By default they follow the data."),
    HOLIDAYS,
    Option("elapsed", "flag", "Run on the time between dates, and not on rows."),
)
OUTLIERS = Option(
    "outliers", outliers_from, "'auto' sets spikes aside, 'none' keeps them; or dates with commas between."
)


class StructuredModel(Model):
    """Reads ``elapsed``, and any of ``season``, ``harmonics``, ``holidays`` and ``outliers``."""

    _season: Season

    def __init__(self, y: pd.Series, **arguments: object) -> None:
        super().__init__(y, **arguments)
        self._elapsed = true_or_false("elapsed", arguments["elapsed"])
        named = self.arguments.get("outliers")
        clock = Clock(self.y.index)
        automatic = isinstance(named, str)
        self._times = clock.times() if self._elapsed else np.arange(len(self.y), dtype=float)
        self._spikes = outlier_mask(self.y, [] if named is None or automatic else named, self._times)
        self._closures = self._find_closures()
        self._closed = self._closures.at(self.y.index)
        self._find_pattern()
        if automatic:
            rest = self._season.removed_from(self._calendar.removed_from(self._for_season()))
            self._spikes = outlier_mask(rest, named, self._times)
            if self._spikes.any() and arguments["season"] is not None:
                self._season = self._find_season()
        self.season = self._season.periods
        self.outliers = labels_at(self.y.index, np.flatnonzero(self._spikes))
        self.holidays = list(self._calendar.days)
        if stray := clock.stray():
            self.add_caveat(f"The date {stray}. If it is a slip, correct it or leave that point out.")
        elif absent := absent_zeros(self.y):
            self.add_caveat(absent)
        elif not self._elapsed and self.kind == "levels" and (absent := clock.absences()):
            self.add_caveat(f"{absent}, but rows count as steps. Pass elapsed=True (--elapsed) to allow for that.")
        if self.outliers and automatic:
            self.add_caveat(self.outlier_caveat())

    def outlier_caveat(self) -> str:
        some = ", ".join(map(show, self.outliers[:5])) + (" and more" if len(self.outliers) > 5 else "")
        ends_in_spike = self._spikes[self.y.notna()][-1]
        latest = " The latest may instead be the start of a change." if ends_in_spike else ""
        return (
            f"Isolated spikes are set aside as outliers ({len(self.outliers)}: {some}). outliers=[] keeps them.{latest}"
        )

    @property
    def observed(self) -> Array:
        return np.where(self._spikes | self._closed, np.nan, self.y.to_numpy())

    def resolved_arguments(self) -> dict[str, object]:
        found: dict[str, object] = {}
        if isinstance(self.arguments.get("outliers"), str):
            found["outliers"] = self.outliers
        if "season" in self.arguments:
            found |= self._season.arguments() | {"holidays": self._calendar if self.holidays else None}
            # A series whose only season is that it shuts must still be known to have one.
            if not found["season"]:
                found["season"] = [] if self._closed.any() else None
        return super().resolved_arguments() | found

    def truncated(self, stop: int, **changes: object) -> Self:
        if self.outliers and not isinstance(self.arguments["outliers"], str):
            changes["outliers"] = self.y.index[:stop][self._spikes[:stop]]
        return super().truncated(stop, **changes)

    def _find_closures(self) -> Closures:
        return Closures()

    def _find_pattern(self) -> None:
        """The calendar comes first, or its days would pass for a season's high harmonics."""
        season = self.arguments.get("season")
        holidays = self.arguments.get("holidays")
        learns = isinstance(season, str) and season == "auto" and self._takes_pattern()
        self._calendar = find_calendar(self._for_season(), holidays, learns)
        self._season = self._find_season()

    def _takes_pattern(self) -> bool:
        """Whether it can fit a season and a calendar."""
        return True

    def _find_season(self) -> Season:
        rest = self._calendar.removed_from(self._for_season())
        return Season(rest, self.arguments.get("season"), self.arguments.get("harmonics"))

    def pattern_sentence(self) -> str:
        """What it allows for that recurs. With a leading space, or empty."""
        shut = " Times at which it is always zero are taken to be shut." if self._closed.any() else ""
        return self._season.sentence() + self._calendar.sentence() + shut

    def _for_season(self) -> pd.Series:
        """The series on the scale where a season adds to it."""
        return self.y.mask(self._spikes | self._closed)

    def _times_of(self, labels: pd.Index) -> Array:
        """Of labels after the series' end."""
        return self._season.clock.times(labels) if self._elapsed else len(self.y) + np.arange(len(labels), dtype=float)
