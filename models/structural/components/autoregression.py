"""Departures that last a while, and then revert."""

import math

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.core.priors import Prior, beta, half_normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator, jitable
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Reference,
    Scale,
    Shocks,
    Tensor,
    Timeline,
    declare_recursion,
)

# A step costs time in proportion to its length, and after this many nothing is left to remember.
_LONGEST_STEP = 10_000


@jitable()
def _durbin_levinson(sigma: float, partials: Array, coefficients: Array, root: Array) -> None:
    """The Durbin-Levinson recursion, from the partial autocorrelations to the ``coefficients``.

    It also fills ``root`` with the lower Cholesky factor of the stationary covariance of ``order`` successive values.
    """
    order = len(partials)
    sd = sigma
    for i in range(order):
        sd /= math.sqrt(1 - partials[i] ** 2)
    for i in range(order):
        root[i, i] = sd
        for lag in range(i):
            for j in range(i):
                root[i, j] += coefficients[lag] * root[i - 1 - lag, j]
        sd *= math.sqrt(1 - partials[i] ** 2)
        for lag in range((i + 1) // 2):
            near = coefficients[lag]
            far = coefficients[i - 1 - lag]
            coefficients[lag] = near - partials[i] * far
            coefficients[i - 1 - lag] = far - partials[i] * near
        coefficients[i] = partials[i]


@jitable()
def _add_cholesky(stationary: Array, transition: Array, rank: int, root: Array) -> None:
    """Fills ``root`` with the Cholesky factor of ``S S' - (T S)(T S)'``, the covariance that a long step adds.

    S is ``stationary`` and T is ``transition``. Only the first ``rank`` states get new shocks.
    """
    order = len(stationary)
    carried = np.zeros(stationary.shape)
    for i in range(order):
        for j in range(order):
            for k in range(order):
                carried[i, j] += transition[i, k] * stationary[k, j]
    for i in range(rank):
        for j in range(i + 1):
            total = 0.0
            for k in range(order):
                total += stationary[i, k] * stationary[j, k] - carried[i, k] * carried[j, k]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(max(total, 1e-300)) if i == j else total / root[j, j]


def autoregression_matrices(parameters: Array, step: float, transition: Array, root: Array) -> None:
    """Fills in the companion form, whose states are the latest values, newest first.

    The parameters are the sigma and the partial autocorrelations. ``transition`` arrives as the identity, and ``root``
    as zeros. An infinite ``step`` asks for the Cholesky factor of the stationary covariance alone.
    """
    order = len(transition)
    coefficients = np.zeros(order)
    stationary = root if math.isinf(step) else np.zeros((order, order))
    _durbin_levinson(parameters[0], parameters[1:], coefficients, stationary)
    if math.isinf(step):
        return
    for _ in range(int(step)):
        for j in range(order):
            newest = 0.0
            for lag in range(order - 1, -1, -1):
                newest += coefficients[lag] * transition[lag, j]
                transition[lag, j] = transition[lag - 1, j]
            transition[0, j] = newest
    if step == 1:
        root[0, 0] = parameters[0]
    else:
        _add_cholesky(stationary, transition, min(int(step), order), root)


class AR(Component):
    """Departures that last a while, and then revert: a stationary autoregression.

    Its priors are ``sigma_ar`` and the partial autocorrelations ``ar_partial``, any values of which are stationary.
    Its path is ``ar``. In elapsed time a step counts as the nearest whole number of steps.

    Parameters
    ----------
    order : int, default 1
        The number of earlier values that each depends on.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> sz.Structural(np.random.default_rng(0).normal(size=50), [c.AR(2)]).variables["ar_partial"]
    ('lag',)
    """

    name = "ar"

    def __init__(self, order: int = 1) -> None:
        self.order = whole_number("the order of AR", order)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        # Later lags are held nearer to zero, or a high order would seldom look like any real series.
        shapes = 1.5 + np.arange(self.order)
        return {"sigma_ar": half_normal(scale.shock), "ar_partial": beta(shapes, shapes, -1.0, 1.0, shapes.shape)}

    def swinging(self, period: float, damping: float) -> Draws:
        """The partial autocorrelations of an AR(2) that makes a damped cycle, as a start for the search for modes."""
        if self.order == 1:
            return {}
        partials = np.zeros(self.order)
        partials[0] = 2 * damping * math.cos(2 * math.pi / period) / (1 + damping**2)
        partials[1] = -(damping**2)
        return {"ar_partial": partials}

    def dimensions(self) -> dict[str, pd.Index]:
        lags = pd.RangeIndex(1, self.order + 1, name="lag")
        return {"ar_partial": lags, "last_ar": lags}

    def blocks(self, timeline: Timeline) -> list[Block]:
        steps = _whole_steps(timeline)
        parameters: list[Reference] = ["sigma_ar", *(("ar_partial", lag) for lag in range(self.order))]
        shock_count = min(int(steps.max()), self.order)
        loadings = np.arange(self.order) == 0
        return [Block(autoregression_matrices, loadings, parameters, shock_count, "stationary", steps=steps)]

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """ar[t] = Σ coefficient[i] ar[t-i] + N(0, sigma_ar²),   from its stationary distribution"""
        import pytensor.tensor as pt

        order = self.order
        sigma = values["sigma_ar"]
        coefficients, stationary = _declare_durbin_levinson(sigma, values["ar_partial"], order)
        companion = pt.concatenate([coefficients[None], np.eye(order)[:-1]])
        lengths, length_of_step = np.unique(_whole_steps(self.timeline).astype(int), return_inverse=True)
        transitions = []
        roots = []
        for length in lengths:
            transitions.append(pt.linalg.matrix_power(companion, int(length)))
            new = min(length, order)
            carried = transitions[-1] @ stationary
            added = (stationary @ stationary.T - carried @ carried.T)[:new, :new]
            root = sigma if length == 1 else pt.linalg.cholesky(added)
            roots.append(pt.set_subtensor(pt.zeros((order, min(lengths[-1], order)))[:new, :new], root))
        moves = (pt.stack(roots)[length_of_step] * shocks.steps[:, None]).sum(axis=2)
        return declare_recursion(stationary @ shocks.start, pt.stack(transitions)[length_of_step], moves)

    def last_state_name(self, loadings: Array) -> str | None:
        """None where the last values of the path ``ar`` are the whole last state, so that it needs no variable."""
        is_in_path = len(self.timeline.times) >= self.order and np.all(_whole_steps(self.timeline)[-self.order :] == 1)
        return None if is_in_path or self.order == 1 else "last_ar"

    def last_state(self, draws: Draws, rng: Generator) -> Array:
        return draws["ar"][:, -self.order :][:, ::-1]


def _whole_steps(timeline: Timeline) -> Array:
    return timeline.steps.round().clip(1, _LONGEST_STEP)


def _declare_durbin_levinson(sigma: Tensor, partials: Tensor, order: int) -> tuple[Tensor, Tensor]:
    import pytensor.tensor as pt

    coefficients: list[Tensor] = []
    rows: list[Tensor] = []
    for i in range(order):
        sd = sigma / pt.exp(pt.log1p(-(partials[i:] ** 2)).sum() / 2)
        predicted = sum(coefficient * row for coefficient, row in zip(coefficients, rows[::-1], strict=True))
        rows.append(sd * np.eye(order)[i] + predicted)
        shortened = zip(coefficients, coefficients[::-1], strict=True)
        coefficients = [*(near - partials[i] * far for near, far in shortened), partials[i]]
    return pt.stack(coefficients), pt.stack(rows)
