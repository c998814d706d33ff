"""What a posterior says in a model's own terms. A `Fit` passes these on as its own attributes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.base import Model
from shiftzoo.models.core.errors import number_between

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Panel:
    """One axis of a plot, described without drawing it."""

    title: str
    points: pd.Series | None = None
    band: pd.DataFrame | None = None
    lines: pd.DataFrame | None = None
    spikes: pd.Series | None = None
    marks: Sequence[Any] = ()
    # Set when the horizontal axis is not time.
    across: str | None = None


class Findings(ABC, Generic[M]):
    # The names that a fit exposes. Once released they are kept for good.
    public: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: M, draws: Draws, tables: Draws) -> None:
        self.model = model
        self.draws = draws
        self.tables = tables

    @abstractmethod
    def headline(self) -> str:
        """The finding, in a plain sentence."""

    @abstractmethod
    def results(self) -> dict[str, Any]:
        """The main results by name: numbers, labels, lists and small DataFrames."""

    @abstractmethod
    def panels(self) -> list[Panel]:
        """The data with the fit over it."""

    @abstractmethod
    def forecast_paths(self, h: int, rng: Generator) -> tuple[pd.Index, Array]:
        """The next labels, and paths (draws, h) in the data's own units. A model may take more arguments."""

    @abstractmethod
    def replicate(self, rng: Generator) -> Array:
        """For each draw, the observations made again from its latents, (draws, T), on the scale of ``observed``."""

    def other_plots(self) -> dict[str, Callable[[], list[Panel]]]:
        """What ``fit.plot(kind)`` can draw besides."""
        return {}

    def caveats(self) -> list[str]:
        """Signs in the posterior that the model does not suit the data."""
        return []

    def _spaced(self, most: int) -> Draws:
        """At most this many draws, taken evenly from all the chains."""
        stride = -(-len(next(iter(self.draws.values()))) // most)
        return {name: values[::stride] for name, values in self.draws.items()}


def band(paths: Array, index: pd.Index, level: float = 0.9) -> pd.DataFrame:
    """Mean, sd, median and central interval down each column of ``paths``."""
    tail = (1 - number_between("level", level, 0, 1)) / 2
    lower, median, upper = np.quantile(paths, [tail, 0.5, 1 - tail], axis=0)
    columns = {"mean": paths.mean(axis=0), "sd": paths.std(axis=0), "lower": lower, "median": median, "upper": upper}
    return pd.DataFrame(columns, index=index)
