"""What all models share. A model holds data and assumptions, and never the state of a fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.auxiliary import unstored_variables
from shiftzoo.models.core.capabilities import Ancestral, Conditional, Declared, Marginal, StateSpace
from shiftzoo.models.core.errors import DataWarning, InputError, ReliabilityWarning, quietly, warn
from shiftzoo.models.core.findings import Findings
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.core.priors.improper import NO_EVIDENCE, describe_improper, improper_names, refuse_improper
from shiftzoo.models.core.priors.parents import PARENT_REMEDY, ParentPrior
from shiftzoo.models.core.series import show
from shiftzoo.models.core.types import SeriesLike, TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


class Observed(NamedTuple):
    """The points that a declaration scores.

    Attributes
    ----------
    values : ndarray
        The observations, without the missing ones.
    positions : ndarray
        Their 0-based places along the dimension ``time``.
    dims : str
        The name of their dimension in the ``pm.Model``.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> extend.Observed(np.array([3.0, 5.0]), np.array([0, 2]), "observed_time").positions
    array([0, 2])
    """

    values: Array
    positions: Array
    dims: str


class Option(NamedTuple):
    """A constructor argument that the command line offers as a flag."""

    name: str
    # From the text to the value. Or "flag", or "column". Or a file: "table", "series", "events", "holidays".
    parse: Callable[[str], object] | str
    help: str


class Model(ABC):
    """Data and assumptions, and never the state of a fit.

    A subclass sets ``priors`` and ``variables``, and writes `declare` and `simulate`. Each further method of
    docs/extending.md brings the backends that ask for it.

    Parameters
    ----------
    y : Series
        From `as_series`.
    **arguments
        Every other argument of the subclass's constructor, as the user passed it. They rebuild and save the model.

    Attributes
    ----------
    priors : dict of Prior
        By name.
    variables : dict
        Each posterior variable, with the names of its dimensions.
    auxiliary : dict
        Each free variable of the declaration that is not among ``variables``, with the names of its dimensions.
        `draw_auxiliary` gives their values.
    coords : dict of Index
        The labels along each dimension. ``time`` is there already.
    kind : {"levels", "counts", "returns"}
        What the data are.
    caveats : list of str
        What `add_caveat` was told.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> from shiftzoo.datasets import coal_disasters
    >>> model = sz.LocalLevel(coal_disasters())
    >>> isinstance(model, extend.Model), model.variables["level"]
    (True, ('time',))
    """

    # What the data are: "counts", "levels" or "returns".
    kind: str = "levels"
    # For counts: how much of ``y`` is one event.
    unit: float = 1.0
    # A capability whose backend `auto` should try first, where the usual order would be slower.
    preferred: type | None = None
    # How often `auto` may double the length of Gibbs chains that fail their diagnosis.
    doublings: int = 0
    # Variables whose entries may be the same in nearly every draw. The diagnosis judges them through the others.
    sparse: tuple[str, ...] = ()
    # Variables that are functions of the others. An entry of one may be constant, and is no sign of a stuck chain.
    derived: tuple[str, ...] = ()
    # What a forecast may be told of its steps, besides the named arguments of ``forecast_paths``.
    forecast_inputs: ClassVar[tuple[str, ...]] = ()
    cli_options: ClassVar[tuple[Option, ...]] = ()

    def __init_subclass__(cls) -> None:
        # Without this, help() would show a base class's constructor.
        if "__init__" in vars(cls) and not cls.__init__.__doc__:
            cls.__init__.__doc__ = cls.__doc__

    def __init__(self, y: pd.Series, **arguments: object) -> None:
        self.y = y
        # Their types differ by name and by subclass.
        self.arguments: dict[str, Any] = arguments
        self.priors: dict[str, Prior] = {}
        # Each posterior variable with its dimensions, and the labels along those.
        self.variables: dict[str, tuple[str, ...]] = {}
        self.auxiliary: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, pd.Index] = {"time": y.index.rename("time")}
        self.caveats: list[str] = []

    @classmethod
    def arguments_from(cls, flags: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from those of ``cli_options`` that were given. Other names pass through."""
        return flags

    @property
    def observed(self) -> Array:
        """The values that the likelihood scores, NaN where missing."""
        return self.y.to_numpy()

    def to_pymc(self, marginal: bool = False) -> "pm.Model":
        """The model as PyMC declares it.

        Inside another ``pm.Model`` it becomes a part of that one. Under ``pm.Model("a")`` its variables and dimensions
        are named ``a::y``, ``a::time`` and so on.

        Parameters
        ----------
        marginal : bool, default False
            Integrate the latents out, which leaves the parameters and the compiled likelihood.

        Returns
        -------
        pymc.Model
            With the observations in ``y``.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> model = sz.LocalLevel(coal_disasters())
        >>> [variable.name for variable in model.to_pymc(marginal=True).free_RVs]
        ['sigma_obs', 'sigma_level']
        """
        from shiftzoo.models.core.nesting import empty_model

        seen = np.flatnonzero(self.scored)
        data = Observed(self.observed[seen], seen, self.observed_dim)
        declare = self._declare_marginal if marginal else self.declare
        with empty_model({**self.coords, data.dims: self.coords["time"][seen]}) as declared:
            declare(data)
        if declared.parent is None:
            self._warn_of_unheld([variable.name for variable in declared.free_RVs])
        return declared

    @abstractmethod
    def declare(self, data: Observed) -> None:
        """Add the priors, the latents and the observed ``y`` to the ``pm.Model`` on the context stack."""

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        """The declaration's free variables that no backend stores, such as non-centred shocks and indicators.

        PyMC draws from the prior any free variable that it does not find in a posterior, so ``fit.idata`` holds these
        too. The ``_raw`` variable through which a prior may be declared is worked out from that prior's own variable,
        and needs nothing here.

        Parameters
        ----------
        draws : dict of ndarray
            Posterior draws of ``variables``, pooled over the chains along the first axis.
        rng : numpy.random.Generator
            For whatever ``draws`` leave open, which must be drawn from its distribution given them and the data.

        Returns
        -------
        dict of ndarray
            Each of ``auxiliary``, with a value for each draw. From these the declaration computes ``draws`` again.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> sz.PoissonSwitchpoint(coal_disasters()).draw_auxiliary({"k": np.array([41])}, np.random.default_rng(0))
        {}
        """
        return {}

    def findings(self, draws: Draws, tables: Draws) -> Findings[Any]:
        """What pooled posterior draws say in this model's terms."""
        return Findings(self, draws, tables)

    def obstacle(self, capability: type) -> str | None:
        """Why this instance cannot offer a capability that its class has, such as a prior that rules it out."""
        if obstacle := self.fitting_obstacle():
            return obstacle
        if capability is Declared:
            return None
        if capability is StateSpace and (names := improper_names(self.priors)):
            return describe_improper(names, "the particles cannot be drawn from it")
        if obstacle := self._non_conjugate_prior():
            return obstacle
        return self._uncompiled_prior() if capability in (Conditional, Ancestral) else None

    def fitting_obstacle(self) -> str | None:
        """Why no backend can fit this model alone: a prior that uses variables of an enclosing PyMC model."""
        for name, prior in self._every_prior().items():
            if isinstance(prior, ParentPrior):
                return f"the prior for {name} uses variables of another PyMC model; {PARENT_REMEDY}"
        return None

    def evidence_obstacle(self) -> str | None:
        """Why this model has no evidence, and so no probability beside other models: an improper prior."""
        return describe_improper(improper_names(self.priors), NO_EVIDENCE)

    def known_marginals(self) -> dict[str, pd.Series]:
        """Cheap exact posteriors of discrete variables, probability by value, to audit any sampler with."""
        return {}

    @property
    def scored(self) -> Array:
        """Which points the likelihood scores."""
        return ~np.isnan(self.observed)

    @property
    def observed_dim(self) -> str:
        """The name of the dimension of the scored points in the declaration."""
        return "time" if self.scored.all() else "observed_time"

    @property
    def draw_size(self) -> int:
        """The numbers in one draw."""
        return sum(math.prod(len(self.coords[dim]) for dim in dims) for dims in self.variables.values())

    def observed_data(self) -> "xr.Dataset":
        """ArviZ's group of that name."""
        import xarray

        return xarray.Dataset({"y": ("time", self.observed.copy())}, {"time": self.coords["time"]})

    def as_data(self, values: Array) -> pd.Series:
        """Values on the scale of `observed`, as a series with this one's labels and gaps."""
        return pd.Series(np.where(np.isnan(self.observed), np.nan, values), self.y.index, name=self.y.name)

    def draw_prior(self, rng: Generator) -> Draws:
        """One value for each of ``priors``."""
        return self.complete_parameters({}, rng)

    def complete_parameters(self, given: Draws, rng: Generator) -> Draws:
        """These values, and a draw from each of ``priors`` that they leave out."""
        missing = {name: prior for name, prior in self.priors.items() if name not in given}
        refuse_improper(missing, "nothing can be drawn from it")
        return {name: prior.draw(1, rng).reshape(prior.shape) for name, prior in missing.items()} | given

    @abstractmethod
    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        """Given a value for each of ``priors``: new latents, and a new series ``y`` on the scale of `observed`."""

    def simulated_values(self, truth: Draws) -> Array:
        """The scored observations among what `simulate` gave."""
        return truth["y"][self.scored]

    def on_simulated(self, truth: Draws) -> Self:
        """The same model, with the same priors, on the observations among what `simulate` gave."""
        return self.with_data(self.as_data(truth["y"]), **self.resolved_arguments())

    @property
    def parameter_names(self) -> list[str]:
        """The posterior variables that have a prior of their own."""
        return [name for name in self.variables if name in self.priors]

    def resolved_arguments(self) -> dict[str, object]:
        """The constructor arguments that would repeat whatever this model picked from its data."""
        return {"priors": {**(self.arguments.get("priors") or {}), **self.priors}}

    def identity(self) -> list[object]:
        """All that its posterior depends on besides its class, for a checkpoint to tell it by."""
        return [self.y, self.arguments]

    def with_data(self, y: SeriesLike | TableLike, **changes: object) -> Self:
        """The same model on other data, or with other arguments. Its caveats raise no warning."""
        with quietly():
            return type(self)(y, **(self.arguments | changes))

    def truncated(self, stop: int, **changes: object) -> Self:
        """The same model, knowing only the points before ``stop``."""
        return self.with_data(self.y.iloc[:stop], **changes)

    def _every_prior(self) -> dict[str, Prior]:
        """``priors``, and any that the model keeps apart from them."""
        return self.priors

    def _warn_of_unheld(self, free: list[str]) -> None:
        held = self.variables | unstored_variables(self)
        if unheld := [name for name in free if name not in held]:
            warn(
                f"A fit of {type(self).__name__} holds no draws of {', '.join(unheld)}, which"
                " pm.sample_posterior_predictive would therefore take from the prior. Add them to the model's"
                " `variables`, or to its `auxiliary` and `draw_auxiliary`.",
                ReliabilityWarning,
            )

    def _non_conjugate_prior(self) -> str | None:
        """What stops the latents from being integrated out."""
        return None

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

    def add_caveat(self, message: str) -> None:
        """Warn of something in the data, and keep it for the notes of each fit."""
        self.caveats.append(message)
        warn(message, DataWarning)

    def _declare_marginal(self, data: Observed) -> None:
        from shiftzoo.models.core.pymc_bridge import declare_likelihood

        if not isinstance(self, Marginal):
            raise InputError(f"{type(self).__name__} has no marginal form, as its latents cannot be integrated out")
        declare_likelihood(self, *data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.y):,} points, {show(self.y.index[0])} to {show(self.y.index[-1])})"
