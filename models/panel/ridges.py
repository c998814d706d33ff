"""Moves that leave a panel's likelihood as it is, so that the prior alone decides them. Each changes the state."""

import numpy as np

from shiftzoo.models.core.priors import Prior, families
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.sampling import slice_sample
from shiftzoo.models.panel.form import Form

_MOST_WIDENINGS = 10


def rotate_trends(state: Draws, rng: Generator) -> None:
    """Applies a uniformly random rotation. The anchors only name one of the rotations, which are all equally likely."""
    count = state["trend"].shape[1]
    rotation, triangle = np.linalg.qr(rng.standard_normal((count, count)))
    for name in ("trend", "loading"):
        state[name] = state[name] @ (rotation * np.sign(np.diag(triangle)))


def rotate_common_noises(form: Form, state: Draws, strength_prior: Prior, rng: Generator) -> None:
    """The first two trade places, by Metropolis, and are then rotated into each other."""
    order = np.r_[1, 0, 2 : form.common_noises]
    strengths = state["noise_strength"]
    log_ratio = _log_density(strength_prior, strengths[order]) - _log_density(strength_prior, strengths)
    if rng.random() < 0.5 and log_ratio > -rng.standard_exponential():
        for name in ("noise_strength", "noise_loading", "common_noise"):
            state[name] = state[name][..., order]
    sds = form.noise_loading_sd(state)

    def rotation(angle: float) -> Array:
        matrix = np.eye(form.common_noises)
        matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        return matrix

    def log_density(angle: float, _: None) -> float:
        return -0.5 * float(np.sum((state["noise_loading"] @ rotation(angle) / sds) ** 2))

    drawn = rotation(slice_sample(log_density, None, 0.0, np.pi, 1, rng))
    for name in ("noise_loading", "common_noise"):
        state[name] = state[name] @ drawn


def rescale_paths(form: Form, state: Draws, rng: Generator) -> None:
    """Each common path grows or changes its sign, and its loadings make up for it."""
    paths = [("trend", "loading", np.diff(state["trend"], axis=0), form.loading_sd(state)[:, None])]
    if form.common_noises:
        paths.append(("common_noise", "noise_loading", state["common_noise"], form.noise_loading_sd(state)))
    for path, name, shocks, sds in paths:
        standardised = state[name] / sds
        for k in range(shocks.shape[1]):
            factor = rescaling(shocks[:, k], standardised[:, k], rng) * rng.choice([-1, 1])
            state[path][:, k] *= factor
            state[name][:, k] /= factor


def shear_trends(state: Draws, regressor: Array, effects: Array, means: Array, sds: Array, rng: Generator) -> None:
    """Each trend takes on a multiple of a regressor, whose ``effects``, of this normal prior, give it up."""
    moves = np.diff(regressor)
    for k in range(state["trend"].shape[1]):
        loading = state["loading"][:, k] / sds
        precision = moves @ moves + loading @ loading
        information = loading @ ((effects - means) / sds) - moves @ np.diff(state["trend"][:, k])
        multiple = rng.normal(information / precision, precision**-0.5)
        state["trend"][:, k] += multiple * regressor
        effects -= multiple * state["loading"][:, k]


def rescaling(shocks: Array, loadings: Array, rng: Generator) -> float:
    """A factor for standard normal ``shocks``, by which the standard normal ``loadings`` are divided."""
    shock_squares = shocks @ shocks
    loading_squares = loadings @ loadings
    excess = len(shocks) - len(loadings)

    def log_density(log_factor: float, _: None) -> float:
        squares = shock_squares * np.exp(2 * log_factor) + loading_squares * np.exp(-2 * log_factor)
        return excess * log_factor - 0.5 * squares

    return float(np.exp(slice_sample(log_density, None, 0.0, 4 / np.sqrt(len(shocks)), _MOST_WIDENINGS, rng)))


def _log_density(prior: Prior, values: Array) -> float:
    total = 0.0
    for row, value in zip(prior.rows, values, strict=True):
        z = families.unconstrain(row, value)
        nearest, slope = families.constrain(row, z)
        total += families.log_prior(row, z)[0] - np.log(abs(slope)) if np.isclose(nearest, value, atol=0) else -np.inf
    return total
