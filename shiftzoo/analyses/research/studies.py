"""``study``: every backend on every model with every seed, a row for each run."""

import json
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from importlib.metadata import version

import pandas as pd

from shiftzoo.analyses.comparison.comparing import Models, by_name
from shiftzoo.analyses.scanning.checkpoint import fingerprint
from shiftzoo.analyses.scanning.pools import run_resumably
from shiftzoo.inference.backends import BACKENDS, Backend, check_options, find_backend
from shiftzoo.inference.comparison import grading
from shiftzoo.inference.comparison.entries import Backends, Entry, read_entries
from shiftzoo.inference.comparison.grading import Row
from shiftzoo.inference.comparison.outside import OutsideDraws, read_outside
from shiftzoo.inference.diagnostics.accuracy import Reference
from shiftzoo.inference.diagnostics.verdict import ESS_LIMIT
from shiftzoo.inference.fitting import as_fittable, make_job, run_automatically, run_backend, versions
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.errors import InputError, quietly, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.types import FilePath
from shiftzoo.reports.plain import plain

_FIGURES = ["seconds", "cpu_seconds", "compile_seconds", "evaluations", "gradient_evaluations"]
_FIGURES += ["min_ess", "max_rhat", "max_geweke", "ess_per_second", "ess_per_cpu_second", "ess_per_thousand"]
_FIGURES += ["error", "bias", "detectable", "log_evidence", "evidence_error", "evidence_gap"]
# A reference that has to be sampled runs this many times as long as the runs that it grades.
_LONGER = 4
# Far from any seed that a user would list, so that no run is graded against its own draws.
_REFERENCE_SEED = 2**30


def study(
    models: Models,
    backends: Backends,
    seeds: int | Iterable[int] = 5,
    *,
    reference: "str | Mapping[str, str | OutsideDraws] | None" = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every backend on every model with every seed. See also `summarise_study` and `plot_study`.

    Each run has one core, and is graded as in `compare_backends`.

    Parameters
    ----------
    models : dict or list
        Models or ``pm.Model``, named or not.
    backends : list or dict
        As for `compare_backends`. One that cannot fit a model gets rows that say so.
    seeds : int or list of int, default 5
        How many, from 0 up; or which.
    reference : str or dict, optional
        A backend's name; or by a model's name, a backend or outside draws. By default ``exact``, or else a long run
        of "auto" if it passes its diagnosis.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Independent chains.
    tune : int, optional
        Draws to discard at the start of each chain. Each backend has its own default.
    executor : concurrent.futures.Executor, optional
        Where the runs go, as for `scan`. Give it processes: threads share their CPU time.
    workers : int, optional
        Processes to use without an executor, by default one for each core.
    checkpoint : str or path, optional
        A file that keeps each finished run, so that the same call goes on where it stopped.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    DataFrame
        A row for each run: its ``model``, ``backend`` and ``seed``; ``ok`` and ``reason``; its times and its counts of
        densities and gradients; its diagnostics and ``bias``; and the libraries' versions. It holds only numbers and
        text, so a CSV file keeps all of it.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> runs = sz.study({"coal": sz.PoissonSwitchpoint(coal_disasters())}, ["exact", "gibbs"], seeds=2, workers=1)
    >>> runs["ok"].tolist()
    [True, True, True, True]
    """
    named = by_name(models)
    built = {str(name): as_fittable(model) for name, model in named.items()}
    entries = read_entries(backends)
    job = make_job(draws, chains, tune, 0, workers, progress)
    if isinstance(seeds, Iterable):
        listed = list(dict.fromkeys(whole_number("a seed", seed, 0) for seed in seeds))
    else:
        listed = list(range(whole_number("seeds", seeds)))
    if not (built and entries and listed):
        raise InputError("a study needs at least one model, one backend and one seed")
    for entry in entries:
        if entry.backend not in BACKENDS:
            raise InputError(f"there is no backend named {entry.backend!r}; there are {', '.join(BACKENDS)}")
        check_options(entry.backend, BACKENDS[entry.backend].run, entry.options)
    references = _References(built, reference, job)

    runs = _Runs(built, entries, listed, references, replace(job, cores=1, progress=False))
    keys = runs.fingerprints() if checkpoint else dict.fromkeys(runs.names, "")
    rows, resumed = run_resumably(_run, runs, keys, checkpoint, executor, workers, job, "Studying")
    lost = {
        name: {"ok": False, "reason": f"Its worker was lost: {x!r}"}
        for name, x in rows.items()
        if not isinstance(x, dict)
    }
    index = pd.MultiIndex.from_tuples(runs.names, names=["model", "backend", "seed"])
    columns = ["ok", *_FIGURES, "reference", "reason", "draws", "chains", *versions()]
    table = pd.DataFrame([(rows | lost)[name] for name in runs.names], index, columns)
    table = table.astype(dict.fromkeys(_FIGURES, float)).reset_index()
    table.attrs["resumed"] = resumed
    return table


class _References:
    """Each model's, made when it is first needed. Outside draws are checked at once."""

    def __init__(self, models: dict[str, Model], given: object, job: Job) -> None:
        if given is None:
            given = {}
        elif isinstance(given, str):
            given = dict.fromkeys(models, given)
        if not isinstance(given, Mapping) or not set(given) <= set(models):
            raise InputError(f"reference must be a backend's name, or a dictionary by model: {', '.join(models)}")
        self.given: dict[str, str | Posterior] = {}
        for name, own in given.items():
            if isinstance(own, str) and own in BACKENDS:
                find_backend(own, models[name])
                self.given[name] = own
            else:
                self.given[name] = read_outside(own, models[name], "the reference", f"reference[{name!r}]", ESS_LIMIT)
        self._models = models
        self._job = replace(job, seed=_REFERENCE_SEED, progress=False)
        self._made: dict[str, Reference | None] = {}

    def of(self, name: str) -> Reference | None:
        if name not in self._made:
            with quietly():
                fit = self._fit(self._models[name], self.given.get(name))
            self._made[name] = Reference(fit).without_fit() if fit else None
        return self._made[name]

    def _fit(self, model: Model, given: str | Posterior | None) -> Posterior | None:
        if isinstance(given, Posterior):
            return given
        if given in (None, "exact") and (exact := grading.exact_reference(model, self._job)):
            return exact
        long_job = replace(self._job, draws=_LONGER * self._job.draws)
        fit = run_backend(model, given, long_job) if given else run_automatically(model, long_job)
        return fit if fit.diagnose().ok else None


@dataclass(frozen=True)
class _Run:
    model: Model
    entry: Entry
    # Carried along, since a backend that the user registered is unknown to a new process.
    definition: Backend
    reference: Reference | None
    job: Job


class _Runs:
    """By (model, label, seed)."""

    def __init__(
        self, models: dict[str, Model], entries: list[Entry], seeds: list[int], references: _References, job: Job
    ) -> None:
        self._models = models
        self._entries = {entry.label: entry for entry in entries}
        self._references = references
        self._job = job
        self.names = [(model, entry.label, seed) for model in models for entry in entries for seed in seeds]

    def __getitem__(self, name: tuple[str, str, int]) -> _Run:
        model, label, seed = name
        entry = self._entries[label]
        job = replace(self._job, seed=seed)
        return _Run(self._models[model], entry, BACKENDS[entry.backend], self._references.of(model), job)

    def fingerprints(self) -> dict[tuple[str, str, int], str]:
        shared = (self._job.draws, self._job.chains, self._job.tune, version("shiftzoo"))
        of_models = {name: fingerprint(x, self._references.given.get(name)) for name, x in self._models.items()}
        of_entries = {label: fingerprint(x, BACKENDS[x.backend].run) for label, x in self._entries.items()}
        return {name: fingerprint(name, shared, of_models[name[0]], of_entries[name[1]]) for name in self.names}


def _run(name: tuple[str, str, int], run: _Run) -> Row:
    if run.definition.registered:
        BACKENDS[run.entry.backend] = run.definition
    with quietly():
        row = grading.graded_row(grading.attempt(run.model, run.entry, run.job), run.reference)
    if row.get("cpu_seconds"):
        row["ess_per_cpu_second"] = row["min_ess"] / row["cpu_seconds"]
    job = run.entry.job(run.job)
    row |= {"reference": run.reference.label if run.reference else "none", "draws": job.draws, "chains": job.chains}
    return json.loads(json.dumps(plain(row | versions())))
