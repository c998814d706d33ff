"""What is assumed. A new model costs its own module and one line in ``MODELS``.

This file imports nothing heavy, so that the command line can list the models at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from shiftzoo.models.core.model import Model


class Entry(NamedTuple):
    module: str
    class_name: str
    purpose: str
    # A third party's class. The zoo's own are imported when they are needed.
    registered: "type[Model] | None" = None

    def load(self) -> "type[Model]":
        return self.registered or getattr(import_module(f"{__name__}.{self.module}"), self.class_name)


# fmt: off
MODELS = {
    "poisson-switchpoint": Entry("switchpoint.model", "PoissonSwitchpoint", "one change in a rate of counts"),
    "stochastic-volatility": Entry("volatility.model", "StochasticVolatility", "a wandering variance of returns"),
    "t-process-volatility": Entry("volatility.model", "TProcessVolatility", "a variance with learnt dynamics"),
    "garch": Entry("volatility.model", "Garch", "a variance that follows past returns"),
    "structural": Entry("structural.model", "Structural", "a sum of components: level, slope, season, AR, events..."),
    "local-level": Entry("structural.presets", "LocalLevel", "a wandering level, with factors and events"),
    "linear-drift": Entry("structural.presets", "LinearDrift", "the local level with a constant slope"),
    "smooth-trend": Entry("structural.presets", "SmoothTrend", "a level whose slope wanders"),
    "trend-shift": Entry("structural.presets", "TrendShift", "the local level with a slope that turns at knots"),
    "mean-shift": Entry("segments.model", "MeanShift", "any number of changes in a mean"),
    "segmented-trend": Entry("segments.model", "SegmentedTrend", "changes in a line or a variance; robust"),
    "rate-shift": Entry("segments.model", "RateShift", "any number of changes in a rate of counts"),
    "proportion-shift": Entry("segments.model", "ProportionShift", "changes in a share of successes, or in yes and no"),
    "variance-shift": Entry("segments.model", "VarianceShift", "changes in the variance of returns"),
    "regression-shift": Entry("segments.model", "RegressionShift", "breaks in a regression's coefficients"),
    "markov-switching": Entry("regimes.model", "MarkovSwitching", "regimes that come back, such as booms and busts"),
    "exponential-trend": Entry("exponential.model", "ExponentialTrend", "growth that may be explosive"),
}
# Those whose data are a table of several series.
TABLE_MODELS = {
    "shared-shift": Entry("panel.model", "SharedShift", "changes that several series share"),
    "common-trends": Entry("panel.model", "CommonTrends", "trends that several series share, and pooled factors"),
}
# fmt: on


def every_model() -> dict[str, Entry]:
    return MODELS | TABLE_MODELS


def model_class(class_name: str) -> "type[Model] | None":
    """Only registered models are found, so that a file cannot import what it likes."""
    return next((entry.load() for entry in every_model().values() if entry.class_name == class_name), None)
