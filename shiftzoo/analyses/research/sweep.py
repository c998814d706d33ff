"""The volatility paper's experiment: the likelihood against the degrees of freedom."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shiftzoo.inference.fitting import as_fittable, make_job, run_backend
from shiftzoo.inference.particles import loops
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Model


def sweep_nu(
    model: Model,
    values: Sequence[float] = (2.5, 3, 4, 5, 6, 8, 12, 20, 30, np.inf),
    backend: str = "particle",
    *,
    runs: int = 10,
    seed: int | None = None,
    progress: bool = True,
    **options: object,
) -> pd.DataFrame:
    """The likelihood of a volatility model against the degrees of freedom.

    Parameters
    ----------
    model : Model
        One that takes ``nu``.
    values : sequence of float, optional
        The values at which ``nu`` is fixed. Infinity is normal noise.
    backend : str, default "particle"
        A particle backend gives the mean of ``runs`` runs, and "importance" the log evidence.
    runs : int, default 10
        Runs at each value.
    seed : int, optional
        Makes the result repeatable.
    progress : bool, default True
        Show a progress bar on a terminal.
    **options
        Options of the backend, such as ``particles`` or ``target_accept``.

    Returns
    -------
    DataFrame
        By ``nu``: the summed predictive ``log_likelihood``, its Monte Carlo ``error``, and any ``problem``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 100)
    >>> list(sz.sweep_nu(sz.StochasticVolatility(returns), [4, 8], runs=2, particles=200, seed=1).index)
    [4.0, 8.0]
    """
    if "nu" not in as_fittable(model).arguments:
        raise InputError(f"{type(model).__name__} has no nu to sweep")
    priors = {name: prior for name, prior in (model.arguments["priors"] or {}).items() if name != "nu"}
    models = [model.with_data(model.y, noise="t", nu=nu, priors=priors) for nu in values]
    for fixed in models[:1]:
        if obstacle := fixed.evidence_obstacle():
            raise InputError(f"there is no likelihood to sweep, since {obstacle}")
    job = make_job(1, runs, None, seed, None, progress)
    rows = []
    for fixed in models:
        run = run_backend(fixed, backend, job, **options).run
        if "records" in run.tables:
            totals = pd.Series(run.tables["records"][..., loops.SCORE].sum(axis=1))
            rows.append((totals.mean(), totals.sem(), " ".join(run.problems)))
        elif run.log_evidence is not None:
            rows.append((run.log_evidence, run.log_evidence_error, " ".join(run.problems)))
        else:
            raise InputError(f"the {backend} backend gives no likelihood; use a particle backend or importance")
    return pd.DataFrame(rows, pd.Index(values, dtype=float, name="nu"), ["log_likelihood", "error", "problem"])
