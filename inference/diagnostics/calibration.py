"""Simulation-based calibration: if a sampler is right, a true value's rank among its draws is uniform."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.inference.backends import Backend
from shiftzoo.inference.diagnostics.quantities import OwnQuantities, marginal_quantities, own_quantities, pairs_among
from shiftzoo.inference.diagnostics.table import effective_size
from shiftzoo.inference.job import Job
from shiftzoo.models.core.capabilities import Marginal
from shiftzoo.models.core.errors import InputError, quietly
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.foreign.model import PyMCModel

_FEWEST_RANKED = 3
_MOST_RANKED = 100
# Values this close, in proportion, are ties that only rounding has parted.
_ROUNDING = 1e-10


class Outcome(NamedTuple):
    ranks: dict[str, float]
    # "flat" or "unusable" for a series that tests nothing, or the backend's failure.
    trouble: str = ""


@dataclass(frozen=True)
class Trial:
    """Called with a seed, it simulates one series, fits it, and ranks the truth."""

    model: Model
    backend: Backend
    job: Job
    options: dict[str, object]
    quantities: OwnQuantities

    def __call__(self, seed: int) -> Outcome:
        model = self.model
        rng = np.random.default_rng([seed, 1])
        truth = model.draw_prior(rng)
        with np.errstate(all="ignore"):
            truth |= model.simulate(truth, rng)
        values = model.simulated_values(truth)
        try:
            if not np.isfinite(values).all():
                return Outcome({}, "unusable")
            twin = model.on_simulated(truth)
        except InputError:
            return Outcome({}, "unusable")
        try:
            with quietly():
                run = self.backend.run(twin, replace(self.job, seed=seed), **self.options)
        except (RuntimeError, ArithmeticError) as error:
            return Outcome({}, f"{type(error).__name__}: {error}")
        # The truth comes first, and is treated as one more draw.
        together = {
            name: np.concatenate([np.asarray(truth[name])[None], run.draws[name][0]]) for name in twin.variables
        }
        for name, draws in together.items():
            if not np.isfinite(draws[1:]).all():
                return Outcome({}, f"draws of {name} were not finite")
        ranks = {label: _rank(x[0], x[1:], rng) for label, x in self._quantities(twin, together, truth).items()}
        return Outcome(ranks, "flat" if len(values) > 1 and np.ptp(values) == 0 else "")

    def _quantities(self, model: Model, draws: Draws, truth: Draws) -> Draws:
        """The likelihood shows a sampler that ignores the data, and the products one that has a dependence wrong."""
        parameters, of_paths = marginal_quantities(model, draws)
        steps = {label: x for label, x in of_paths.items() if label.startswith("mean step")}
        scores = {label: stats.rankdata(x) - (len(x) + 1) / 2 for label, x in (parameters | steps).items()}
        products = {f"{a} with {b}": scores[a] * scores[b] for a, b in pairs_among(list(scores))}
        found = parameters | of_paths | _log_likelihood(model, draws) | products
        found |= own_quantities(self.quantities, model, draws, truth)
        return {label: values for label, values in found.items() if np.isfinite(values).all()}


def _log_likelihood(model: Model, draws: Draws) -> Draws:
    if isinstance(model, PyMCModel):
        return {"log_likelihood": model.log_likelihood_terms(draws).sum(axis=1)}
    if isinstance(model, Marginal) and not model.obstacle(Marginal):
        likelihood = model.likelihood()
        return {"log_likelihood": likelihood.log_likelihood(likelihood.space.join(draws))}
    try:
        with np.errstate(all="ignore"):
            return {"log_likelihood": model.findings(draws, {}).log_likelihood()}
    except InputError:
        return {}


def _rank(true: float, chain: Array, rng: Generator) -> float:
    # Thinned to about half the ESS, since correlated draws pile the ranks up at the ends.
    size = min(effective_size(chain[None], "bulk"), effective_size(chain[None], "tail"))
    count = int(np.clip(np.nan_to_num(size) / 2, _FEWEST_RANKED, min(_MOST_RANKED, len(chain))))
    kept = chain[np.linspace(0, len(chain) - 1, count).astype(int)]
    # A random place among the ties makes the rank continuous, and exactly uniform if the sampler is right.
    tied = np.isclose(kept, true, rtol=_ROUNDING, atol=0)
    return (np.sum((kept < true) & ~tied) + rng.random() * (1 + tied.sum())) / (len(kept) + 1)


def uniformity(ranks: Array) -> dict[str, float]:
    """Three tests with a Bonferroni correction: of the whole ECDF, and of the normal scores' mean and variance."""
    scores = special.ndtri(ranks)
    count = len(ranks)
    below = stats.chi2.cdf(count * scores.var(), count - 1)
    p_values = [
        stats.kstest(ranks, "uniform").pvalue,
        2 * special.ndtr(-abs(scores.mean()) * np.sqrt(count)),
        2 * min(below, 1 - below),
    ]
    return {"bias": -scores.mean(), "spread": scores.std(ddof=1), "p_value": 3 * min(p_values)}
