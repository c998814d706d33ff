"""The sweeps of the collapsed Gibbs sampler of a structural model with jumps, as one kernel.

A sweep redraws the coefficients, the jumps and their sizes, the noise's classes and regimes, and the parameters, each
with the states integrated out. Under normal mixtures in a system of few states, the updates of the parameters and of
the noise integrate out the sizes of steps and turns too.

For counts each of those updates is exact for the Gaussian sites, and reversible. It is then accepted or not by the
weight of the path, which is made from normals that stay fixed meanwhile. While tuning, the sites follow the path.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import (
    Array,
    Generator,
    inner_kernel,
    inner_loop,
    lane_kernel,
    separate_kernel,
    vector_loop,
)
from shiftzoo.models.engines.numerics.keyed_random import fill_normal, new_key
from shiftzoo.models.engines.numerics.sampling import draw_log_gamma
from shiftzoo.models.engines.numerics.second_core import Call, compile_aside
from shiftzoo.models.engines.state_space.few_states import draw_path
from shiftzoo.models.engines.state_space.jumps.model import NEVER, Jumps, Series
from shiftzoo.models.engines.state_space.jumps.moves import move_jumps
from shiftzoo.models.engines.state_space.jumps.sizes import draw_sizes
from shiftzoo.models.engines.state_space.prediction import NO_MATCHING, one_step
from shiftzoo.models.engines.state_space.single import whiten
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.interweaving import given_signal, move_freedom
from shiftzoo.models.structural.jumps.collapsed import Collapsed
from shiftzoo.models.structural.jumps.regimes import move_seen_spread, move_unseen_spread
from shiftzoo.models.structural.jumps.shapes import GRADE_WEIGHTS, respond
from shiftzoo.models.structural.jumps.state import (
    JUMPS,
    SPREADS,
    WILD,
    Kept,
    Progress,
    State,
    Target,
    copy_state,
    copy_vector,
    parameters_of,
)
from shiftzoo.models.structural.jumps.tails import move_tails
from shiftzoo.models.structural.sites import NoiseForm, make_sites, observe
from shiftzoo.models.structural.slicing import move_normals, sweep_parameters

# The first sweeps have no jumps, so that the wandering finds its size. The next ones move the jumps in windows of
# every size, so that the plain ones are not taken for noise, or for a noisy regime. For some more, counts accept
# whatever their sites propose.
_SMOOTH_SWEEPS = 3
_OPENING_SWEEPS = 8
SETTLING_SWEEPS = 30
# The passes over the jumps in one sweep: while opening, and afterwards.
_OPENING_MOVES = 8
_MOVES = 2
# The bounds of a window, in points; and of the log of its length, in mean gaps between jumps.
_SHORTEST_WINDOW = 6
_LONGEST_WINDOW = 4096
_LOG_WINDOWS = (-2.0, 1.2)
# The classes of a Student-t that count as regular, when a point may be made wild by moving it up the grid.
_REGULAR_NODES = sites.NODES_BELOW + 3
# The share of the sweeps that have `move_freedom`. It is costly, and only for where `move_tails` cannot serve.
_FREEDOM_SHARE = 0.5
# The weight of the latest sweep in what is learnt while tuning, at the least.
_ADAPTATION = 0.03
# On the scale of logs or log odds: the most that a draw's gap from the sites' reference counts for, and the
# reference's largest sd.
_LARGEST_DEVIATION = 1.5
_WIDEST_REFERENCE = 1.0


def compile_parts_aside(target: Target, state: State, progress: Progress, rng: Generator) -> None:
    """Leaves to a second core the parts of a sweep that this one comes to last, and the model check's filter."""
    matrix = np.empty((1, 1))
    calls: list[Call] = [(_move_jumps, (target, state, progress, rng))]
    if target.noise.family == sites.SCALE_MIXTURE:
        calls.append((draw_path, (target.bare, matrix, matrix, matrix, matrix)))
        calls.append((move_seen_spread, (target, state, progress, matrix[0], rng)))
    compile_aside(*calls, (one_step, (target.bare, matrix, matrix, matrix, 0, NO_MATCHING)))


@lane_kernel
def sweep_with_normal_mixtures(
    target: Target, state: State, progress: Progress, normals: Array, freedoms: Array, kept: Kept, rng: Generator
) -> None:
    """A sweep for each row of ``freedoms``, which are `move_freedom`'s candidates. With no ``kept`` rows, it tunes."""
    noise = target.noise
    shocks = progress.walker.shocks
    tuning = not len(kept.positions)
    has_outliers = noise.places[sites.WILD_RATE] >= 0
    for sweep in range(len(freedoms)):
        _move_coefficients(target, state, 0.0, rng)
        if noise.nodes > 1 and has_outliers and rng.random() < _FREEDOM_SHARE:
            move_freedom(target.bare, noise, target.priors, state.position, state.classes, freedoms[sweep], rng)
        if len(shocks):
            _integrate_out_sizes(target, state, shocks)
        _move_parameters(target, state, progress, tuning, rng)
        if noise.nodes > 1 and not has_outliers:
            move_tails(target.bare, shocks, noise, target.priors, state.position, state.classes[0], rng)
        if target.has_spread and progress.sweeps[0] >= _OPENING_SWEEPS:
            move_unseen_spread(target, state, progress, rng)
        _move_jumps(target, state, progress, rng)
        _draw_rates(target, state, progress, rng)
        fill_normal(normals, new_key(rng))
        theta = parameters_of(target, state)
        values, variances, _ = observe(noise, theta, state.classes)
        states, signal = draw_path(target.bare, theta, values, variances, normals)
        _finish_sweep(target, state, progress, states, kept, sweep)
        if progress.sweeps[0] < _OPENING_SWEEPS:
            continue
        if target.has_spread:
            move_seen_spread(target, state, progress, signal[0], rng)
        if noise.nodes > 1 or has_outliers:
            theta = parameters_of(target, state)
            given_signal(noise, target.priors, state.position, theta[0], signal[0], state.classes[0], rng)


@lane_kernel
def sweep_with_counts(
    target: Target, state: State, progress: Progress, normals: Array, sweeps: int, kept: Kept, rng: Generator
) -> None:
    """Each update is a Metropolis-Hastings proposal from the Gaussian approximation, judged by the path's weight."""
    noise = target.noise
    tuning = not len(kept.positions)
    for sweep in range(sweeps):
        has_settled = progress.sweeps[0] >= SETTLING_SWEEPS
        for update in range(0 if len(state.coefficients) else 1, 3):
            copy_state(state, progress.earlier)
            if update == 0:
                # A fresh draw of many would seldom suit the counts' weights.
                _move_coefficients(target, state, math.sqrt(rng.random()) if has_settled else 0.0, rng)
            elif update == 1:
                _move_jumps(target, state, progress, rng)
            else:
                _move_parameters(target, state, progress, tuning, rng)
            log_weight = _weighted_path(target, state, normals)[2]
            if has_settled and not log_weight - progress.log_weight[0] > -rng.standard_exponential():
                copy_state(progress.earlier, state)
            else:
                progress.log_weight[0] = log_weight
        _draw_rates(target, state, progress, rng)
        move_normals(target.bare, noise, parameters_of(target, state), state.classes, normals, rng)
        states, signal, progress.log_weight[0] = _weighted_path(target, state, normals)
        _finish_sweep(target, state, progress, states, kept, sweep)
        if tuning:
            _follow_path(noise.reference, signal[0], _adaptation(progress))
            progress.log_weight[0] = _weighted_path(target, state, normals)[2]


@inner_kernel
def _weighted_path(target: Target, state: State, normals: Array) -> tuple[Array, Array, float]:
    """The states, the signal and the log importance weight of the path that these ``normals`` make."""
    theta = parameters_of(target, state)
    seen = observe(target.noise, theta, state.classes)
    states, signal = draw_path(target.bare, theta, seen.values, seen.variances, normals)
    return states, signal, sites.log_weights(target.noise, theta, seen, state.classes, signal)[0]


@inner_kernel
def _move_coefficients(target: Target, state: State, persistence: float, rng: Generator) -> None:
    """Draws the coefficients from their normal conditional, with the states integrated out.

    ``persistence`` is the correlation of the new ones with the old, as in a preconditioned Crank-Nicolson step.
    """
    system = target.with_coefficients
    count = len(state.coefficients)
    if not count:
        return
    copy_vector(state.known, system.baseline)
    _add_product(system.regressors, state.coefficients, -1.0, system.baseline)
    theta = parameters_of(target, state)
    values, variances, _ = observe(target.noise, theta, state.classes)
    whitened = whiten(system, theta[0], values[0], variances[0])[0]
    root = np.dot(whitened.T, whitened)
    for j in range(count):
        root[j, j] += system.prior_precision[j]
        root[count, j] += system.prior_precision[j] * system.prior_mean[j]
    if not _cholesky(root):
        return
    drawn = root[count]
    for j in range(count):
        drawn[j] = (1 - persistence) * drawn[j] + math.sqrt(1 - persistence**2) * rng.standard_normal()
    for j in range(count - 1, -1, -1):
        drawn[j] /= root[j, j]
        for i in range(j):
            drawn[i] -= root[j, i] * drawn[j]
        state.coefficients[j] = drawn[j] + persistence * state.coefficients[j]
    copy_vector(system.baseline, state.known)
    _add_product(system.regressors, state.coefficients, 1.0, state.known)


@inner_loop
def _cholesky(matrix: Array) -> bool:
    """Cholesky's factor of all but the last column, in place. False if rounding defeats it."""
    for j in range(len(matrix) - 1):
        for i in range(j, len(matrix)):
            rest = matrix[i, j] - _dot(matrix[i, :j], matrix[j, :j])
            if i == j and not rest > 0:
                return False
            matrix[i, j] = math.sqrt(rest) if i == j else rest / matrix[j, j]
    return True


@inner_kernel
def _integrate_out_sizes(target: Target, state: State, shocks: Array) -> None:
    """Takes the steps and turns out of what is known, and makes them variances of the states.

    Given its size, a jump could not take over from the wandering, nor give way to it. `_move_jumps` draws them anew.
    """
    collapsed = target.collapsed
    shapes = np.zeros((1, len(shocks)), state.shapes.dtype)
    for t in range(1, len(shocks)):
        shape = state.shapes[t]
        for i in range(shocks.shape[1]):
            shocks[t, i] = 0.0
        if collapsed.own_states[shape] >= 0:
            shapes[0, t] = shape
            shocks[t, collapsed.own_states[shape]] = collapsed.shapes.variances[state.grades[t], shape]
    path = _path(collapsed, shapes, state.sizes)
    for t in range(len(path)):
        state.known[t] -= path[t]


@inner_kernel
def _path(collapsed: Collapsed, shapes: Array, sizes: Array) -> Array:
    """What jumps of these ``shapes``, (1, n), add to the signal."""
    own = sizes.reshape(1, len(sizes), -1)
    start = np.zeros((1, collapsed.directions.shape[2]))
    return respond(shapes, own, collapsed.directions, collapsed.steps, collapsed.decays, collapsed.weights, start)[0]


@separate_kernel
def _move_jumps(target: Target, state: State, progress: Progress, rng: Generator) -> None:
    """Redraws the jumps and then their sizes, with the coefficients that they can change integrated out."""
    collapsed = target.collapsed
    regressors = target.with_coefficients.regressors
    theta = parameters_of(target, state)[0]
    coefficients = state.coefficients
    for k in range(len(collapsed.along)):
        gap = collapsed.prior_means[k] - _dot(collapsed.reading[k], coefficients)
        for j in range(len(coefficients)):
            coefficients[j] += gap * collapsed.along[k, j]
    copy_vector(target.baseline, state.known)
    _add_product(regressors, coefficients, 1.0, state.known)

    shift = _wild_shift(target.noise, rng)
    series, was_wild = _series(target, theta, state, shift)
    jumps = Jumps(state.shapes, state.grades, was_wild.copy())
    _set_log_odds(collapsed, progress.rates)
    is_opening = progress.sweeps[0] < _OPENING_SWEEPS
    wild_first = rng.random() < 0.5
    if progress.sweeps[0] < _SMOOTH_SWEEPS:
        moves = 0
    elif is_opening:
        moves = _OPENING_MOVES
    else:
        moves = _MOVES
    for move in range(moves):
        wild = shift > 0 and (is_opening or wild_first == (move == 0))
        if is_opening:
            log_window = -float(move % 4)
        else:
            log_window = _LOG_WINDOWS[0] + (_LOG_WINDOWS[1] - _LOG_WINDOWS[0]) * rng.random()
        expected = progress.usual[JUMPS] + wild * progress.usual[WILD]
        edges = _window_edges(len(state.known), expected, log_window, rng)
        move_jumps(collapsed.system, theta, collapsed.shapes, series, jumps, edges, wild, rng)
    sizes = draw_sizes(collapsed.system, theta, collapsed.shapes, series, jumps, rng)

    for t in range(len(sizes)):
        state.classes[0, t] += shift * (jumps.wild[t] - was_wild[t])
        for k in range(state.sizes.shape[1]):
            state.sizes[t, k] = sizes[t, k] if t and math.isfinite(sizes[t, k]) else 0.0
    for k in range(len(collapsed.along)):
        for j in range(len(coefficients)):
            coefficients[j] += collapsed.first_sds[k] * sizes[0, k] * collapsed.along[k, j]
    shapes = state.shapes.copy().reshape(1, -1)
    shapes[0, 0] = 0
    path = _path(collapsed, shapes, state.sizes)
    for t in range(len(sizes)):
        state.known[t] = target.baseline[t] + path[t]
    _add_product(regressors, coefficients, 1.0, state.known)


@inner_loop
def _wild_shift(noise: NoiseForm, rng: Generator) -> int:
    """How many classes up a point goes to become wild: to its twin among the outliers, or up a Student-t's grid."""
    if noise.places[sites.WILD_RATE] >= 0:
        return noise.nodes
    if noise.nodes > 1:
        return _REGULAR_NODES + int((noise.nodes - _REGULAR_NODES - sites.NODES_BELOW) * rng.random() ** 2)
    return 0


@inner_kernel
def _series(target: Target, theta: Array, state: State, shift: int) -> tuple[Series, Array]:
    """The series as the engine's sampler of jumps takes it, and which of its points are wild.

    A point whose class has no partner ``shift`` away stays as it is.
    """
    point_sites = make_sites(target.noise, theta)
    length = len(state.known)
    regular_count = shift if target.noise.places[sites.WILD_RATE] >= 0 else _REGULAR_NODES
    variances = np.empty((2, length))
    log_odds = np.full(length, NEVER)
    is_wild = np.zeros(length, np.int8)
    for t in range(length):
        node = np.int64(state.classes[0, t])
        is_wild[t] = shift > 0 and 0 <= node - shift < regular_count
        node -= shift * is_wild[t]
        has_partner = node < regular_count and node + shift < len(point_sites.multipliers)
        variances[0, t] = point_sites.variances[t] * point_sites.multipliers[node]
        variances[1, t] = point_sites.variances[t] * point_sites.multipliers[node + shift * has_partner]
        if has_partner:
            log_odds[t] = point_sites.log_weights[node + shift] - point_sites.log_weights[node]
            log_odds[t] += point_sites.corrections[1, t] - point_sites.corrections[0, t]
        point_sites.values[t] -= state.known[t]
    return Series(point_sites.values, target.collapsed.loadings, variances, log_odds), is_wild


@inner_loop
def _set_log_odds(collapsed: Collapsed, rates: Array) -> None:
    """Fills in the prior log odds of each shape and grade against no jump, as in `JumpForm.probabilities`."""
    for shape in range(1, len(collapsed.kinds)):
        log_odds = math.log(rates[collapsed.kinds[shape]] * collapsed.shares[shape])
        for kind in range(collapsed.kinds[shape], collapsed.kinds[-1] + 1):
            log_odds -= math.log1p(-rates[kind])
        for grade in range(len(GRADE_WEIGHTS)):
            collapsed.shapes.log_odds[grade, shape] = log_odds + math.log(GRADE_WEIGHTS[grade])


@inner_kernel
def _window_edges(length: int, expected: float, log_window: float, rng: Generator) -> Array:
    window = int(min(max(length / (1 + expected) * math.exp(log_window), _SHORTEST_WINDOW), _LONGEST_WINDOW))
    first = -int(rng.random() * window) if window < length else 0
    edges = np.empty((length - first - 1) // window + 2, np.int64)
    for i in range(len(edges)):
        edges[i] = min(max(first + i * window, 0), length)
    return edges


@inner_loop
def _draw_rates(target: Target, state: State, progress: Progress, rng: Generator) -> None:
    """Draws each kind's rate of jumps from its conjugate beta conditional."""
    trials = len(target.possible)
    kinds = target.collapsed.kinds
    for kind in range(len(progress.rates)):
        is_spread = target.has_spread and kind == len(progress.rates) - 1
        count = 0
        for t in target.possible:
            count += progress.spread[t] != 0 if is_spread else kinds[state.shapes[t]] == kind
        trials = (len(target.possible) if is_spread else trials) - count
        log_odds = draw_log_gamma(target.rate_priors[kind, 0] + count, rng)
        log_odds -= draw_log_gamma(target.rate_priors[kind, 1] + trials, rng)
        progress.rates[kind] = min(1 / (1 + math.exp(min(-log_odds, 600.0))), 1 - 1e-9)


@inner_kernel
def _move_parameters(target: Target, state: State, progress: Progress, tuning: bool, rng: Generator) -> None:
    sweep_parameters(target.bare, target.noise, target.priors, progress.walker, state.classes, None, 1, tuning, rng)


@inner_loop
def _finish_sweep(target: Target, state: State, progress: Progress, states: Array, kept: Kept, row: int) -> None:
    """Keeps the draw, or else learns from it."""
    progress.sweeps[0] += 1
    if len(kept.positions):
        copy_vector(state.position, kept.positions[row])
        copy_vector(state.coefficients, kept.coefficients[row])
        copy_vector(progress.rates, kept.rates[row])
        copy_vector(progress.spread, kept.spread[row])
        copy_vector(state.shapes[1:], kept.shapes[row, 1:])
        for i in range(len(states)):
            copy_vector(states[i, 0], kept.states[i, row])
        for t in range(len(state.sizes)):
            copy_vector(state.sizes[t], kept.sizes[row, t])
        return
    weight = _adaptation(progress)
    has_outliers = target.noise.places[sites.WILD_RATE] >= 0
    first_wild = target.noise.nodes if has_outliers else 2 * _REGULAR_NODES
    for i in range(len(progress.usual)):
        progress.usual[i] *= 1 - weight
    for t in target.possible:
        progress.usual[JUMPS] += weight * (state.shapes[t] != 0)
        progress.usual[WILD] += weight * (state.classes[0, t] >= first_wild)
        progress.usual[SPREADS] += weight * (progress.spread[t] != 0)


@inner_loop
def _adaptation(progress: Progress) -> float:
    return max(2 / (2 + max(progress.sweeps[0] - SETTLING_SWEEPS / 2, 1.0)), _ADAPTATION)


@inner_loop
def _follow_path(reference: Array, signal: Array, weight: float) -> None:
    """Updates the sites' reference: an exponentially weighted mean and sd of the signal."""
    for t in range(len(signal)):
        deviation = min(max(signal[t] - reference[0, t], -_LARGEST_DEVIATION), _LARGEST_DEVIATION)
        reference[0, t] += weight * deviation
        variance = (1 - weight) * (reference[1, t] ** 2 + weight * deviation**2)
        reference[1, t] = min(math.sqrt(variance), _WIDEST_REFERENCE)


@vector_loop
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner_loop
def _add_product(matrix: Array, vector: Array, factor: float, out: Array) -> None:
    for t in range(len(out) if len(vector) else 0):
        out[t] += factor * _dot(matrix[t], vector)
