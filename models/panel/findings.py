"""What any fit of a table says: its signal, its forecasts and its residuals."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.findings import Findings, band
from shiftzoo.models.core.residuals import Residuals
from shiftzoo.models.core.series.factors import future_factors
from shiftzoo.models.core.types import TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.panel import levels
from shiftzoo.models.panel.base import PanelModel, draw_jumps, each_draw

# The draws for which the levels, which no fit stores, are drawn again.
_LEVEL_DRAWS = (100, 400)
# Within those bounds, as many as fill this many cells.
_LEVEL_CELLS = 10_000_000
_FORECAST_PATHS = 2000
_LESSER = ["skew", "heavy tails", "volatility clustering", "changing variance", "spread", "mean", "rounding"]
_ALONE = "it alone with find_changes, which allows for more."
_ADVICE = {
    **dict.fromkeys(["season", "calendar", "changing season"], f"Take the season out first, or fit {_ALONE}"),
    **dict.fromkeys(["wild values", "stuck values"], f"Mark any errors as missing, or fit {_ALONE}"),
    **dict.fromkeys(["trend", "another change", "autocorrelation", "mostly zero"], f"Fit {_ALONE}"),
}


class PanelFindings(Findings[PanelModel]):
    public: ClassVar[tuple[str, ...]] = ("fitted",)

    def fitted(self, level: float = 0.9) -> pd.DataFrame:
        """Each series without its noise.

        Parameters
        ----------
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by time and series.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> table = np.random.default_rng(0).normal(size=(40, 3)).cumsum(axis=0)
        >>> sz.fit(sz.CommonTrends(table), draws=100, seed=1).fitted()["mean"].unstack().shape
        (40, 3)
        """
        return band(self.signals.reshape(len(self.signals), -1), self._cells(self.model.y.index), level)

    @cached_property
    def states(self) -> list[Draws]:
        """A few hundred draws, each with its ``level``."""
        rng = np.random.default_rng(0)
        form = self.model.form
        count = int(np.clip(_LEVEL_CELLS // form.values.size, *_LEVEL_DRAWS))
        return [state | {"level": form.draw_levels(state, rng)} for state in each_draw(self.thinned(count))]

    @cached_property
    def signals(self) -> Array:
        """(draws, times, series), for the `states`."""
        return np.array([self._signal(state, state["level"]) for state in self.states])

    def forecast_paths(self, h: int, rng: Generator, factors: TableLike | None = None) -> tuple[pd.Index, Array]:
        form = self.model.form
        model = self.model
        given = getattr(model, "given_factors", {})
        aligned = getattr(model, "factors", model.y.iloc[:, :0])
        labels, later = future_factors(given, aligned, h, factors)
        width = form.values.shape[1]
        paths = []
        for state in self.states * max(_FORECAST_PATHS // len(self.states), 1):
            variances = state["sigma_level"] ** 2 + np.zeros((h, width))
            if form.has_jumps:
                moved = draw_jumps(state, np.ones(h, bool), width, rng)["moved"]
                variances += np.choose(moved, [0.0, *form.jump_sds**2])
            own_steps = rng.normal(state["drift"], np.sqrt(variances))
            steps = own_steps + rng.standard_normal((h, form.trends)) @ state["loading"].T
            last = form.scales.centre + state["level"][-1] + state["drift"] * (len(form.values) - 1)
            path = rng.normal(last + state["loading"] @ state["trend"][-1] + steps.cumsum(axis=0), state["sigma_obs"])
            if form.common_noises:
                path += rng.standard_normal((h, form.common_noises)) @ state["noise_loading"].T
            if form.factors.size:
                path += (later - aligned.to_numpy()[0]) @ state["beta"].T
            paths.append(path.ravel())
        return self._cells(labels), np.array(paths)

    def replicate(self, rng: Generator) -> Array:
        form = self.model.form
        rows = []
        for state in each_draw(self.draws):
            level = form.draw_levels(state, rng)
            signal = form.scales.centre + level + form.regressors(state) @ form.coefficients(state)
            rows.append(rng.normal(signal, state["sigma_obs"]))
        return np.array(rows)

    def log_likelihood(self) -> Array:
        """Given the common paths and the jumps, with each series' own level integrated out."""
        return np.array([self.model.form.log_likelihood(state) for state in each_draw(self.draws)])

    def column_residuals(self) -> dict[str, Residuals]:
        """One-step errors under one draw of the common paths, so that they are independent if the model is right."""
        form = self.model.form
        state = self.states[-1]
        scores = levels.filtered(form.walks(state), form.own_part(state))[2]
        scores[self.model.scored.argmax(axis=0), np.arange(scores.shape[1])] = np.nan

        return {name: Residuals(own, _ADVICE, lesser=_LESSER) for name, own in zip(self.model.y, scores.T, strict=True)}

    def _signal(self, state: Draws, level: Array) -> Array:
        form = self.model.form
        quiet = state | ({"common_noise": 0 * state["common_noise"]} if form.common_noises else {})
        return form.scales.centre + level + form.regressors(quiet) @ form.coefficients(state)

    def _cells(self, labels: pd.Index) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([labels, self.model.y.columns], names=[labels.name or "time", "series"])
