"""The trend-shift model and its three rivals.

Each takes ``factors`` (a DataFrame, on any calendar), ``events`` (names and dates, which become steps) and a known
``offset``, such as the running sum of the micro factors.
"""

from typing import Any, Self

from shiftzoo.models.core.base import Option
from shiftzoo.models.core.labels import labels_at
from shiftzoo.models.core.overrides import Overrides
from shiftzoo.models.trend.base import TrendModel
from shiftzoo.models.trend.design import knot_positions
from shiftzoo.models.trend.knots import dp_knots, tp_tbsm


class _Rival(TrendModel):
    def __init__(
        self, y: Any, factors: Any = None, events: Any = None, *, offset: Any = None, priors: Overrides = None
    ) -> None:
        super().__init__(y, factors, events, offset=offset, priors=priors)


class LocalLevel(_Rival):
    """A random walk seen through noise, with optional ``factors``, ``events`` and ``offset``."""


class LinearDrift(_Rival):
    """The local level with one constant slope, which is the only entry of ``slope_change``."""

    def _find_trend_starts(self) -> list[int]:
        return [0]


class SmoothTrend(_Rival):
    """A level with no noise of its own, whose slope is a random walk."""

    _smooth = True


def _knots(text: str) -> str | list[str]:
    return text if text in ("tp-tbsm", "dp") else text.split(",")


class TrendShift(TrendModel):
    """The local level with a slope that changes at ``knots``.

    ``knots`` is "tp-tbsm", "dp" (``n_trends`` by dynamic programming) or a list of labels. A trend has at least
    ``min_length`` steps: by default 20 under TP-TBSM, and 1 under dynamic programming.
    """

    cli_options = (
        *TrendModel.cli_options,
        Option("knots", _knots, "'tp-tbsm' (the default), 'dp', or dates with commas between."),
        Option("min_length", int, "The shortest trend. Default 20 for tp-tbsm."),
        Option("n_trends", int, "The number of trends for dp. Default 9."),
    )

    def __init__(
        self,
        y: Any,
        factors: Any = None,
        events: Any = None,
        knots: Any = "tp-tbsm",
        *,
        min_length: int | None = None,
        n_trends: int = 9,
        offset: Any = None,
        priors: Overrides = None,
    ) -> None:
        super().__init__(
            y, factors, events, offset=offset, priors=priors, knots=knots, min_length=min_length, n_trends=n_trends
        )

    def _find_trend_starts(self) -> list[int]:
        knots, shortest = self._given["knots"], self._given["min_length"]
        limit = {} if shortest is None else {"min_length": shortest}
        if knots is None or (isinstance(knots, str) and knots.replace("_", "-") == "tp-tbsm"):
            knots = tp_tbsm(self.y, **limit)
        elif isinstance(knots, str) and knots == "dp":
            knots = dp_knots(self.y, self._given["n_trends"], **limit)
        positions = knot_positions(knots, self.y)
        self.knots = labels_at(self.y.index, positions)
        return [0, *positions]

    def _chosen(self) -> dict[str, Any]:
        found = self._given["knots"] is None or isinstance(self._given["knots"], str)
        return super()._chosen() | ({"knots": self.knots} if found else {})

    def _until(self, stop: int, **changes: Any) -> Self:
        if not (self._given["knots"] is None or isinstance(self._given["knots"], str)):
            changes["knots"] = [
                knot for knot, at in zip(self.knots, self._trend_starts[1:], strict=True) if at < stop - 2
            ]
        return super()._until(stop, **changes)
