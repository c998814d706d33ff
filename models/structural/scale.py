"""A least-squares fit of a series' differences, which gives the default priors their scale."""

import numpy as np

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.factors import refuse_collinear
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import robust_sd
from shiftzoo.models.structural.assembly import Assembly
from shiftzoo.models.structural.components.base import Scale

# A large shift in the level, in moves.
_EFFECT_MOVES = 10.0
# On the scale of logs or log odds: a large shift, a factor of seven; and the least that a move may be taken for.
_COUNT_EFFECT = 2.0
_LEAST_COUNT_MOVE = 0.01
# Where the model has a place for wild values, a move counts for at most this many robust sds.
_WILD = 4.0
_REWEIGHTINGS = 6
# The largest correlation allowed between neighbouring differences. White noise has minus a half, at which a slow
# wave's coefficient would have no error at all.
_MOST_CORRELATION = 0.48
# The first points, whose median stands for the start where any one of them may be wild.
_FIRST_POINTS = 5


class NoNoiseError(InputError):
    """The components leave nothing of the series."""


class RoughFit:
    """``values`` are on the signal's scale, NaN where missing, and without what components estimate for themselves."""

    def __init__(self, values: Array, assembly: Assembly, robust: bool, counts: bool) -> None:
        seen = np.flatnonzero(~np.isnan(values))
        matrix, places, recurring = _regressors(assembly, seen)
        moves = np.diff(matrix, axis=0)
        changes = np.diff(values[seen])
        estimate = _least_squares(moves, changes, robust)
        errors = changes - moves @ estimate
        self.errors = errors
        # The series' own moves, without those that recur.
        self.changes = changes - moves[:, recurring] @ estimate[recurring]
        estimates = {name: estimate[place] for name, place in places.items()}
        drift = sum(moves[:, place] @ estimates[name] for name, place in places.items() if name in assembly.starts)
        for own in assembly.placed.values():
            estimates |= own.component.own_estimates()
        net = values[seen] - matrix[:, recurring] @ estimate[recurring]
        # The series without what recurs.
        self.net = np.full(len(values), np.nan)
        self.net[seen] = net
        estimates["start"] = np.median(net[:_FIRST_POINTS]) if robust or counts else net[0]
        # The level and the noise, as far as the regressors can be told from them.
        self.rest = np.full(len(values), np.nan)
        self.rest[seen] = values[seen] - matrix @ estimate

        move = _size(self.changes, False)
        noise = _size(errors, robust)
        shock = _size(self.changes - drift, robust)
        if counts:
            move, noise, shock = (max(size, _LEAST_COUNT_MOVE) for size in (move, noise, shock))
        elif not noise > 1e-14 * np.abs(values[seen]).max() + 1e-9 * np.abs(changes).max():
            raise NoNoiseError(
                "the model fits y exactly, so there is no noise to estimate; is y constant, or one of the factors?"
            )
        standard_errors = noise * _relative_errors(moves, errors)
        by_name = {name: standard_errors[place] for name, place in places.items()}
        self.scale = Scale(shock, move, noise, _COUNT_EFFECT if counts else _EFFECT_MOVES * move, estimates, by_name)

    @property
    def largest_rise(self) -> float:
        """The largest rise of any point above both its neighbours, or that of ordinary noise if that is more."""
        peaks = np.minimum(self.errors[:-1], -self.errors[1:])
        return float(max(peaks.max(), _WILD * self.scale.noise))


def _regressors(assembly: Assembly, seen: Array) -> tuple[Array, dict[str, slice], Array]:
    """The regressors at the observed points, each prior's columns, and which columns recur. Refuses collinear ones."""
    tables = {}
    names = []
    recurring = []
    for own in assembly.placed.values():
        for name, table in own.regressors.items():
            if name in own.component.own_estimates():
                continue
            tables[name] = table
            names += [f"{own.component.noun} {show(label)!r}" for label in table.columns]
            recurring += [own.component.recurs] * table.shape[1]
    for own in assembly.placed.values():
        for name, table in own.component.rough_regressors().items():
            tables[name] = table
            names += list(table.columns)
            recurring += [False] * table.shape[1]
    if len(seen) < len(names) + 4:
        raise InputError(
            f"{len(seen)} observed points are too few for {len(names)} coefficients, a level and two variances"
        )
    matrix = np.hstack([np.empty((len(seen), 0)), *(table.to_numpy(float)[seen] for table in tables.values())])
    refuse_collinear(np.diff(matrix, axis=0), names)
    ends = np.cumsum([table.shape[1] for table in tables.values()])
    places = {name: slice(end - table.shape[1], end) for (name, table), end in zip(tables.items(), ends, strict=True)}
    return matrix, places, np.array(recurring, bool)


def _least_squares(moves: Array, changes: Array, robust: bool) -> Array:
    """The coefficients by least squares, or if ``robust`` by iteratively reweighted least squares."""
    sizes = np.linalg.norm(moves, axis=0)
    weights = np.ones(len(changes))
    for _ in range(_REWEIGHTINGS if robust else 1):
        estimate = np.linalg.lstsq(moves / sizes * weights[:, None], changes * weights)[0] / sizes
        errors = changes - moves @ estimate
        weights = 1 / np.hypot(1, errors / max(_WILD * robust_sd(errors), 1e-300))
    return estimate


def _relative_errors(moves: Array, errors: Array) -> Array:
    """Each coefficient's standard error, as if it were the only one, under errors of unit sd.

    It allows for the correlation between neighbouring ``errors``.
    """
    winsorised = np.clip(errors, *np.quantile(errors, [0.02, 0.98]))
    correlation = winsorised[1:] @ winsorised[:-1] / max(winsorised @ winsorised, 1e-300)
    correlation = np.clip(correlation, -_MOST_CORRELATION, _MOST_CORRELATION)
    squares = np.sum(moves**2, axis=0)
    products = np.sum(moves[1:] * moves[:-1], axis=0)
    return np.sqrt((squares + 2 * correlation * products) * len(errors) / (len(errors) - moves.shape[1])) / squares


def _size(moves: Array, robust: bool) -> float:
    """The root mean square."""
    if robust:
        centre = np.median(moves)
        limit = _WILD * robust_sd(moves)
        moves = np.clip(moves, centre - limit, centre + limit)
    return float(np.sqrt(np.mean(moves**2)))
