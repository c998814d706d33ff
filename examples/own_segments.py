"""A family of segments that the zoo lacks: waiting times, exponential with a rate that changes."""

import math
from typing import Any, ClassVar

import numba
import numpy as np
import pymc as pm
from scipy import stats
from scipy.stats.distributions import rv_frozen

import shiftzoo as sz
from shiftzoo import extend

Array = np.ndarray
Draws = dict[str, Array]


@numba.njit(nogil=True)
def log_marginals(
    out: Array, sums: Array, constants: Array, shared: float, scratch: Array, first: int, stop: int
) -> None:
    shape = constants[0]
    rate = constants[1]
    for i in range(len(out)):
        a = shape + stop - (first + i)
        b = rate + sums[0, stop] - sums[0, first + i]
        out[i] = math.lgamma(a) - a * math.log(b) - math.lgamma(shape) + shape * math.log(rate)


class Waits(extend.SegmentFamily):
    conjugate: ClassVar[dict[str, str]] = {"segment_rate": "Gamma"}
    log_marginals = staticmethod(log_marginals)

    def default_priors(self) -> dict[str, extend.Prior]:
        return {"segment_rate": extend.gamma(2.0, 2.0 * self.values.mean())}

    def statistics(self, season: Array | float) -> tuple[Array, Array]:
        prior = self.priors["segment_rate"]
        return np.r_[0, self.values.cumsum()][None], np.array([prior.a, 1 / prior.scale])

    def draw(
        self, statistics: tuple[Array, Array], starts: Array, stops: Array, shared: Array, rng: np.random.Generator
    ) -> Draws:
        [totals], (shape, rate) = statistics
        return {"rate": rng.gamma(shape + stops - starts, 1 / (rate + totals[stops] - totals[starts]))}

    def distribution(self, paths: Draws, known: Draws, shared: Array) -> rv_frozen:
        return stats.expon(scale=1 / paths["rate"])

    def declare(self, data: extend.Observed, layout: Any) -> None:
        rate = self.priors["segment_rate"].declare("segment_rate", data.dims)[layout.first]
        pm.Deterministic("rate", rate[layout.owners], dims="time")
        pm.Exponential("y", rate, observed=data.values, dims=data.dims)


@extend.register_model
class WaitShift(extend.SegmentModel):
    family = Waits


if __name__ == "__main__":
    model = WaitShift(np.random.default_rng(1).exponential(np.repeat([1.0, 8.0], 40)))
    extend.check_conformance(model, ["exact", "gibbs"])
    fit = sz.fit(model, seed=1)
    print(fit.headline(), fit.segments().round(2), fit.check_model(), sep="\n")
