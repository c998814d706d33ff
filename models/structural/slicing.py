"""Slice updates of a structural model's parameters, and of the normals from which the path under counts is made."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.core.priors import ParameterSpace, families
from shiftzoo.models.engines.numerics import Array, Generator, by_reference, inner_kernel, kernel, lane_kernel
from shiftzoo.models.engines.numerics.keyed_random import fill_normal, new_key
from shiftzoo.models.engines.numerics.lanes import WIDTH
from shiftzoo.models.engines.numerics.sampling import shuffle
from shiftzoo.models.engines.state_space.few_states import lane_log_likelihoods
from shiftzoo.models.engines.state_space.simulation import SIGNAL, draw_states
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.sites import NoiseForm, observe

# A slice's first bracket, on the unconstrained scale: at the start, at most, and in mean moves once it is tuned.
_FIRST_WIDTH = 6.0
_WIDEST = 12.0
_WIDTH_IN_MOVES = 15.0
_ADAPTATION = 0.1
# The bracket's width along the difference between two earlier positions, which follows the posterior's ridges.
_DIFFERENCE_WIDTH = 5.0
_HISTORY = 250
# A trade moves variance from one parameter to another, and keeps their sum. This is its bracket's width, in the log of
# their ratio, and reaches from all of one to all of the other.
_TRADE_WIDTH = 24.0
# The pairs of sds that can stand in for each other. The first is worth the second times this factor, and times the
# number of points to this power; the log of that worth is doubtful by this sd.
_TRADES = {
    ("sigma_level", "sigma_obs"): (1.4, 0.0, 0.1),
    ("sigma_ar", "sigma_obs"): (1.3, 0.0, 0.1),
    ("sigma_ar", "sigma_level"): (0.9, 0.0, 0.1),
    ("sigma_level", "sigma_slope"): (0.1, 1.0, 0.5),
    ("sigma_level", "sigma_first_slope"): (1.0, 0.5, 0.5),
    ("sigma_first_slope", "sigma_slope"): (0.6, 0.5, 0.5),
}
# As an AR(1) gives up all its variance in a trade, its coefficient's logit moves by up to this, either way.
_MOST_COUPLING = 6.0
_MOST_BATCHES = 25
_MOST_SHRINKS = 100


@by_reference
class Walker(NamedTuple):
    """A chain's parameters, on the unconstrained scale, and what it has learnt while tuning."""

    position: Array  # (d,)
    widths: Array  # (d,)
    history: Array  # (_HISTORY, d): its latest positions, in a ring
    tuned: Array  # (1,): the sweeps of tuning so far
    places: Array  # the parameters that it moves
    trades: Array  # (any, 5): a `Trade` each
    shocks: Array  # as in `lane_log_likelihoods`: the jumps whose sizes its updates integrate out


class Trade(NamedTuple):
    first: int
    second: int
    log_worth: float  # what turns the difference of their positions into the log of the ratio of their effects
    doubt: float  # the sd of the noise that is added to ``log_worth``
    coupled: int  # the place of a parameter that moves with them, or -1


def trades_among(space: ParameterSpace, length: float) -> Array:
    """A row for each `Trade` between these parameters.

    Trades suit priors that reach down to zero, under which the ridges bend and earlier moves are mostly noise.
    """
    columns = space.columns
    trades = []
    for (first, second), (factor, power, doubt) in _TRADES.items():
        if first in columns and second in columns:
            log_worth = math.log(space.priors[first].scale / (space.priors[second].scale * factor * length**power))
            coupled = columns["ar_partial"].start if first == "sigma_ar" else -1
            trades.append(Trade(columns[first].start, columns[second].start, log_worth, doubt, coupled))
    return np.array(trades, float).reshape(-1, len(Trade._fields))


def new_walker(position: Array, places: Array, trades: Array | None = None) -> Walker:
    """With ``trades``, it crosses ridges by trading one variance for another, and not along its earlier moves."""
    size = len(position)
    tuned = np.zeros(1, np.int64)
    history = np.zeros((_HISTORY if trades is None else 0, size))
    trades = np.empty((0, len(Trade._fields))) if trades is None else trades
    return Walker(position, np.full(size, _FIRST_WIDTH), history, tuned, places, trades, np.empty((0, 0)))


@inner_kernel
def _log_densities(
    system: System,
    noise: NoiseForm,
    priors: Array,
    z: Array,
    classes: Array | None,
    normals: Array | None,
    shocks: Array,
) -> Array:
    theta = np.empty(z.shape)
    out = np.zeros(len(z))
    for i in range(len(z)):
        for j in range(len(priors)):
            theta[i, j] = families.constrain(priors[j], z[i, j])[0]
            out[i] += families.log_prior(priors[j], z[i, j])[0]
    if classes is None:
        variances = np.empty((len(z), 1))
        for i in range(len(z)):
            variances[i, 0] = theta[i, 0] ** 2
        _add(lane_log_likelihoods(system, theta, noise.points[:1], variances, shocks), out)
    else:
        observations = observe(noise, theta, classes)
        _add(observations.log_constants, out)
        if normals is None:
            _add(lane_log_likelihoods(system, theta, observations.values, observations.variances, shocks), out)
        else:
            drawn = draw_states(system, theta, observations.values, observations.variances, normals, SIGNAL)
            _add(drawn.log_likelihood.reshape(-1), out)
            _add(sites.log_weights(noise, theta, observations, classes, drawn.signal), out)
    return out


@inner_kernel
def _add(terms: Array, out: Array) -> None:
    """Adds ``terms`` to ``out``. A single term is added to every entry."""
    for i in range(len(out)):
        out[i] += terms[min(i, len(terms) - 1)]


@lane_kernel
def sweep_parameters(
    system: System,
    noise: NoiseForm,
    priors: Array,
    walker: Walker,
    classes: Array | None,
    normals: Array | None,
    sweeps: int,
    tuning: bool,
    rng: Generator,
) -> Array:
    """Slice updates by shrinkage, in a random order. Returns the position after each sweep.

    The points that shrinkage would try do not depend on their densities, so eight are tried at once.
    """
    position = walker.position
    size = len(walker.position)
    out = np.empty((sweeps, size))
    direction = np.empty(size)
    points = np.empty((WIDTH, size))
    offsets = np.empty(WIDTH)
    for sweep in range(sweeps):
        remembered = min(walker.tuned[0], len(walker.history))
        axes = len(walker.places)
        order = np.arange(axes + len(walker.trades) + (size // 2 if size > 2 and remembered > 2 * size else 0))
        shuffle(order, rng)
        density = math.nan
        for move in order:
            trade = move - axes if move < axes + len(walker.trades) else -1
            width = _TRADE_WIDTH if trade >= 0 else _choose_direction(walker, int(move), remembered, direction, rng)
            jitter = 0.0
            coupling = 0.0
            if trade >= 0:
                jitter = rng.standard_normal()
                coupling = 2 * rng.random() - 1
            slice_depth = rng.standard_exponential()
            low = -width * rng.random()
            high = low + width
            chosen = -1
            for _ in range(_MOST_BATCHES):
                # The first pass of a sweep spends a lane on the present point.
                first = 1 if math.isnan(density) else 0
                offsets[0] = 0.0
                for lane in range(first, WIDTH):
                    offsets[lane] = low + (high - low) * rng.random()
                    if offsets[lane] < 0:
                        low = offsets[lane]
                    else:
                        high = offsets[lane]
                for lane in range(WIDTH):
                    for j in range(size):
                        points[lane, j] = position[j] + (offsets[lane] * direction[j] if trade < 0 else 0.0)
                    if trade >= 0:
                        _trade(points[lane], walker.trades[trade], jitter, _MOST_COUPLING * coupling**3, offsets[lane])
                densities = _log_densities(system, noise, priors, points, classes, normals, walker.shocks)
                if first:
                    density = densities[0] if math.isfinite(densities[0]) else -math.inf
                for lane in range(WIDTH - 1, first - 1, -1):
                    if density - slice_depth < densities[lane] < math.inf:
                        chosen = lane
                if chosen >= 0:
                    density = densities[chosen]
                    for j in range(size):
                        position[j] = points[chosen, j]
                    break
            if tuning and move < axes and chosen >= 0:
                wanted = _WIDTH_IN_MOVES * abs(offsets[chosen])
                walker.widths[walker.places[move]] = min(width + _ADAPTATION * (wanted - width), _WIDEST)
        for j in range(size):
            out[sweep, j] = position[j]
            if tuning and len(walker.history):
                walker.history[walker.tuned[0] % _HISTORY, j] = position[j]
        walker.tuned[0] += tuning
    return out


@inner_kernel
def _choose_direction(walker: Walker, move: int, remembered: int, direction: Array, rng: Generator) -> float:
    """Fills in an axis, or the difference between two earlier positions, and returns the bracket's width."""
    if move < len(walker.places):
        for j in range(len(direction)):
            direction[j] = j == walker.places[move]
        return walker.widths[walker.places[move]]
    first = int(remembered * rng.random())
    second = int(remembered * rng.random())
    for j in range(len(direction)):
        direction[j] = walker.history[first, j] - walker.history[second, j]
    return _DIFFERENCE_WIDTH


@inner_kernel
def _trade(point: Array, trade: Array, jitter: float, coupling: float, offset: float) -> None:
    """Adds ``offset`` to the log of the ratio of two variances, and keeps their sum. That preserves volume."""
    first = int(trade[0])
    second = int(trade[1])
    coupled = int(trade[4])
    ratio = 2 * (point[first] - point[second] + trade[2] + trade[3] * jitter)
    before = np.logaddexp(0.0, ratio)
    after = np.logaddexp(0.0, ratio + offset)
    point[first] += 0.5 * (before - after + offset)
    point[second] += 0.5 * (before - after)
    if coupled >= 0:
        point[coupled] += coupling * (math.exp(-after) - math.exp(-before))


@lane_kernel
def move_normals(
    system: System, noise: NoiseForm, theta: Array, classes: Array, normals: Array, rng: Generator
) -> None:
    """Six elliptical slice updates. A draw is linear in its normals, so one pass gives every ellipse."""
    ends = np.zeros((WIDTH, normals.shape[1]))
    same = np.empty((WIDTH, theta.shape[1]))
    for lane in range(WIDTH):
        for j in range(theta.shape[1]):
            same[lane, j] = theta[0, j]
        if lane > 1:
            fill_normal(ends[lane], new_key(rng))
    _on_ellipse(normals[0], ends[0], 0.0, ends[0], ends[1])
    values, variances, _ = observe(noise, theta, classes)
    signals = draw_states(system, same, values, variances, ends, SIGNAL).signal
    size = sites.parameter(noise, theta[0], sites.SCALE, 1.0)
    mean = signals[0]
    tried = np.empty(signals.shape[1])
    density = sites.count_remainder(noise, size, values[0], variances[0], classes[0], signals[1])
    for lane in range(2, WIDTH):
        slice_level = density - rng.standard_exponential()
        angle = 2 * math.pi * rng.random()
        low = angle - 2 * math.pi
        high = angle
        for _ in range(_MOST_SHRINKS):
            _on_ellipse(signals[1], signals[lane], angle, mean, tried)
            proposed = sites.count_remainder(noise, size, values[0], variances[0], classes[0], tried)
            if proposed > slice_level:
                density = proposed
                _on_ellipse(signals[1], signals[lane], angle, mean, signals[1])
                _on_ellipse(normals[0], ends[lane], angle, ends[0], normals[0])
                break
            if angle < 0:
                low = angle
            else:
                high = angle
            angle = low + (high - low) * rng.random()


@kernel
def _on_ellipse(start: Array, quarter: Array, angle: float, centre: Array, out: Array) -> None:
    """The point at this angle on the ellipse through ``start`` and, a quarter turn on, ``quarter``."""
    cosine = math.cos(angle)
    sine = math.sin(angle)
    for i in range(len(out)):
        out[i] = centre[i] + cosine * (start[i] - centre[i]) + sine * (quarter[i] - centre[i])
