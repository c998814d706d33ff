"""A backend's draws together with their model, and what can be said of them without drawing or writing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from shiftzoo.inference.checks.verdict import ModelVerdict, check_model, describe_wandering
from shiftzoo.inference.diagnostics.table import LastTable, Variable, diagnostic_table, scalars, variables_of
from shiftzoo.inference.diagnostics.verdict import Diagnosis, diagnose
from shiftzoo.inference.job import Run
from shiftzoo.inference.tables import Table
from shiftzoo.models.core import stacks
from shiftzoo.models.core.auxiliary import AUXILIARY, draw_unstored, unstored_variables
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Findings
from shiftzoo.models.core.model import Model

if TYPE_CHECKING:
    import xarray as xr

# Joined to a fit's seed, so that the auxiliary variables share no random stream with its draws or its forecasts.
_AUXILIARY_STREAM = 2


class Posterior:
    """``groups`` are ArviZ's, where they come from a file."""

    def __init__(
        self, model: Model, run: Run, provenance: dict[str, Any], groups: "dict[str, xr.Dataset] | None" = None
    ) -> None:
        run = _without_arbitrary_evidence(model, run)
        self.model = model
        self.run = run
        self.provenance = provenance
        self._loaded_groups = groups
        self.backend: str = provenance["backend"]
        self.seconds: float = provenance["seconds"]
        self.log_evidence = run.log_evidence
        self.log_evidence_error = run.log_evidence_error
        self._last_table = LastTable()

    @cached_property
    def idata(self) -> stacks.Container:
        """The installed ArviZ's own container. It is made on first use, since ArviZ is slow to import.

        Its posterior also holds every other free variable of the model's declaration, for PyMC's functions to use.
        """
        groups = stored_groups(self)
        completed = _with_auxiliary(groups["posterior"], self.model, self.provenance["seed"])
        return stacks.container(groups | {"posterior": completed})

    @property
    def editable_groups(self) -> "dict[str, xr.Dataset] | None":
        """ArviZ's groups if the user may have changed them, now or before the fit was saved. Otherwise None."""
        return stacks.groups(self.idata) if "idata" in vars(self) else self._loaded_groups

    def summary(self, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Estimates and diagnostics.

        Parameters
        ----------
        var_names : str or list of str, optional
            By default all the variables but the paths over time.

        Returns
        -------
        DataFrame
            A row per scalar: its mean, sd and quantiles, the Monte Carlo error, the ESS, R-hat and Geweke's z.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> list(fit.summary().index)
        ['k', 'rate_before', 'rate_after']
        """
        variables = self.model.variables
        if var_names is None:
            var_names = [name for name, dims in variables.items() if "time" not in dims]
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        for name in names:
            if name not in variables:
                raise InputError(f"there is no variable named {name!r}; this fit has {', '.join(variables)}")
        draws = _current_variables(self)
        entries = scalars({name: draws[name] for name in names}, path_points=None)
        table = Table(diagnostic_table(list(entries), self.run.ess_limits, stacks.tail_probability()))
        return table.shown_as(["mean", "sd", "q5", "median", "q95", "ess_bulk", "ess_tail", "r_hat"])

    def diagnose(self) -> Diagnosis:
        """Whether the draws can be trusted, and if not, why not and what to do.

        Returns
        -------
        Diagnosis
            With ``ok``, ``problems``, ``notes`` and ``table``. It prints as sentences.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.diagnose().ok
        True
        """
        groups = self.editable_groups
        stats = self.run.stats if groups is None else groups.get("sample_stats")
        divergences = int(stats["diverging"].sum()) if stats and "diverging" in stats else 0
        known = self.model.known_marginals()
        caveats = self.model.caveats
        variables = judged_variables(self)
        return diagnose(variables, divergences, self.run, known, caveats, self._last_table, self.model.derived)

    def headline(self) -> str:
        """What the fit found.

        Returns
        -------
        str
            A plain sentence or two.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.headline()[:27]
        'The rate changed after 1891'
        """
        # Version 0.2.0's find_changes could choose a model that has no changepoints.
        wanders = self.run.candidates and "changepoints" not in self.findings.public
        remarks = (self.run.candidates or {}).get("remark", [])
        opening = [describe_wandering(self._model_verdict)] if wanders else []
        return " ".join([*opening, self.findings.headline(), *filter(None, remarks)])

    @cached_property
    def _model_verdict(self) -> ModelVerdict:
        return check_model(self.findings, self.run.advice)

    @cached_property
    def findings(self) -> Findings[Model]:
        """The model's reading of the pooled draws."""
        pooled = {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in self.run.draws.items()}
        return self.model.findings(pooled, self.run.tables)


Kind = TypeVar("Kind", bound=Posterior)


def adopted(posterior: Posterior, kind: type[Kind]) -> Kind:
    """The same posterior as a subclass, with all that has been worked out for it."""
    result = kind.__new__(kind)
    vars(result).update(vars(posterior))
    return result


def judged_variables(fit: Posterior) -> dict[str, Variable]:
    """Those on which the draws are diagnosed and graded."""
    return {name: x for name, x in _current_variables(fit).items() if name not in fit.model.sparse}


def _current_variables(fit: Posterior) -> dict[str, Variable]:
    """The draws, with any that the user has put in ``idata`` in their place."""
    coords = fit.model.coords
    draws = fit.run.draws
    own = {
        name: Variable(draws[name], {dim: coords[dim] for dim in dims}) for name, dims in fit.model.variables.items()
    }
    groups = fit.editable_groups
    if groups is None:
        return own
    current = variables_of(groups["posterior"])
    for name, variable in current.items():
        if name in own and _shares_memory(variable.values, draws[name]):
            current[name] = own[name]
    return current


def _shares_memory(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and first.ctypes.data == second.ctypes.data


def storable(provenance: Mapping[str, object]) -> dict[str, object]:
    """NetCDF has no whole numbers beyond 64 bits."""
    return {key: str(x) if isinstance(x, int) and x >= 2**63 else x for key, x in provenance.items()}


def stored_groups(fit: Posterior) -> "dict[str, xr.Dataset]":
    """ArviZ's groups without the auxiliary variables, which are made again from the rest."""
    groups = fit.editable_groups or _groups(fit.model, fit.run, fit.provenance)
    posterior = groups["posterior"]
    reported = posterior.drop_vars([name for name, x in posterior.data_vars.items() if AUXILIARY in x.attrs])
    used = {dim for x in reported.data_vars.values() for dim in x.dims}
    return groups | {"posterior": reported.drop_dims([dim for dim in reported.dims if dim not in used])}


def _without_arbitrary_evidence(model: Model, run: Run) -> Run:
    """Backends take a prior's density as they find it, and so do the files that they were saved in."""
    if not (obstacle := model.evidence_obstacle()):
        return run
    note = f"There is no evidence, since {obstacle}. The posterior itself is proper only if the data bound it."
    notes = run.notes if note in run.notes else [*run.notes, note]
    return replace(run, log_evidence=None, log_evidence_error=None, notes=notes)


def _with_auxiliary(posterior: "xr.Dataset", model: Model, seed: int) -> "xr.Dataset":
    sample = (posterior.sizes["chain"], posterior.sizes["draw"])
    pooled = {}
    for name, dims in model.variables.items():
        shape = tuple(len(model.coords[dim]) for dim in dims)
        if name not in posterior or posterior[name].shape != (*sample, *shape):
            return posterior  # The user cut it down before saving it.
        pooled[name] = posterior[name].data.reshape(-1, *shape)
    dimensions = unstored_variables(model)
    drawn = draw_unstored(model, pooled, np.random.default_rng([seed, _AUXILIARY_STREAM]))
    added = {
        name: (
            ("chain", "draw", *dims),
            np.asarray(drawn[name]).reshape(*sample, *drawn[name].shape[1:]),
            {AUXILIARY: 1},
        )
        for name, dims in dimensions.items()
        if name not in posterior
    }
    new_dims = {dim for dims in dimensions.values() for dim in dims if dim not in posterior.coords}
    return posterior.assign_coords({dim: model.coords[dim].rename(dim) for dim in sorted(new_dims)}).assign(added)


def _groups(model: Model, run: Run, provenance: Mapping[str, object]) -> "dict[str, xr.Dataset]":
    import xarray as xr

    sample = ("chain", "draw")
    chains, draws = next(iter(run.draws.values())).shape[:2]
    sample_coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords = {dim: model.coords[dim].rename(dim) for dims in model.variables.values() for dim in dims}
    posterior = {name: ((*sample, *dims), np.asarray(run.draws[name])) for name, dims in model.variables.items()}
    groups = {
        "posterior": xr.Dataset(posterior, sample_coords | coords, storable(provenance)),
        "observed_data": model.observed_data(),
    }
    if run.stats:
        groups["sample_stats"] = xr.Dataset({name: (sample, x) for name, x in run.stats.items()}, sample_coords)
    return groups
