"""Each point predicted from those before it: for scores, and for the residuals of the model's check."""

import math

import numpy as np
from scipy import special

from shiftzoo.models.core.predictions import NORMAL, OneStep, SampledStep, StudentT, single_component, with_sample
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.callbacks import address_of
from shiftzoo.models.engines.numerics.keyed_random import new_keys
from shiftzoo.models.engines.state_space import prediction
from shiftzoo.models.engines.state_space.mixtures import class_weights, pick_class
from shiftzoo.models.engines.state_space.prediction import MATCH_ARGUMENTS, NO_MATCHING, Matching, Predicted
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.assembly import Unknowns
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.jumps.shapes import JumpForm
from shiftzoo.models.structural.matching import match_count, match_scale_mixture
from shiftzoo.models.structural.noise import Counts

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# The first states' sd for the residuals, in moves. It leaves them to the first points.
_WIDE_START = 100.0
# A count's signal cannot be so unsure, since its quadrature would fail.
_WIDEST_COUNT_START = 2.0
# Beyond this normal score, a count's tail probability is too small to be computed well.
_FAR_SCORE = 6


def predict_signal(
    design: Design, system: System, theta: Array, stop: int, spread: Array | float = 1.0
) -> tuple[Predicted, Array]:
    """The signal's one-step predictions and, unless the noise is normal, each point's log density.

    Noise that is not normal gets an assumed-density filter, which takes the signal to be normal given the earlier
    points. ``spread`` multiplies the noise's sd.
    """
    theta = np.array(theta, float, order="C")
    if design.is_gaussian:
        values = design.noise.modelled(design.y.to_numpy())[None].copy()
        return prediction.one_step(system, theta, values, theta[:, :1] ** 2, stop, NO_MATCHING), np.empty(0)
    noise = design.noise_form(spread)
    if noise.family == sites.SCALE_MIXTURE:
        match = match_scale_mixture
        constants = np.array([np.concatenate(_classes(noise, point)) for point in theta])
    else:
        match = match_count
        constants = np.tile([noise.family, 1.0, 0.0, 1.0], (len(theta), 1))
        for column, place in enumerate(noise.places[[sites.SCALE, sites.WILD_RATE, sites.WILD_SIZE]], 1):
            if place >= 0:
                constants[:, column] = theta[:, place]
    address = address_of(match, *MATCH_ARGUMENTS)
    points = np.ascontiguousarray(noise.points.T)
    matching = Matching(address, constants, points, np.zeros((len(theta), stop)))
    unused = np.zeros((1, 1))
    return prediction.one_step(system, theta, unused, unused, stop, matching), matching.log_density


def _classes(noise: sites.NoiseForm, theta: Array) -> tuple[Array, Array]:
    """The variances of the noise's classes, and their log weights."""
    multipliers, log_weights = sites.noise_classes(noise, theta)
    return multipliers * theta[noise.places[sites.SCALE]] ** 2, log_weights


def onward_with_jumps(design: Design, system: System, earlier: JumpForm, draws: Draws, rng: Generator) -> OneStep:
    """Given each draw's parameters and jumps, from a fit to the first points. Later jumps come from the prior."""
    count, stop = draws["level"].shape
    length = len(design.y)
    shapes, sizes, spreads = earlier.draw(draws["jump_rate"], design.can_jump, rng)
    shapes[:, :stop] = draws["jump_shape"]
    sizes[:, :stop] = draws["jump_size"]
    spreads[:, :stop] = 0.0
    if "sigma" in draws:
        spreads[:, 1:stop] = np.diff(np.log(draws["sigma"]))
    paths = earlier.respond(shapes, sizes, earlier.total_loadings(design.assembly), design.assembly.timeline.steps)[0]
    each = zip(design.theta(draws, count), paths, np.exp(spreads.cumsum(axis=1)), strict=True)
    steps = [
        one_step(design, system._replace(baseline=system.baseline + path), theta[None], length, rng, spread)
        for theta, path, spread in each
    ]
    log_density, predicted, updated, pit = zip(*steps, strict=True)
    before, after = (StudentT(*map(np.vstack, zip(*own, strict=True))) for own in (predicted, updated))
    stacked = OneStep(np.vstack(log_density), before, after, None if pit[0] is None else np.vstack(pit))
    samples = [own.sample for own in steps if isinstance(own, SampledStep)]
    return with_sample(stacked, np.vstack(samples)) if samples else stacked


def one_step(
    design: Design, system: System, theta: Array, stop: int, rng: Generator, spread: Array | float = 1.0
) -> OneStep:
    theta = np.array(theta, float, order="C")
    signal, log_density = predict_signal(design, system, theta, stop, spread)
    if design.noise.out_of:
        return _one_count(design, theta, signal, log_density, rng)
    y = design.y.to_numpy()[:stop]
    mean = signal.mean
    modelled = design.noise.modelled(y)
    if design.is_gaussian:
        sd = updated_sd = np.sqrt(signal.variance + theta[:, :1] ** 2)
        log_density = single_component(modelled, mean, sd).log_density
    else:
        sd, updated_sd = _draw_class_sds(design.noise_form(spread), theta, signal, new_keys(len(theta), rng))
    freedom = np.broadcast_to(NORMAL, mean.shape)
    if not design.noise.link:
        return OneStep(log_density, StudentT(mean, sd, freedom), StudentT(mean, updated_sd, freedom))
    # In the data's own units, to first order: about the prediction, and about the point once that is seen.
    predicted = StudentT(np.exp(mean), sd * np.exp(mean), freedom)
    updated = StudentT(y * (1 + mean - modelled), updated_sd * y, freedom)
    log_density = log_density + np.nan_to_num(design.noise.log_jacobian(y))
    steps = OneStep(log_density, predicted, updated, special.ndtr((modelled - mean) / sd))
    return with_sample(steps, np.exp(rng.normal(mean, sd)))


@kernel
def _draw_class_sds(noise: sites.NoiseForm, theta: Array, signal: Predicted, keys: Array) -> tuple[Array, Array]:
    """The sd of each point's error in one class: drawn by the classes' own weights, and drawn given the point."""
    before = np.ones(signal.mean.shape)
    after = np.ones(signal.mean.shape)
    for i in range(len(theta)):
        own = sites.make_sites(noise, theta[i])
        weights = np.exp(own.log_weights)
        given = np.empty(len(own.log_weights))
        for t in range(len(before[i])):
            if noise.observed[t]:
                variance = signal.variance[i, t]
                unit = own.variances[t]
                class_weights(own, t, signal.mean[i, t], variance, given)
                before[i, t] = math.sqrt(variance + unit * own.multipliers[pick_class(weights, keys[i], t)])
                after[i, t] = math.sqrt(variance + unit * own.multipliers[pick_class(given, keys[i], t)])
    return before, after


def _one_count(design: Design, theta: Array, signal: Predicted, log_density: Array, rng: Generator) -> OneStep:
    """`one_step` for counts. The normal distributions in its result give only a regular count's rough mean and sd."""
    mean, variance = signal
    stop = log_density.shape[1]
    noise = design.noise
    y = design.y.to_numpy()[:stop]
    per = design.data.per[:stop]
    sd = np.sqrt(variance)
    values = {name: x[:, None] for name, x in design.space(design.default_priors).split(theta).items() if x.ndim == 1}
    drawn = rng.normal(mean, sd)
    regular = noise.distribution(drawn, values, per, wild=False)
    below, through = (noise.with_wild(regular.cdf(x), x, drawn, values, per) for x in (y - 1, y))
    from_signal = (noise.centre(mean + sd, per) - noise.centre(mean - sd, per)) / 2
    spread = np.hypot(noise.distribution(mean, values, per, wild=False).std(), from_signal)
    component = StudentT(noise.centre(mean, per), spread, np.broadcast_to(NORMAL, mean.shape))
    pit = below + rng.random(mean.shape) * (through - below)
    return with_sample(OneStep(log_density, component, component, pit), noise.draw(drawn, values, per, rng))


def residual_scores(design: Design, draws: Draws) -> Array:
    """Normal scores of the one-step errors, at the median parameters and the mean coefficients, from a wide start.

    Any jumps are those of the first draw.
    """
    assembly = design.assembly
    values = {name: np.median(draws[name], axis=0) for name in design.parameters}
    means = assembly.join({name: np.mean(draws[name], axis=0) for name in assembly.tables}, 1)[0]
    is_start = assembly.join(dict.fromkeys(assembly.starts, np.ones(1)), 1)[0]
    means += is_start * design.guess
    wide = _WIDEST_COUNT_START if design.noise.out_of else _WIDE_START * np.hypot(design.scale.move, design.scale.noise)
    system = design.linear(Unknowns(means, wide * is_start, means)).system
    theta = design.theta(values, 1)
    spread = draws["sigma"][0] / values["sigma_obs"] if "sigma" in draws else np.ones(len(design.y))
    if design.jumps:
        system = system._replace(baseline=system.baseline + design.jumps.path(draws, design.jumps.total_loadings())[0])
    mean, variance = (x[0] for x in predict_signal(design, system, theta, len(design.y), spread)[0])
    error = design.noise.modelled(design.y.to_numpy()) - mean
    with np.errstate(all="ignore"):
        if isinstance(design.noise, Counts):
            scores = _count_scores(design, design.noise, values, mean, variance)
        elif design.is_gaussian:
            scores = error / np.sqrt(variance + values["sigma_obs"] ** 2)
        else:
            variances, log_weights = _classes(design.noise_form(), theta[0])
            sds = np.sqrt(variance[:, None] + np.outer(spread**2, variances))
            tail = special.ndtr(-np.abs(error)[:, None] / sds) @ np.exp(log_weights)
            scores = -np.sign(error) * special.ndtri(np.clip(tail, 1e-300, 0.5))
    scores[~design.observed] = np.nan
    scores[np.flatnonzero(design.observed)[: len(assembly.starts)]] = np.nan
    return scores


def _count_scores(design: Design, noise: Counts, values: Draws, mean: Array, variance: Array) -> Array:
    """Randomised quantile residuals."""
    y = design.y.to_numpy()
    per = design.data.per
    sd = np.sqrt(variance)
    below, through = (
        noise.with_wild(_count_cdf(noise, x, values, per, mean, sd), x, mean, values, per) for x in (y - 1, y)
    )
    scores = special.ndtri(below + np.random.default_rng(0).random(len(y)) * (through - below))
    # In the far tails the Pearson residual takes the place of the quantile residual.
    regular = noise.distribution(mean, values, per, wild=False)
    rough = (y - regular.mean()) / np.sqrt(regular.var() + variance * regular.mean() ** 2)
    return np.where(np.abs(scores) < _FAR_SCORE, scores, np.sign(rough) * np.maximum(np.abs(rough), _FAR_SCORE))


def _count_cdf(noise: Counts, y: Array, values: Draws, per: Array, mean: Array, sd: Array) -> Array:
    """By Gauss-Hermite quadrature over the signal or over the count's own noise, whichever is the narrower."""
    over_signal = _WEIGHTS @ noise.distribution(mean + sd * _NODES[:, None], values, per, wild=False).cdf(y)
    thresholds = noise.signal_at(y, special.ndtr(_NODES[:, None]), values, per)
    over_noise = _WEIGHTS @ special.ndtr((thresholds - mean) / sd)
    middle = len(_NODES) // 2
    noise_sd = (thresholds[middle - 1] - thresholds[middle]) / (_NODES[middle] - _NODES[middle - 1])
    return np.where((y >= 0) & (noise_sd < sd), over_noise, over_signal)
