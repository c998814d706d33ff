"""Paths beyond the data."""

from collections.abc import Iterator

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.regimes.form import LEVEL, NORMAL, NU, PARTIALS, POISSON, SIGMA, Form, Values
from shiftzoo.models.regimes.states import LARGEST_LOG_RATE


def first_needed(form: Form) -> int:
    """The first position whose regime a forecast needs: the last one, or the first lag of the last scored point."""
    if form.order:
        return int(np.flatnonzero(form.scored)[-1]) - form.order
    return len(form.scored) - 1


def future_values(
    values: Values, recent: Array, y: Array, later_factors: Array, form: Form, paths: int, rng: Generator
) -> Iterator[Array]:
    """Each step's observations, along so many paths, which take the draws in turn.

    ``values`` and the ``recent`` regimes, from `first_needed` on, have a row for each draw. A point that is missing
    among the last lags is drawn from those before it.
    """
    draw = np.arange(paths) % len(recent)
    start = first_needed(form)
    factors = np.vstack([form.factors.T, later_factors])
    cumulative = values.transition.cumsum(axis=2)[:, :, :-1]
    deviations: list[Array] = []
    for t in range(start, len(factors)):
        if t < len(y):
            regime = recent[draw, t - start]
        else:
            regime = np.sum(cumulative[draw, regime] < rng.random((paths, 1)), axis=1)
        effects = values.table[draw, PARTIALS + form.order :, regime] @ factors[t]
        level = values.table[draw, LEVEL, regime]
        if form.noise == POISSON:
            value = rng.poisson(np.exp(np.minimum(np.log(level) + effects, LARGEST_LOG_RATE))).astype(float)
        elif t < len(y) and not np.isnan(y[t]):
            value = np.full(paths, y[t])
        else:
            shocks = rng.standard_normal(paths) if form.noise == NORMAL else rng.standard_t(values.table[draw, NU, 0])
            carried = sum(values.ar[draw, lag, regime] * earlier for lag, earlier in enumerate(deviations))
            value = level + effects + carried + values.table[draw, SIGMA, regime] * shocks
        deviations = [value - level - effects, *deviations][: form.order]
        if t >= len(y):
            yield value
