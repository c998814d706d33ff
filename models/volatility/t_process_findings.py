"""The function that the t-process has learnt."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Panel, band
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.volatility import basis, noise
from shiftzoo.models.volatility.findings import VarianceSteps, VolatilityFindings
from shiftzoo.models.volatility.mean import with_lags

_FILTER_DRAWS = 40
_FILTER_PARTICLES = 100


class ProcessFindings(VolatilityFindings):
    public = (*VolatilityFindings.public, "learned_function")

    def learned_function(self, log_variance: ArrayLike, last_return: ArrayLike, level: float = 0.9) -> pd.DataFrame:
        """The expected next log variance. Inputs and result are in the data's own units.

        Parameters
        ----------
        log_variance : float or array_like
            The last log variance.
        last_return : float or array_like
            The last return.
        level : float, default 0.9
            The probability that the interval holds.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, for each pair of inputs.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> fit = sz.fit(sz.TProcessVolatility(returns), "particle", particles=50, draws=50, seed=1)
        >>> fit.learned_function(0.0, [-2, 0, 2]).shape
        (3, 5)
        """
        try:
            v, x = map(np.ravel, np.broadcast_arrays(np.asarray(log_variance, float), np.asarray(last_return, float)))
        except (TypeError, ValueError):
            raise InputError("log_variance and last_return must be numbers, or arrays of one length") from None
        index = pd.MultiIndex.from_arrays([v, x], names=["log_variance", "last_return"])
        return band(self._expected(self.thinned(1000), v[None], x[None]), index, level)

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        return {"function": self._function_panels}

    def _function_panels(self) -> list[Panel]:
        low, high = np.quantile(self.thinned(200)["log_variance"], [0.01, 0.99])
        worst, best = np.nanquantile(self.model.observed, [0.005, 0.995])
        v = np.linspace(low, high, 61)
        x = np.linspace(worst, best, 61)
        panels = []
        for at in v[[15, 45]]:
            curve = self.learned_function(at, x).droplevel(0)
            panels.append(Panel(f"Next log variance from {at:.2f}, with a 90% band", band=curve, across="last return"))
        curve = self.learned_function(v, 0.0).droplevel(1)
        still = pd.DataFrame({"no change": v}, v)
        title = "Next log variance after a return of zero"
        return [*panels, Panel(title, band=curve, lines=still, across="log variance")]

    def _expected(self, draws: Draws, v: Array, x: Array) -> Array:
        """``v`` and ``x`` broadcast against (draws, points)."""
        level = np.log(self._observation.mean_square)
        v = v - level
        x = x * np.exp(-level / 2)
        a, b, length = (draws[name][:, None] for name in ("a", "b", "length_scale"))
        return level + a * v + b * x + np.einsum("nk,npk->np", draws["basis_weights"], basis.features(v, x, length))

    def _filtered(self, draws: Draws, rng: Generator) -> Array:
        """A bootstrap particle filter for each of a few draws."""
        draws = self.thinned(_FILTER_DRAWS)
        nu = np.minimum(self._observation.nu_draws(draws), noise.NORMAL_BEYOND)[:, None]
        v = np.log(self._observation.mean_square) + rng.standard_normal((len(nu), _FILTER_PARTICLES))
        paths = []
        for value, lagged in with_lags(self.model.observed):
            v = self._expected(draws, v, lagged) + draws["sigma"][:, None] * rng.standard_normal(v.shape)
            if not np.isnan(value):
                weights = softmax(-v / 2 - (nu + 1) / 2 * np.log1p(value**2 * np.exp(-v) / (nu - 2)), axis=1)
                v = np.repeat(v.ravel(), rng.multinomial(_FILTER_PARTICLES, weights).ravel()).reshape(v.shape)
            paths.append(rng.choice(v, _FILTER_PARTICLES // 4, replace=False, axis=1).ravel())
        return np.column_stack(paths)

    def _future_variances(self, draws: Draws, rows: Array, rng: Generator) -> VarianceSteps:
        v = draws["log_variance"][rows, -1:]
        x = np.nan_to_num(self.model.observed[-1])
        draws = {name: values[rows] for name, values in draws.items() if name != "log_variance"}
        while True:
            v = self._expected(draws, v, x) + draws["sigma"][:, None] * rng.standard_normal(v.shape)
            errors = yield np.exp(v[:, 0])
            x = errors[:, None]
