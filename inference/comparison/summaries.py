"""A study's runs, summed up over their seeds."""

import pandas as pd

from shiftzoo.inference.comparison.grading import passes
from shiftzoo.inference.tables import Table
from shiftzoo.models.core.errors import InputError

_FIGURES = ["seconds", "cpu_seconds", "min_ess", "ess_per_second", "ess_per_cpu_second", "ess_per_thousand"]
_FIGURES += ["evaluations", "gradient_evaluations", "error", "bias", "detectable"]
_SHOWN = ["runs", "passed", "ess_per_cpu_second", "bias", "detectable", "ok"]


def summarise_study(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each model and backend of a study.

    Parameters
    ----------
    runs : DataFrame
        From `study`, or read back from its CSV file.

    Returns
    -------
    DataFrame
        Each figure's mean over the seeds, and in ``_se`` its standard error. ``passed`` counts the ``runs`` that were
        ok, and ``ok`` needs nine in ten of them.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> runs = sz.study({"coal": sz.PoissonSwitchpoint(coal_disasters())}, ["gibbs"], seeds=2, workers=1)
    >>> sz.summarise_study(runs)["passed"].tolist()
    [2]
    """
    absent = [name for name in ("model", "backend", "ok", *_FIGURES) if name not in getattr(runs, "columns", ())]
    if absent:
        raise InputError(f"this is not a table of runs from study: it has no {', '.join(absent)}")
    groups = runs.groupby(["model", "backend"], sort=False)
    counts = pd.DataFrame({"runs": groups.size(), "passed": groups["ok"].sum()})
    figures = [groups[_FIGURES].mean(), groups[_FIGURES].sem().add_suffix("_se")]
    return Table(pd.concat([counts, *figures, groups["ok"].agg(passes)], axis=1)).shown_as(_SHOWN)
