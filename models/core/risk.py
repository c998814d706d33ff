"""The risk of loss, for every model that can simulate returns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import number_between, whole_number
from shiftzoo.models.engines.numerics import Array, Generator

# This many paths leave 2,000 beyond the 99% value at risk.
_PATHS = 200_000


class MeasuresRisk:
    """Findings about returns. A subclass gives `future_returns`."""

    def future_returns(self, h: int, paths: int, rng: Generator) -> tuple[pd.Index, Iterator[Array]]:
        """The next labels, and each step's returns along so many paths. One step is held at a time."""
        raise NotImplementedError

    def risk(self, h: int = 1, level: float = 0.99, seed: int = 0) -> pd.DataFrame:
        """Value at risk and expected shortfall, as positive losses.

        Parameters
        ----------
        h : int, default 1
            The number of steps ahead.
        level : float, default 0.99
            The probability that the loss stays under the value at risk.
        seed : int, default 0
            Makes the result repeatable.

        Returns
        -------
        DataFrame
            ``value_at_risk`` and ``expected_shortfall`` of each step, and the ``cumulative_`` ones of the sum so far.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> fit = sz.fit(sz.Garch(returns), seed=1)
        >>> risk = fit.risk().iloc[0]
        >>> bool(0 < risk["value_at_risk"] < risk["expected_shortfall"])
        True
        """
        number_between("level", level, 0.5, 0.9999)
        labels, steps = self.future_returns(whole_number("h", h), _PATHS, np.random.default_rng(seed))
        rows = []
        running = np.zeros(_PATHS)
        for returns in steps:
            running += returns
            rows.append([*_tail(-returns, level), *_tail(-running, level)])
        names = ["value_at_risk", "expected_shortfall"]
        return pd.DataFrame(rows, labels, [*names, *(f"cumulative_{name}" for name in names)])


def _tail(losses: Array, level: float) -> tuple[float, float]:
    """The value at risk, and the expected shortfall."""
    value_at_risk = np.quantile(losses, level)
    return value_at_risk, losses[losses >= value_at_risk].mean()
