"""What a fit of common trends says: the trends, each series' share in them, and why two series differ."""

from typing import ClassVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Panel, band
from shiftzoo.models.core.wording import number
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.panel.findings import PanelFindings

_MOST_NAMED = 3
_MOST_PANELS = 4


class CommonFindings(PanelFindings):
    public: ClassVar[tuple[str, ...]] = (*PanelFindings.public, "trends", "loadings", "effects", "gap")

    def trends(self, level: float = 0.9) -> pd.DataFrame:
        """The shared trends, which start at zero and take steps of sd one.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by time and trend.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> table = np.random.default_rng(0).normal(size=(40, 3)).cumsum(axis=0)
        >>> sz.fit(sz.CommonTrends(table), draws=100, seed=1).trends().shape
        (40, 5)
        """
        return self._summary("trend", level)

    def loadings(self, level: float = 0.9) -> pd.DataFrame:
        """How far each series moves for a step of one in each trend.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by series and trend.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> table = np.random.default_rng(0).normal(size=(40, 3)).cumsum(axis=0)
        >>> len(sz.fit(sz.CommonTrends(table), draws=100, seed=1).loadings())
        3
        """
        return self._summary("loading", level)

    def effects(self, level: float = 0.9) -> pd.DataFrame:
        """Each factor's effect on each series, after pooling.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by series and factor. Empty with no factors.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=60)
        >>> table = 2 * x[:, None] + rng.normal(0, 0.2, (60, 3)).cumsum(axis=0)
        >>> sz.fit(sz.CommonTrends(table, factors={"x": x}), draws=100, seed=1).effects()["mean"].round().tolist()
        [2.0, 2.0, 2.0]
        """
        return self._summary("beta", level) if "beta" in self.draws else band(np.empty((1, 0)), pd.Index([]), level)

    def gap(self, first: str, second: str, level: float = 0.9) -> pd.DataFrame:
        """Why one series has gained on another, over the dates on which both are seen.

        Parameters
        ----------
        first, second : str
            Two columns, in like units.
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper`` of each part of the first's rise less the
            second's: the shared ``trend``, each factor, and the ``rest``. They add up to the ``total``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> table = np.random.default_rng(0).normal(size=(40, 3)).cumsum(axis=0)
        >>> list(sz.fit(sz.CommonTrends(table), draws=100, seed=1).gap("0", "1").index)
        ['trend', 'rest', 'total']
        """
        y = self.model.y
        draws = self.draws
        for name in (first, second):
            if str(name) not in y:
                raise InputError(f"there is no series named {name!r}; this fit has {', '.join(y.columns[:20])}")
        i, j = y.columns.get_indexer([str(first), str(second)])
        both = np.flatnonzero(self.model.scored[:, i] & self.model.scored[:, j])
        if len(both) < 2:
            raise InputError(f"{first!r} and {second!r} are seen together on fewer than two dates")
        start, end = both[[0, -1]]
        rises = draws["trend"][:, end] - draws["trend"][:, start]
        parts = {"trend": np.sum((draws["loading"][:, i] - draws["loading"][:, j]) * rises, axis=1)}
        moves = self.model.form.factors[end] - self.model.form.factors[start]
        for place, name in enumerate(self.model.coords.get("factor", ())):
            parts[name] = (draws["beta"][:, i, place] - draws["beta"][:, j, place]) * moves[place]
        own = y.iloc[end] - y.iloc[start]
        total = np.full(len(rises), own.iloc[i] - own.iloc[j])
        columns = [*parts.values(), total - sum(parts.values()), total]
        return band(np.column_stack(columns), pd.Index([*parts, "rest", "total"], name="part"), level)

    def results(self) -> dict[str, object]:
        flat = {"loadings": self.loadings(), "effects": self.effects()}
        tables = {name: x.reset_index() for name, x in flat.items() if len(x)}
        return {"shared_share": float(np.median(self._shared_shares())), **tables}

    def headline(self) -> str:
        form = self.model.form
        shares = pd.Series(self._shared_shares(), self.model.y.columns)
        subject = "One shared trend accounts" if form.trends == 1 else f"{form.trends} shared trends account"
        beyond = " beyond the factors" if form.factors.size else ""
        sentences = [
            f"{subject} for {shares.median():.0%} of a usual series' lasting moves{beyond}, from {shares.min():.0%} in"
            f" {shares.idxmin()} to {shares.max():.0%} in {shares.idxmax()}."
        ]
        for place, name in enumerate(self.model.coords.get("factor", ())[:_MOST_NAMED]):
            lower, mean, upper = np.quantile(self.draws["beta_mean"][:, place], [0.05, 0.5, 0.95])
            mean_text, *ends = (number(x, upper - lower) for x in (mean, lower, upper))
            spread = number(np.median(self.draws["beta_sd"][:, place]), upper - lower)
            sentences.append(
                f"The mean effect of {name} is {mean_text} (90%: {ends[0]} to {ends[1]}), with an sd of {spread} among"
                " the series."
            )
        return " ".join(sentences)

    def panels(self) -> list[Panel]:
        y = self.model.y
        trends = self.trends()
        scaled = (y - self.model.scales.centre) / y.std()
        panels = [Panel("Each series less its first value, in its own sds", grid=scaled)]
        anchored = list(zip(self.model.coords["common"], self.model.form.anchors, strict=True))
        for trend, anchor in anchored[:_MOST_PANELS]:
            title = f"Shared trend {trend}, which rises with {y.columns[anchor]}"
            panels.append(Panel(title, band=trends.xs(trend, level="common")))
        return panels

    def _shared_shares(self) -> Array:
        """The share of the variance of each series' lasting steps that the trends account for."""
        shared = np.sum(self.draws["loading"] ** 2, axis=2)
        return np.median(shared / (shared + self.draws["sigma_level"] ** 2), axis=0)

    def _summary(self, name: str, level: float) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.model.coords[dim] for dim in self.model.variables[name]])
        return band(np.reshape(self.draws[name], (-1, len(index))), index, level)
