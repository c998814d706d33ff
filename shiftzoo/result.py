"""The one result that every backend returns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from shiftzoo.inference.checks.verdict import ModelVerdict
from shiftzoo.inference.particles.history import history_panels, history_table
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core import stacks
from shiftzoo.models.core.capabilities import StateSpace
from shiftzoo.models.core.errors import InputError, check_numbers, one_of, true_or_false, whole_number
from shiftzoo.models.core.findings import band
from shiftzoo.models.core.series import show
from shiftzoo.models.core.types import FilePath
from shiftzoo.reports.document import Document, name_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModelCheck(ModelVerdict):
    """``problems`` are reasons to distrust the finding. ``table`` has every test of the ``residuals``."""

    def plot(self) -> Figure:
        """The residuals over time, their autocorrelation and their quantiles."""
        from shiftzoo.reports.plots import draw_panels

        if not self.residuals.count():
            raise InputError(f"there are no residuals to plot. {' '.join(self.notes)}")
        return draw_panels(self.panels())


class Fit(Posterior):
    """A posterior, where it came from, and what it says. `fit` and `load` make it.

    Each model adds findings of its own, such as ``change_probability``; ``dir(fit)`` lists them.

    Attributes
    ----------
    idata : InferenceData or DataTree
        The installed ArviZ's own container.
    model : Model
        What was fitted.
    backend : str
        What fitted it.
    seconds : float
        How long that took.
    provenance : dict
        The seed, the options, the time and the versions.
    log_evidence, log_evidence_error : float or None
        None where the backend cannot estimate it.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
    >>> round(fit.log_evidence, 3)
    -183.859
    """

    def check_model(self) -> ModelCheck:
        """Whether the model suits the data, and if not, what that does to the finding and what would help.

        Returns
        -------
        ModelCheck
            With ``ok``, ``problems``, ``table`` and ``plot()``. It prints as sentences. ``ok`` is None where there are
            no residuals to test, as for a plain PyMC model.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.check_model().ok
        True
        """
        return ModelCheck(**vars(self._model_verdict))

    def forecast(
        self, h: int, *, level: float = 0.9, seed: int | None = None, draws: bool = False, **given: object
    ) -> pd.DataFrame:
        """The next observations.

        Parameters
        ----------
        h : int
            The number of steps ahead.
        level : float, default 0.9
            The probability that the interval holds.
        seed : int, optional
            By default the fit's own.
        draws : bool, default False
            Give the paths themselves, from which a total over several steps can get its interval.
        **given
            What the model must know of those steps: ``factors`` and ``offset`` for a structural or trend model, and
            ``factors`` for a regression that shifts. Counts take their ``exposure`` or ``trials``.

        Returns
        -------
        DataFrame
            The ``mean``, ``sd``, ``lower``, ``median`` and ``upper``, by label. Or with ``draws``, a row for each
            path and a column for each label.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> list(fit.forecast(2).index)
        [1963, 1964]
        """
        check_numbers(math.prod(_chains_and_draws(self)), whole_number("h", h), "forecast fewer steps")
        for name in given:
            if not self.findings.takes(name):
                raise InputError(f"a forecast from {type(self.model).__name__} takes no {name}")
        rng = np.random.default_rng([self.provenance["seed"] if seed is None else seed, 1])
        labels, paths = self.findings.forecast_paths(whole_number("h", h), rng, **given)
        if true_or_false("draws", draws):
            return pd.DataFrame(paths, columns=labels).rename_axis(index="draw")
        return band(paths, labels, level)

    def add_groups(self, *names: str, seed: int = 0) -> Self:
        """Add ArviZ's optional groups to ``idata``.

        Parameters
        ----------
        *names : str
            Any of "log_likelihood", "posterior_predictive", "prior" and "log_prior". By default all.
        seed : int, default 0
            Makes the result repeatable.

        Returns
        -------
        Fit
            This fit.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.add_groups("prior").idata.prior.sizes["draw"]
        500
        """
        from shiftzoo.inference.groups import make_groups

        self.idata = stacks.container(stacks.groups(self.idata) | make_groups(self, names, seed))
        return self

    def history(self) -> pd.DataFrame:
        """For a particle backend, each step's ESS, predictive log score, and estimates from the data so far.

        Returns
        -------
        DataFrame
            By label: ``ess``, ``log_score``, and the mean and sd of the state and each parameter.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> list(sz.fit(sz.LocalLevel(y), "particle", particles=100, seed=1).history())[:3]
        ['ess', 'log_score', 'level']
        """
        if "records" not in self.run.tables or not isinstance(self.model, StateSpace):
            raise InputError(f"only the particle backends record a history, and this fit is by {self.backend}")
        return history_table(self.run.tables["records"], self.model.dynamics(), self.model.y.index)

    def plot(self, kind: str = "fit") -> Figure:
        """Draw the fit.

        Parameters
        ----------
        kind : str, default "fit"
            "fit" is the data with the fit over it. A structural or trend model also has "components" and
            "decomposition", a particle fit "history", and the t-process "function".

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each part.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> len(fit.plot().axes)
        2
        """
        from shiftzoo.reports.plots import draw_panels

        plots = {"fit": self.findings.panels} | self.findings.other_plots()
        if "records" in self.run.tables:
            plots["history"] = lambda: history_panels(self.history())
        return draw_panels(plots[one_of("kind", kind, tuple(plots))]())

    def save(self, path: FilePath) -> None:
        """Write one NetCDF file, which `load` and ArviZ both open. A failed write leaves any old file whole.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.save("coal.nc")
        """
        from shiftzoo.files import netcdf

        netcdf.save(self, path)

    def report(self, path: FilePath) -> None:
        """Write one self-contained page of HTML.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> import shiftzoo as sz
        >>> from shiftzoo.datasets import coal_disasters
        >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
        >>> fit.report("coal.html")
        """
        from shiftzoo.reports.page import write_page

        write_page(fit_document(self), path)

    def _repr_html_(self) -> str:
        from shiftzoo.reports.page import notebook_view

        return notebook_view(fit_document(self))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.findings.public:
            return getattr(self.findings, name)
        if name in ("candidates", "changepoints") and self.run.candidates:
            # A model with no changepoints of its own has won against those that have.
            return pd.DataFrame(self.run.candidates).set_index("story") if name == "candidates" else []
        raise AttributeError(f"this fit has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        names = {*super().__dir__(), *self.findings.public}
        if self.run.candidates:
            names |= {"candidates", "changepoints"}
        return sorted(names)

    def __repr__(self) -> str:
        return f"Fit of {self.model!r} by {self.backend}\n{self.headline()}\n{self.diagnose()}\n{self.check_model()}"


def load(path: FilePath) -> Fit:
    """Open a saved fit, from this release or an earlier one, under either stack.

    If its model's class is not registered, the fit has its draws and diagnostics alone.

    Parameters
    ----------
    path : str or path
        A file that `Fit.save` wrote.

    Returns
    -------
    Fit
        As it was saved.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1)
    >>> fit.save("coal.nc")
    >>> sz.load("coal.nc").changepoints
    [1891]
    """
    from shiftzoo.files import netcdf

    return netcdf.load(path, Fit)


def fit_document(fit: Fit) -> Document:
    diagnosis = fit.diagnose()
    results = fit.findings.results()
    headline = fit.headline()
    if fit.run.candidates:
        results = {"changepoints": [], **results, "candidates": fit.candidates}
    evidence = "" if fit.log_evidence is None else f", log evidence {fit.log_evidence:.3f}"
    summary = fit.summary()
    provenance = fit.provenance
    posterior = f"Posterior ({fit.backend}, seed {provenance['seed']}, {fit.seconds:.2f} s{evidence})"
    tables = {posterior: summary}
    for name, result in results.items():
        if isinstance(result, pd.DataFrame) and len(result):
            tables[name.replace("_", " ").capitalize()] = result
    content = {"model": provenance["model"], "backend": fit.backend, "headline": headline, **results}
    content |= {"log_evidence": fit.log_evidence, "log_evidence_error": fit.log_evidence_error}
    content |= {"ok": diagnosis.ok, "problems": diagnosis.problems, "notes": diagnosis.notes}
    content |= {"summary": summary, "provenance": provenance}
    subject = name_of(fit.model.y)
    title = provenance["model"] if subject is None else f"{provenance['model']}: {subject}"
    verdict = str(diagnosis).splitlines()
    document = Document(title, headline, verdict, diagnosis.ok, tables, content, [fit.plot], lambda: _by_time(fit))
    document.reproduce = _code(fit)
    document.details = [posterior, "Candidates"] if "changes" in results else []
    document.add_check(fit.check_model())
    return document


def _by_time(fit: Fit) -> pd.DataFrame:
    if isinstance(y := fit.model.y, pd.DataFrame):
        return y.join(fit.fitted()["mean"].unstack()[y.columns].add_prefix("fitted "))
    parts = [y.rename("y")]
    for name in ("change_probability", "fitted", "volatility", "decomposition"):
        if name in fit.findings.public:
            part = getattr(fit, name)
            parts.append(part().add_prefix(f"{name} ") if callable(part) else part)
    return pd.concat(parts, axis=1)


def _chains_and_draws(fit: Fit) -> tuple[int, int]:
    return next(iter(fit.run.draws.values())).shape[:2]


def _code(fit: Fit) -> str:
    """The Python that would repeat the fit."""
    given = {name: x for name, x in fit.model.arguments.items() if x is not None and (not isinstance(x, dict) or x)}
    arguments = "".join(
        f", {name}={value!r}" if isinstance(value, str | int | float) else f", {name}={name}"
        for name, value in given.items()
    )
    y = fit.model.y
    chains, draws = _chains_and_draws(fit)
    provenance = fit.provenance
    home = "sz." if type(fit.model).__module__.startswith("shiftzoo.") else ""
    model = f"{home}{provenance['model']}(y{arguments})" if y.notna().any(axis=None) else "model"
    data = f"# y: {len(y):,} points, {show(y.index[0])} to {show(y.index[-1])}\n" if y.notna().any(axis=None) else ""
    settings = f"draws={draws}, chains={chains}, seed={provenance['seed']}{provenance.get('options', '')}"
    if call := provenance.get("call"):
        return f"import shiftzoo as sz\n\n{data}{call}"
    return f"import shiftzoo as sz\n\n{data}sz.fit({model}, {fit.backend!r}, {settings})"
