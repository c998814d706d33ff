"""What a posterior says in a model's own terms. A `Fit` passes these on as its own attributes."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Marginal, ModelLike, Sequential
from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.core.residuals import Residuals, normal_scores
from shiftzoo.models.core.types import Label
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.spilling import Spilled

M = TypeVar("M")
# Thinned draws hold at most this many numbers of any variable, unless that would leave too few draws.
_MOST_THINNED = 10_000_000
_FEWEST_THINNED = 100
# A one-step prediction is a component drawn from a mixture, so the residuals are averaged over this many.
_RESIDUAL_REPEATS = 20


@dataclass(frozen=True)
class Panel:
    """One axis of a plot, described without drawing it.

    Parameters
    ----------
    title : str
        Shown above it.
    points : Series, optional
        Drawn as dots.
    band : DataFrame, optional
        From `band`.
    lines : DataFrame, optional
        A line for each column.
    spikes : Series, optional
        Drawn as bars up from zero.
    marks : sequence, optional
        Labels that get a dotted line.
    across : str, optional
        The name of the horizontal axis, if it is not time.
    notes : sequence of str, optional
        A few characters to write beside each mark.
    others : DataFrame, optional
        A thin grey line for each column, behind the rest.
    grid : DataFrame, optional
        Drawn as a heat map, with a row for each column.
    shading : DataFrame, optional
        A column of zeros and ones for each colour of the background.
    shares : DataFrame, optional
        Stacked from zero to one, in the same colours.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> from shiftzoo.datasets import coal_disasters
    >>> panel = extend.Panel("Disasters", points=coal_disasters(), marks=[1891])
    """

    title: str
    points: pd.Series | None = None
    band: pd.DataFrame | None = None
    lines: pd.DataFrame | None = None
    spikes: pd.Series | None = None
    marks: Sequence[Label] = ()
    # Set when the horizontal axis is not time.
    across: str | None = None
    notes: Sequence[str] = ()
    others: pd.DataFrame | None = None
    grid: pd.DataFrame | None = None
    shading: pd.DataFrame | None = None
    shares: pd.DataFrame | None = None


class Findings(Generic[M]):
    """What a posterior says in a model's own terms. Override the methods that your model can do better.

    A fit passes on the names in the class's ``public`` as its own attributes.

    Parameters
    ----------
    model : Model
        What was fitted.
    draws : dict of ndarray
        Each variable's draws, with the chains pooled along the first axis.
    tables : dict of ndarray
        Results that the backend knows without Monte Carlo error.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> extend.Findings(None, {"rate": np.array([1.0, 3.0])}, {}).headline()
    'Posterior means: rate 2.'
    """

    # The names that a fit exposes. Once released they are kept for good.
    public: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: M, draws: Draws, tables: Draws) -> None:
        self.model = model
        self.draws = draws
        self.tables = tables

    def headline(self) -> str:
        """The finding, in a plain sentence."""
        means = [f"{name} {values.mean():.4g}" for name, values in self.draws.items() if values.ndim == 1]
        return f"Posterior means: {', '.join(means[:8])}." if means else "The model has no scalar variables."

    def results(self) -> dict[str, object]:
        """The main results by name: numbers, labels, lists and small DataFrames."""
        return {}

    def panels(self) -> list[Panel]:
        """The data with the fit over it. By default, the posterior of each variable."""
        panels = []
        for name, values in list(self.draws.items())[:6]:
            heights, edges = np.histogram(values, 40, density=True)
            density = pd.DataFrame({"density": heights}, (edges[1:] + edges[:-1]) / 2)
            panels.append(Panel(name, lines=density, across="value"))
        return panels

    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        """The next labels, and paths (draws, h) in the data's own units. A model may take more arguments."""
        raise InputError("this model has no forecast here; use pm.sample_posterior_predictive on fit.idata")

    def takes(self, name: str) -> bool:
        """Whether a forecast takes an argument of this name, such as its steps' factors or exposure."""
        model = cast(ModelLike, self.model)
        return name in (*inspect.signature(self.forecast_paths).parameters, *model.forecast_inputs)

    def replicate(self, rng: Generator) -> Array:
        """For each draw, the observations made again from its latents, (draws, T), on the scale of ``observed``."""
        raise InputError("this model makes no replicates here; add groups with PyMC's own functions on fit.idata")

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        """What ``fit.plot(kind)`` can draw besides."""
        return {}

    def residuals(self) -> Residuals | None:
        """For the check of the model. By default from its one-step predictions, at the posterior medians."""
        model = cast(ModelLike, self.model)
        if not issubclass(type(model), Sequential) or model.obstacle(Sequential):
            return None
        sequential = cast(Sequential, model)
        medians = np.median(sequential.likelihood().space.join(self.draws), axis=0)
        theta = np.tile(medians, (_RESIDUAL_REPEATS, 1))
        location, scale, freedom = sequential.one_step(theta, len(model.y), np.random.default_rng(0)).predicted
        scores = normal_scores((model.observed - location) / scale, freedom).mean(axis=0)
        return Residuals(np.where(model.scored, scores, np.nan))

    def column_residuals(self) -> dict[str, Residuals]:
        """In the place of `residuals`, for a model of a table: those of each series."""
        return {}

    def parameter_draws(self) -> Draws:
        """The draws of whatever has a prior, by the prior's name."""
        model = cast(ModelLike, self.model)
        return {name: self.draws[name] for name in model.priors if name in self.draws}

    def log_likelihood(self) -> Array:
        """Of the whole series, for each draw. By default with the latents integrated out."""
        if not issubclass(type(self.model), Marginal):
            raise InputError(f"{type(self.model).__name__} has no likelihood to scale")
        likelihood = cast(Marginal, self.model).likelihood()
        return likelihood.log_likelihood(likelihood.space.join(self.draws))

    def thinned(self, most: int) -> Draws:
        """At most this many draws, taken evenly from all the chains. A very long series gets fewer."""
        widest = max(values[0].size for values in self.draws.values())
        most = min(most, max(_MOST_THINNED // widest, _FEWEST_THINNED))
        total = len(next(iter(self.draws.values())))
        stride = -(-total // most)  # rounded up
        return {
            name: np.asarray(
                values[np.arange(0, len(values), stride)] if isinstance(values, Spilled) else values[::stride]
            )
            for name, values in self.draws.items()
        }


def band(paths: Array, index: pd.Index, level: float = 0.9) -> pd.DataFrame:
    """Sum draws up, point by point.

    Parameters
    ----------
    paths : ndarray
        (draws, points).
    index : Index
        The points' labels.
    level : float, default 0.9
        The probability that the interval holds.

    Returns
    -------
    DataFrame
        The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> extend.band(np.array([[0.0, 2.0], [2.0, 4.0]]), ["a", "b"])["mean"].tolist()
    [1.0, 3.0]
    """
    tail = (1 - number_between("level", level, 0, 1)) / 2
    lower, median, upper = np.quantile(paths, [tail, 0.5, 1 - tail], axis=0)
    columns = {"mean": paths.mean(axis=0), "sd": paths.std(axis=0), "lower": lower, "median": median, "upper": upper}
    return pd.DataFrame(columns, index=index)
