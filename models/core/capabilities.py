"""What a model can offer. A backend asks for one of these, and never names a model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Protocol, TypeVar, runtime_checkable

from numpy.typing import ArrayLike

from shiftzoo.models.core.predictions import OneStep
from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.engines.numerics import Array, Draws, Generator

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm

Item = TypeVar("Item")
Result = TypeVar("Result")
# A full conditional: from every value by name and a generator to a draw of one variable, or of each in a block.
ConditionalDraw = Callable[[Draws, Generator], ArrayLike | Sequence[ArrayLike]]
# By a variable's name, or by a tuple of names.
Conditionals = Mapping[str | tuple[str, ...], ConditionalDraw]


class ModelLike(Protocol):
    """A `Model`, as it is seen by the modules that `Model` itself imports."""

    y: "pd.Series"
    priors: dict[str, Prior]
    variables: dict[str, tuple[str, ...]]
    forecast_inputs: ClassVar[tuple[str, ...]]

    @property
    def observed(self) -> Array: ...

    @property
    def scored(self) -> Array: ...

    def obstacle(self, capability: type) -> str | None: ...

    def simulate(self, parameters: Draws, rng: Generator) -> Draws: ...


class Workers(Protocol):
    """Spreads work over the cores, shows progress, and stops on Ctrl-C."""

    def each(self, function: Callable[[Item], Result], items: Iterable[Item], label: str) -> list[Result]:
        """``[function(item) for item in items]``. One call should last well under a second."""


class OneByOne:
    """The `Workers` of a caller who names none."""

    def each(self, function: Callable[[Item], Result], items: Iterable[Item], label: str) -> list[Result]:
        return [function(item) for item in items]


class Likelihood(Protocol):
    """The likelihood of the parameters, with the latents integrated out. Safe to share between threads.

    It may also have ``batch``, the points that it takes at the cost of one; and ``has_ridges``, if its parameters can
    stand in for each other so freely that the peaks do not show where the posterior lies. Or it may have
    ``rough_mixture()``, which gives components that it has fitted to its posterior, or none if the peaks will do.
    """

    space: ParameterSpace

    def log_likelihood(self, theta: Array) -> Array:
        """(n, d) to (n,), with every constant kept, so that evidence can be computed."""

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        """At one point, (d,)."""

    def starting_points(self) -> Array:
        """(m, d): at least one point near every mode that could matter."""

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        """One draw of every other posterior variable for each row of ``theta``."""


@dataclass
class ExactPosterior:
    """What a model's ``exact_posterior`` returns.

    Parameters
    ----------
    draw : callable
        ``draw(n, rng)`` gives n independent draws of each variable.
    log_evidence : float
        The log of the marginal likelihood.
    tables : dict of ndarray, optional
        Results known without Monte Carlo error, for the findings.
    problems : list of str, optional
        Reasons to distrust it.
    notes : list of str, optional
        Remarks for the diagnosis.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> posterior = extend.ExactPosterior(lambda n, rng: {"rate": rng.gamma(3.0, size=n)}, log_evidence=-2.0)
    """

    draw: Callable[[int, Generator], Draws]
    log_evidence: float
    # Results known without Monte Carlo error, which the model's findings then prefer to the draws.
    tables: Draws = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Chain(Protocol):
    def advance(self, sweeps: int, tuning: bool) -> Draws:
        """Run on, adapting only while ``tuning``. The draws must not depend on how the sweeps are batched."""


@runtime_checkable
class Resumable(Chain, Protocol):
    def resume(self, state: Draws) -> None:
        """Move to what ``draw_prior`` and ``simulate`` gave, and keep what tuning has learnt.

        Whatever else the chain holds must be drawn from its distribution given that state and the data.
        """


@dataclass(frozen=True)
class Dynamics:
    """A state-space model, for a whole cloud of N particles at once.

    Parameters
    ----------
    space : ParameterSpace
        Of the d parameters.
    start : callable
        ``start(theta, rng)`` gives the states before the first point, (state_size, N), for ``theta`` (d, N).
    step : callable
        ``step(states, theta, constants, row, noise, log_density)`` is a ``numba.njit`` function. It moves the states in
        place, using the standard normals in ``noise`` (noise_size, N), and writes the log density of the observation
        ``row[0]``. Its ``theta`` is (d, N), or (d, 1) when the particles share it.
    constants : ndarray
        A vector that is passed to ``step``.
    rows : ndarray
        A row for each time, beginning with the observation.
    state_name : str
        The name of the first state, which is the one recorded.
    state_size : int, default 1
        The numbers in one state.
    noise_size : int, default 1
        The normals that one step uses.
    integrated : bool, default False
        Whether each particle integrates its state out, so that its density is exact and one is enough.
    complete : callable, optional
        ``complete(theta, paths, states, rng)`` gives the other posterior variables from n draws of the parameters (n,
        d), the first state's path (n, T) and the last states (n, state_size). A model with a ``likelihood`` needs none.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 100)
    >>> sz.StochasticVolatility(returns).dynamics().state_name
    'log_variance'
    """

    space: ParameterSpace
    start: Callable[[Array, Generator], Array]
    step: Callable[..., None]
    constants: Array
    rows: Array
    state_name: str
    state_size: int = 1
    noise_size: int = 1
    # Whether each particle integrates its state out, so that its density is exact and one is enough.
    integrated: bool = False
    complete: Callable[[Array, Array, Array, Generator], Draws] | None = None


@runtime_checkable
class Declared(Protocol):
    """A PyMC declaration."""

    def to_pymc(self, marginal: bool = False) -> "pm.Model": ...


@runtime_checkable
class Marginal(Protocol):
    """A likelihood with the latents integrated out."""

    def likelihood(self) -> Likelihood: ...


@runtime_checkable
class PseudoMarginal(Protocol):
    """An unbiased estimate of the likelihood."""

    def estimated_likelihood(self) -> Likelihood:
        """Its gradient may be an approximation's. Its latents must be those that each estimate was made from."""


@runtime_checkable
class Exact(Protocol):
    """A posterior in closed form or by quadrature."""

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior: ...


@runtime_checkable
class Conditional(Protocol):
    """Conditional updates."""

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> Chain:
        """Chain ``number`` of ``chains``. Their starting points must be spread out."""


@runtime_checkable
class Customisable(Protocol):
    """Conditional updates that a user may replace."""

    def with_conditionals(self, conditionals: Conditionals) -> Conditional: ...


@runtime_checkable
class Ancestral(Protocol):
    """A transition density, for ancestor sampling."""

    def particle_chain(self, number: int, chains: int, particles: int, rng: Generator) -> Chain:
        """As ``gibbs_chain``, with the path redrawn by conditional SMC."""


@runtime_checkable
class Differentiable(Protocol):
    """A compiled likelihood of the parameters and the latents together."""

    def joint_likelihood(self) -> Likelihood: ...


@runtime_checkable
class Variational(Protocol):
    """A variational method of its own."""

    def fit_normal(self, start: Array, steps: int, seed: int) -> tuple[Array, Array, float]:
        """The mean and the covariance's root over the joint likelihood's points, and the clock at the first step."""


@runtime_checkable
class StateSpace(Protocol):
    """A start, a transition and an observation density."""

    def dynamics(self) -> Dynamics: ...


@runtime_checkable
class Streaming(StateSpace, Protocol):
    """A state-space form that needs nothing but the observations."""

    @staticmethod
    def step_kernel() -> Callable[..., None]:
        """The ``step`` of `Dynamics`, which a saved filter finds again by its model's class."""

    @staticmethod
    def next_row(value: float, last_row: Array) -> Array:
        """The row of `Dynamics` for one more observation."""


@runtime_checkable
class Scheduled(StateSpace, Protocol):
    """A state-space form whose later rows follow from their labels."""

    def later_rows(self, labels: "pd.Index", done: int) -> Array:
        """The rows of `Dynamics` for points that come ``done`` steps after the data, as if each value were zero."""

    def with_value(self, row: Array, value: float) -> Array:
        """One of those rows, with its value."""


@runtime_checkable
class Sequential(Marginal, Protocol):
    """One-step-ahead predictions given the parameters."""

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        """For each row of ``theta`` and each time before ``stop``, from the earlier points alone."""


@runtime_checkable
class Continued(Protocol):
    """One-step-ahead predictions from the draws of an earlier fit."""

    def predict_onward(self, draws: Draws, rng: Generator) -> OneStep:
        """For each draw of a fit to the first points, and each later time. Densities may be unbiased estimates."""


@runtime_checkable
class ExactlySequential(Protocol):
    """One-step-ahead predictions in closed form."""

    def exact_steps(self, start: int, rng: Generator) -> tuple[Array, ...]:
        """From ``start`` on: each point's log predictive probability, its randomised PIT and, if known, its CRPS."""


@runtime_checkable
class LeavesOneOut(Protocol):
    """True leave-one-out terms."""

    def leave_one_out(self, draws: Draws) -> Array:
        """``log p(y[t] | the other y, parameters)`` with the latents integrated out, (n, T)."""
