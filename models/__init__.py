"""What is assumed. A new model costs its own module and one line in ``MODELS``.

This file imports nothing heavy, so that the command line can list the models at once.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from shiftzoo.models.core.base import Model


class Entry(NamedTuple):
    module: str
    class_name: str
    purpose: str

    def load(self) -> type[Model]:
        return getattr(import_module(f"{__name__}.{self.module}"), self.class_name)


# fmt: off
MODELS = {
    "poisson-switchpoint": Entry("switchpoint.model", "PoissonSwitchpoint", "one change in a rate of counts"),
    "stochastic-volatility": Entry("volatility.stochastic", "StochasticVolatility", "a wandering variance of returns"),
    "t-process-volatility": Entry("volatility.t_process", "TProcessVolatility", "a variance with learnt dynamics"),
    "garch": Entry("volatility.garch", "Garch", "a variance that follows past returns"),
    "local-level": Entry("trend.family", "LocalLevel", "a wandering level, with factors and events"),
    "linear-drift": Entry("trend.family", "LinearDrift", "the local level with a constant slope"),
    "smooth-trend": Entry("trend.family", "SmoothTrend", "a level whose slope wanders"),
    "trend-shift": Entry("trend.family", "TrendShift", "the local level with a slope that turns at knots"),
    "mean-shift": Entry("segments.mean_shift", "MeanShift", "any number of changes in a mean"),
    "segmented-trend": Entry("segments.segmented_trend", "SegmentedTrend", "changes in a line or a variance; robust"),
    "exponential-trend": Entry("exponential.model", "ExponentialTrend", "growth that may be explosive"),
}
# fmt: on
