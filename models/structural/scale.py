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
# The first points, whose median stands for the start where any one of them may be wild.
_FIRST_POINTS = 5


class RoughFit:
    """``values`` are on the scale where the components add up, and NaN where missing."""

    def __init__(self, values: Array, assembly: Assembly, robust: bool, counts: bool) -> None:
        seen = np.flatnonzero(~np.isnan(values))
        matrix, places, recurring = _regressors(assembly, seen)
        moves, changes = np.diff(matrix, axis=0), np.diff(values[seen])
        estimate = _least_squares(moves, changes, robust)
        errors = changes - moves @ estimate
        # The series' own moves, without those that recur.
        self.changes = changes - moves[:, recurring] @ estimate[recurring]
        estimates = {name: estimate[place] for name, place in places.items()}
        drift = sum(moves[:, place] @ estimates[name] for name, place in places.items() if name in assembly.starts)
        net = values[seen] - matrix[:, recurring] @ estimate[recurring]
        estimates["start"] = np.median(net[:_FIRST_POINTS]) if robust or counts else net[0]
        # The level and the noise, as far as the regressors can be told from them.
        self.rest = np.full(len(values), np.nan)
        self.rest[seen] = values[seen] - matrix @ estimate

        move, noise, shock = _size(self.changes, False), _size(errors, robust), _size(self.changes - drift, robust)
        if counts:
            move, noise, shock = (max(size, _LEAST_COUNT_MOVE) for size in (move, noise, shock))
        elif not noise > 1e-14 * np.abs(values[seen]).max() + 1e-9 * np.abs(changes).max():
            raise InputError(
                "the model fits y exactly, so there is no noise to estimate; is y constant, or one of the factors?"
            )
        self.scale = Scale(shock, move, noise, _COUNT_EFFECT if counts else _EFFECT_MOVES * move, estimates)


def _regressors(assembly: Assembly, seen: Array) -> tuple[Array, dict[str, slice], Array]:
    """At the observed points, checked; each prior's columns; and which columns recur."""
    tables, names, recurring = {}, [], []
    for own in assembly.placed.values():
        for name, table in own.regressors.items():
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
    """If ``robust``, iteratively reweighted."""
    sizes, trust = np.linalg.norm(moves, axis=0), np.ones(len(changes))
    for _ in range(_REWEIGHTINGS if robust else 1):
        estimate = np.linalg.lstsq(moves / sizes * trust[:, None], changes * trust)[0] / sizes
        errors = changes - moves @ estimate
        trust = 1 / np.hypot(1, errors / max(_WILD * robust_sd(errors), 1e-300))
    return estimate


def _size(moves: Array, robust: bool) -> float:
    """The root mean square."""
    if robust:
        centre, limit = np.median(moves), _WILD * robust_sd(moves)
        moves = np.clip(moves, centre - limit, centre + limit)
    return float(np.sqrt(np.mean(moves**2)))
