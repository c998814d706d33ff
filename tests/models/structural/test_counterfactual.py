"""The closed forms behind `estimate_impact`, against dense algebra and enumeration."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from shiftzoo.models.engines.spike_and_slab import Grams, likely_subsets, ridges
from shiftzoo.models.structural.counterfactual import errors, methods
from shiftzoo.models.structural.counterfactual.scaled import scales_for

START, STOP = 30, 36
RNG = np.random.default_rng(0)
CONTROLS = pd.DataFrame(RNG.normal(size=(STOP, 3)).cumsum(axis=0))
Y = (CONTROLS[0] + RNG.normal(size=STOP) + np.resize([2, 0, -1, -1], STOP)).mask(np.isin(np.arange(STOP), [4, 28]))
EXPOSURE = RNG.uniform(0.5, 2, STOP)
FLAT = 1e8


def dense_covariance(scaled, model):
    """Of the errors, written out from the components' equations."""
    values, t = {name: x[model] for name, x in errors._grid(START, 100.0).items()}, np.arange(STOP)
    memory, twice = values["ar_partial"], np.maximum(t[:, None] - t[1:], 0)
    known = errors._known_columns(scaled.design, scaled._size)[:, 1:]
    return (
        np.diag(values["sigma_obs"] ** 2 * np.median(EXPOSURE) / EXPOSURE)
        + values["sigma_level"] ** 2 * np.minimum.outer(t, t)
        + values["sigma_ar"] ** 2 / (1 - memory**2) * memory ** np.abs(t[:, None] - t)
        + values["sigma_first_slope"] ** 2 * np.outer(t, t)
        + values["sigma_slope"] ** 2 * twice @ twice.T
        + known @ known.T
        + FLAT
    )


@pytest.mark.parametrize("model", [0, 7, 41, 99])
def test_the_products_and_the_forecasts_are_those_of_the_dense_gaussian(model):
    [scaled] = scales_for(Y * EXPOSURE, CONTROLS, EXPOSURE, START, 4, None, False)
    past, columns = np.flatnonzero(Y[:START].notna()), scaled._columns.copy()
    covariance, first = dense_covariance(scaled, model), dense_covariance(scaled, 1)[np.ix_(past, past)]
    seen = covariance[np.ix_(past, past)]
    products = columns[past].T @ np.linalg.solve(seen, columns[past])
    np.testing.assert_allclose(scaled.grams.products[model], products, rtol=1e-4, atol=1e-4)
    gap = -0.5 * (np.linalg.slogdet(seen)[1] - np.linalg.slogdet(first)[1])
    assert scaled.grams.log_weights[model] - scaled.grams.log_weights[1] == pytest.approx(gap, abs=1e-4)

    gain, count = np.linalg.solve(seen, covariance[past, START:]).T, 4000
    mean = 0.7 * columns[START:, 1] + gain @ (columns[past, 0] - 0.7 * columns[past, 1])
    spread = 4 * (covariance[START:, START:] - gain @ covariance[past, START:])
    columns[START:, 0] = 0.0
    weights, span = np.tile([-1, 0.7, 0, 0], (count, 1)), errors.Span(START, STOP)
    paths = scaled.errors.forecasts(columns, weights, np.full(count, 2.0), span, model, np.random.default_rng(1))
    white = np.linalg.solve(np.linalg.cholesky(spread), (paths - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(STOP - START)).max() < 4 * np.sqrt(2 / count)


def test_the_beam_gives_the_probabilities_of_enumeration():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2, 20, 4)) + rng.normal(size=(2, 20, 1))
    data = np.concatenate([x[..., :1] + 0.4 * x[..., 2:3] + rng.normal(size=(2, 20, 1)), x], axis=2)
    grams = Grams(data.transpose(0, 2, 1) @ data, np.array([0.0, -1.0]), 20)
    subsets = [list(own) for size in range(5) for own in combinations(range(1, 5), size)]
    heights = np.empty((len(subsets), 2, 3))
    for place in np.ndindex(heights.shape):
        used, own = subsets[place[0]], data[place[1]]
        shape = np.eye(20) + own[:, used] / ridges(grams)[place[1:]][used] @ own[:, used].T
        # A Student-t with next to no freedom is the normal with its variance integrated out under 1 / variance.
        heights[place] = stats.multivariate_t(shape=shape, df=1e-9).logpdf(own[:, 0]) + grams.log_weights[place[1]]
        heights[place] -= len(used) * math.log(2) + math.log(math.comb(4, len(used)))
    weights = special.softmax(heights).sum(axis=(1, 2))
    expected = [sum(weights[[column in used for used in subsets]]) for column in range(5)]
    assert 0.05 < expected[3] < 0.95
    np.testing.assert_allclose(likely_subsets(grams, 0, [1, 2, 3, 4]).inclusion(5), expected, atol=2e-3)


def test_the_simplex_weights_are_those_of_a_general_optimiser():
    x = np.random.default_rng(2).normal(size=(12, 6))
    precision, products = x.T @ x + np.eye(6), x.T @ x @ [0.9, 0.5, -0.4, 0, 0, 0.1]
    expected = optimize.minimize(
        lambda w: w @ precision @ w - 2 * w @ products,
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    ).x
    np.testing.assert_allclose(methods._on_simplex(precision, products), expected, atol=1e-5)
