"""Two ways to weigh controls: a regression that averages over which are in, and a synthetic control."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.resampling import systematic_resample
from shiftzoo.models.engines.spike_and_slab import Grams, likely_subsets, ridges

# The prior sd of a synthetic control's weights, which sets its ridge.
_WEIGHT_SD = 0.15
# The weight of the equation that makes the weights sum to one, over that of the others.
_CONSTRAINT = 1e4


class Piece(NamedTuple):
    """Posterior draws under one model of the errors."""

    model: int  # its place among the Gram matrices
    weights: Array  # (draws, columns): -1 for the target
    sds: Array  # (draws,)


class Regression:
    """A regression on the controls, with a spike-and-slab prior."""

    name = "regression"

    def __init__(self, grams: Grams, target: int, controls: list[int]) -> None:
        self._grams = grams
        self._target = target
        self._subsets = likely_subsets(grams, target, controls)
        self.log_evidence = self._subsets.log_evidence
        self.model_weights = special.softmax(self._subsets.log_weights).sum(axis=(0, 2))
        self.inclusion = self._subsets.inclusion(grams.products.shape[1])

    def pieces(self, count: int, each: int, rng: Generator) -> Iterator[Piece]:
        log_weights = self._subsets.log_weights.transpose(1, 0, 2)
        ridge = ridges(self._grams)
        cells, repeats = np.unique(systematic_resample(log_weights.ravel(), count, rng), return_counts=True)
        for model, subset, slab, repeat in zip(*np.unravel_index(cells, log_weights.shape), repeats, strict=True):
            used = list(self._subsets.members[subset])
            products = self._grams.products[model]
            covariance = np.linalg.inv(products[np.ix_(used, used)] + np.diag(ridge[model, slab, used]))
            mean = covariance @ products[used, self._target]
            squares = products[self._target, self._target] - mean @ products[used, self._target]
            sds = np.sqrt(squares / rng.chisquare(self._grams.freedom, repeat * each))
            yield Piece(int(model), _weights(len(products), self._target, used, mean, covariance, sds, rng), sds)


class SyntheticControl:
    """Weights from zero up that sum to one, with a ridge. The gap has a level of its own, and so an intercept.

    ``units`` turn each column into the units of a common kind.
    """

    name = "synthetic control"

    def __init__(self, grams: Grams, target: int, controls: list[int], units: Array) -> None:
        self._grams = grams
        self._target = target
        self._units = units / units[target]
        self._products = grams.products * np.outer(self._units, self._units)
        self.weights = np.zeros(len(units))
        self.weights[controls] = 1 / len(controls)
        self._freedom = float(grams.freedom)
        # The errors that suit an even mix serve to find the weights.
        squares = self._squares()
        products = np.tensordot(special.softmax(self._log_weights()) / squares, self._products, 1) * grams.freedom
        precision = products[np.ix_(controls, controls)] + np.eye(len(controls)) / _WEIGHT_SD**2
        self.weights[controls] = _on_simplex(precision, products[controls, target])
        self._used = [control for control in controls if self.weights[control] > 0]
        fitted = np.trace(self._covariance(products, 1.0) @ products[np.ix_(self._used, self._used)])
        self._freedom = max(grams.freedom - fitted, grams.freedom / 2)
        self.model_weights = special.softmax(self._log_weights())
        # Each weight that was fitted costs what it does in the BIC.
        self.log_evidence = float(special.logsumexp(self._log_weights()) - 0.5 * fitted * np.log(grams.freedom))

    def pieces(self, count: int, each: int, rng: Generator) -> Iterator[Piece]:
        squares = self._squares()
        mean = self.weights[self._used]
        models, repeats = np.unique(systematic_resample(self._log_weights(), count, rng), return_counts=True)
        for model, repeat in zip(models, repeats, strict=True):
            covariance = self._covariance(self._products[model], squares[model] / self._freedom)
            sds = np.sqrt(squares[model] / rng.chisquare(self._freedom, repeat * each))
            weights = _weights(len(self._units), self._target, self._used, mean, covariance, sds, rng)
            yield Piece(int(model), weights * self._units, sds)

    def _squares(self) -> Array:
        gap = self.weights - (np.arange(len(self.weights)) == self._target)
        return np.maximum(self._products @ gap @ gap, 1e-14 * self._products[:, self._target, self._target])

    def _log_weights(self) -> Array:
        return self._grams.log_weights - 0.5 * self._grams.freedom * np.log(self._squares())

    def _covariance(self, products: Array, variance: float) -> Array:
        """The covariance of the weights in use, over the noise's ``variance``, given that their sum is fixed."""
        ridge = np.eye(len(self._used)) * variance / _WEIGHT_SD**2
        free = np.linalg.inv(products[np.ix_(self._used, self._used)] + ridge)
        return free - np.outer(free.sum(axis=0), free.sum(axis=0)) / free.sum()


Method = Regression | SyntheticControl


def _on_simplex(precision: Array, products: Array) -> Array:
    """Minimises w' precision w - 2 w' products over the simplex, by non-negative least squares."""
    root = np.linalg.cholesky(precision)
    heavy = _CONSTRAINT * np.abs(root).max()
    matrix = np.vstack([root.T, np.full(len(root), heavy)])
    weights = optimize.nnls(matrix, np.r_[np.linalg.solve(root, products), heavy], maxiter=50 * len(root))[0]
    return weights / weights.sum()


def _weights(
    count: int, target: int, used: list[int], mean: Array, covariance: Array, sds: Array, rng: Generator
) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    shocks = rng.standard_normal((len(sds), len(used))) * np.sqrt(variances.clip(0))
    weights = np.zeros((len(sds), count))
    weights[:, used] = mean + sds[:, None] * (shocks @ axes.T)
    weights[:, target] = -1.0
    return weights
