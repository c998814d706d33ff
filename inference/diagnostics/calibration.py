"""Simulation-based calibration: if a sampler is right, a true value's rank among its draws is uniform."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from shiftzoo.inference.backends import Backend
from shiftzoo.inference.diagnostics.table import effective_size
from shiftzoo.inference.job import Job
from shiftzoo.models.core.capabilities import Marginal
from shiftzoo.models.core.errors import InputError, quietly
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series import show
from shiftzoo.models.engines.numerics import Array, Draws

_MOST_RANKED = 100


class Outcome(NamedTuple):
    ranks: dict[str, float]
    # "flat" or "unusable" for a series that tests nothing, or the backend's failure.
    trouble: str = ""


def run_trial(model: Model, backend: Backend, job: Job, options: dict[str, Any], seed: int) -> Outcome:
    rng = np.random.default_rng([seed, 1])
    truth = model.draw_prior(rng)
    with np.errstate(all="ignore"):
        truth |= model.simulate(truth, rng)
    try:
        if not np.isfinite(truth["y"][model.scored]).all():
            return Outcome({}, "unusable")
        twin = model.with_data(model.as_data(truth["y"]), **model.resolved_arguments())
    except InputError:
        return Outcome({}, "unusable")
    try:
        with quietly():
            run = backend.run(twin, replace(job, seed=seed), **options)
    except (RuntimeError, ArithmeticError) as error:
        return Outcome({}, f"{type(error).__name__}: {error}")
    ranks = {}
    for label, true, chain in _quantities(twin, truth, {name: values[0] for name, values in run.draws.items()}):
        if not np.isfinite(chain).all():
            return Outcome({}, f"draws of {label} were not finite")
        # Thinned to about half the ESS, since correlated draws pile the ranks up at the ends.
        size = min(effective_size(chain[None], "bulk"), effective_size(chain[None], "tail"))
        kept = chain[
            np.linspace(0, len(chain) - 1, int(np.clip(size / 2, 3, min(_MOST_RANKED, len(chain))))).astype(int)
        ]
        # A random place among the ties makes the rank continuous, and exactly uniform if the sampler is right.
        ranks[label] = (np.sum(kept < true) + rng.random() * (1 + np.sum(kept == true))) / (len(kept) + 1)
    return Outcome(ranks, "flat" if twin.y.nunique() == 1 else "")


def _quantities(model: Model, truth: Draws, draws: Draws) -> Iterator[tuple[str, Any, Array]]:
    """Every scalar, three entries of each vector, and the likelihood, which shows a sampler that ignores the data."""
    for name, dims in model.variables.items():
        if not dims:
            yield name, truth[name], draws[name]
            continue
        labels, rest = model.coords[dims[0]], (-1,) * (len(dims) - 1)
        for i in np.unique(np.linspace(0, len(labels) - 1, 3).astype(int)):
            yield f"{name}[{show(labels[i])}]", truth[name][i, *rest], draws[name][:, i, *rest]
    if issubclass(type(model), Marginal) and not model.obstacle(Marginal):
        likelihood = model.likelihood()  # type: ignore[attr-defined]
        values = likelihood.log_likelihood(np.vstack([likelihood.space.join(d) for d in (truth, draws)]))
        if np.isfinite(values).all():
            yield "log_likelihood", values[0], values[1:]


def uniformity(ranks: Array) -> dict[str, float]:
    """Three tests with a Bonferroni correction: of the whole ECDF, and of the normal scores' mean and variance."""
    scores, count = special.ndtri(ranks), len(ranks)
    below = stats.chi2.cdf(count * scores.var(), count - 1)
    p_values = [
        stats.kstest(ranks, "uniform").pvalue,
        2 * special.ndtr(-abs(scores.mean()) * np.sqrt(count)),
        2 * min(below, 1 - below),
    ]
    return {"bias": -scores.mean(), "spread": scores.std(ddof=1), "p_value": 3 * min(p_values)}
