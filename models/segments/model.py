"""Any number of changes: in a mean, or in a line and a variance."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.model import Observed, Option
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.numerics.segment_costs import Segments, line_segments, mean_segments
from shiftzoo.models.core.priors import Overrides, beta, families, half_normal, inverse_gamma, normal
from shiftzoo.models.core.series import as_series, labels_at, show
from shiftzoo.models.core.series.outliers import is_smooth, noise_sd, outlier_mask
from shiftzoo.models.segments.base import LinePrior, SegmentModel, spread_of
from shiftzoo.models.segments.findings import LineFindings, MeanFindings
from shiftzoo.models.segments.search import greedy_search


class MeanShift(SegmentModel):
    """A piecewise-constant ``mean`` in independent noise of sd ``sigma``.

    On a series that trends or wanders it finds far too many changes. Use `SegmentedTrend` there.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> sz.fit(sz.MeanShift(y), seed=1).changepoints
    [29]
    """

    def __init__(self, y: Any, n_changes: int | None = None, *, priors: Overrides = None) -> None:
        super().__init__(as_series(y), n_changes=n_changes, priors=priors)
        values = self.y.dropna().to_numpy()
        self._scale = spread_of(values)
        # Without a floor, steps with no noise would have no posterior. Below it the prefix sums lose their digits.
        sigma = replace(half_normal(self._scale), shift=1e-6 * np.sqrt(len(values)) * self._scale, domain=(0.0, np.inf))
        self._lay_out(n_changes, {"sigma": sigma, "segment_mean": normal(values.mean(), 2 * self._scale)})
        self._centre = float(self.priors["segment_mean"].shift)

    def findings(self, draws: Draws, tables: Draws) -> MeanFindings:
        return MeanFindings(self, draws, tables)

    def _segments(self) -> Segments:
        return mean_segments(*self._standardised(), (self.priors["segment_mean"].scale / self._scale) ** 2)

    def _guesses(self) -> list[tuple[float, float]]:
        ends, squares = greedy_search(self._standardised()[1], None if self._fixed < 0 else self._fixed)
        sigma = max(self._scale * np.sqrt(squares / len(self._seen)), 1.01 * self.priors["sigma"].support[0])
        # In a short series, no change in wide noise may explain the data as well.
        return [(sigma, len(ends) + 0.5)] + [(self._scale, 0.5)] * (len(self._seen) < 200 and bool(ends))

    def _non_conjugate_prior(self) -> str | None:
        conjugate = self.priors["segment_mean"].family == families.NORMAL
        return None if conjugate else "it needs a Normal prior for segment_mean"

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.segments.declaration import mean_shift

        mean_shift(data, self.priors, self.arguments["n_changes"], self._owners())

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        first = self._draw_firsts(parameters, rng)
        mean = self.priors["segment_mean"].draw(len(first), rng)[first, 0][self._owners()]
        return {"n_changes": np.array(len(set(first)) - 1), "mean": mean, "y": rng.normal(mean, parameters["sigma"])}


# The inverse gamma's shape, and its scale as a multiple of the noise's variance.
_SHAPE, _SHARE = 1.5, 0.3
_RESOLUTION = 0.3


def _outliers(text: str) -> Any:
    return {"auto": "auto", "none": []}.get(text, text.split(","))


def _time_to_cross(y: Array, spread: float, noise: float) -> float:
    """The steps in which the series typically moves by ``spread``, beyond what noise does. At most its length."""
    lag = max(len(y) // 10, 1)
    moves = np.abs(y[lag:] - y[:-lag])
    squared = np.median(moves[np.isfinite(moves)]) ** 2 - 2 * noise**2 if np.isfinite(moves).any() else 0.0
    return float(min(len(y), spread * lag / np.sqrt(max(squared, 1e-300))))


class SegmentedTrend(SegmentModel):
    """Each segment has its own line, ``mean``, and innovation sd, ``sigma``. The noise has autocorrelation ``rho``.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_changes : int, optional
        Fixes the number of changes. By default it is inferred.
    outliers : "auto" or list, default "auto"
        Labels that count as missing. "auto" finds isolated spikes.
    centre : float, optional
        Where a line starts, a priori. By default the series' mean.
    reach : float, optional
        How many sigmas from ``centre`` a line starts, a priori. By default it follows the data.
    span : float, optional
        The steps in which a line moves as far again. By default it follows the data.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> sz.fit(sz.SegmentedTrend(y), seed=1).changepoints
    [29]
    """

    cli_options = (
        *SegmentModel.cli_options,
        Option("outliers", _outliers, "'auto' (the default) sets spikes aside; 'none' keeps them; or a list of dates."),
    )

    def __init__(
        self,
        y: Any,
        n_changes: int | None = None,
        *,
        outliers: Any = "auto",
        centre: float | None = None,
        reach: float | None = None,
        span: float | None = None,
        priors: Overrides = None,
    ) -> None:
        line = {"centre": centre, "reach": reach, "span": span}
        super().__init__(as_series(y, least=3), n_changes=n_changes, outliers=outliers, **line, priors=priors)
        self._spikes = outlier_mask(self.y, outliers)
        self.outliers = labels_at(self.y.index, np.flatnonzero(self._spikes))
        values = as_series(self.observed, name="y without its outliers", least=3).dropna().to_numpy()
        self._scale = spread_of(values)
        self._centre = float(values.mean()) if centre is None else number_between("centre", centre, -np.inf)
        # Below the floor the prefix sums lose their digits.
        noise = max(noise_sd(values), 1e-6 * np.sqrt(len(values)) * self._scale)
        # A smooth curve has no noise to speak of, and every bend would be a change. Lines need only come near it.
        noise = max(noise, _RESOLUTION * self._scale * is_smooth(values))
        # Conjugacy ties the lines' priors to sigma, so they are widened by as much as the series exceeds its noise.
        reach = max(self._scale / noise, 1.0) if reach is None else number_between("reach", reach, 0)
        span = _time_to_cross(self.observed, self._scale, noise) if span is None else number_between("span", span, 0)
        self._line = LinePrior(self._centre, reach, span)
        rho = replace(beta(1.0, 1.0), domain=(-1.0, 1.0))
        self._lay_out(n_changes, {"rho": rho, "variance": inverse_gamma(_SHAPE, _SHARE * noise**2)})
        self.variables |= {"sigma": ("time",), "last_slope": ()}
        if self.outliers and isinstance(outliers, str):
            named = ", ".join(map(show, self.outliers[:5])) + (" and more" if len(self.outliers) > 5 else "")
            self.add_caveat(
                f"Isolated spikes are set aside as outliers ({len(self.outliers)}: {named}). outliers=[] keeps them."
                + " The latest may instead be the start of a change." * bool(self._spikes[self.y.notna()][-1])
            )

    @property
    def observed(self) -> Array:
        return np.where(self._spikes, np.nan, self.y.to_numpy())

    def findings(self, draws: Draws, tables: Draws) -> LineFindings:
        return LineFindings(self, draws, tables, self._line)

    def resolved_arguments(self) -> dict[str, Any]:
        found = {"outliers": self.outliers} if isinstance(self.arguments["outliers"], str) else {}
        return super().resolved_arguments() | found | self._line._asdict()

    def truncated(self, stop: int, **changes: Any) -> Self:
        if not isinstance(self.arguments["outliers"], str):
            changes["outliers"] = self.y.index[:stop][self._spikes[:stop]]
        return super().truncated(stop, **changes)

    def _segments(self) -> Segments:
        variance, (_, reach, span) = self.priors["variance"], self._line
        scale = variance.scale / self._scale**2
        return line_segments(*self._standardised(), variance.a, scale, reach**-2, (span / reach) ** 2)

    def _guesses(self) -> list[tuple[float, float]]:
        return [(0.1, 10.0), (0.5, 3.0), (0.95, 0.5)]

    def _non_conjugate_prior(self) -> str | None:
        conjugate = self.priors["variance"].family == families.INVERSE_GAMMA
        return None if conjugate else "it needs an InverseGamma prior for variance"

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.segments.declaration import segmented_trend

        segmented_trend(data, self.priors, self.arguments["n_changes"], self._owners(), self._line)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        first, owner, rho = self._draw_firsts(parameters, rng), self._owners(), parameters["rho"]
        start, slope, sigma = (values[first] for values in self._line.draw(self.priors["variance"], len(first), rng))
        noise = sigma * rng.standard_normal(len(first))
        for i in range(len(first)):
            noise[i] = noise[i] / np.sqrt(1 - rho**2) if first[i] == i else noise[i] + rho * noise[i - 1]
        mean = start[owner] + slope[owner] * (np.arange(len(owner)) - self._seen[first][owner])
        latents = {"n_changes": np.array(len(set(first)) - 1), "mean": mean, "sigma": sigma[owner]}
        return latents | {"last_slope": slope[-1], "y": mean + noise[owner]}
