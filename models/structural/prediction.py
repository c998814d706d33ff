"""Each point predicted from those before it: for scores, and for the residuals of the model's check."""

import numpy as np
from scipy import special

from shiftzoo.models.core.predictions import NORMAL, OneStep, StudentT, single_component
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.callbacks import address_of
from shiftzoo.models.engines.state_space import prediction
from shiftzoo.models.engines.state_space.prediction import MATCH_ARGUMENTS, NO_MATCHING, Matching, Predicted
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.assembly import Unknowns
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.matching import match_count, match_scale_mixture
from shiftzoo.models.structural.noise import Counts

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# The first states' sd for the residuals, in moves. It leaves them to the first points.
_WIDE_START = 100.0
# A count's signal cannot be so unsure, since its quadrature would fail.
_WIDEST_COUNT_START = 2.0


def predict_signal(design: Design, system: System, theta: Array, stop: int) -> tuple[Predicted, Array]:
    """And, unless the noise is normal, each point's log density.

    Those are an assumed-density filter's, which takes the signal to be normal given the earlier points.
    """
    theta = np.array(theta, float, order="C")
    if design.is_gaussian:
        values = design.noise.modelled(design.y.to_numpy())[None].copy()
        return prediction.one_step(system, theta, values, theta[:, :1] ** 2, stop, NO_MATCHING), np.empty(0)
    noise = design.noise_form()
    if noise.family == sites.SCALE_MIXTURE:
        match, constants = match_scale_mixture, np.array([np.concatenate(_classes(noise, point)) for point in theta])
    else:
        match, constants = match_count, np.tile([noise.family, 1.0, 0.0, 1.0], (len(theta), 1))
        for column, place in enumerate(noise.places[[sites.SCALE, sites.WILD_RATE, sites.WILD_SIZE]], 1):
            if place >= 0:
                constants[:, column] = theta[:, place]
    address, points = address_of(match, *MATCH_ARGUMENTS), np.ascontiguousarray(noise.points.T)
    matching, unused = Matching(address, constants, points, np.zeros((len(theta), stop))), np.zeros((1, 1))
    return prediction.one_step(system, theta, unused, unused, stop, matching), matching.log_density


def _classes(noise: sites.NoiseForm, theta: Array) -> tuple[Array, Array]:
    """Their variances, and their log weights."""
    multipliers, log_weights = sites.noise_classes(noise, theta)
    return multipliers * theta[noise.places[sites.SCALE]] ** 2, log_weights


def one_step(design: Design, system: System, theta: Array, stop: int, rng: Generator) -> OneStep:
    noise, y, per = design.noise, design.y.to_numpy()[:stop], design.data.per[:stop]
    (mean, variance), log_density = predict_signal(design, system, theta, stop)
    values = {name: x[:, None] for name, x in design.space(design.default_priors).split(theta).items() if x.ndim == 1}
    sd, modelled, pit = np.sqrt(variance + values.get("sigma_obs", 0.0) ** 2), noise.modelled(y), None
    if design.is_gaussian:
        log_density = single_component(modelled, mean, sd).log_density
        pit = special.ndtr((modelled - mean) / sd) if noise.link else None
    else:
        signal = rng.normal(mean, np.sqrt(variance))
        regular = noise.distribution(signal, values, per, wild=False)
        pit = noise.with_wild(regular.cdf(modelled), y, signal, values, per)
        if noise.out_of:
            pit -= rng.random(pit.shape) * (pit - noise.with_wild(regular.cdf(y - 1), y - 1, signal, values, per))
    centre = noise.centre(mean, per)
    # In the data's own units, to first order.
    spread = np.sqrt(centre + variance * centre**2) if noise.out_of else sd * centre if noise.link else sd
    component = StudentT(*np.broadcast_arrays(centre, spread, np.asarray(values.get("nu", NORMAL))))
    return OneStep(log_density + np.nan_to_num(noise.log_jacobian(y)), component, component, pit)


def residual_scores(design: Design, draws: Draws) -> Array:
    """Normal scores of the one-step errors, at the median parameters and the mean coefficients, from a wide start."""
    assembly = design.assembly
    values = {name: np.median(draws[name], axis=0) for name in design.parameters}
    means = assembly.join({name: np.mean(draws[name], axis=0) for name in assembly.tables}, 1)[0]
    is_start = assembly.join(dict.fromkeys(assembly.starts, np.ones(1)), 1)[0]
    means += is_start * design.guess
    wide = _WIDEST_COUNT_START if design.noise.out_of else _WIDE_START * np.hypot(design.scale.move, design.scale.noise)
    system = design.linear(Unknowns(means, wide * is_start, means)).system
    theta = design.theta(values, 1)
    mean, variance = (x[0] for x in predict_signal(design, system, theta, len(design.y))[0])
    error = design.noise.modelled(design.y.to_numpy()) - mean
    with np.errstate(all="ignore"):
        if isinstance(design.noise, Counts):
            scores = _count_scores(design, design.noise, values, mean, variance)
        elif design.is_gaussian:
            scores = error / np.sqrt(variance + values["sigma_obs"] ** 2)
        else:
            variances, log_weights = _classes(design.noise_form(), theta[0])
            tail = special.ndtr(-np.abs(error)[:, None] / np.sqrt(variance[:, None] + variances)) @ np.exp(log_weights)
            scores = -np.sign(error) * special.ndtri(np.clip(tail, 1e-300, 0.5))
    scores[~design.observed] = np.nan
    scores[np.flatnonzero(design.observed)[: len(assembly.starts)]] = np.nan
    return scores


def _count_scores(design: Design, noise: Counts, values: Draws, mean: Array, variance: Array) -> Array:
    """Randomised quantile residuals."""
    y, per, sd = design.y.to_numpy(), design.data.per, np.sqrt(variance)
    below, through = (
        noise.with_wild(_count_cdf(noise, x, values, per, mean, sd), x, mean, values, per) for x in (y - 1, y)
    )
    scores = special.ndtri(below + np.random.default_rng(0).random(len(y)) * (through - below))
    # In the far tails the probabilities run out, and the error in counts serves.
    regular = noise.distribution(mean, values, per, wild=False)
    rough = (y - regular.mean()) / np.sqrt(regular.var() + variance * regular.mean() ** 2)
    return np.where(np.abs(scores) < 6, scores, np.sign(rough) * np.maximum(np.abs(rough), 6))


def _count_cdf(noise: Counts, y: Array, values: Draws, per: Array, mean: Array, sd: Array) -> Array:
    """By Gauss-Hermite quadrature over the signal or over the count's own noise, whichever is the narrower."""
    over_signal = _WEIGHTS @ noise.distribution(mean + sd * _NODES[:, None], values, per, wild=False).cdf(y)
    thresholds = noise.signal_at(y, special.ndtr(_NODES[:, None]), values, per)
    over_noise = _WEIGHTS @ special.ndtr((thresholds - mean) / sd)
    middle = len(_NODES) // 2
    noise_sd = (thresholds[middle - 1] - thresholds[middle]) / (_NODES[middle] - _NODES[middle - 1])
    return np.where((y >= 0) & (noise_sd < sd), over_noise, over_signal)
