"""The part of a series that no control explains: a level, a slope, an AR(1), noise, and the season and calendar.

Its variances, as shares of their sum, take the values of a grid. Given one of those all is linear and Gaussian, so one
pass of the Kalman filter whitens the series and every control together.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from shiftzoo.models.engines.numerics import Array, Generator, in_blocks
from shiftzoo.models.engines.spike_and_slab import Grams
from shiftzoo.models.engines.state_space.simulation import SIGNAL, normal_count, simulate_states
from shiftzoo.models.engines.state_space.single import whiten
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.assembly import Unknowns
from shiftzoo.models.structural.design import Design

GRID_SIZE = 160
# The powers of this number's inverse spread points evenly over five dimensions. It solves x^6 = x + 1.
_GOLDEN = 1.1347241384015194
# The largest sds of the level and the AR, in that of the noise; and of the slope's shocks and the first slope, in that
# of those three together. The smallest are too small to show.
_LARGEST_WANDERING = 10.0
_SMALLEST_AR = 0.05
_LARGEST_SLOPE_SHOCK = 3.0
_LARGEST_SLOPE = 100.0
# The first slope's may also reach this many times the series' own moves, up to what the filter's digits allow.
_SLOPE_IN_MOVES = 3.0
_STEEPEST = 1e5
_MEMORIES = (0.3, 0.97)
# The share of the grid that has no slope, and the share of the rest whose slope has no shocks.
_WITHOUT_SLOPE = 0.3
_WITHOUT_SLOPE_SHOCKS = 0.42
# The filter learns nothing from a point with this variance, so the innovation there is the forecast's error.
_UNSEEN_VARIANCE = 1e40
_BLOCK_NUMBERS = 4_000_000


class Span(NamedTuple):
    """The points before ``start`` are known, and those from there to ``stop`` are forecast."""

    start: int
    stop: int


class Errors:
    """``size`` is a guess at their one-step sd, against which the priors of the season and the calendar are set."""

    def __init__(self, design: Design, observed: Array, spread: Array, size: float, span: float) -> None:
        """``spread`` multiplies the noise's variance at each point, and ``span`` is the past's length in steps."""
        self.observed = observed
        self._spread = spread
        values = _grid(span, float(np.clip(_SLOPE_IN_MOVES * design.scale.move / size, _LARGEST_SLOPE, _STEEPEST)))
        self._noise_sds = values["sigma_obs"]
        self._theta = design.theta(dict.fromkeys(design.parameters, np.ones(GRID_SIZE)) | values, GRID_SIZE)
        nothing = np.zeros(design.assembly.unknown_count)
        self._system = design.linear(Unknowns(nothing, nothing, nothing), 0.0).system
        self._known = _known_columns(design, size)
        self._precisions = np.diag(np.arange(self._known.shape[1]) > 0).astype(float)

    def grams(self, columns: Array, start: int, models: Array) -> Grams:
        """The Gram matrices of the whitened points before ``start``, under those ``models`` of the grid."""
        count = self._known.shape[1]
        products = []
        log_weights = []
        system = self._system_with(columns, Span(start, start))
        for model in models:
            whitened, log_constant = self._whiten(system, model, start)
            whole = whitened.T @ whitened
            root = np.linalg.cholesky(whole[:count, :count] + self._precisions)
            explained = linalg.solve_triangular(root, whole[:count, count:], lower=True, check_finite=False)
            products.append(whole[count:, count:] - explained.T @ explained)
            log_weights.append(log_constant - np.log(np.diag(root)).sum())
        return Grams(np.array(products), np.array(log_weights), int(self.observed[:start].sum()) - 1)

    def residuals(self, columns: Array, span: Span, model: int) -> Array:
        """Of each column: its standardised one-step errors before the start, and its forecast's errors from there."""
        count = self._known.shape[1]
        whitened = self._whiten(self._system_with(columns, span), model, span.start)[0]
        known = whitened[:, :count]
        past = whitened[: span.start]
        products = past[:, :count].T @ past
        coefficients = np.linalg.solve(products[:, :count] + self._precisions, products[:, count:])
        residuals = whitened[:, count:] - known @ coefficients
        residuals[span.start :] *= np.sqrt(_UNSEEN_VARIANCE)
        return residuals

    def forecasts(self, columns: Array, weights: Array, sds: Array, span: Span, model: int, rng: Generator) -> Array:
        """A path for each row of ``weights``: of the column whose weight is -1, which must be zero over the span.

        Forecast errors are linear, so those of a series from the prior serve as a draw of the unknown ones.
        """
        paths = np.empty((len(weights), span.stop - span.start))
        for rows in in_blocks(len(weights), max(_BLOCK_NUMBERS // span.stop, 8)):
            simulated = self._simulate(model, len(sds[rows]), span.stop, rng) * sds[rows]
            combined = columns[: span.stop] @ weights[rows].T + simulated
            paths[rows] = self.residuals(combined, span, model)[span.start :].T
        return paths

    def _simulate(self, model: int, count: int, stop: int, rng: Generator) -> Array:
        system = self._cut(stop, np.empty((stop, 0)), np.ones(stop, bool))
        normals = rng.standard_normal((count, normal_count(system)))
        starts = np.zeros((count, len(system.start_mean)))
        states = simulate_states(system, self._theta[[model] * count], starts, normals, SIGNAL).signal.T
        noise = self._noise_sds[model] * np.sqrt(self._spread[:stop, None]) * rng.standard_normal(states.shape)
        return states + noise + self._known[:stop] @ rng.standard_normal((self._known.shape[1], count))

    def _system_with(self, columns: Array, span: Span) -> System:
        observed = self.observed[: span.stop] | (np.arange(span.stop) >= span.start)
        return self._cut(span.stop, np.hstack([self._known[: span.stop], columns[: span.stop]]), observed)

    def _cut(self, stop: int, regressors: Array, observed: Array) -> System:
        system = self._system
        return system._replace(
            step_kinds=system.step_kinds[:stop],
            observed=observed,
            loadings=system.loadings[:stop],
            baseline=np.zeros(stop),
            regressors=np.ascontiguousarray(regressors),
            start_regressors=np.zeros((regressors.shape[1], len(system.start_mean))),
        )

    def _whiten(self, system: System, model: int, start: int) -> tuple[Array, float]:
        length = len(system.observed)
        variances = self._noise_sds[model] ** 2 * self._spread[:length]
        variances[start:] = _UNSEEN_VARIANCE
        whitened, log_constant = whiten(system, self._theta[model], np.zeros(length), variances)
        return whitened[:, :-1], log_constant


def _grid(span: float, steepest: float) -> dict[str, Array]:
    """Draws of log-uniform priors, spread evenly by a low-discrepancy sequence."""
    level, ar, memory, slope, shocks = (np.outer(_GOLDEN ** -np.arange(1.0, 6), np.arange(GRID_SIZE)) + 0.5) % 1
    sds = {
        "sigma_obs": np.ones(GRID_SIZE),
        "sigma_level": _log_uniform(level, 1 / span, _LARGEST_WANDERING),
        "sigma_ar": _log_uniform(ar, _SMALLEST_AR, _LARGEST_WANDERING),
    }
    total = np.linalg.norm(list(sds.values()), axis=0)
    shocks = shocks * (slope > _WITHOUT_SLOPE)
    return {name: sd / total for name, sd in sds.items()} | {
        "ar_partial": 1 - _log_uniform(memory, 1 - _MEMORIES[1], 1 - _MEMORIES[0]),
        "sigma_first_slope": _log_uniform(slope, 1 / span, steepest, _WITHOUT_SLOPE),
        "sigma_slope": _log_uniform(shocks, span**-1.5, _LARGEST_SLOPE_SHOCK, _WITHOUT_SLOPE_SHOCKS),
    }


def _log_uniform(shares: Array, smallest: float, largest: float, nothing: float = 0.0) -> Array:
    """The lowest ``nothing`` of the shares give zero."""
    return (shares > nothing) * smallest * (largest / smallest) ** ((shares - nothing) / (1 - nothing))


def _known_columns(design: Design, size: float) -> Array:
    """A constant, and then columns with standard normal coefficients. The last scales the priors' means together."""
    assembly = design.assembly
    unknowns = design.unknowns(design.default_priors)
    used = np.flatnonzero(assembly.regressors.any(axis=0))
    columns = assembly.regressors[:, used]
    return np.column_stack(
        [np.ones(len(columns)), columns * unknowns.sd[used] / size, columns @ unknowns.mean[used] / size]
    )
