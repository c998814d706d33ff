"""The split-chain ESS and R-hat, on many series at once. Each takes (series, chain, draw).

The tests hold them equal to ArviZ's, which take longer to import than most fits do, and one series at a time.
"""

import numpy as np
from scipy import fft, special

from shiftzoo.models.engines.numerics import Array


def split(chains: Array) -> Array:
    """Split chains have no middle draw."""
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., chains.shape[2] - half :]], axis=1)


def effective_sizes(halves: Array) -> Array:
    """By Geyer's initial monotone sequence. A constant series has as many effective draws as draws."""
    count = halves.shape[1] * halves.shape[2]
    length = halves.shape[2]
    spread = np.ptp(halves, axis=(1, 2), keepdims=True)
    halves = (halves - halves[:, :1, :1]) / np.where(spread > 0, spread, 1.0)
    means = halves.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * length, True)
    spectrum = fft.rfft(halves - means, size)
    covariances = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    with np.errstate(all="ignore"):
        rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0] = 1.0
    last = max((length - 3) // 2, 0)
    pairs = rho[:, 0 : 2 * last + 1 : 2] + rho[:, 1 : 2 * last + 2 : 2]
    rows = np.arange(len(rho))
    stop = np.where((pairs <= 0).any(axis=1), np.argmax(pairs <= 0, axis=1), last)
    monotone = np.minimum.accumulate(pairs, axis=1)
    is_initial = np.arange(last + 1) < stop[:, None]
    # The integrated autocorrelation time.
    time = 2 * (monotone * is_initial).sum(axis=1) - 1
    time += np.where(pairs[rows, stop] >= 0, rho[rows, 2 * stop], np.maximum(rho[rows, 2 * stop], 0))
    return np.where(np.isfinite(time), count / np.maximum(time, 1 / np.log10(count)), count)


def r_hats(halves: Array) -> Array:
    length = halves.shape[2]
    with np.errstate(all="ignore"):
        ratio = length * halves.mean(axis=2).var(axis=1, ddof=1) / halves.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((ratio + length - 1) / length)


def normal_scores(chains: Array) -> Array:
    """Of the ranks among all the chains, with ties averaged."""
    flat = chains.reshape(len(chains), -1)
    count = chains[0].size
    # Blom's scores, for every whole and half rank.
    table = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    for out, values in zip(scores, flat, strict=True):
        order = np.argsort(values)
        edges = np.r_[0, np.flatnonzero(np.diff(values[order])) + 1, count]
        out[order] = table[::2] if len(edges) > count else table[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return scores.reshape(chains.shape)


def tail_sizes(chains: Array, lower: Array, upper: Array) -> Array:
    return np.minimum(*(effective_sizes(1.0 * (split(chains) <= edge[:, None, None])) for edge in (lower, upper)))
