"""Checks what a user asks of a Markov-switching model."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, one_of
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.counts import absent_zeros
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.regimes.form import ABSENT, POISSON
from shiftzoo.models.regimes.layout import Layout

SWITCHES = ("mean", "variance", "ar", "factors")
# In the order of their codes in `form`.
NOISES = ("normal", "student-t", "poisson")
# The transitions grow as the square of the regimes, and beyond this no series pins them down.
_MOST_REGIMES = 8
# The filter's states, and those times the points. At either limit a fit takes minutes.
_MOST_STATES = 1024
_MOST_WORK = 5_000_000
# For its values, and its chance of lasting.
_POINTS_FOR_A_REGIME = 3
# The share of exact zeros that rounding may explain.
_MOST_ZEROS = 0.02
# Squares of larger or smaller values would overflow.
_SAFE_SIZES = (1e-100, 1e100)


def read_switching(given: str | Iterable[str]) -> tuple[str, ...]:
    """One name, several with commas between them, or a list."""
    if not isinstance(given, Iterable):
        raise InputError(f'switching must be a list such as ("mean", "variance"), not {given!r:.40}')
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)
    chosen = {one_of("each entry of switching", name, SWITCHES) for name in names}
    if not chosen:
        raise InputError(f"switching is empty; name at least one of {', '.join(SWITCHES)}")
    return tuple(name for name in SWITCHES if name in chosen)


def check_layout(layout: Layout, length: int) -> None:
    if layout.regimes > _MOST_REGIMES:
        raise InputError(
            f"regimes can be at most {_MOST_REGIMES}, not {layout.regimes}. For many changes, use find_changes"
        )
    if layout.noise == POISSON and (layout.order or "variance" in layout.switching):
        raise InputError(
            'Poisson counts have no variance or autoregression apart from their rate; leave out order and "variance",'
            ' or use noise="normal" on their square roots'
        )
    if "ar" in layout.switching and not layout.order:
        raise InputError('switching has "ar", but order is 0; pass order=1 or more')
    if "factors" in layout.switching and not layout.factors:
        raise InputError('switching has "factors", but there are none; pass factors=')
    if not layout.has_mean and ("mean" in layout.switching or layout.noise == POISSON):
        raise InputError('mean="zero" suits neither a mean that switches nor counts; leave it out')
    if layout.order >= length:
        raise InputError(f"order={layout.order} is too many lags for {length} points")
    states = layout.regimes ** (layout.depth + 1)
    most = min(_MOST_STATES, max(_MOST_WORK // length, layout.regimes))
    if states > most:
        raise InputError(
            f"{layout.regimes} regimes with order={layout.order} make {layout.regimes}**{layout.depth + 1} states,"
            f" since each lag has its own regime's mean. For {length:,} points the limit is {most:,}; lower the"
            " order or the regimes"
        )


def scored_points(y: Array, order: int) -> Array:
    """Those that were observed, together with the ``order`` before them."""
    missing = np.cumsum(np.r_[0, np.ones(order), np.isnan(y)])
    return missing[order + 1 :] == missing[: -order - 1]


def check_values(y: pd.Series, scored: Array, layout: Layout) -> None:
    needed = _POINTS_FOR_A_REGIME * layout.regimes + sum(row.role != ABSENT for row in layout.rows[1:])
    if scored.sum() < needed:
        lags = f" that follow {layout.order} observed ones" if layout.order else ""
        raise InputError(
            f"y needs at least {needed} points{lags} for this model, but has {scored.sum()}; ask for fewer regimes"
            f"{' or a lower order' if layout.order else ''}"
        )
    values = y.dropna()
    if values.min() == values.max():
        raise InputError(f"y is {values.iloc[0]:g} throughout, so it has no regimes")
    if values.nunique() <= layout.regimes and layout.switches("mean") and layout.noise != POISSON:
        raise InputError(
            f"y has only {values.nunique()} different values, which leaves no noise about {layout.regimes} means."
            ' Use noise="poisson" for counts, or ProportionShift for yes and no'
        )
    if not _SAFE_SIZES[0] < values.abs().max() < _SAFE_SIZES[1]:
        raise InputError(
            f"y cannot be squared safely: its largest value, at {show(values.abs().idxmax())}, is"
            f" {values.abs().max():g}. Rescale it"
        )


def caveats(y: pd.Series, scored: Array, layout: Layout) -> Iterator[str]:
    given = y.index[y.notna() & ~scored][layout.order :]
    if len(given):
        yield (
            f"{len(given):,} of {y.count():,} points have a missing one among their {layout.order} lags (the first at"
            f" {show(given[0])}). They serve as lags themselves, but are not scored."
        )
    zeros = y.index[y == 0]
    if layout.switches("variance") and len(zeros) > max(_MOST_ZEROS * y.count(), _POINTS_FOR_A_REGIME):
        yield (
            f"{len(zeros):,} of {y.count():,} values are exactly zero (the first at {show(zeros[0])}), and may pass for"
            " a calm regime. If they are holidays, mark them as missing."
        )
    if layout.noise == POISSON and (absent := absent_zeros(y)):
        yield absent
