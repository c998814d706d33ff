"""Fits one model to every column of a table."""

import json
import zlib
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from shiftzoo.analyses.changes.finding import find_changes
from shiftzoo.analyses.forecasting.averaging import forecast
from shiftzoo.analyses.forecasting.result import Forecast
from shiftzoo.analyses.scanning.checkpoint import Row, fingerprint
from shiftzoo.analyses.scanning.pools import run_resumably
from shiftzoo.fitting import fit as fit_model
from shiftzoo.inference.backends import BACKENDS, Backend
from shiftzoo.inference.fitting import make_job
from shiftzoo.models.core.errors import InputError, one_of, quietly
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series.conversion import as_pandas
from shiftzoo.models.core.types import FilePath, SeriesLike, TableLike
from shiftzoo.reports.plain import plain
from shiftzoo.result import Fit

if TYPE_CHECKING:
    import pymc as pm

# A model's class, a function from a series to a model, `find_changes` or `forecast`.
Recipe: TypeAlias = Callable[..., "Model | pm.Model | Fit | Forecast"]
_FIRST = ["headline", "ok", "verdict", "error", "model_ok", "model_verdict"]


def scan(
    table: TableLike,
    model: Recipe,
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    backend: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
    **arguments: object,
) -> pd.DataFrame:
    """Fit one model to every column of a table.

    Parameters
    ----------
    table : DataFrame or dict
        A series in each column.
    model : type
        A model's class, any function from a series to a model, `find_changes`, or `forecast`.
    executor : concurrent.futures.Executor, optional
        Where the work runs. It changes no result.
    workers : int, optional
        Processes in the default pool, by default one for each core. 1 stays in this process.
    checkpoint : str or path, optional
        Rows are appended here as they finish, and a later scan with the same data and options takes them from there.
    backend : str, default "auto"
        A name from `backends_for`, or "auto" for the fastest whose result passes its diagnosis.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Independent chains.
    seed : int, default 0
        Makes the result repeatable.
    progress : bool, default True
        Show a progress bar on a terminal.
    **arguments
        Passed to ``model``.

    Returns
    -------
    DataFrame
        A row for each column: its ``headline``; ``ok`` and ``verdict`` for the draws; any ``error``; ``model_ok`` and
        ``model_verdict`` for the model; and its scalar results. A forecast gives its table's columns as lists.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> sz.scan({"coal": coal_disasters()}, sz.PoissonSwitchpoint)["changepoints"]["coal"]
    [1891]
    """
    columns: pd.DataFrame = as_pandas(table)
    if not isinstance(columns, pd.DataFrame | Mapping) or not callable(model):
        raise InputError("scan takes a DataFrame and a model's class, such as sz.scan(table, sz.MeanShift)")
    if len(set(columns)) < len(columns.keys()):
        raise InputError("the table has two columns of one name")
    job = make_job(draws, chains, None, seed, workers, progress)
    one_of("backend", backend, ("auto", *BACKENDS))
    if model in (find_changes, forecast) and backend != "auto":
        raise InputError(f"{model.__name__} picks its own backend; leave backend out")
    if model is forecast and "steps" not in arguments:
        raise InputError("a scan of forecasts needs their length, as in sz.scan(table, sz.forecast, steps=12)")
    definition = BACKENDS[backend] if backend != "auto" and BACKENDS[backend].registered else None
    task = _Task(model, arguments, backend, definition, {"draws": draws, "chains": chains}, job.seed)
    if checkpoint:
        settings = fingerprint(model, arguments, backend, definition, draws, chains, job.seed, version("shiftzoo"))
        keys = {name: fingerprint(settings, name, columns[name]) for name in columns}
    else:
        keys = dict.fromkeys(columns, "")
    rows, resumed = run_resumably(task, columns, keys, checkpoint, executor, workers, job, "Scanning")
    rows = {name: _failed(row) if isinstance(row, BaseException) else row for name, row in rows.items()}
    result = pd.DataFrame([rows[name] for name in keys], pd.Index(list(keys), name="column"))
    result = result.reindex(columns=[*_FIRST, *result.columns.difference(_FIRST, sort=False)])
    result.attrs["resumed"] = resumed
    return result


@dataclass(frozen=True)
class _Task:
    model: Recipe
    arguments: dict[str, Any]
    backend: str
    # Carried along, since a backend that the user registered is unknown to a new process.
    definition: Backend | None
    size: dict[str, int]
    seed: int

    def __call__(self, name: Hashable, column: SeriesLike | Exception) -> Row:
        if self.definition:
            BACKENDS[self.backend] = self.definition
        try:
            if isinstance(column, Exception):
                raise column
            # Seeded by name, so that neither the order nor the workers matter.
            seed = zlib.crc32(f"{self.seed} {name}".encode())
            with quietly():
                settings: dict[str, Any] = self.size | {"seed": seed, "cores": 1, "progress": False}
                if self.model is forecast:
                    settings["draws"] *= settings.pop("chains")
                    row = _forecast_row(forecast(column, **self.arguments, **settings))
                elif self.model is find_changes:
                    row = _fit_row(find_changes(column, **self.arguments, **settings))
                else:
                    row = _fit_row(fit_model(self.model(column, **self.arguments), self.backend, **settings))
            return json.loads(json.dumps(plain(row)))
        except Exception as error:
            return _failed(error)


def _verdicts(result: Fit | Forecast) -> Row:
    diagnosis = result.diagnose()
    check = result.check_model()
    row = {
        "headline": result.headline(),
        "ok": diagnosis.ok,
        "verdict": " ".join(str(diagnosis).split()),
        "error": None,
    }
    return row | {"model_ok": check.ok, "model_verdict": " ".join(str(check).split())}


def _fit_row(fit: Fit) -> Row:
    results = {key: value for key, value in fit.findings.results().items() if not isinstance(value, pd.DataFrame)}
    means = {key: values.mean() for key, values in fit.findings.draws.items() if values.ndim == 1}
    chosen = {"model": type(fit.model).__name__, "changepoints": []} if fit.run.candidates else {}
    return _verdicts(fit) | chosen | results | means | {"log_evidence": fit.log_evidence, "backend": fit.backend}


def _forecast_row(result: Forecast) -> Row:
    """Each column of its table becomes a list."""
    columns = {"labels": result.table.index.tolist()} | result.table.to_dict("list")
    total = result.total()
    return (
        _verdicts(result)
        | columns
        | {"total": total["median"], "total_lower": total["lower"], "total_upper": total["upper"]}
    )


def _failed(error: BaseException) -> Row:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"headline": "", "ok": False, "verdict": "", "error": " ".join(cause.split())}
