"""One sweep: the regimes by forward filtering and backward sampling, and then the parameters given them.

The parameters are slice-sampled along the principal axes of their posterior, so that any compiled prior will do and
correlated ones move together. The regimes and the parameters hold each other back, so a sweep begins with jumps:
independence Metropolis steps on the parameters, with the regimes summed out.
"""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.hidden_markov.tabulated import sample_regimes, stationary
from shiftzoo.models.engines.numerics import Array, Generator, by_reference, lane_kernel, vector_loop, vector_math
from shiftzoo.models.engines.numerics.sampling import slice_sample
from shiftzoo.models.regimes.densities import Pass, forward_pass, freedom, log_peak, student_fall, without_gaps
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
    unpack,
)
from shiftzoo.models.regimes.peaks import Peaks, log_proposal, propose
from shiftzoo.models.regimes.states import STATE_TYPE

# In posterior sds, along an axis.
_SLICE_WIDTH = 3.0
_SLICE_STEPS = 8


@by_reference
class Setting(NamedTuple):
    priors: Array
    peaks: Peaks
    axes: Array  # from `principal_axes`
    series: Array
    form: Form


class Swept(NamedTuple):
    points: Array
    paths: Array
    acceptances: int  # of the jumps


class _Given(NamedTuple):
    """What the parameters are drawn given, and room to work in."""

    y: Array
    path: Array
    moves: Array  # (regimes, regimes): how often the path goes from one to another
    sizes: Array  # (regimes,): the scored points in each
    priors: Array
    z: Array
    theta: Array
    values: Values
    scratch: Array  # (2, times)
    form: Form


def principal_axes(root: Array, split: int) -> Array:
    """A row for each, one sd long. Those before ``split`` move the table alone, and the others the transitions."""
    axes = np.zeros(root.shape)
    for block in (slice(0, split), slice(split, len(root))):
        directions, sds, _ = np.linalg.svd(root[block], full_matrices=False)
        axes[block, block] = (directions * sds).T
    return axes


@lane_kernel
def run(z: Array, draws: int, thinning: int, jumps: int, setting: Setting, rng: Generator) -> Swept:
    """Moves ``z`` in place. A draw takes ``thinning`` sweeps, and a sweep so many ``jumps``."""
    priors = setting.priors
    axes = setting.axes
    form = setting.form
    y = without_gaps(setting.series)
    points = np.empty((draws, len(z)))
    paths = np.empty((draws, len(y)), STATE_TYPE)
    theta = np.empty(len(z))
    values = empty_values(form)
    scratch = np.empty((2, len(y)))
    acceptances = 0
    for draw in range(draws):
        for _ in range(thinning):
            path, accepted = _jump_and_draw_path(z, jumps, priors, setting.peaks, y, form, rng)
            acceptances += accepted
            moves, sizes = _count(path, form)
            given = _Given(y, path, moves, sizes, priors, z, theta, values, scratch, form)
            for i in range(len(z)):
                line = (axes[i], i < form.columns[-1], given)
                step = slice_sample(_log_density_along, line, 0.0, _SLICE_WIDTH, _SLICE_STEPS, rng)
                for j in range(len(z)):
                    z[j] += step * axes[i, j]
        for j in range(len(z)):
            points[draw, j] = z[j]
        for t in range(len(y)):
            paths[draw, t] = path[t]
    return Swept(points, paths, acceptances)


@lane_kernel
def _jump_and_draw_path(
    z: Array, jumps: int, priors: Array, peaks: Peaks, y: Array, form: Form, rng: Generator
) -> tuple[Array, int]:
    """The filter that scored the point which is kept also serves the backward sampling."""
    kept, log_weight = _filter_and_log_weight(z, priors, peaks, y, form)
    accepted = 0
    for _ in range(jumps):
        proposed = propose(peaks, rng)
        other, other_log_weight = _filter_and_log_weight(proposed, priors, peaks, y, form)
        if other_log_weight - log_weight > -rng.standard_exponential():
            kept = other
            log_weight = other_log_weight
            accepted += 1
            for j in range(len(z)):
                z[j] = proposed[j]
    return sample_regimes(kept.chain, kept.filtered, rng), accepted


@lane_kernel
def _filter_and_log_weight(z: Array, priors: Array, peaks: Peaks, y: Array, form: Form) -> tuple[Pass, float]:
    """The filter at ``z``, and the logarithm of the posterior density over the proposals', up to a constant."""
    theta = np.empty(len(z))
    log_prior = 0.0
    for j in range(len(z)):
        theta[j] = families.constrain(priors[j], z[j])[0]
        log_prior += families.log_prior(priors[j], z[j])[0]
    forward = forward_pass(unpack(theta, form), y, form)
    return forward, forward.filtered.log_likelihood + log_prior - log_proposal(z, peaks)


@lane_kernel
def _count(path: Array, form: Form) -> tuple[Array, Array]:
    moves = np.zeros((form.regimes, form.regimes), np.int64)
    sizes = np.zeros(form.regimes, np.int64)
    for t in range(len(path)):
        sizes[path[t]] += form.scored[t]
        if t:
            moves[path[t - 1], path[t]] += 1
    return moves, sizes


@lane_kernel
def _log_density_along(step: float, line: tuple[Array, bool, _Given]) -> float:
    """The log density given the path, up to a constant, at this ``step`` along an axis."""
    axis, moves_table, given = line
    form = given.form
    total = 0.0
    for j in range(form.columns[-1]) if moves_table else range(form.columns[-1], len(axis)):
        z = given.z[j] + step * axis[j]
        given.theta[j] = families.constrain(given.priors[j], z)[0]
        total += families.log_prior(given.priors[j], z)[0]
    if moves_table:
        fill_table(given.values, given.theta, form)
        return total + _observations_given_path(given)
    fill_transition(given.values, given.theta, form)
    transition = given.values.transition
    for i in range(form.regimes):
        for j in range(form.regimes):
            total += given.moves[i, j] * math.log(transition[i, j])
    return total + math.log(stationary(transition)[given.path[0]])


@vector_loop
def _add_by_regime(out: Array, by_regime: Array, path: Array, multiplier: Array) -> None:
    """Adds ``by_regime[path] * multiplier``. A pass for each regime is vector code, which looking them up is not."""
    for k, value in enumerate(by_regime):
        for t in range(len(out)):
            out[t] += value * multiplier[t] if path[t] == k else 0.0


@vector_loop
def _observations_given_path(given: _Given) -> float:
    y = given.y
    path = given.path
    form = given.form
    table = given.values.table
    signal = given.scratch[0]
    for k in range(form.regimes):
        level = math.log(table[LEVEL, k]) if form.noise == POISSON else table[LEVEL, k]
        for t in range(len(y)):
            signal[t] = level if path[t] == k else signal[t]
    for j in range(len(form.factors)):
        _add_by_regime(signal, table[PARTIALS + form.order + j], path, form.factors[j])
    total = 0.0
    if form.noise == POISSON:
        for t in range(len(y)):
            term = y[t] * signal[t] - vector_math.exp(signal[t])
            total += term if form.scored[t] else 0.0
        return total
    # The innovations have their sign turned, which no square sees.
    deviations = signal
    innovations = given.scratch[1]
    for t in range(len(y)):
        deviations[t] = y[t] - signal[t]
        innovations[t] = -deviations[t]
    for lag in range(1, form.order + 1):
        _add_by_regime(innovations[lag:], given.values.ar[lag - 1], path[lag:], deviations)
    nu = freedom(given.values)
    squares = deviations
    for k in range(form.regimes):
        total += given.sizes[k] * log_peak(form.noise, table[SIGMA, k], nu)
        precision = 1 / table[SIGMA, k] ** 2
        for t in range(len(y)):
            squares[t] = precision * innovations[t] * innovations[t] if path[t] == k else squares[t]
    if form.noise == NORMAL:
        for t in range(len(y)):
            total -= 0.5 * squares[t] if form.scored[t] else 0.0
    else:
        for t in range(len(y)):
            fall = student_fall(squares[t], nu)
            total -= fall if form.scored[t] else 0.0
    return total
