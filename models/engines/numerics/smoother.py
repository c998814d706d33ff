"""Durbin and Koopman's simulation smoother, for the engine in `kalman`. All is standardised."""

import math
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics.arrays import Array, Generator, kernel, vector_kernel
from shiftzoo.models.engines.numerics.kalman import (
    Gains,
    System,
    factorise,
    gains,
    innovations,
    standardised,
    trend_noise,
)


class States(NamedTuple):
    """A row for each draw."""

    coefficients: Array
    level: Array
    drift: Array  # what the wandering coefficients add at each time; empty if there are none
    last: Array  # the slope and the wandering coefficients at the last time


@kernel
def empty_states(count: int, length: int, system: System) -> States:
    size = len(system.groups)
    drift, last = np.zeros((count, length if size else 0)), np.zeros((count, 1 + size))
    return States(np.empty((count, len(system.columns))), np.empty((count, length)), drift, last)


@kernel
def draw_states(sigmas: Array, y: Array, system: System, rng: Generator, out: States, row: int) -> Array:
    """Draws the coefficients, and then the states, into one row of ``out``. Returns the residuals."""
    sigmas, coefficients = sigmas / system.scale, out.coefficients[row]
    gain, residuals = gains(y, sigmas, system), standardised(y, system)
    root = factorise(residuals, gain, system, 1.0)
    for i in range(len(coefficients) - 1, -1, -1):
        total = root[-1, i] + rng.standard_normal()
        for k in range(i + 1, len(coefficients)):
            total -= root[k, i] * coefficients[k]
        coefficients[i] = total / root[i, i]
        for t in range(len(y)):
            residuals[t] -= coefficients[i] * system.columns[i, t]
    # A draw from the prior, plus the smoothed mean of what its own series leaves unexplained.
    level, drift, last = out.level[row], out.drift[row], out.last[row]
    gap = _draw_from_prior(sigmas, residuals, system, rng, level, drift, last)
    innovations(gap, gain, system, gap)
    _add_smoothed(sigmas, gap, gain, system, level, drift, last)
    for t in range(len(y)):
        residuals[t] -= level[t] + (drift[t] if len(drift) else 0.0)
    return residuals


@kernel
def _draw_from_prior(
    sigmas: Array, values: Array, system: System, rng: Generator, level: Array, drift: Array, last: Array
) -> Array:
    gap = np.empty(len(values))
    height = math.sqrt(system.level_variance) * rng.standard_normal()
    slope = last_slope = math.sqrt(system.slope_variance) * rng.standard_normal()
    for t in range(len(values)):
        level[t], gap[t], last_slope = height, values[t] - height - sigmas[0] * rng.standard_normal(), slope
        step = system.steps[t]
        to_slope, lean, to_level = trend_noise(step, system.smooth)
        bend = sigmas[1] * math.sqrt(to_slope) * rng.standard_normal() if to_slope else 0.0
        jump = sigmas[1] * math.sqrt(to_level) * rng.standard_normal() if to_level else 0.0
        height, slope = height + step * slope + lean * bend + jump, slope + bend
    last.fill(0.0)
    last[0] = last_slope
    for t in range(len(drift)):
        drift[t], root = 0.0, math.sqrt(system.steps[t - 1]) if t else 0.0
        for j in range(len(system.groups)):
            last[1 + j] += sigmas[system.groups[j]] * root * rng.standard_normal()
            drift[t] += system.loadings[t, j] * last[1 + j]
        gap[t] -= drift[t]
    return gap


@kernel
def _add_smoothed(
    sigmas: Array, errors: Array, gain: Gains, system: System, level: Array, drift: Array, last: Array
) -> None:
    """The fast state smoother: weighted sums of the later innovations, backwards, and then the states, forwards."""
    size, steps = len(system.groups), system.steps
    later, on_drift = np.empty((len(errors), 2 + size)), np.zeros(size)
    on_level = on_slope = 0.0
    for t in range(len(errors) - 1, -1, -1):
        later[t, 0], later[t, 1] = on_level, on_slope
        pull = gain.precision[t] * errors[t] - gain.level[t] * on_level - gain.slope[t] * on_slope
        for j in range(size):
            later[t, 2 + j] = on_drift[j]
            pull -= gain.drift[t, j] * on_drift[j]
        for j in range(size):
            on_drift[j] += system.loadings[t, j] * pull
        on_level, on_slope = on_level + pull, on_slope + steps[t] * on_level
    height, slope, drive = system.level_variance * on_level, system.slope_variance * on_slope, sigmas[1] ** 2
    for t in range(len(errors)):
        level[t] += height
        to_slope, lean, to_level = trend_noise(steps[t], system.smooth)
        bend = drive * to_slope * (lean * later[t, 0] + later[t, 1])
        height, slope = height + steps[t] * slope + lean * bend + drive * to_level * later[t, 0], slope + bend
    # Nothing comes after the last point, so its step changes neither the slope nor a coefficient.
    last[0] += slope
    for j in range(size):
        coefficient, variance = 0.0, sigmas[system.groups[j]] ** 2
        for t in range(len(errors)):
            drift[t] += system.loadings[t, j] * coefficient
            coefficient += variance * steps[t] * later[t, 2 + j]
        last[1 + j] += coefficient


@kernel
def draw_many(theta: Array, y: Array, system: System, rng: Generator) -> States:
    out = empty_states(len(theta), len(y), system)
    for i in range(len(theta)):
        draw_states(theta[i], y, system, rng, out, i)
    return out


@vector_kernel
def draw_plain_levels(theta: Array, values: Array, steps: Array, start_variance: float, rng: Generator) -> Array:
    """Forward filtering and backward sampling, which for a level alone takes a third of the time. NaN is missing."""
    levels, (means, sds, leans) = np.empty((len(theta), len(values))), np.empty((3, len(values)))
    for i in range(len(theta)):
        noise, drive, mean, variance = max(theta[i, 0] ** 2, 1e-200), theta[i, 1] ** 2, 0.0, start_variance
        settled, gain, filtered, lean, sd = False, 0.0, 0.0, 0.0, 0.0
        for t in range(len(values)):
            seen = values[t] == values[t]
            # Once the variance has stopped moving, the slow divisions can be skipped until a gap.
            if not (settled and seen and steps[t] == steps[t - 1]):
                gain = variance / (variance + noise) if seen else 0.0
                filtered = gain * noise if seen else variance
                onward = filtered + drive * steps[t]
                lean = filtered / (onward + 1e-300)
                sd = math.sqrt(lean * drive * steps[t])
                settled, variance = seen and abs(onward - variance) <= 1e-13 * variance, onward
            if seen:
                mean += gain * (values[t] - mean)
            means[t], sds[t], leans[t] = mean, sd, lean
        leans[-1], sds[-1], level = 0.0, math.sqrt(filtered), 0.0
        for t in range(len(values) - 1, -1, -1):
            levels[i, t] = level = leans[t] * level + (means[t] - leans[t] * means[t] + sds[t] * rng.standard_normal())
    return levels
