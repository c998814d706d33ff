"""What all models share. A model holds data and assumptions, and never the state of a fit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.capabilities import Conditional, Declared
from shiftzoo.models.core.errors import DataWarning, InputError, quietly, warn
from shiftzoo.models.core.labels import show
from shiftzoo.models.core.priors import Prior

if TYPE_CHECKING:
    from shiftzoo.models.core.findings import Findings


class Option(NamedTuple):
    """A constructor argument that the command line offers as a flag."""

    name: str
    # From the text to the value. Or the kind of file to read: "table", "series" or "events".
    parse: Callable[[str], Any] | str
    help: str


class Model(ABC):
    # What the data are: "counts", "levels" or "returns".
    kind: ClassVar[str] = "levels"
    # A capability whose backend `auto` should try first, where the usual order would be slower.
    _preferred: ClassVar[type | None] = None
    cli_options: ClassVar[tuple[Option, ...]] = ()

    def __init__(self, y: pd.Series, **given: Any) -> None:
        """``given`` is every other constructor argument, as the user passed it."""
        self.y = y
        self._given = given
        self.priors: dict[str, Prior] = {}
        # Each posterior variable with its dimensions, and the labels along those.
        self.variables: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, pd.Index] = {"time": y.index.rename("time")}
        self.caveats: list[str] = []

    @property
    def observed(self) -> Array:
        """The values that the likelihood scores, NaN where missing."""
        return self.y.to_numpy()

    @abstractmethod
    def findings(self, draws: Draws, tables: Draws) -> Findings:
        """What pooled posterior draws say in this model's terms."""

    def obstacle(self, capability: type) -> str | None:
        """Why this instance cannot offer a capability that its class has, such as a prior that rules it out."""
        return None

    def known_marginals(self) -> dict[str, pd.Series]:
        """Cheap exact posteriors of discrete variables, probability by value, to audit any sampler with."""
        return {}

    @property
    def _scored(self) -> Array:
        """Which points the likelihood scores."""
        return ~np.isnan(self.observed)

    @property
    def _width(self) -> int:
        """The numbers in one draw."""
        return sum(math.prod(len(self.coords[dim]) for dim in dims) for dims in self.variables.values())

    def _observed_data(self) -> Any:
        import xarray

        return xarray.Dataset({"y": ("time", self.observed.copy())}, {"time": self.coords["time"]})

    def _as_data(self, values: Array) -> pd.Series:
        """Values on the scale of `observed`, as a series with this one's labels and gaps."""
        return pd.Series(np.where(np.isnan(self.observed), np.nan, values), self.y.index, name=self.y.name)

    def _prior_draw(self, rng: Generator) -> Draws:
        return {name: prior.draw(1, rng).reshape(prior.shape) for name, prior in self.priors.items()}

    @abstractmethod
    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
        """Given a value for each of ``priors``: new latents, and a new series ``y`` on the scale of `observed`."""

    def _chosen(self) -> dict[str, Any]:
        """The constructor arguments that would repeat whatever this model picked from its data."""
        return {"priors": {**(self._given.get("priors") or {}), **self.priors}}

    def _rebuilt(self, y: Any, **changes: Any) -> Self:
        """The same model on other data, or with other arguments. Its caveats raise no warning."""
        with quietly():
            return type(self)(y, **(self._given | changes))

    def _until(self, stop: int, **changes: Any) -> Self:
        """The same model, knowing only the points before ``stop``."""
        return self._rebuilt(self.y.iloc[:stop], **changes)

    def _non_conjugate_prior(self) -> str | None:
        """What stops the latents from being integrated out."""
        return None

    def _prior_obstacle(self, capability: type) -> str | None:
        """The `obstacle` of a model that integrates its latents out for every backend but PyMC's own."""
        if capability is Declared:
            return None
        return self._non_conjugate_prior() or (self._uncompiled_prior() if capability is Conditional else None)

    def _require_conjugacy(self, latents: str) -> None:
        if obstacle := self._non_conjugate_prior():
            raise InputError(f"{latents} cannot be integrated out: {obstacle}")

    def _uncompiled_prior(self) -> str | None:
        """The obstacle for a sampler that evaluates the priors inside a numba kernel."""
        for name, prior in self.priors.items():
            if not prior.compiled:
                families = "Normal, HalfNormal, Exponential, Gamma, InverseGamma, LogNormal, Beta or Uniform"
                return f"it needs a {families} prior for {name}"
        return None

    def _caveat(self, message: str) -> None:
        self.caveats.append(message)
        warn(message, DataWarning)

    def _empty_pymc(self) -> tuple[Any, Array, str]:
        """A ``pm.Model`` with the coordinates, the positions that are observed, and their dimension."""
        seen = np.flatnonzero(self._scored)
        dimension = "time" if len(seen) == len(self.y) else "observed_time"
        coords = {**self.coords, dimension: self.coords["time"][seen]}
        return stacks.pymc().Model(coords=coords), seen, dimension

    def _declare_marginal(self, parameters: list[Any], seen: Array, dims: str) -> None:
        """Adds the compiled likelihood to the PyMC model on the context stack."""
        from shiftzoo.models.core.pymc_bridge import declare_compiled

        declare_compiled(self, parameters, seen, dims)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.y):,} points, {show(self.y.index[0])} to {show(self.y.index[-1])})"
