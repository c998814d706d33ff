"""Whether a prior conflicts with the data, and how far each result rests on the priors."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from shiftzoo.inference.diagnostics.table import scalars, variables_of
from shiftzoo.models.core import stacks, thresholds
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Findings
from shiftzoo.models.core.lazy import xr
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.core.residuals import Misfit
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.foreign.model import PyMCModel

# The peak of a prior is looked for on this grid of unconstrained values, and among this many of its own draws.
_PEAK_GRID = (-12, 12, 241)
_PEAK_DRAWS = 50


class FitLike(Protocol):
    """What is read here of a `Posterior`, whose module imports this one."""

    @property
    def model(self) -> Model: ...

    @property
    def findings(self) -> Findings[Model]: ...

    @property
    def idata(self) -> stacks.Container: ...


def conflicts(priors: Mapping[str, Prior], estimates: Mapping[str, Array]) -> Iterator[Misfit]:
    """Judged on the unconstrained scale, where a prior such as Gamma(0.01, 0.01) is as flat as it is meant to be."""
    worst = Misfit("prior conflict", 0.0)
    for name, values in estimates.items():
        if not priors[name].proper:
            continue  # It has no tail.
        space = ParameterSpace({name: priors[name]})
        theta = np.reshape(values, (-1, space.size))
        z = space.unconstrain(theta)
        grid = np.linspace(*_PEAK_GRID)[:, None] + 0 * z[0]
        with np.errstate(all="ignore"):
            falls = np.nanmax(space.evaluate(grid).log_prior, axis=0) - space.evaluate(z).log_prior
            # Towards zero, a scale's density falls with the Jacobian alone, which says nothing against it.
            prior_draws = space.draw(_PEAK_DRAWS, np.random.default_rng(0))
            on_own_scale = np.nanmax(_own_density(space, prior_draws), axis=0)
            falls = np.fmin(falls, on_own_scale - _own_density(space, z))
        fall = np.nanmax(falls, initial=0.0)
        if fall > worst.statistic:
            seen = f"The data put {name} near {theta.flat[np.nanargmax(falls)]:.3g}, far out in its prior's tail."
            worst = Misfit("prior conflict", float(fall), seen=seen if fall > thresholds.PRIOR_CONFLICT_FALL else "")
    yield worst


def _own_density(space: ParameterSpace, z: Array) -> Array:
    terms = space.evaluate(z)
    return terms.log_prior - np.log(np.abs(terms.jacobian))


def log_prior_group(fit: FitLike) -> "xr.Dataset":
    """The log density of each draw under its prior, on the variable's own scale."""
    posterior: xr.Dataset = stacks.group(fit.idata, "posterior")
    if isinstance(fit.model, PyMCModel):
        return fit.model.log_density_group(posterior, "prior")
    sample = {dim: posterior[dim] for dim in ("chain", "draw")}
    terms = {}
    for name, values in fit.findings.parameter_draws().items():
        space = ParameterSpace({name: fit.model.priors[name]})
        dims = fit.model.variables.get(name, ())
        density = _own_density(space, space.unconstrain(values.reshape(len(values), -1)))
        shaped = density.reshape(*map(len, sample.values()), *values.shape[1:])
        terms[name] = xr.DataArray(shaped, sample | {dim: posterior[dim] for dim in dims}, (*sample, *dims))
    return xr.Dataset(terms)


def prior_sensitivity(fit: FitLike) -> pd.DataFrame:
    """How far each posterior moves when the prior, or the likelihood, is raised to a power near one.

    The draws are reweighted by PSIS, so nothing is refitted. It cannot see what a vague prior does to a Bayes
    factor, which `Fit.check_model` looks at.

    Parameters
    ----------
    fit : Fit
        Of any model.

    Returns
    -------
    DataFrame
        By variable: its sensitivity to the ``prior`` and to the ``likelihood``, and a ``diagnosis`` where the first
        passes 0.05.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
    >>> sz.prior_sensitivity(fit)["diagnosis"].tolist()
    ['', '', '']
    """
    if not hasattr(fit, "findings"):
        raise InputError(f"prior_sensitivity takes the result of sz.fit, not {fit!r:.60}")
    posterior: xr.Dataset = stacks.group(fit.idata, "posterior")
    entries = list(scalars({name: x for name, x in variables_of(posterior).items() if "time" not in x.axes}))
    values = np.stack([entry.values for entry in entries], axis=-1).astype(float)

    def total(group: "xr.Dataset") -> Array:
        return np.sum([x.values.reshape(*values.shape[:2], -1).sum(axis=-1) for x in group.data_vars.values()], axis=0)

    if isinstance(fit.model, PyMCModel):
        log_likelihood = total(fit.model.log_density_group(posterior, "likelihood"))
    else:
        log_likelihood = fit.findings.log_likelihood().reshape(values.shape[:2])
    # Standardised, since the distance is not the same at every offset.
    spread = values.std(axis=(0, 1))
    values = (values - values.mean(axis=(0, 1))) / np.where(spread > 0, spread, 1.0)
    densities = {"prior": total(log_prior_group(fit)), "likelihood": log_likelihood}
    columns = {name: np.where(spread > 0, stacks.power_scaling(values, x), 0.0) for name, x in densities.items()}
    table = pd.DataFrame(columns, pd.Index([entry.label for entry in entries], name="variable"))
    limit = thresholds.PRIOR_SENSITIVITY
    pulled = np.where(table["likelihood"] >= limit, "prior and data pull apart", "the prior dominates")
    return table.assign(diagnosis=np.where(table["prior"] >= limit, pulled, ""))
