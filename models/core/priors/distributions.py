"""A prior, stated once, in a form that PyMC and the compiled samplers can both read.

The defaults are not PyMC objects because importing PyMC takes longer than most fits do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.numerics import Array, Generator

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# One number for every entry of a variable, or one for each.
Hyperparameter: TypeAlias = float | Array

# An improper prior has no scale, so the logs of its starting points' sizes get this wide a standard deviation.
_START_SPREAD = 4.0


@dataclass(frozen=True, eq=False)
class Prior:
    """``shift + scale * X``, for ``X`` of a standard family. Make one with `normal` or its siblings.

    A declaration calls ``declare(name, dims)``, and a simulation ``draw(n, rng)``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.half_normal(2.0).support
    (0.0, inf)
    """

    family: int
    a: Hyperparameter = 0.0
    b: Hyperparameter = 0.0
    shift: Hyperparameter = 0.0
    scale: Hyperparameter = 1.0
    shape: tuple[int, ...] = ()
    # Where an override may lie, if that is wider than this default's own support.
    domain: tuple[float, float] | None = None
    # For the OTHER families: the user's distribution, and its compiled log density with the derivative.
    dist: TensorVariable | None = None
    density: Callable[[Array], Sequence[Array]] | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def compiled(self) -> bool:
        """Whether `rows` says all there is to say, so that a numba kernel can honour this prior."""
        return self.dist is None

    @property
    def proper(self) -> bool:
        """Whether it integrates to one. ``pm.Flat`` and ``pm.HalfFlat`` do not."""
        return self.dist is None or not stacks.is_flat(self.dist)

    @property
    def has_raw(self) -> bool:
        """Whether PyMC lacks this distribution, so that `declare` makes it from a free variable ``<name>_raw``."""
        if not self.compiled or self.family == families.NORMAL or self._is_uniform:
            return False
        stretched = self.family == families.BETA and np.any(self.scale != 1)
        return bool(self.family == families.POWER_GAMMA or stretched or np.any(self.shift != 0))

    @property
    def _is_uniform(self) -> bool:
        return bool(self.family == families.BETA and np.all(self.a == 1) and np.all(self.b == 1))

    @property
    def rows(self) -> Array:
        columns = (self.family, self.a, self.b, self.shift, self.scale)
        return np.column_stack([np.broadcast_to(column, self.size) for column in columns]).astype(float)

    @property
    def support(self) -> tuple[float, float]:
        if self.family <= families.OTHER_REAL:
            return -np.inf, np.inf
        width = 1.0 if self.family in (families.BETA, families.OTHER_INTERVAL) else np.inf
        ends = np.broadcast_arrays(self.shift, self.shift + width * np.asarray(self.scale))
        return float(np.min(ends)), float(np.max(ends))

    def draw(self, n: int, rng: Generator) -> Array:
        return families.evaluate_rows(self.rows, self.draw_unconstrained(n, rng))[0]

    def draw_starts(self, n: int, rng: Generator) -> Array:
        """Unconstrained points for a search to start from. They are draws, if the prior has any."""
        if self.proper:
            return self.draw_unconstrained(n, rng)
        spread = _START_SPREAD * rng.standard_normal((n, self.size))
        return np.sinh(spread) if self.family == families.OTHER_REAL else spread

    def draw_unconstrained(self, n: int, rng: Generator) -> Array:
        if not self.proper:
            raise InputError("nothing can be drawn from an improper prior; give a proper one in its place")
        size = (n, self.size)

        def log_gamma(shape: Hyperparameter) -> Array:
            return np.log(rng.standard_gamma(shape + 1.0, size)) - rng.standard_exponential(size) / shape

        match self.family:
            case families.NORMAL:
                return rng.standard_normal(size)
            case families.HALF_NORMAL:
                return np.log(np.abs(rng.standard_normal(size)))
            case families.GAMMA:
                return log_gamma(self.a)
            case families.INVERSE_GAMMA:
                return -log_gamma(self.a)
            case families.POWER_GAMMA:
                return self.b * log_gamma(self.a)
            case families.LOG_NORMAL:
                return self.a * rng.standard_normal(size)
            case families.BETA:
                return log_gamma(self.a) - log_gamma(self.b)
        try:
            values = stacks.pymc().draw(stacks.resized(self.dist, size), random_seed=rng, mode="FAST_COMPILE")
        except (ArithmeticError, ValueError):
            # PyMC cannot draw from some of its own truncations.
            return self._by_inversion(rng.random(size))
        return families.unconstrain_rows(self.rows, values)

    def _by_inversion(self, uniforms: Array) -> Array:
        assert self.density
        z = np.sinh(np.linspace(-5, 5, 100_001))
        values, _, log_jacobian, _ = families.evaluate_rows(self.rows[:1], z[:, None])[..., 0]
        mass = np.cumsum(np.nan_to_num(np.exp(self.density(values)[0] + log_jacobian)) * np.gradient(z))
        return np.interp(uniforms * mass[-1], mass, z)

    def declare(self, name: str, dims: str | tuple[str, ...] | None = None) -> TensorVariable:
        """Add this prior to the PyMC model on the context stack."""
        pm = stacks.pymc()
        if not self.compiled:
            dims = (dims,) if isinstance(dims, str) else dims
            fresh = stacks.resized(self.dist, declared_shape(self.shape, dims))
            return pm.modelcontext(None).register_rv(fresh, name, dims=dims)
        # Arrays, since PyTensor would take a round Python float for single precision.
        a, b, shift, scale = (np.asarray(x, dtype=float) for x in (self.a, self.b, self.shift, self.scale))
        if self.family == families.NORMAL:
            return pm.Normal(name, shift, scale, dims=dims)
        if self._is_uniform:
            return pm.Uniform(name, shift, shift + scale, dims=dims)
        if self.family == families.POWER_GAMMA:
            return pm.Deterministic(name, shift + scale * pm.Gamma(f"{name}_raw", a, 1.0, dims=dims) ** b, dims=dims)
        distribution, arguments, stretch = {
            families.HALF_NORMAL: (pm.HalfNormal, (scale,), 1.0),
            families.GAMMA: (pm.Gamma, (a, np.asarray(1 / scale)), 1.0),
            families.INVERSE_GAMMA: (pm.InverseGamma, (a, scale), 1.0),
            families.LOG_NORMAL: (pm.LogNormal, (np.asarray(np.log(scale)), a), 1.0),
            families.BETA: (pm.Beta, (a, b), scale),
        }[self.family]
        if not self.has_raw:
            return distribution(name, *arguments, dims=dims)
        return pm.Deterministic(name, shift + stretch * distribution(f"{name}_raw", *arguments, dims=dims), dims=dims)

    def raw(self, values: Array) -> Array:
        """The values of ``<name>_raw`` from which `declare` makes these. Rounding cannot take them out of bounds."""
        above = np.maximum(values - self.shift, 0.0)
        if self.family == families.POWER_GAMMA:
            return (above / self.scale) ** (1 / self.b)
        return np.minimum(above / self.scale, 1.0) if self.family == families.BETA else above


def declared_shape(shape: tuple[int, ...], dims: tuple[str, ...] | None) -> tuple[int | TensorVariable, ...]:
    """Of a variable in the model on the context stack. With ``dims``, a scalar prior applies to every entry."""
    lengths = stacks.pymc().modelcontext(None).dim_lengths
    return tuple(lengths[dim] for dim in dims) if dims else shape


def normal(mean: Hyperparameter, sd: Hyperparameter, shape: tuple[int, ...] = ()) -> Prior:
    """A normal prior.

    Parameters
    ----------
    mean : float or ndarray
        Its mean.
    sd : float or ndarray
        Its standard deviation.
    shape : tuple of int, optional
        The variable's shape. By default it is a scalar.

    Returns
    -------
    Prior
        For a model's ``priors``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.normal(0, 1).support
    (-inf, inf)
    """
    return Prior(families.NORMAL, shift=mean, scale=sd, shape=shape)


def half_normal(sd: Hyperparameter) -> Prior:
    """A half-normal prior.

    Parameters
    ----------
    sd : float
        The standard deviation before folding.

    Returns
    -------
    Prior
        For a model's ``priors``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.half_normal(1).support
    (0.0, inf)
    """
    return Prior(families.HALF_NORMAL, scale=sd)


def gamma(alpha: Hyperparameter, rate: Hyperparameter, shift: float = 0.0) -> Prior:
    """A gamma prior.

    Parameters
    ----------
    alpha : float
        Its shape.
    rate : float
        Its rate.
    shift : float, default 0.0
        Added to it.

    Returns
    -------
    Prior
        For a model's ``priors``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.gamma(1, 0.1, shift=2).support
    (2.0, inf)
    """
    return Prior(families.GAMMA, alpha, shift=shift, scale=1 / rate)


def inverse_gamma(alpha: Hyperparameter, scale: Hyperparameter) -> Prior:
    """An inverse-gamma prior.

    Parameters
    ----------
    alpha : float
        Its shape.
    scale : float
        Its scale.

    Returns
    -------
    Prior
        For a model's ``priors``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.inverse_gamma(3, 2).support
    (0.0, inf)
    """
    return Prior(families.INVERSE_GAMMA, alpha, scale=scale)


def log_normal(median: Hyperparameter, log_sd: Hyperparameter) -> Prior:
    """A log-normal prior.

    Parameters
    ----------
    median : float
        Its median.
    log_sd : float
        The standard deviation of its logarithm.

    Returns
    -------
    Prior
        For a model's ``priors``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.log_normal(3, 0.5).support
    (0.0, inf)
    """
    return Prior(families.LOG_NORMAL, log_sd, scale=median)


def beta(
    a: Hyperparameter,
    b: Hyperparameter,
    lower: Hyperparameter = 0.0,
    upper: Hyperparameter = 1.0,
    shape: tuple[int, ...] = (),
) -> Prior:
    """A beta prior, stretched over an interval.

    Parameters
    ----------
    a : float
        Its first shape.
    b : float
        Its second shape.
    lower : float, default 0.0
        The interval's start.
    upper : float, default 1.0
        The interval's end.
    shape : tuple of int, optional
        The variable's shape. By default it is a scalar.

    Returns
    -------
    Prior
        For a model's ``priors``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.beta(5, 1.5, -1, 1).support
    (-1.0, 1.0)
    """
    return Prior(families.BETA, a, b, lower, upper - lower, shape)
