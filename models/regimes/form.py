"""How a vector of parameters becomes each regime's values and the transition matrix.

The values make a table, with a row for each quantity and a column for each regime. One row is held in rising order,
as an anchor and positive gaps, so that a regime keeps its number in every draw. The anchor is the average over the
regimes. For sigma it is the lowest, which its prior can then keep from zero.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array, by_reference, inlined, inner_loop, lane_kernel

NORMAL, STUDENT_T, POISSON = range(3)
# The table's rows. The partial autocorrelations follow, and then the factors' effects. For counts the level is a rate.
LEVEL, SIGMA, NU, PARTIALS = range(4)
# A row's role: it is zero, has one value for all the regimes, one for each, or one for each in rising order.
ABSENT, COMMON, FREE, ORDERED = range(4)
# The scale on which a row's gaps are measured.
IDENTITY, LOG, ATANH = range(3)
# No transition is rarer, so that the chain has one stationary distribution even where rounding makes ``stay`` one.
LEAST_TRANSITION = 1e-15


@by_reference
class Form(NamedTuple):
    regimes: int
    order: int
    # The earlier regimes on which an observation depends: ``order`` if a mean or an effect switches, and else none.
    depth: int
    noise: int
    roles: Array  # (rows,)
    links: Array  # (rows,)
    # (rows + 1,): where each row's parameters start. The last is that of ``stay``, which ``move`` follows.
    columns: Array
    scored: Array  # (times,)
    factors: Array  # (factors, times)


class Values(NamedTuple):
    table: Array  # (rows, regimes)
    ar: Array  # (order, regimes)
    transition: Array  # (regimes, regimes)


@inlined
def _linked(value: float, link: int) -> float:
    if link == IDENTITY:
        return value
    if link == LOG:
        return math.log(value)
    return math.atanh(value)


@inlined
def _unlinked(value: float, link: int) -> float:
    if link == IDENTITY:
        return value
    if link == LOG:
        return math.exp(value)
    return math.tanh(value)


@inlined
def _unlinked_slope(value: float, link: int) -> float:
    """The derivative of the inverse link, at the point where it gives ``value``."""
    if link == IDENTITY:
        return 1.0
    if link == LOG:
        return value
    return 1 - value * value


@inlined
def _share_below_anchor(row: int, gap: int, regimes: int) -> float:
    """How much of the gap below regime ``gap`` lies between the lowest regime and the anchor."""
    return 0.0 if row == SIGMA else (regimes - gap) / regimes


@lane_kernel
def empty_values(form: Form) -> Values:
    regimes = form.regimes
    return Values(np.zeros((len(form.roles), regimes)), np.zeros((form.order, regimes)), np.ones((regimes, regimes)))


@inner_loop
def fill_table(values: Values, theta: Array, form: Form) -> None:
    table = values.table
    for row, role in enumerate(form.roles):
        start = form.columns[row]
        if role == ORDERED:
            value = _linked(theta[start], form.links[row])
            for k in range(1, form.regimes):
                value -= theta[start + k] * _share_below_anchor(row, k, form.regimes)
            for k in range(form.regimes):
                value += theta[start + k] if k else 0.0
                table[row, k] = _unlinked(value, form.links[row])
        elif role != ABSENT:
            for k in range(form.regimes):
                table[row, k] = theta[start + k * (role == FREE)]
    # Durbin and Levinson's recursion, which makes every regime's autoregression stationary.
    for k in range(form.regimes):
        for lag in range(form.order):
            partial = table[PARTIALS + lag, k]
            for i in range((lag + 1) // 2):
                low = values.ar[i, k]
                high = values.ar[lag - 1 - i, k]
                values.ar[i, k] = low - partial * high
                values.ar[lag - 1 - i, k] = high - partial * low
            values.ar[lag, k] = partial


@inner_loop
def fill_transition(values: Values, theta: Array, form: Form) -> None:
    """What does not stay is shared among the other regimes in turn, each taking its ``move`` of what is left."""
    regimes = form.regimes
    start = form.columns[-1]
    for i in range(regimes if regimes > 1 else 0):
        values.transition[i, i] = max(theta[start + i], LEAST_TRANSITION)
        left = 1 - theta[start + i]
        for turn in range(regimes - 1):
            share = theta[start + regimes + i * (regimes - 2) + turn] if turn < regimes - 2 else 1.0
            values.transition[i, turn + (turn >= i)] = max(left * share, LEAST_TRANSITION)
            left *= 1 - share


@lane_kernel
def unpack(theta: Array, form: Form) -> Values:
    values = empty_values(form)
    fill_table(values, theta, form)
    fill_transition(values, theta, form)
    return values


@lane_kernel
def unpack_each(theta: Array, form: Form) -> Values:
    """For rows of parameters. Each array gains a first axis."""
    one = empty_values(form)
    table = np.empty((len(theta), *one.table.shape))
    ar = np.empty((len(theta), *one.ar.shape))
    transition = np.empty((len(theta), *one.transition.shape))
    for i in range(len(theta)):
        fill_table(one, theta[i], form)
        fill_transition(one, theta[i], form)
        for k in range(form.regimes):
            for row in range(len(one.table)):
                table[i, row, k] = one.table[row, k]
            for lag in range(form.order):
                ar[i, lag, k] = one.ar[lag, k]
            for j in range(form.regimes):
                transition[i, j, k] = one.transition[j, k]
    return Values(table, ar, transition)


@lane_kernel
def pull_back(gradient: Array, slopes: Values, values: Values, theta: Array, form: Form) -> None:
    """Reverse-mode differentiation of `unpack`.

    It fills the ``gradient`` in ``theta`` from the ``slopes``, the derivatives in each of the values, which it
    overwrites.
    """
    gradient[:] = 0.0
    for k in range(form.regimes):
        _pull_back_autoregression(slopes, values, k)
    for row, role in enumerate(form.roles):
        start = form.columns[row]
        for k in range(form.regimes if role != ABSENT else 0):
            slope = slopes.table[row, k]
            if role == ORDERED:
                slope *= _unlinked_slope(values.table[row, k], form.links[row])
                gradient[start] += slope / _unlinked_slope(theta[start], form.links[row])
                for gap in range(1, form.regimes):
                    gradient[start + gap] += slope * ((gap <= k) - _share_below_anchor(row, gap, form.regimes))
            else:
                gradient[start + k * (role == FREE)] += slope
    _pull_back_transition(gradient, slopes.transition, theta, form)


@lane_kernel
def _pull_back_autoregression(slopes: Values, values: Values, k: int) -> None:
    order = len(values.ar)
    # Row ``lag`` has the coefficients of the autoregression of order ``lag + 1``.
    stages = np.zeros((order, order))
    for lag in range(order):
        partial = values.table[PARTIALS + lag, k]
        stages[lag, lag] = partial
        for i in range(lag):
            stages[lag, i] = stages[lag - 1, i] - partial * stages[lag - 1, lag - 1 - i]
    for lag in range(order - 1, -1, -1):
        later = slopes.ar[:, k].copy()
        slopes.table[PARTIALS + lag, k] = later[lag]
        for i in range(lag):
            slopes.table[PARTIALS + lag, k] -= later[i] * stages[lag - 1, lag - 1 - i]
            slopes.ar[i, k] = later[i] - stages[lag, lag] * later[lag - 1 - i]


@inner_loop
def _pull_back_transition(gradient: Array, slopes: Array, theta: Array, form: Form) -> None:
    regimes = form.regimes
    start = form.columns[-1]
    for i in range(regimes if regimes > 1 else 0):
        moves = start + regimes + i * (regimes - 2)
        # The slope in the probability that is left at a turn.
        of_left = slopes[i, regimes - 2 + (regimes - 2 >= i)]
        for turn in range(regimes - 3, -1, -1):
            left = 1 - theta[start + i]
            for earlier in range(turn):
                left *= 1 - theta[moves + earlier]
            of_taken = slopes[i, turn + (turn >= i)]
            gradient[moves + turn] = left * (of_taken - of_left)
            of_left += theta[moves + turn] * (of_taken - of_left)
        gradient[start + i] = slopes[i, i] - of_left


def pack(table: Array, transition: Array, form: Form, least_gap: Array) -> Array:
    """The parameters that give these values, with the regimes put in order. No gap is under its row's ``least_gap``."""
    ordered = np.flatnonzero(form.roles == ORDERED)
    ranks = np.argsort(table[ordered[0]]) if len(ordered) else np.arange(form.regimes)
    parts = []
    for row, (values, role, link) in enumerate(zip(table[:, ranks], form.roles, form.links, strict=True)):
        if role == ORDERED:
            linked = np.array([_linked(value, link) for value in values])
            anchor = linked[0] if row == SIGMA else linked.mean()
            parts += [_unlinked(anchor, link), *np.maximum(np.diff(linked), least_gap[row])]
        elif role != ABSENT:
            parts += list(values) if role == FREE else [values.mean()]
    if form.regimes == 1:
        return np.array(parts)
    transition = transition[np.ix_(ranks, ranks)]
    others = transition[~np.eye(form.regimes, dtype=bool)].reshape(form.regimes, -1)
    left = np.cumsum(others[:, ::-1], axis=1)[:, ::-1]
    return np.r_[parts, np.diag(transition), (others / left)[:, :-1].ravel()]
