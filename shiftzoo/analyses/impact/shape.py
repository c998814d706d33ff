"""When an effect came, how high it peaked, and whether it has faded."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shiftzoo.models.engines.numerics import Array

# Windows grow by this factor, and those of one length overlap by no more than three quarters.
_GROWTH = 1.5
_MOST_PATHS = 2000
# A passing effect is looked for at this share of the interval's error rate, since the average has had its own try.
_SCAN_SHARE = 0.2
# An effect lasts while it is above this share of its strongest stretch. It has faded if what follows is below the
# second share of what it was, for this many points or more.
_LASTING = 0.2
_FADED = 1 / 3
_FEWEST_AFTER = 3
# It grew or shrank if its first and last thirds differ by this factor.
_CLEARLY_MORE = 1.5


class Shape(NamedTuple):
    """Positions count the observed points from the start."""

    first: int
    last: int
    peak: int
    has_faded: bool


def shape_of(effects: Array, expected: Array, sign: float, level: float) -> Shape:
    """``effects`` has a row for each draw. ``sign`` is the direction in which to look."""
    effect = sign * effects.mean(axis=0)
    first, stop = _strongest(effect, np.sqrt(np.arange(1, len(effect) + 1)))
    first, stop = _strongest(effect - _LASTING * effect[first:stop].mean(), np.ones(len(effect)))
    has_faded = len(effect) - stop >= _FEWEST_AFTER and _is_larger(
        sign * effects, expected, (slice(first, stop), slice(stop, None)), 1 / _FADED, level
    )
    return Shape(first, stop - 1, first + int(effect[first:stop].argmax()), has_faded)


def differing_thirds(effects: Array, expected: Array, level: float) -> tuple[float, float] | None:
    """The mean effects over the first and the last third, if one is clearly the larger."""
    third = len(expected) // 3
    if not third:
        return None
    early = slice(third)
    late = slice(-third, None)
    signed = np.sign(effects.mean()) * effects
    if any(_is_larger(signed, expected, pair, _CLEARLY_MORE, level) for pair in [(early, late), (late, early)]):
        return effects[:, early].mean(), effects[:, late].mean()
    return None


def _is_larger(effects: Array, expected: Array, stretches: tuple[slice, slice], factor: float, level: float) -> bool:
    """Whether the first stretch's effect is clearly the larger, as an amount and as a share of what was expected."""
    amounts = np.array([effects[:, at].mean(axis=1) for at in stretches])
    bases = np.array([[expected[at].mean()] for at in stretches])
    measures = [amounts, amounts / bases] if bases.min() > 0 else [amounts]
    return all(
        first.mean() > factor * second.mean() and np.mean(first > second) > (1 + level) / 2
        for first, second in measures
    )


def passing_sign(effects: Array, placebos: Array, level: float) -> float:
    """A scan statistic: the sign of a stretch that stands out among all stretches and the placebos', or else zero.

    ``placebos`` has a row of errors for each, scaled to be like the real ones.
    """
    effect = effects.mean(axis=0)
    chance = effect - effects[:: math.ceil(len(effects) / _MOST_PATHS)]
    sums = np.pad(np.vstack([effect, placebos, chance]).cumsum(axis=1), [(0, 0), (1, 0)])
    highest = np.zeros(len(sums))
    signed = 0.0
    for starts, length in _windows(len(effect)):
        totals = sums[:, starts + length] - sums[:, starts]
        scores = totals / totals[-len(chance) :].std(axis=0).clip(1e-300)
        if np.abs(scores[0]).max() > highest[0]:
            signed = scores[0, np.abs(scores[0]).argmax()]
        highest = np.maximum(highest, np.abs(scores).max(axis=1))
    by_chance = np.mean(highest[-len(chance) :] >= highest[0])
    in_placebos = np.sum(highest[1 : 1 + len(placebos)] >= highest[0])
    stands_out = by_chance < _SCAN_SHARE * (1 - level) and in_placebos <= _SCAN_SHARE * (1 - level) * len(placebos)
    return float(np.sign(signed)) if stands_out else 0.0


def _windows(count: int) -> Iterator[tuple[Array, int]]:
    for length in np.unique(np.minimum(_GROWTH ** np.arange(40), count).astype(int)):
        yield np.arange(0, count - length + 1, max(length // 4, 1)), int(length)


def _strongest(values: Array, divisors: Array) -> tuple[int, int]:
    """The stretch whose sum is largest, once it is divided by the entry for its length."""
    sums = np.r_[0.0, values.cumsum()]
    heights = [(sums[length:] - sums[:-length]).max() for length in range(1, len(sums))] / divisors
    length = int(heights.argmax()) + 1
    first = int((sums[length:] - sums[:-length]).argmax())
    return first, first + length
