"""The model for the particle backends. Each particle runs Hamilton's filter, so its density is exact.

A particle's state is the expected regime, and then the probability of each state of the chain. A row holds the
observation if it is scored, and then the values and the factors at lags 0 to ``order``.
"""

import math
from functools import partial

import numpy as np

from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines.hidden_markov.tabulated import regime_of, stationary
from shiftzoo.models.engines.numerics import Array, Generator, inner_loop, lane_kernel
from shiftzoo.models.regimes.densities import freedom, log_factorial, log_peak, student_fall
from shiftzoo.models.regimes.form import (
    LEVEL,
    NORMAL,
    PARTIALS,
    POISSON,
    SIGMA,
    Form,
    Values,
    empty_values,
    fill_table,
    fill_transition,
    unpack_each,
)

# The constants begin with the form's whole numbers. Its roles, links and columns follow.
_NUMBERS = 4


def dynamics(space: ParameterSpace, y: Array, form: Form) -> Dynamics:
    known = np.column_stack([np.nan_to_num(y), form.factors.T])
    lagged = [np.roll(known, lag, axis=0) for lag in range(form.order + 1)]
    rows = np.column_stack([np.where(form.scored, y, np.nan), *lagged])
    constants = np.r_[form[:_NUMBERS], form.roles, form.links, form.columns].astype(float)
    size = 1 + form.regimes ** (form.depth + 1)
    return Dynamics(
        space,
        partial(_start, form),
        step,
        constants,
        np.ascontiguousarray(rows),
        state_name="state",
        state_size=size,
        noise_size=1,
        integrated=True,
    )


def _start(form: Form, theta: Array, rng: Generator) -> Array:
    transitions = unpack_each(np.array(theta.T, order="C"), form).transition
    histories = form.regimes**form.depth
    states = np.zeros((1 + form.regimes * histories, len(transitions)))
    states[1::histories] = np.transpose([stationary(transition) for transition in transitions])
    return states


@lane_kernel
def step(states: Array, theta: Array, constants: Array, row: Array, shocks: Array, log_density: Array) -> None:
    """One step of Hamilton's filter in each particle."""
    form = _form_of(constants)
    values = empty_values(form)
    regimes = form.regimes
    histories = regimes**form.depth
    point = np.empty(len(theta))
    predicted = np.empty(len(states) - 1)
    terms = np.zeros(len(predicted))
    for i in range(len(log_density)):
        if i < theta.shape[1]:
            for j in range(len(point)):
                point[j] = theta[j, i]
            fill_table(values, point, form)
            fill_transition(values, point, form)
            for state in range(0 if math.isnan(row[0]) else len(terms)):
                terms[state] = _log_density(state, row, values, form)
        top = terms.max()
        total = 0.0
        for state in range(len(predicted)):
            predicted[state] = 0.0
            first = state % histories * regimes
            for earlier in range(first, first + regimes):
                predicted[state] += states[1 + earlier, i] * values.transition[earlier // histories, state // histories]
            predicted[state] *= math.exp(terms[state] - top)
            total += predicted[state]
        log_density[i] = top + math.log(total)
        states[0, i] = 0.0
        for state in range(len(predicted)):
            states[1 + state, i] = predicted[state] / total
            states[0, i] += state // histories * states[1 + state, i]


@lane_kernel
def _form_of(constants: Array) -> Form:
    """With no data, which come in the rows."""
    whole = constants.astype(np.int64)
    rows = (len(whole) - _NUMBERS) // 3
    roles = whole[_NUMBERS : _NUMBERS + rows]
    links = whole[_NUMBERS + rows : _NUMBERS + 2 * rows]
    columns = whole[_NUMBERS + 2 * rows :]
    return Form(whole[0], whole[1], whole[2], whole[3], roles, links, columns, np.empty(0, np.bool_), np.empty((0, 0)))


@inner_loop
def _log_density(state: int, row: Array, values: Values, form: Form) -> float:
    table = values.table
    factors = len(table) - PARTIALS - form.order
    present = regime_of(state, 0, form.regimes, form.depth)
    innovation = 0.0
    for lag in range(form.order + 1):
        k = regime_of(state, lag, form.regimes, form.depth)
        start = 1 + lag * (1 + factors)
        signal = math.log(table[LEVEL, k]) if form.noise == POISSON else table[LEVEL, k]
        for j in range(factors):
            signal += table[PARTIALS + form.order + j, k] * row[start + 1 + j]
        if form.noise == POISSON:
            return row[0] * signal - math.exp(signal) - log_factorial(row[0])
        innovation += (row[start] - signal) * (-values.ar[lag - 1, present] if lag else 1.0)
    nu = freedom(values)
    square = (innovation / table[SIGMA, present]) ** 2
    fall = 0.5 * square if form.noise == NORMAL else student_fall(square, nu)
    return log_peak(form.noise, table[SIGMA, present], nu) - fall
