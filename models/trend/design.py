"""The regressors: slope changes, factors and events, aligned with the series and checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import as_label, carry_forward, position_from, show
from shiftzoo.models.core.series.factors import align_factors, refuse_collinear, refuse_repeats
from shiftzoo.models.core.series.seasons import Season
from shiftzoo.models.engines.numerics import Array


class Block(NamedTuple):
    """The regressors of one vector of coefficients. ``labels`` is named after their dimension."""

    columns: slice
    labels: pd.Index


class Trend(NamedTuple):
    """The parts that time alone drives. ``times_of`` gives the times of later labels."""

    smooth: bool
    starts: list[int]
    season: Season
    drifts: bool
    times: Array
    times_of: Callable[[pd.Index], Array]


class Design:
    """What a trend model knows before any prior: its regressors, and a least-squares fit of the differences.

    That fit gives the scale that the kernels work in, and a baseline that keeps their sums of squares small.
    """

    def __init__(self, y: pd.Series, trend: Trend, factors: dict[str, pd.Series], events: Any, offset: Any) -> None:
        self.y, self.given_factors, self.given_offset = y, factors, offset
        self.smooth, self.trend_starts, self.season, self.drifts, self.times, self.times_of = trend
        smooth, starts = trend.smooth, trend.starts
        self.state_sigma = "sigma_slope" if smooth else "sigma_level"
        self.factors, self.filled = align_factors(factors, y)
        self.events, self.offset = event_positions(events, y), np.zeros(len(y))
        if offset is not None:
            self.offset = carry_forward(offset, y.index, "offset")[0].fillna(0.0).to_numpy()
        labels = {
            "slope_change": y.index[np.array(starts, dtype=int)].rename("trend"),
            "beta": pd.Index(list(factors), name="factor"),
            "event_effect": pd.Index(list(events), name="event"),
            "season_weight": self.season.labels,
        }
        ends = dict(zip(labels, np.cumsum(list(map(len, labels.values()))), strict=True))
        self.blocks = {name: Block(slice(ends[name] - len(x), ends[name]), x) for name, x in labels.items() if len(x)}
        self.matrix = self.regressors(y.index, self.times, self.factors.to_numpy())
        self.origin = np.r_[
            np.zeros(len(starts)), self.factors.to_numpy()[0], np.zeros(len(events) + len(self.season.labels))
        ]
        self.steps = np.r_[np.diff(self.times), 1.0]
        self.sigmas = ["sigma_obs", self.state_sigma, *["sigma_season"] * self.drifts]
        self.variables = {name: ("period",) * (name == "sigma_season") for name in self.sigmas}
        self.variables |= {name: (block.labels.name,) for name, block in self.blocks.items()} | {"level": ("time",)}
        if self.drifts:
            self.variables |= {"season": ("time",), "last_season_drift": ("harmonic",)}
        if smooth and np.any(self.steps != 1):
            self.variables["last_slope"] = ()
        self._fit_differences()

    def wandering(self) -> tuple[Array, Array, Array]:
        """The engine's ``steps``, ``loadings`` and ``groups``."""
        groups = 2 + self.season.period_of[: len(self.season.labels) * self.drifts]
        return self.steps, self.matrix[:, self.matrix.shape[1] - len(groups) :].copy(order="C"), groups

    def fixed_season(self, weights: Array, times: Any = slice(None)) -> Array:
        return weights @ self.matrix[times, self.blocks["season_weight"].columns].T

    def regressors(self, labels: pd.Index, times: Array, factors: Array) -> Array:
        """A row per label. Factors are measured from their first value, so that the start is the series' own."""
        hinges = np.maximum(times[:, None] - self.times[self.trend_starts], 0)
        steps = times[:, None] >= self.times[list(self.events.values())]
        return np.hstack([hinges, factors - self.factors.to_numpy()[0], steps, self.season.columns(labels)])

    def _fit_differences(self) -> None:
        seen = np.flatnonzero(self.y.notna())
        kinds = {"slope_change": "the slope change at", "beta": "the factor", "event_effect": "the event"}
        kinds["season_weight"] = "the season's"
        names = [f"{kinds[name]} {show(label)!r}" for name, block in self.blocks.items() for label in block.labels]
        names += ["the level's own slope"] * self.smooth
        if len(seen) < len(names) + 4:
            raise InputError(
                f"{len(seen)} observed points are too few for {len(names)} coefficients, a level and two variances"
            )
        moves = np.diff(np.column_stack([self.matrix[seen], self.times[seen]])[:, : len(names)], axis=0)
        refuse_collinear(moves, names)
        values = (self.y.to_numpy() - self.offset)[seen]
        self.changes, sizes = np.diff(values), np.linalg.norm(moves, axis=0)
        estimate = np.linalg.lstsq(moves / sizes, self.changes)[0] / sizes
        self.least_squares = estimate[: self.matrix.shape[1]].copy()
        if "season_weight" in self.blocks:
            season = self.blocks["season_weight"].columns
            self.changes -= moves[:, season] @ estimate[season]
            estimate[season] = 0.0
        self.noise_scale = float(np.sqrt(np.mean((self.changes - moves @ estimate) ** 2)))
        if not self.noise_scale > 1e-14 * np.abs(values).max() + 1e-9 * np.abs(np.diff(values)).max():
            raise InputError(
                "the model fits y exactly, so there is no noise to estimate; is y constant, or one of the factors?"
            )


def event_dates(events: Any) -> dict[str, Any]:
    if events is None:
        return {}
    if isinstance(events, pd.DataFrame):
        columns = {str(column).strip().lower(): column for column in events}
        if not {"name", "date"} <= set(columns):
            raise InputError(f"a table of events needs the columns name and date, but has {list(events)}")
        events = zip(events[columns["name"]], events[columns["date"]], strict=True)
    try:
        pairs = [(str(name), date) for name, date in (events.items() if hasattr(events, "items") else events)]
    except (TypeError, ValueError):
        raise InputError('events must give names and dates, such as {"vote": "2016-06-24"}') from None
    refuse_repeats([name for name, _ in pairs], "events")
    return dict(pairs)


def event_positions(events: dict[str, Any], y: pd.Series) -> dict[str, int]:
    """Each event takes effect at the first observed point from its date on."""
    seen = np.flatnonzero(y.notna())
    owners: dict[int, str] = {}
    for name, date in events.items():
        at = np.searchsorted(seen, position_from(as_label(date, y.index, f"the event {name!r}"), y.index))
        if not 0 < at < len(seen):
            raise InputError(
                f"the event {name!r} at {show(date)} is outside the sample: it must come after"
                f" {show(y.index[seen[0]])} and no later than {show(y.index[seen[-1]])}"
            )
        position = int(seen[at])
        if position in owners:
            raise InputError(
                f"the events {owners[position]!r} and {name!r} both take effect at {show(y.index[position])},"
                " so their effects cannot be told apart; merge them into one"
            )
        owners[position] = name
    return {name: position for position, name in owners.items()}


def knot_positions(knots: Any, y: pd.Series) -> list[int]:
    if isinstance(knots, str) or not np.iterable(knots):
        raise InputError(f'knots must be "tp-tbsm", "dp" or a list of labels, not {knots!r}')
    positions = [position_from(as_label(knot, y.index, "a knot"), y.index) for knot in knots]
    for knot, position in zip(knots, positions, strict=True):
        if not 0 < position < len(y) - 1:
            raise InputError(f"the knot at {show(knot)} is not between {show(y.index[0])} and {show(y.index[-1])}")
    refuse_repeats([show(y.index[position]) for position in positions], "knots")
    return sorted(positions)
