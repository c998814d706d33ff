"""Volatility with bands, its forecasts, and the risk of loss."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.errors import number_between, one_of, whole_number
from shiftzoo.models.core.findings import Findings, Panel, band
from shiftzoo.models.core.labels import future_labels, show
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.base import VolatilityModel

V = TypeVar("V", bound=VolatilityModel)
_BAND_DRAWS = 1000
_RISK_PATHS = 200_000


class VolatilityFindings(Findings[V]):
    """Volatility is the returns' standard deviation for one step, in their own units."""

    public: ClassVar[tuple[str, ...]] = ("volatility", "forecast_volatility", "risk")

    def volatility(self, kind: str = "smoothed", level: float = 0.9) -> pd.DataFrame:
        """At each time, given all the returns (``smoothed``) or those so far (``filtered``).

        Both average over the parameters' posterior, which has seen all the data.
        """
        draws = self._spaced(_BAND_DRAWS)
        if one_of("kind", kind, ("smoothed", "filtered")) == "smoothed" and "log_variance" in draws:
            paths = draws["log_variance"]
        else:
            paths = self._filtered(draws, np.random.default_rng(0))
        return band(np.exp(paths / 2), self.model.y.index, level)

    def forecast_volatility(self, h: int, level: float = 0.9, seed: int = 0) -> pd.DataFrame:
        labels = future_labels(self.model.y.index, whole_number("h", h))
        steps = self._steps(h, None, np.random.default_rng(seed))
        return band(np.column_stack([sd for sd, _ in steps]), labels, level)

    def risk(self, h: int = 1, level: float = 0.99, seed: int = 0) -> pd.DataFrame:
        """Value at risk and expected shortfall as positive losses: of each step, and of the sum so far."""
        number_between("level", level, 0.5, 0.9999)
        labels = future_labels(self.model.y.index, whole_number("h", h))
        rows, running = [], np.zeros(_RISK_PATHS)
        for _, returns in self._steps(h, _RISK_PATHS, np.random.default_rng(seed)):
            running += returns
            rows.append([*_tail(-returns, level), *_tail(-running, level)])
        names = ["value_at_risk", "expected_shortfall"]
        return pd.DataFrame(rows, labels, [*names, *(f"cumulative_{name}" for name in names)])

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        return future_labels(self.model.y.index, h), np.column_stack([x for _, x in self._steps(h, None, rng)])

    def replicate(self, rng: Generator) -> Array:
        paths = self.draws["log_variance"] if "log_variance" in self.draws else self._filtered(self.draws, rng)
        return np.exp(paths / 2) * noise.draw(self.model._nu_draws(self.draws)[:, None], paths.shape, rng)

    def headline(self) -> str:
        path, loss = self.volatility()["median"], self.risk()["value_at_risk"].iloc[0]
        return (
            f"Volatility ends at {path.iloc[-1]:.3g}, against a typical {path.median():.3g} and a peak of"
            f" {path.max():.3g} at {show(path.idxmax())}. The next step's 99% value at risk is {loss:.3g}."
        )

    def results(self) -> dict[str, Any]:
        return {"latest_volatility": self.volatility().tail(1), "risk_at_99_percent": self.risk().iloc[:, :2]}

    def panels(self) -> list[Panel]:
        y = self.model.y
        return [
            Panel(
                f"Size of {y.name or 'the returns'}, with the volatility and its 90% band", y.abs(), self.volatility()
            ),
            Panel("Returns", lines=y.to_frame()),
        ]

    @abstractmethod
    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        """For each draw, a log variance at each time given the returns so far."""

    @abstractmethod
    def _onward(self, draws: Draws, rows: Array, rng: Generator) -> Any:
        """A generator of the next variances for ``draws[rows]``, which is sent each step's returns."""

    def _steps(self, h: int, paths: int | None, rng: Generator) -> Iterator[tuple[Array, Array]]:
        nu = self.model._nu_draws(self.draws)
        rows = np.arange(paths or len(nu)) % len(nu)
        onward, returns = self._onward(self.draws, rows, rng), None
        for _ in range(h):
            sd = np.sqrt(onward.send(returns))
            returns = sd * noise.draw(nu[rows], len(rows), rng)
            yield sd, returns


def _tail(losses: Array, level: float) -> tuple[float, float]:
    edge = np.quantile(losses, level)
    return edge, losses[losses >= edge].mean()
