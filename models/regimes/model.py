"""Regimes that come back, following a hidden Markov chain."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Conditional, Dynamics, LeavesOneOut
from shiftzoo.models.core.errors import InputError, one_of, whole_number
from shiftzoo.models.core.model import Model, Observed, Option
from shiftzoo.models.core.predictions import OneStep
from shiftzoo.models.core.priors import Overrides, resolve_priors
from shiftzoo.models.core.series import as_series, show
from shiftzoo.models.core.series.counts import as_counts
from shiftzoo.models.core.series.factors import align_factors, carried_caveat, factor_table, refuse_collinear
from shiftzoo.models.core.types import SeriesLike, TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.regimes import arguments, particle_form, states
from shiftzoo.models.regimes.estimate import RegimeEstimate, maximise
from shiftzoo.models.regimes.findings import RegimeFindings
from shiftzoo.models.regimes.form import ABSENT, COMMON, ORDERED, PARTIALS, POISSON, unpack
from shiftzoo.models.regimes.gibbs import RegimeChain
from shiftzoo.models.regimes.layout import Layout, Scale, default_priors, measure
from shiftzoo.models.regimes.likelihood import RegimeLikelihood, best_order, with_default_priors

# In standard errors: an average nearer to zero than this is taken to be zero.
_NEAR_ZERO = 2.0
# Returns have a mean under this share of their sd.
_RETURNS_MEAN = 0.3
# Noise under this share of the values' size is rounding error.
_EXACT_FIT = 1e-13


class MarkovSwitching(Model):
    """Regimes that come back, such as recessions and booms, or calm and turbulent markets.

    A hidden Markov chain picks the regime ``k`` at each time. With ``d[t] = y[t] - mean[k] - factors[t] @ beta[k]``,
    ``d[t] = ar[k] @ (d[t-1], ..., d[t-order]) + sigma[k] noise[t]``. Counts have the rate
    ``rate[k] exp(factors[t] @ beta[k])``. The regimes are numbered from 0, in rising order of what switches.

    Parameters
    ----------
    y : array_like
        Oldest first. NaN marks a missing point.
    regimes : int, default 2
        How many there are, from 1 to 8. `compare_models` chooses among several numbers.
    order : int, default 0
        Lags of the autoregression. So many points are taken as given, at the start and after each gap.
    switching : sequence of str, default ("mean",)
        What differs between the regimes: any of "mean", "variance", "ar" and "factors".
    factors : DataFrame, Series or dict, optional
        Regressors, on any calendar.
    noise : {"normal", "student-t", "poisson"}, default "normal"
        With "student-t", ``sigma`` is the t's scale, and its degrees of freedom ``nu`` are estimated.
    mean : {"auto", "constant", "zero"}, default "auto"
        A mean that does not switch is estimated, or is zero. "auto" is zero if the variance alone switches, there are
        no factors, and the series' average is within two standard errors of zero.
    order_by : str, optional
        The quantity by which the regimes are numbered: "mean", "rate", "sigma", "partial_1" for the first lag, or
        "beta_1" for the first factor, and so on. By default the first of those that tells the regimes well apart.
    priors : dict, optional
        Priors to override, by name, such as ``{"stay": pm.Beta.dist(50, 1)}``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.tile(np.repeat([0.0, 4.0], 15), 3) + np.random.default_rng(0).normal(size=90)
    >>> sz.fit(sz.MarkovSwitching(y), seed=1).changepoints
    [14, 29, 44, 59, 74]
    """

    # It alone crosses between the posterior's peaks whatever their shape.
    preferred = Conditional
    sparse = ("state",)
    forecast_inputs = ("factors",)
    cli_options = (
        Option("regimes", int, "How many regimes there are. Default 2."),
        Option("order", int, "Lags of the autoregression. Default 0."),
        Option("switching", str, "Any of mean (the default), variance, ar and factors, with commas between them."),
        Option("factors", "table", "A file of factors, on any calendar. May be repeated."),
        Option("noise", str, "'normal' (the default), 'student-t' or 'poisson'."),
        Option("mean", str, "A mean that does not switch: 'auto' (the default), 'constant' or 'zero'."),
        Option("order_by", str, "The quantity by which the regimes are numbered, such as mean or sigma."),
    )

    def __init__(
        self,
        y: SeriesLike,
        regimes: int = 2,
        order: int = 0,
        switching: str | Iterable[str] = ("mean",),
        factors: TableLike | None = None,
        *,
        noise: str = "normal",
        mean: str = "auto",
        order_by: str | None = None,
        priors: Overrides = None,
    ) -> None:
        code = arguments.NOISES.index(one_of("noise", noise, arguments.NOISES))
        y = as_counts(y, "y", 'or use noise="normal"') if code == POISSON else as_series(y)
        switching = arguments.read_switching(switching)
        factors = factor_table(factors)
        given = {"factors": factors, "noise": noise, "mean": mean, "order_by": order_by, "priors": priors}
        super().__init__(y, regimes=regimes, order=order, switching=switching, **given)
        self.factors, filled = align_factors(factors, y)
        regimes = whole_number("regimes", regimes)
        order = whole_number("order", order, 0)
        layout = Layout(regimes, order, switching, code, self._has_mean(mean, switching), len(factors))
        arguments.check_layout(layout, len(y))
        self._scored = arguments.scored_points(self.observed, order)
        arguments.check_values(y, self._scored, layout)
        design = np.array(self.factors.to_numpy(float).T, order="C")
        if factors:
            refuse_collinear(np.diff(design.T[y.notna()], axis=0), [f"the factor {name!r}" for name in factors])
        scale = measure(self.observed, design, layout)
        if scale.spread < _EXACT_FIT * y.abs().max() and code != POISSON:
            raise InputError("the mean and the factors explain y exactly, which leaves no noise to model")
        self.layout = replace(layout, order_by=self._ordering(layout, scale, design))
        self.priors = resolve_priors(default_priors(self.layout, scale), priors)
        form = self.layout.form(self._scored, design)
        self._likelihood = RegimeLikelihood(self.priors, self.observed, self.layout, scale, form)
        self._name_variables()
        if code == POISSON:
            self.kind = "counts"
        elif "variance" in switching and abs(y.mean()) < _RETURNS_MEAN * y.std():
            self.kind = "returns"
        for caveat in arguments.caveats(y, self._scored, layout):
            self.add_caveat(caveat)
        if filled.any():
            self.add_caveat(carried_caveat(filled))

    def _has_mean(self, mean: str, switching: tuple[str, ...]) -> bool:
        if one_of("mean", mean, ("auto", "constant", "zero")) != "auto":
            return mean == "constant"
        is_plain = switching == ("variance",) and not self.arguments["factors"]
        return not (is_plain and abs(self.y.mean()) < _NEAR_ZERO * self.y.sem())

    def _ordering(self, layout: Layout, scale: Scale, design: Array) -> str | None:
        names = list(layout.switching_rows)
        if not names:
            return None
        if self.arguments["order_by"] is not None:
            return one_of("order_by, which must be something that switches,", self.arguments["order_by"], tuple(names))
        # The ordered quantity's priors have names of their own, so a user's priors may settle which it is.
        overridden = self.arguments["priors"] if isinstance(self.arguments["priors"], Mapping) else {}
        named = [row.name for row in layout.rows if row.name in names and {row.anchor, row.gap} & set(overridden)]
        names = named or [name for name in names if name not in overridden] or names
        if len(names) == 1:
            return names[0]
        return best_order(with_default_priors(self.observed, layout, scale, self._scored, design), names)

    def _name_variables(self) -> None:
        """Those that a reader wants come first, and then the parameters behind them."""
        layout = self.layout
        regimes = range(layout.regimes)
        self.coords["regime"] = self.coords["next_regime"] = pd.RangeIndex(layout.regimes)
        rows = {row.name: () if row.role == COMMON else ("regime",) for row in layout.rows if row.role != ABSENT}
        self.variables = {row.name: rows[row.name] for row in layout.rows[:PARTIALS] if row.name in rows}
        if layout.order:
            self.variables["ar"] = ("regime", "lag") if layout.switches("ar") else ("lag",)
            self.coords["lag"] = pd.RangeIndex(1, layout.order + 1)
        if layout.factors:
            self.variables["beta"] = ("regime", "factor") if layout.switches("factors") else ("factor",)
            self.coords["factor"] = pd.Index(list(self.factors), name="factor")
        if layout.regimes == 1:
            self.variables |= rows
            return
        self.variables |= {"stay": ("regime",), "transition": ("regime", "next_regime")} | rows
        [ordered] = (row for row in layout.rows if row.role == ORDERED)
        self.variables |= {ordered.anchor: (), ordered.gap: ("upper_regime",)}
        self.coords["upper_regime"] = pd.RangeIndex(1, layout.regimes)
        if layout.regimes > 2:
            self.variables["move"] = ("route",)
            self.coords["route"] = pd.Index([f"{i} to {j + (j >= i)}" for i in regimes for j in regimes[:-2]])
        self.variables["state"] = ("time",)

    @property
    def scored(self) -> Array:
        return self._scored.copy()

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.regimes.declaration import markov_switching

        markov_switching(data, self.priors, self.layout, self.observed, self.factors.to_numpy(float))

    def obstacle(self, capability: type) -> str | None:
        if capability is LeavesOneOut and self.layout.order:
            return "each point is part of the next one's mean"
        return super().obstacle(capability)

    def likelihood(self) -> RegimeLikelihood:
        return self._likelihood

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> RegimeChain:
        return RegimeChain(self._likelihood, number, rng)

    def dynamics(self) -> Dynamics:
        return particle_form.dynamics(self._likelihood.space, self.observed, self._likelihood.form)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        form = self.layout.form(self.scored[:stop], self._likelihood.form.factors[:, :stop].copy())
        return states.one_step(theta, self.observed[:stop], form, rng)

    def leave_one_out(self, draws: Draws) -> Array:
        return states.leave_one_out(self._likelihood.space.join(draws), self.observed, self._likelihood.form)

    def mle(self) -> RegimeEstimate:
        """Maximum likelihood, with the chain started from its stationary distribution. The priors play no part.

        Returns
        -------
        RegimeEstimate
            With ``params``, ``loglike``, and ``regimes``, the smoothed probabilities at the estimate.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.tile(np.repeat([0.0, 4.0], 15), 3) + np.random.default_rng(0).normal(size=90)
        >>> list(sz.MarkovSwitching(y).mle().params.index[:5])
        ['mean[0]', 'mean[1]', 'sigma', 'stay[0]', 'stay[1]']
        """
        # Default priors, since a user's could bound the search.
        own = self._likelihood
        likelihood = with_default_priors(own.y, self.layout, own.scale, own.form.scored, own.form.factors)
        theta = maximise(likelihood)[None]
        found = likelihood.space.split(theta) | likelihood.derived(theta)
        params = {}
        for name in ("mean", "rate", "sigma", "nu", "ar", "beta", "stay", "transition"):
            if name not in found:
                continue
            for place, value in np.ndenumerate(found[name][0]):
                labels = [show(self.coords[dim][i]) for dim, i in zip(self.variables[name], place, strict=True)]
                params[f"{name}[{', '.join(labels)}]" if labels else name] = value
        smoothed = states.probabilities(theta, own.y, own.form, smoothed=True)
        regimes = pd.DataFrame(smoothed, self.y.index, self.coords["regime"].rename("regime"))
        return RegimeEstimate(pd.Series(params), float(likelihood.log_likelihood(theta)[0]), regimes)

    def findings(self, draws: Draws, tables: Draws) -> RegimeFindings:
        return RegimeFindings(self, draws, tables, self._likelihood, self.factors)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        likelihood = self._likelihood
        theta = likelihood.space.join(parameters).astype(float)
        values = unpack(theta[0], likelihood.form)
        path = states.simulate_path(values.transition, len(self.y), rng)
        derived = {name: x[0] for name, x in likelihood.derived(theta).items()}
        return derived | {"state": path, "y": states.simulate_series(values, path, likelihood.y, likelihood.form, rng)}

    def resolved_arguments(self) -> dict[str, object]:
        mean = "constant" if self.layout.has_mean else "zero"
        return super().resolved_arguments() | {"mean": mean, "order_by": self.layout.order_by}

    def truncated(self, stop: int, **changes: object) -> Self:
        return super().truncated(stop, **({"factors": self.factors} | changes))
