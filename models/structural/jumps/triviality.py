"""Which changes are trivial beside the series' whole movement."""

import itertools

import numpy as np

from shiftzoo.models.core.changes import Change, importance, trivial_cuts
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.jumps.paths import Paths

# A ramp or a burst is over after this many half-lives.
LIVES = 3.5
# A burst's sum of squares, in its first value's square times its half-life.
_BURST_SQUARES = 0.7
# The share of a season's variance that counts as the series' movement, when a change in the level is set beside it.
_SEASON_SHARE = 0.25
# A change of spread is trivial if it alters the size of the series' moves by less than this factor.
_LEAST_SPREAD_RATIO = 1.5
# Two steps are one excursion if the second undoes the first to within this share, within this many points.
_UNDONE_WITHIN = 0.3
_LONGEST_EXCURSION = 45


def are_trivial(paths: Paths, changes: list[Change], sizes: Array) -> Array:
    """The changes are in order of time, and their ``sizes`` are on the signal's scale."""
    length = len(paths.seen)
    trivial = np.zeros(len(changes), bool)
    kinds = np.array([change.kind for change in changes], str)
    positions = np.array([change.position for change in changes], int)
    of_level = paths.movement + _SEASON_SHARE * paths.recurring_variance
    # The variance that each would account for if it were the only one.
    shares = (positions + 1) * (length - positions - 1) / length**2
    ceilings = np.where(kinds == "turn", (sizes * shares * length) ** 2 / 12, sizes**2 * shares)

    lasting = np.isin(kinds, ["step", "ramp", "turn"])
    path = paths.mean_jumps.copy()
    for start, end in _excursions(np.flatnonzero(lasting), kinds, positions, sizes):
        points = positions[end] - positions[start]
        trivial[[start, end]] = importance(sizes[start] ** 2 * points / length, points, length) < of_level
        lasting[[start, end]] = False
        path[positions[start] + 1 : positions[end] + 1] -= sizes[start]
    trivial[lasting] = trivial_cuts(path, list(positions[lasting]), of_level, ceilings[lasting])
    for i in np.flatnonzero(kinds == "burst"):
        life = np.array(max(changes[i].length / LIVES, 1))
        trivial[i] = importance(_BURST_SQUARES * sizes[i] ** 2 * life / length, life, length) < of_level

    for quantity, (path, variance) in paths.other_movements().items():
        own = np.array([change.quantity == quantity for change in changes], bool)
        own &= np.isin(kinds, ["spread", "swing", "coefficient"])
        trivial[own] = trivial_cuts(path, list(positions[own]), variance, ceilings[own])
    for i in np.flatnonzero(kinds == "spread"):
        trivial[i] |= paths.spread_ratio(changes[i]) < _LEAST_SPREAD_RATIO
    return trivial


def _excursions(among: Array, kinds: Array, positions: Array, sizes: Array) -> list[tuple[int, int]]:
    """Pairs of neighbours that stand or fall together, so that no fall is reported without its recovery."""
    pairs: list[tuple[int, int]] = []
    for start, end in itertools.pairwise(among):
        is_free = not pairs or pairs[-1][1] != start
        is_soon = positions[end] - positions[start] <= _LONGEST_EXCURSION
        is_undone = abs(sizes[start] + sizes[end]) < _UNDONE_WITHIN * abs(sizes[start])
        if is_free and is_soon and is_undone and "turn" not in kinds[[start, end]]:
            pairs.append((start, end))
    return pairs
