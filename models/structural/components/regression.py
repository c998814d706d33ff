"""What other series explain."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, true_or_false
from shiftzoo.models.core.priors import Prior, half_normal, normal
from shiftzoo.models.core.series.factors import factor_table, refuse_repeats
from shiftzoo.models.core.types import (
    TableLike,
)
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Readout,
    Regressors,
    Scale,
    Shocks,
    Tensor,
    Timeline,
    declare_random_walks,
    random_walks,
)


class Regression(Component):
    """What other series explain. A forecast needs their later values.

    Its priors are ``beta`` and, if it drifts, ``sigma_beta``. Then ``beta`` is the first value of the path
    ``drifting_beta``.

    Parameters
    ----------
    factors : DataFrame, Series or dict
        The regressors, on any calendar. Their values are only ever carried forward.
    drifting : bool or list of str, default False
        Whether the coefficients are random walks, or the names of those that are.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> fit = sz.fit(sz.Structural(3 * x + noise, [c.Regression({"x": x})]), seed=1)
    >>> round(fit.effects().at["x", "mean"])
    3
    """

    name = "regression"
    noun = "the factor"

    def __init__(self, factors: TableLike | None, drifting: bool | list[str] = False) -> None:
        self.factors = factor_table(factors)
        self.drifting = drifting
        if isinstance(drifting, list | tuple):
            self._drifting = [name for name in self.factors if name in drifting]
            if unknown := [name for name in drifting if name not in self.factors]:
                raise InputError(f"drifting names {unknown[0]!r}, but the factors are {list(self.factors)}")
        else:
            self._drifting = list(self.factors) if true_or_false("drifting", drifting) else []

    def __repr__(self) -> str:
        return f"Regression({list(self.factors)}, drifting={self.drifting})"

    def merged(self, other: Self) -> Self:
        refuse_repeats([*self.factors, *other.factors], "factors")
        return type(self)(self.factors | other.factors, self._drifting + other._drifting)

    def given_factors(self) -> dict[str, pd.Series]:
        return self.factors

    def prepare(self, y: pd.Series, timeline: Timeline) -> None:
        self._aligned = timeline.factors[list(self.factors)].rename_axis(columns="factor")
        self._drifting_places = self._aligned.columns.get_indexer(self._drifting)

    def truncated(self, stop: int) -> Self:
        return type(self)(self._aligned, self.drifting)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        if not self.factors:
            return {}
        values = self._aligned.to_numpy()
        moves = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=0))
        priors = {"beta": normal(0.0, 3 * scale.move / moves, moves.shape)}
        if self._drifting:
            sizes = np.sqrt(np.mean(values[:, self._drifting_places] ** 2, axis=0))
            priors["sigma_beta"] = replace(half_normal(0.5 * scale.shock / sizes), shape=sizes.shape)
        return priors

    def dimensions(self) -> dict[str, pd.Index]:
        labels = self._aligned.columns
        if len(self._drifting) < len(labels):
            labels = pd.Index(self._drifting, name="drifting_factor")
        return {"sigma_beta": labels}

    def regressors(self, timeline: Timeline) -> Regressors:
        """Factors count from their first values, so that the prior of the start is the series' own."""
        values = timeline.factors[list(self.factors)].to_numpy(float) - self._aligned.to_numpy(float)[0]
        return {"beta": pd.DataFrame(values, columns=self._aligned.columns)}

    def origins(self) -> dict[str, pd.Series]:
        return {"beta": self._aligned.iloc[0]} if self.factors else {}

    def blocks(self, timeline: Timeline) -> list[Block]:
        """How far each coefficient has drifted from its first value."""
        return [
            Block(random_walks, timeline.factors[[name]].to_numpy(), [("sigma_beta", place)])
            for place, name in enumerate(self._drifting)
        ]

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """regression[t] = Σ (beta[k] + drift[k, t]) factor[k, t]
        drift[k, t] = drift[k, t-1] + N(0, sigma_beta[k]²),   from zero
        """
        return declare_random_walks(values["sigma_beta"], self.timeline.steps, shocks.steps)

    def readouts(self, loadings: Array) -> list[Readout]:
        along = str(self.dimensions()["sigma_beta"].name)
        return [
            Readout("drifting_beta", state, {"beta": np.eye(len(self.factors))[place]}, along)
            for state, place in zip(np.eye(len(self._drifting)), self._drifting_places, strict=True)
        ]

    def last_state_name(self, loadings: Array) -> str | None:
        return None

    def last_state(self, draws: Draws, rng: Generator) -> Array:
        return draws["drifting_beta"][:, -1] - draws["beta"][:, self._drifting_places]

    def contribution(self, draws: Draws, regressors: Regressors) -> Array:
        if self._drifting:
            return np.sum(list(self.parts(draws, regressors).values()), axis=0)
        return super().contribution(draws, regressors)

    def parts(self, draws: Draws, regressors: Regressors) -> Draws:
        """A part for each factor."""
        parts = {}
        for place, name in enumerate(self.factors):
            beta = draws["beta"][:, place, None]
            values = regressors["beta"][name].to_numpy()
            parts[name] = beta * values
            if name in self._drifting:
                drift = draws["drifting_beta"][:, :, self._drifting.index(name)] - beta
                parts[name] += drift * (values + self._aligned[name].iloc[0])
        return parts
