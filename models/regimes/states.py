"""What is known of the regimes given the parameters: their probabilities, draws of their path, and predictions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.core.predictions import NORMAL as NORMAL_FREEDOM
from shiftzoo.models.core.predictions import OneStep, StudentT, with_sample
from shiftzoo.models.engines.hidden_markov.tabulated import sample_regimes, smooth_chain, stationary
from shiftzoo.models.engines.numerics import Array, Generator, lane_kernel
from shiftzoo.models.engines.numerics.sampling import invert_cdf
from shiftzoo.models.regimes.densities import Pass, forward_pass, freedom, innovations, signals, without_gaps
from shiftzoo.models.regimes.form import NORMAL, NU, POISSON, SIGMA, STUDENT_T, Form, Values, unpack, unpack_each

# A path is held in bytes, since there is one for each draw.
STATE_TYPE = np.int8
# NumPy refuses a Poisson rate near the largest integer.
LARGEST_LOG_RATE = 40.0


class Mixture(NamedTuple):
    """Each point's distribution given the earlier ones. The first three are (states, times)."""

    weights: Array
    updated: Array  # the weights, given the point too
    location: Array  # for counts, the rate
    scale: Array  # (states,)
    log_density: Array  # (times,), and zero where a point is not scored


@lane_kernel
def draw_paths(theta: Array, series: Array, form: Form, rng: Generator) -> Array:
    """A path of the regimes for each row of ``theta``, by forward filtering and backward sampling."""
    y = without_gaps(series)
    paths = np.empty((len(theta), len(y)), STATE_TYPE)
    for i in range(len(theta)):
        chain, _, filtered = forward_pass(unpack(theta[i], form), y, form)
        for t, regime in enumerate(sample_regimes(chain, filtered, rng)):
            paths[i, t] = regime
    return paths


def _passes(theta: Array, series: Array, form: Form) -> Iterator[Pass]:
    y = without_gaps(np.array(series))
    return (forward_pass(unpack(np.array(point), form), y, form) for point in theta)


def probabilities(theta: Array, series: Array, form: Form, smoothed: bool) -> Array:
    """(times, regimes), averaged over the rows of ``theta``. Given all the points, or those so far."""
    total = np.zeros((len(series), form.regimes))
    for one in _passes(theta, series, form):
        states = smooth_chain(*one).probability.T if smoothed else one.filtered.mass / one.filtered.evidence[:, None]
        total += states.reshape(*total.shape, -1).sum(axis=2)
    return total / total.sum(axis=1, keepdims=True)


def last_probabilities(theta: Array, series: Array, form: Form) -> Array:
    """(rows of ``theta``, regimes), at the last time."""
    last = np.array([one.filtered.mass[-1] / one.filtered.evidence[-1] for one in _passes(theta, series, form)])
    return last.reshape(len(theta), form.regimes, -1).sum(axis=2)


def leave_one_out(theta: Array, series: Array, form: Form) -> Array:
    """A point's density given the others is the harmonic mean of its densities, under the smoothed probabilities."""
    terms = [
        one.densities.log_scale - np.log(np.sum(smooth_chain(*one).probability / one.densities.scaled, axis=0))
        for one in _passes(theta, series, form)
    ]
    return np.where(form.scored, terms, 0.0)


@lane_kernel
def predict(theta: Array, series: Array, form: Form) -> Mixture:
    y = without_gaps(series)
    values = unpack(theta, form)
    chain, densities, filtered = forward_pass(values, y, form)
    signal = signals(values, form)
    errors = innovations(signal, values, y, form)
    shape = errors.shape
    out = Mixture(np.zeros(shape), np.empty(shape), errors, np.empty(shape[0]), np.zeros(len(y)))
    for state in range(shape[0]):
        out.scale[state] = values.table[SIGMA, chain.present[state]]
        location = out.location[state]
        out.weights[state, 0] = chain.initial[state]
        for t in range(len(y)):
            location[t] = math.exp(signal[state, t]) if form.noise == POISSON else y[t] - location[t]
            out.updated[state, t] = filtered.mass[t, state] / filtered.evidence[t]
            for j in range(form.regimes if t else 0):
                earlier = filtered.mass[t - 1, chain.first[state] + np.uint64(j)] / filtered.evidence[t - 1]
                out.weights[state, t] += chain.into[state, j] * earlier
    for t in range(len(y)):
        if form.scored[t]:
            out.log_density[t] = densities.log_scale[t] + math.log(filtered.evidence[t])
    return out


@lane_kernel
def _draw_components(theta: Array, series: Array, form: Form, rng: Generator) -> Array:
    """(5, rows, times): the log density, and the location and scale of a component before and after the point."""
    out = np.empty((5, len(theta), len(series)))
    for i in range(len(theta)):
        mixture = predict(theta[i], series, form)
        for t in range(len(series)):
            out[0, i, t] = mixture.log_density[t]
            for first, weights in ((1, mixture.weights), (3, mixture.updated)):
                target = rng.random()
                state = 0
                while state < len(weights) - 1 and target >= weights[state, t]:
                    target -= weights[state, t]
                    state += 1
                out[first, i, t] = mixture.location[state, t]
                out[first + 1, i, t] = mixture.scale[state]
    return out


def one_step(theta: Array, series: Array, form: Form, rng: Generator) -> OneStep:
    theta = np.array(theta, float, order="C")
    log_density, location, scale, later_location, later_scale = _draw_components(theta, np.array(series), form, rng)
    nu = unpack_each(theta, form).table[:, NU, :1] if form.noise == STUDENT_T else NORMAL_FREEDOM
    nu = np.broadcast_to(nu, location.shape)
    if form.noise != POISSON:
        return OneStep(log_density, StudentT(location, scale, nu), StudentT(later_location, later_scale, nu))
    below, through = count_probabilities(np.nan_to_num(series), location)
    predicted = StudentT(location, np.sqrt(location), nu)
    updated = StudentT(later_location, np.sqrt(later_location), nu)
    steps = OneStep(log_density, predicted, updated, below + rng.random(below.shape) * (through - below))
    return with_sample(steps, rng.poisson(np.minimum(location, math.exp(LARGEST_LOG_RATE))))


def count_probabilities(counts: Array, rate: Array) -> tuple[Array, Array]:
    """The probability of a Poisson count below each of these, and that of one no larger."""
    return np.where(counts > 0, special.pdtr(np.maximum(counts - 1, 0), rate), 0.0), special.pdtr(counts, rate)


@lane_kernel
def simulate_path(transition: Array, length: int, rng: Generator) -> Array:
    path = np.empty(length, STATE_TYPE)
    path[0] = invert_cdf(stationary(transition), rng)
    for t in range(1, length):
        path[t] = invert_cdf(transition[path[t - 1]], rng)
    return path


@lane_kernel
def simulate_series(values: Values, path: Array, series: Array, form: Form, rng: Generator) -> Array:
    """New values along a ``path``. A point that the model takes as given keeps its value."""
    signal = signals(values, form)
    y = series.copy()
    for t, k in enumerate(path):
        if not (form.scored[t] or math.isnan(y[t])):
            continue
        if form.noise == POISSON:
            y[t] = rng.poisson(math.exp(min(signal[k, t], LARGEST_LOG_RATE)))
            continue
        shock = rng.standard_normal() if form.noise == NORMAL else rng.standard_t(freedom(values))
        y[t] = signal[k, t] + values.table[SIGMA, k] * shock
        for lag in range(1, min(form.order, t) + 1):
            y[t] += values.ar[lag - 1, k] * (y[t - lag] - signal[path[t - lag], t - lag])
    return y
