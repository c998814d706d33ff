"""The observations' densities in each state, and the likelihood by Hamilton's filter, with its gradient."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.hidden_markov.forward_filtering import Filtered
from shiftzoo.models.engines.hidden_markov.tabulated import (
    Chain,
    Densities,
    filter_chain,
    make_chain,
    regime_of,
    scale_densities,
    smooth_chain,
)
from shiftzoo.models.engines.numerics import Array, inlined, lane_kernel, vector_kernel, vector_loop, vector_math
from shiftzoo.models.regimes.form import (
    LEVEL,
    NORMAL,
    NU,
    PARTIALS,
    POISSON,
    SIGMA,
    STUDENT_T,
    Form,
    Values,
    empty_values,
    pull_back,
    unpack,
)

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# A Student-t with more degrees of freedom is normal to seven digits, and its constant would begin to lose them.
MOST_FREEDOM = 1e7
# Keeps the argument of a logarithm finite.
_LARGEST = 1e300


class Pass(NamedTuple):
    """A forward pass through the data."""

    chain: Chain
    densities: Densities
    filtered: Filtered


@inlined
def log_peak(noise: int, sigma: float, nu: float) -> float:
    """The log density of an innovation of zero."""
    if noise == NORMAL:
        return -math.log(sigma) - _LOG_ROOT_TWO_PI
    return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi) - math.log(sigma)


@inlined
def student_fall(square: float, nu: float) -> float:
    """How far a Student-t's log density is below its peak, at the ``square`` of a standardised innovation."""
    return (nu + 1) / 2 * vector_math.log(min(1 + square / nu, _LARGEST))


@inlined
def log_factorial(count: float) -> float:
    return vector_math.stirling_remainder(count + 1) + (count + 1) * (vector_math.log(count + 1) - 1)


@inlined
def freedom(values: Values) -> float:
    return min(values.table[NU, 0], MOST_FREEDOM)


@vector_kernel
def without_gaps(y: Array) -> Array:
    """Zero in the place of each missing value, which no scored point uses, so that sums over time stay finite."""
    filled = np.empty(len(y))
    for t in range(len(y)):
        filled[t] = y[t] if y[t] == y[t] else 0.0
    return filled


@vector_kernel
def signals(values: Values, form: Form) -> Array:
    """(regimes, times): the mean and the factors' effects. For counts, the logarithm of the rate."""
    out = np.empty((form.regimes, len(form.scored)))
    for k in range(form.regimes):
        level = values.table[LEVEL, k]
        out[k].fill(math.log(level) if form.noise == POISSON else level)
        for j in range(len(form.factors)):
            effect = values.table[PARTIALS + form.order + j, k]
            for t in range(out.shape[1]):
                out[k, t] += effect * form.factors[j, t]
    return out


@vector_kernel
def innovations(signal: Array, values: Values, y: Array, form: Form) -> Array:
    """(states, times): what the autoregression leaves of each point, if the chain is then in that state."""
    regimes = form.regimes
    deviations = np.empty(signal.shape)
    for k in range(regimes):
        for t in range(len(y)):
            deviations[k, t] = y[t] - signal[k, t]
    if not form.order:
        return deviations
    out = np.empty((regimes ** (form.depth + 1), len(y)))
    histories = len(out) // regimes
    for k in range(regimes):
        own = out[k * histories : (k + 1) * histories]
        for t in range(len(y)):
            own[0, t] = deviations[k, t]
        # Histories that begin alike share their first terms. Each lag splits every row so far into one for each regime.
        stride = histories
        for lag in range(1, form.order + 1):
            finer = max(stride // regimes, 1)
            for source in range(0, histories, stride):
                for j in range(stride // finer - 1, -1, -1):
                    earlier = deviations[j if form.depth else k]
                    _subtract_lagged(own[source + j * finer], own[source], values.ar[lag - 1, k], earlier, lag)
            stride = finer
    return out


@vector_loop
def _subtract_lagged(out: Array, values: Array, coefficient: float, earlier: Array, lag: int) -> None:
    for t in range(min(lag, len(out))):
        out[t] = values[t]
    later = values[lag:]
    written = out[lag:]
    if written.ctypes.data == later.ctypes.data:
        # The compiler's vector code is only for arrays that it knows to be the same, or finds to be apart.
        for t in range(len(written)):
            written[t] -= coefficient * earlier[t]
    else:
        for t in range(len(written)):
            written[t] = later[t] - coefficient * earlier[t]


@vector_kernel
def log_densities(values: Values, y: Array, form: Form) -> Array:
    """(states, times). ``y`` has no gaps."""
    signal = signals(values, form)
    if form.noise == POISSON:
        constants = np.empty(len(y))
        for t in range(len(y)):
            constants[t] = log_factorial(y[t])
        for k in range(form.regimes):
            for t in range(len(y)):
                signal[k, t] = y[t] * signal[k, t] - vector_math.exp(signal[k, t]) - constants[t]
        return signal
    nu = freedom(values)
    out = innovations(signal, values, y, form)
    by_regime = out.reshape(form.regimes, -1)
    for k in range(form.regimes):
        own = by_regime[k]
        peak = log_peak(form.noise, values.table[SIGMA, k], nu)
        precision = 1 / values.table[SIGMA, k] ** 2
        if form.noise == NORMAL:
            for i in range(len(own)):
                own[i] = peak - 0.5 * precision * own[i] * own[i]
        else:
            for i in range(len(own)):
                own[i] = peak - student_fall(precision * own[i] * own[i], nu)
    return out


@lane_kernel
def forward_pass(values: Values, y: Array, form: Form) -> Pass:
    """Hamilton's filter. ``y`` has no gaps."""
    chain = make_chain(values.transition, form.depth)
    densities = scale_densities(log_densities(values, y, form), form.scored)
    return Pass(chain, densities, filter_chain(chain, densities))


@lane_kernel
def log_likelihood(theta: Array, series: Array, gradient: Array, form: Form) -> float:
    """The log likelihood by Hamilton's filter. It also fills ``gradient``, unless that is empty.

    By Fisher's identity, the gradient is the mean over the states of the gradient with the states known.
    """
    y = without_gaps(series)
    values = unpack(theta, form)
    chain, densities, filtered = forward_pass(values, y, form)
    if len(gradient):
        smoothed = smooth_chain(chain, densities, filtered)
        gradients = _expected_gradients(smoothed.probability, values, y, form)
        pull_back(gradient, Values(gradients.table, gradients.ar, smoothed.gradient), values, theta, form)
    return filtered.log_likelihood


@vector_kernel
def _expected_gradients(probability: Array, values: Values, y: Array, form: Form) -> Values:
    """The expected gradient of the observations' log densities, in the table and the autoregression."""
    gradients = empty_values(form)
    signal = signals(values, form)
    of_signal = np.zeros(signal.shape)
    errors = innovations(signal, values, y, form)
    for state in range(len(probability)):
        k = regime_of(state, 0, form.regimes, form.depth)
        weights = probability[state]
        scores = errors[state]
        for t in range(len(y)):
            weights[t] = weights[t] if form.scored[t] else 0.0
        if form.noise == POISSON:
            for t in range(len(y)):
                scores[t] = weights[t] * (y[t] - vector_math.exp(signal[k, t]))
        else:
            _weigh_innovations(scores, weights, gradients, values, k, form.noise)
        for t in range(len(y)):
            of_signal[k, t] += scores[t]
        for lag in range(1, form.order + 1):
            earlier = regime_of(state, lag, form.regimes, form.depth)
            coefficient = values.ar[lag - 1, k]
            later = scores[lag:]
            total = 0.0
            for t in range(len(later)):
                total += later[t] * (y[t] - signal[earlier, t])
                of_signal[earlier, t] -= coefficient * later[t]
            gradients.ar[lag - 1, k] += total
    for k in range(form.regimes):
        gradients.table[LEVEL, k] = of_signal[k].sum() / (values.table[LEVEL, k] if form.noise == POISSON else 1.0)
        for j in range(len(form.factors)):
            total = 0.0
            for t in range(len(y)):
                total += of_signal[k, t] * form.factors[j, t]
            gradients.table[PARTIALS + form.order + j, k] = total
    return gradients


@vector_loop
def _weigh_innovations(errors: Array, weights: Array, gradients: Values, values: Values, k: int, noise: int) -> None:
    """Adds to the gradients in sigma and nu, and turns each innovation into the weighted score of its prediction."""
    sigma = values.table[SIGMA, k]
    precision = 1 / (sigma * sigma)
    nu = freedom(values)
    if noise == STUDENT_T:
        step = 1e-4 * nu
        of_peak = (log_peak(noise, 1.0, nu + step) - log_peak(noise, 1.0, nu - step)) / (2 * step)
        of_nu = 0.0
        for t in range(len(weights)):
            square = precision * errors[t] * errors[t]
            of_fall = student_fall(square, nu) / (nu + 1) - (nu + 1) * square / (2 * nu * (nu + square))
            of_nu += weights[t] * (of_peak - of_fall)
        gradients.table[NU, k] += of_nu
    of_sigma = 0.0
    for t in range(len(weights)):
        square = precision * errors[t] * errors[t]
        t_weight = (nu + 1) / (nu + square) if noise == STUDENT_T else 1.0
        of_sigma += weights[t] * (t_weight * square - 1)
        errors[t] *= weights[t] * t_weight * precision
    gradients.table[SIGMA, k] += of_sigma / sigma
