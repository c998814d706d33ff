"""Gibbs sampling: the regimes by forward filtering and backward sampling, and then the parameters given them.

The parameters are slice-sampled along the principal axes of their posterior, so that any compiled prior will do and
correlated ones move together. The regimes and the parameters hold each other back, so a sweep begins with a Metropolis
step on the parameters with the regimes summed out. Its proposals come from all the posterior's peaks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.core.modes import Mode
from shiftzoo.models.core.priors import families
from shiftzoo.models.engines.hidden_markov.tabulated import sample_regimes, stationary
from shiftzoo.models.engines.numerics import Array, Draws, Generator, lane_kernel, vector_loop, vector_math
from shiftzoo.models.engines.numerics.sampling import invert_cdf, slice_sample
from shiftzoo.models.regimes.densities import forward_pass, freedom, log_peak, student_fall, without_gaps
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
from shiftzoo.models.regimes.likelihood import RegimeLikelihood
from shiftzoo.models.regimes.states import STATE_TYPE

# Of the proposals' Student-t. Its tails are heavier than the posterior's, so that the chain cannot stick in those.
_FREEDOM = 6.0
# In posterior sds, along an axis.
_SLICE_WIDTH = 3.0
_SLICE_STEPS = 8
# On the unconstrained scale no default prior is much wider, though the curvature at a flat peak may suggest it.
_WIDEST_SD = 1.5
# Several sweeps make one draw where the posterior is far from normal, as it is where the data say little of the
# regimes. They are as many as it took in tuning for one jump to be accepted, up to this.
_MOST_SWEEPS = 6


class Peaks(NamedTuple):
    """A mixture of Student-t densities, on the unconstrained scale."""

    shares: Array
    locations: Array
    roots: Array
    inverse_roots: Array
    log_heights: Array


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


class RegimeChain:
    def __init__(self, likelihood: RegimeLikelihood, number: int, rng: Generator) -> None:
        self._likelihood = likelihood
        self._rng = rng
        form = likelihood.form
        modes = likelihood.modes
        self._peaks = _peaks(modes)
        self._axes = _principal_axes(self._peaks.roots[0], form.columns[-1])
        self._sweeps_tuned = 0
        self._jumps_tuned = 0
        # Chains start about different peaks, so that R-hat shows it if they cannot cross.
        peak = number % len(modes)
        self._z = modes[peak].location + self._peaks.roots[peak] @ rng.uniform(-2, 2, likelihood.space.size)

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        likelihood = self._likelihood
        setting = (likelihood.space.rows, self._peaks, self._axes, likelihood.y, likelihood.form)
        thinning = 1 if tuning else min(round((self._sweeps_tuned + 1) / (self._jumps_tuned + 1)), _MOST_SWEEPS)
        z, paths, jumps = _run(self._z, sweeps, thinning, *setting, self._rng)
        if tuning:
            self._sweeps_tuned += sweeps
            self._jumps_tuned += jumps
        theta = likelihood.space.constrain(z)
        draws = likelihood.space.split(theta) | likelihood.derived(theta)
        return draws | ({"state": paths} if likelihood.form.regimes > 1 else {})

    def resume(self, state: Draws) -> None:
        """A sweep draws the regimes afresh before it uses them."""
        space = self._likelihood.space
        self._z = space.unconstrain(space.join(state))[0]


def _peaks(modes: list[Mode]) -> Peaks:
    # A peak's mass is known only roughly, so the shares are evened out.
    shares = special.softmax([mode.log_mass / 2 for mode in modes])
    roots = np.array([mode.root * np.minimum(_WIDEST_SD / np.linalg.norm(mode.root, axis=0), 1) for mode in modes])
    log_heights = np.log(shares) - np.linalg.slogdet(roots)[1]
    return Peaks(shares, np.array([mode.location for mode in modes]), roots, np.linalg.inv(roots), log_heights)


def _principal_axes(root: Array, split: int) -> Array:
    """A row for each, one sd long. Those before ``split`` move the table alone, and the others the transitions."""
    axes = np.zeros(root.shape)
    for block in (slice(0, split), slice(split, len(root))):
        directions, sds, _ = np.linalg.svd(root[block], full_matrices=False)
        axes[block, block] = (directions * sds).T
    return axes


@lane_kernel
def _run(
    z: Array,
    draws: int,
    thinning: int,
    priors: Array,
    peaks: Peaks,
    axes: Array,
    series: Array,
    form: Form,
    rng: Generator,
) -> tuple[Array, Array, int]:
    """Moves ``z`` in place. Gives the points, the paths, and how many jumps were accepted."""
    y = without_gaps(series)
    points = np.empty((draws, len(z)))
    paths = np.empty((draws, len(y)), STATE_TYPE)
    theta = np.empty(len(z))
    values = empty_values(form)
    scratch = np.empty((2, len(y)))
    jumps = 0
    for draw in range(draws):
        for _ in range(thinning):
            path, has_jumped = _jump_and_draw_path(z, priors, peaks, y, form, rng)
            jumps += has_jumped
            moves, sizes = _count(path, form)
            given = _Given(y, path, moves, sizes, priors, z, theta, values, scratch, form)
            for i in range(len(z)):
                line = (axes[i], i < form.columns[-1], given)
                step = slice_sample(_along, line, 0.0, _SLICE_WIDTH, _SLICE_STEPS, rng)
                for j in range(len(z)):
                    z[j] += step * axes[i, j]
        for j in range(len(z)):
            points[draw, j] = z[j]
        for t in range(len(y)):
            paths[draw, t] = path[t]
    return points, paths, jumps


@lane_kernel
def _jump_and_draw_path(
    z: Array, priors: Array, peaks: Peaks, y: Array, form: Form, rng: Generator
) -> tuple[Array, bool]:
    """The filter that scores the point which is kept also serves the backward sampling."""
    proposed = _propose(peaks, rng)
    theta, log_ratio = _constrain_and_weigh(z, priors, peaks)
    kept = forward_pass(unpack(theta, form), y, form)
    proposed_theta, proposed_log_ratio = _constrain_and_weigh(proposed, priors, peaks)
    other = forward_pass(unpack(proposed_theta, form), y, form)
    gain = other.filtered.log_likelihood + proposed_log_ratio - kept.filtered.log_likelihood - log_ratio
    is_accepted = gain > -rng.standard_exponential()
    if is_accepted:
        kept = other
        for j in range(len(z)):
            z[j] = proposed[j]
    return sample_regimes(kept.chain, kept.filtered, rng), is_accepted


@lane_kernel
def _propose(peaks: Peaks, rng: Generator) -> Array:
    peak = invert_cdf(peaks.shares, rng)
    z = peaks.locations[peak].copy()
    stretch = math.sqrt(_FREEDOM / 2 / rng.standard_gamma(_FREEDOM / 2))
    for j in range(len(z)):
        shock = stretch * rng.standard_normal()
        for i in range(len(z)):
            z[i] += peaks.roots[peak, i, j] * shock
    return z


@lane_kernel
def _constrain_and_weigh(z: Array, priors: Array, peaks: Peaks) -> tuple[Array, float]:
    """The parameters at ``z``, and the logarithm of their prior density over the proposals', up to a constant."""
    theta = np.empty(len(z))
    log_prior = 0.0
    for j in range(len(z)):
        theta[j] = families.constrain(priors[j], z[j])[0]
        log_prior += families.log_prior(priors[j], z[j])[0]
    log_proposal = -math.inf
    for peak, log_height in enumerate(peaks.log_heights):
        distance = 0.0
        for i in range(len(z)):
            whitened = 0.0
            for j in range(len(z)):
                whitened += peaks.inverse_roots[peak, i, j] * (z[j] - peaks.locations[peak, j])
            distance += whitened * whitened
        fall = (_FREEDOM + len(z)) / 2 * math.log1p(distance / _FREEDOM)
        log_proposal = np.logaddexp(log_proposal, log_height - fall)
    return theta, log_prior - log_proposal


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
def _along(step: float, line: tuple[Array, bool, _Given]) -> float:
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
    y, path, form = given.y, given.path, given.form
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
