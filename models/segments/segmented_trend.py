"""Segments with their own line and variance, in autocorrelated noise."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from shiftzoo.models.core import families, stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.base import Option
from shiftzoo.models.core.errors import number_between
from shiftzoo.models.core.labels import labels_at, show
from shiftzoo.models.core.overrides import Overrides
from shiftzoo.models.core.priors import beta, inverse_gamma
from shiftzoo.models.core.series import as_series
from shiftzoo.models.segments.base import SegmentModel, spread_of
from shiftzoo.models.segments.costs import Segments, line_segments
from shiftzoo.models.segments.outliers import outlier_mask
from shiftzoo.models.segments.segmented_trend_findings import LineFindings

# The inverse gamma's shape, and its scale as a share of the series' variance.
_SHAPE, _RESOLUTION = 1.5, 0.06


def _outliers(text: str) -> Any:
    return {"auto": "auto", "none": []}.get(text, text.split(","))


class SegmentedTrend(SegmentModel):
    """Each segment has its own line, ``mean``, and innovation sd, ``sigma``. The noise has autocorrelation ``rho``.

    ``outliers`` is "auto", which finds isolated spikes, or a list of labels; they count as missing. A priori a line
    starts about ``reach`` sigmas from ``centre``, and moves as far again in ``span`` steps.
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
        super().__init__(
            as_series(y, least=3),
            n_changes=n_changes,
            outliers=outliers,
            centre=centre,
            reach=reach,
            span=span,
            priors=priors,
        )
        self._spikes = outlier_mask(self.y, outliers)
        self.outliers = labels_at(self.y.index, np.flatnonzero(self._spikes))
        values = as_series(self.observed, name="y without its outliers", least=3).dropna().to_numpy()
        self._scale = spread_of(values)
        self._centre = float(values.mean()) if centre is None else number_between("centre", centre, -np.inf)
        # Conjugacy ties the lines' priors to sigma, so they are widened by as much as the series exceeds its noise.
        noise = np.hypot(np.median(np.abs(np.diff(values))), 0.05 * self._scale)
        self._reach = self._scale / noise if reach is None else number_between("reach", reach, 0)
        self._span = len(self.y) if span is None else number_between("span", span, 0)
        rho = replace(beta(1.0, 1.0), domain=(-1.0, 1.0))
        self._lay_out(n_changes, {"rho": rho, "variance": inverse_gamma(_SHAPE, _RESOLUTION * self._scale**2)})
        self.variables |= {"sigma": ("time",), "last_slope": ()}
        if self.outliers and isinstance(outliers, str):
            named = ", ".join(map(show, self.outliers[:5])) + (" and more" if len(self.outliers) > 5 else "")
            self._caveat(
                f"Isolated spikes are set aside as outliers ({len(self.outliers)}: {named}). outliers=[] keeps them."
            )

    @property
    def observed(self) -> Array:
        return np.where(self._spikes, np.nan, self.y.to_numpy())

    def findings(self, draws: Draws, tables: Draws) -> LineFindings:
        return LineFindings(self, draws, tables)

    def _chosen(self) -> dict[str, Any]:
        found = {"outliers": self.outliers} if isinstance(self._given["outliers"], str) else {}
        return super()._chosen() | found | {"centre": self._centre, "reach": self._reach, "span": self._span}

    def _until(self, stop: int, **changes: Any) -> Self:
        if not isinstance(self._given["outliers"], str):
            changes["outliers"] = self.y.index[:stop][self._spikes[:stop]]
        return super()._until(stop, **changes)

    def _segments(self) -> Segments:
        variance = self.priors["variance"]
        return line_segments(
            *self._standardised(),
            variance.a,
            variance.scale / self._scale**2,
            self._reach**-2,
            (self._span / self._reach) ** 2,
        )

    def _guesses(self) -> list[tuple[float, float]]:
        return [(0.1, 10.0), (0.5, 3.0), (0.95, 0.5)]

    def _non_conjugate_prior(self) -> str | None:
        return (
            None
            if self.priors["variance"].family == families.INVERSE_GAMMA
            else "it needs an InverseGamma prior for variance"
        )

    def _declare_segments(self, shared: Any, first: Any, dims: str) -> None:
        """Predictive draws are one step ahead: the last residual is the observed one."""
        pm, seen, owner = stacks.pymc(), self._seen, self._owners()
        sigma = pm.math.sqrt(self.priors["variance"].declare("variance", dims))[first]
        start = self._centre + self._reach * sigma * pm.Normal("start_score", dims=dims)[first]
        slope = self._reach / self._span * sigma * pm.Normal("slope_score", dims=dims)[first]
        since = np.arange(len(owner)) - pm.math.constant(seen)[first][owner]
        mean = pm.Deterministic("mean", start[owner] + slope[owner] * since, dims="time")[seen]
        pm.Deterministic("sigma", sigma[owner], dims="time")
        pm.Deterministic("last_slope", slope[-1])
        y, fresh = self.observed[seen], pm.math.eq(first, np.arange(len(seen)))
        carried = pm.math.switch(fresh, 0.0, shared * (y - mean)[np.arange(len(seen)) - 1])
        pm.Normal("y", mean + carried, sigma / pm.math.sqrt(1 - fresh * shared**2), observed=y, dims=dims)

    def _new_segments(self, count: int, rng: Generator) -> tuple[Array, Array, Array]:
        sigma = np.sqrt(self.priors["variance"].draw(count, rng)[:, 0])
        return rng.normal(self._centre, self._reach * sigma), rng.normal(0, self._reach / self._span * sigma), sigma

    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
        first, owner, rho = self._draw_firsts(parameters, rng), self._owners(), parameters["rho"]
        start, slope, sigma = (values[first] for values in self._new_segments(len(first), rng))
        noise = sigma * rng.standard_normal(len(first))
        for i in range(len(first)):
            noise[i] = noise[i] / np.sqrt(1 - rho**2) if first[i] == i else noise[i] + rho * noise[i - 1]
        mean = start[owner] + slope[owner] * (np.arange(len(owner)) - self._seen[first][owner])
        latents = {
            "n_changes": np.array(len(set(first)) - 1),
            "mean": mean,
            "sigma": sigma[owner],
            "last_slope": slope[-1],
        }
        return latents | {"y": mean + noise[owner]}
