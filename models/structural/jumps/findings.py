"""Whether a structural model's series changed, when, and by how much."""

from collections.abc import Callable
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from shiftzoo.models.core.changes import Change, ListsChanges, MinSize, is_minor, read_min_size
from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.findings import Panel, band
from shiftzoo.models.core.residuals import Residuals
from shiftzoo.models.core.series import labels_at
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural import wording
from shiftzoo.models.structural.findings import StructuralFindings
from shiftzoo.models.structural.jumps.paths import NOISE, Paths
from shiftzoo.models.structural.jumps.reading import DEFAULT_MIN_LENGTH, Reading
from shiftzoo.models.structural.jumps.recent import Departure, recent_departure
from shiftzoo.models.structural.jumps.wording import Wording
from shiftzoo.models.structural.prediction import residual_scores

# The draws from which changes are read. A probability's Monte Carlo error from these alone is under 0.02.
_DRAWS_READ = 800
_MOST_LABELLED_MARKS = 8
# What the noise's own tails, regimes and wild values take up, without making a change or hiding a large one.
_LESSER_MISFITS = (
    "wild values",
    "heavy tails",
    "skew",
    "changing variance",
    "volatility clustering",
    "changing season",
)
# Ties are dithered, and zeros are a regime like any other.
_ALLOWED_MISFITS = ("mostly zero", "stuck values", "rounding")


class _Marks(TypedDict):
    """The arguments of a `Panel` that mark changes."""

    marks: list[Label]
    notes: list[str]


class JumpFindings(StructuralFindings, ListsChanges):
    public = (
        *StructuralFindings.public,
        "changes", "changepoints", "change_probability", "count_probability", "change_intervals", "segments",
        "knots", "turns",
    )  # fmt: skip

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        return self._reading.changes, self._labels

    def minor_changes(self, min_size: MinSize) -> list[bool]:
        """A blip is minor whatever its size, unless every change is asked for."""
        min_size = self._paths.form.component.min_size if min_size is None else min_size
        threshold = read_min_size(min_size)
        takes_all = threshold is not None and not threshold.size
        pairs = zip(self._reading.changes, self._reading.blips, strict=True)
        return [is_minor(change, min_size) or (is_blip and not takes_all) for change, is_blip in pairs]

    @property
    def changepoints(self) -> list[Label]:
        """The last label of the old regime, for each change that is likely and not minor."""
        return labels_at(self._labels, np.unique([change.position for change in self._major]).astype(int))

    @property
    def turns(self) -> list[Label]:
        """The changepoints at which the slope changed."""
        return labels_at(self._labels, np.array([one.position for one in self._major if one.kind == "turn"], int))

    @property
    def knots(self) -> list[Label]:
        """The same as ``turns``, since the slope may change at any label."""
        return self.turns

    @property
    def change_probability(self) -> pd.Series:
        """For each label, the probability that a jump of any kind and size comes next."""
        events = self._reading.events
        probability = np.zeros(len(self.model.y))
        cells = np.unique(events.draws * len(self._labels) + events.times - 1)
        probability[self._paths.seen] = np.bincount(cells % len(self._labels), minlength=len(self._labels))
        return pd.Series(probability / self._paths.count, self.model.y.index, name="change_probability")

    @property
    def count_probability(self) -> pd.Series:
        """The probability of each number of jumps, from zero. It counts those too small or too vague to report."""
        counts = np.asarray(self.draws["n_changes"])
        return pd.Series(np.bincount(counts) / len(counts), name="probability").rename_axis("n_changes")

    def change_intervals(self, level: float = 0.9) -> pd.DataFrame:
        """How sure each changepoint is.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            For each changepoint, its ``probability``, and its ``lower`` and ``upper`` labels.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.repeat([0.0, 9.0], 30) + np.random.default_rng(0).normal(size=60)
        >>> sz.find_changes(y, seed=1).change_intervals()["upper"].tolist()
        [29]
        """
        table = self.changes(level)
        table = table.loc[~table["minor"], ["probability", "earliest", "latest"]]
        return table[~table.index.duplicated()].set_axis(["probability", "lower", "upper"], axis=1)

    def segments(self, level: float = 0.9) -> pd.DataFrame:
        """The stretches between the changepoints, with their estimates.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            ``start``, ``end`` and ``points``; then each quantity's average over the segment, without the season, with
            ``_lower`` and ``_upper``. They are the ``mean`` (also as ``rate`` or ``probability``), the ``slope`` per
            step, the noise's ``sigma``, and each factor's coefficient with the ``intercept``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.repeat([0.0, 9.0], 30) + np.random.default_rng(0).normal(size=60)
        >>> sz.find_changes(y, seed=1).segments()["mean"].round().tolist()[1]
        9.0
        """
        tail = (1 - number_between("level", level, 0, 1)) / 2
        edges = np.unique([0, *(change.position + 1 for change in self._major), len(self._labels)])
        starts = edges[:-1]
        sizes = np.diff(edges)
        columns = {"start": self._labels[starts], "end": self._labels[edges[1:] - 1], "points": sizes}
        for name, path in self._paths.quantities().items():
            lower, median, upper = np.quantile(np.add.reduceat(path, starts, 1) / sizes, [tail, 0.5, 1 - tail], axis=0)
            columns |= {name: median, f"{name}_lower": lower, f"{name}_upper": upper}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(starts) + 1, name="segment"))

    def headline(self) -> str:
        reading = self._reading
        design = self._design
        told = [not blip for blip in reading.blips]
        minor = int(np.sum(np.logical_and(self.minor_changes(None), told)))
        doubtful = reading.doubtful
        if doubtful and is_minor(doubtful, self._paths.form.component.min_size):
            doubtful = None
        sentences = wording.event_sentences(design, self.draws)
        sentences.append(self._wording.headline(self._major, minor, doubtful, self._recent))
        return " ".join(sentences) + wording.allowed_for(design)

    def results(self) -> dict[str, object]:
        results: dict[str, object] = {
            "changepoints": self.changepoints,
            "recent_departure": self._labels[-self._recent.points] if self._recent else None,
            "changes": self.changes(),
            "segments_with_90_percent_intervals": self.segments(),
        }
        if self._design.has_outliers:
            results["outliers"] = wording.likely_outliers(self.outlier_probability)
        effects = self.effects().drop(index=self._paths.form.factor_names)
        if len(effects):
            results["effects"] = effects
        return results

    def panels(self) -> list[Panel]:
        paths = self._paths
        name = self.model.y.name or "The series"
        points = self.model.y.where(~self._design.closed)
        title = str(name)
        if self._design.noise.out_of and np.ptp(self._design.shown_per):
            points = points / self._design.shown_per
            title = f"{name} for each of its {self._design.noise.out_of}"
            title = title.replace("each of its exposure", "a unit of exposure")
            per = 1.0
        else:
            per = self._design.shown_per[0] / self._design.unit
        if paths.recurring_variance > 0:
            points = paths.without_pattern(points.iloc[paths.seen] / per) * per
            title += f" without {wording.pattern_names(self._design)}"
        trend = band(paths.own(paths.with_bursts) * per, self._labels)
        panels = [Panel(f"{title}, with the trend and its 90% band", points, trend, **self._marks_of(self._major))]
        for quantity, path in paths.changing(self._major).items():
            what = "The noise's standard deviation" if quantity == NOISE else f"The coefficient of {quantity}"
            own = [change for change in self._major if change.quantity == quantity]
            panels.append(Panel(f"{what}, with its 90% band", band=band(path, self._labels), **self._marks_of(own)))
        return [*panels, Panel("The probability that a jump comes next", spikes=self.change_probability)]

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        return super().other_plots() | {"fitted": super().panels}

    def residuals(self) -> Residuals:
        """Given one draw of the jumps and parameters. Under the model those are exactly standard normal."""
        draws = self._paths.draws
        typical = np.argsort(draws["n_changes"], kind="stable")[len(draws["n_changes"]) // 2]
        scores = residual_scores(self._design, {name: x[typical : typical + 1] for name, x in draws.items()})
        # The prior's few jumps are no claim that there cannot be many.
        exempt: Draws = {"jump_rate": np.empty(0)}
        # The few days that a calendar has missed are wild values.
        lesser = list(_LESSER_MISFITS)
        if self.model.holidays:
            lesser.append("calendar")
        return Residuals(
            scores, wording.advice(self._design), estimates=exempt, allowed=_ALLOWED_MISFITS, lesser=lesser
        )

    def _marks(self) -> list[Label]:
        return self.changepoints

    def _marks_of(self, changes: list[Change]) -> _Marks:
        """A mark for each change. Where there are many, only the largest are labelled."""
        largest = np.argsort([-abs(change.effect) for change in changes])[:_MOST_LABELLED_MARKS]
        positions: Array = np.array([change.position for change in changes], int)
        notes = [self._wording.mark(change) if i in largest else "" for i, change in enumerate(changes)]
        return {"marks": labels_at(self._labels, positions), "notes": notes}

    @cached_property
    def _major(self) -> list[Change]:
        return [one for one, minor in zip(self._reading.changes, self.minor_changes(None), strict=True) if not minor]

    @cached_property
    def _recent(self) -> Departure | None:
        """A departure in the last few points, unless it is a changepoint already."""
        departure = recent_departure(self._paths, max(self._min_length - 1, 1))
        last = max((change.position for change in self._major), default=-1)
        return departure if departure and last < len(self._labels) - departure.points - 1 else None

    @property
    def _min_length(self) -> int:
        return min(self._paths.form.component.min_length or DEFAULT_MIN_LENGTH, len(self._labels) // 2)

    @cached_property
    def _paths(self) -> Paths:
        assert self._design.jumps
        return Paths(self._design, self._design.jumps, self.thinned(_DRAWS_READ))

    @cached_property
    def _labels(self) -> pd.Index:
        return self.model.y.index[self._paths.seen]

    @cached_property
    def _reading(self) -> Reading:
        return Reading(self._paths, self._min_length)

    @cached_property
    def _wording(self) -> Wording:
        return Wording(self._paths)
