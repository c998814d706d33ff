"""The one result that every backend returns."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from shiftzoo.inference.diagnostics.table import LastTable, diagnostic_table, scalars
from shiftzoo.inference.diagnostics.verdict import Diagnosis, diagnose
from shiftzoo.inference.job import Run
from shiftzoo.inference.particles.history import history_panels, history_table
from shiftzoo.inference.reporting.document import fit_document
from shiftzoo.models.core import stacks
from shiftzoo.models.core.base import Model
from shiftzoo.models.core.capabilities import StateSpace
from shiftzoo.models.core.errors import InputError, one_of, whole_number
from shiftzoo.models.core.findings import Findings, band
from shiftzoo.models.core.limits import check_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A posterior, where it came from, and what it says.

    ``idata`` is the installed ArviZ's own container. ``log_evidence`` is None where the backend cannot
    estimate it. Each model adds results of its own, such as ``change_probability``; ``dir(fit)`` lists them.
    """

    def __init__(self, model: Model, run: Run, provenance: dict[str, Any]) -> None:
        self.model = model
        self.provenance = provenance
        self.backend: str = provenance["backend"]
        self.seconds: float = provenance["seconds"]
        self.log_evidence = run.log_evidence
        self.log_evidence_error = run.log_evidence_error
        self.idata = _container(model, run, provenance)
        self._run = run
        self._last_table = LastTable()

    def summary(self, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Estimates and diagnostics, a row per scalar. Paths over time are left out unless named."""
        variables = self.model.variables
        if var_names is None:
            var_names = [name for name, dims in variables.items() if "time" not in dims]
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        for name in names:
            if name not in variables:
                raise InputError(f"there is no variable named {name!r}; this fit has {', '.join(variables)}")
        entries = scalars(stacks.group(self.idata, "posterior")[names], path_points=None)
        return diagnostic_table(list(entries), self._run.ess_limits)

    def diagnose(self) -> Diagnosis:
        """Whether the draws can be trusted, and if not, why not and what to do. See ``.ok``, or print it."""
        caveats = [*self.model.caveats, *self._findings.caveats()]
        return diagnose(self.idata, self._run, self.model.known_marginals(), caveats, self._last_table)

    def headline(self) -> str:
        """The finding, in a plain sentence."""
        return self._findings.headline()

    def forecast(self, h: int, *, level: float = 0.9, seed: int | None = None, **given: Any) -> pd.DataFrame:
        """The next ``h`` observations: ``mean``, ``sd``, ``lower``, ``median`` and ``upper`` by label."""
        check_numbers(
            self.idata.posterior.sizes["chain"] * self.idata.posterior.sizes["draw"],
            whole_number("h", h),
            "forecast fewer steps",
        )
        for name in given:
            if name not in inspect.signature(self._findings.forecast_paths).parameters:
                raise InputError(f"a forecast from {type(self.model).__name__} takes no {name}")
        rng = np.random.default_rng([self.provenance["seed"] if seed is None else seed, 1])
        labels, paths = self._findings.forecast_paths(whole_number("h", h), rng, **given)
        return band(paths, labels, level)

    def add_groups(self, *names: str, seed: int = 0) -> Fit:
        """Add ``log_likelihood``, ``posterior_predictive`` or ``prior`` to ``idata``, by default all."""
        from shiftzoo.inference.groups import make_groups

        self.idata = stacks.container(stacks.groups(self.idata) | make_groups(self, names, seed))
        return self

    def history(self) -> pd.DataFrame:
        """For a particle backend, each step's ESS, predictive log score, and estimates from the data so far."""
        if "records" not in self._run.tables or not isinstance(self.model, StateSpace):
            raise InputError(f"only the particle backends record a history, and this fit is by {self.backend}")
        return history_table(self._run.tables["records"], self.model.dynamics(), self.model.y.index)

    def plot(self, kind: str = "fit") -> Figure:
        """The data with the fit over it. A particle fit also has ``"history"``, and some models have more."""
        from shiftzoo.inference.plots import draw_panels

        plots = {"fit": self._findings.panels} | self._findings.other_plots()
        if "records" in self._run.tables:
            plots["history"] = lambda: history_panels(self.history())
        return draw_panels(plots[one_of("kind", kind, tuple(plots))]())

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, which `load` and ArviZ both open. A failed write leaves any old file whole."""
        from shiftzoo.inference.saving.netcdf import save

        save(self, path)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page of HTML."""
        from shiftzoo.inference.reporting.page import write_page

        write_page(fit_document(self), path)

    def _repr_html_(self) -> str:
        from shiftzoo.inference.reporting.page import notebook_view

        return notebook_view(fit_document(self))

    @cached_property
    def _findings(self) -> Findings[Any]:
        pooled = {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in self._run.draws.items()}
        return self.model.findings(pooled, self._run.tables)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._findings.public:
            return getattr(self._findings, name)
        raise AttributeError(f"this fit has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._findings.public]

    def __repr__(self) -> str:
        return f"Fit of {self.model!r} by {self.backend}\n{self.headline()}\n{self.diagnose()}"


def _container(model: Model, run: Run, provenance: dict[str, Any]) -> Any:
    sample = ("chain", "draw")
    chains, draws = next(iter(run.draws.values())).shape[:2]
    sample_coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords = {dim: model.coords[dim].rename(dim) for dims in model.variables.values() for dim in dims}
    posterior = {name: ((*sample, *dims), run.draws[name]) for name, dims in model.variables.items()}
    groups = {
        "posterior": xr.Dataset(posterior, sample_coords | coords, dict(provenance)),
        "observed_data": model._observed_data(),
    }
    if run.stats:
        groups["sample_stats"] = xr.Dataset({name: (sample, x) for name, x in run.stats.items()}, sample_coords)
    return stacks.container(groups)
