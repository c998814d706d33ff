"""A departure in the last few points, which could be a change or a blip."""

from typing import NamedTuple

import numpy as np

from shiftzoo.models.structural import parts
from shiftzoo.models.structural.jumps.paths import Paths

# A point departs if the earlier regime gives one so far out, either way, less than this probability.
_UNLIKELY = 0.002


class Departure(NamedTuple):
    """The run of points that ends the series, with their means in its own units."""

    points: int
    observed: float
    expected: float


def recent_departure(paths: Paths, most: int) -> Departure | None:
    """Sets the last ``most`` points against each draw without the jumps that came among them."""
    design = paths.design
    draws = paths.draws
    last = paths.seen[-most:]
    recent = draws | {"jump_shape": draws["jump_shape"] * (np.arange(len(design.y)) >= last[0])}
    signal = (parts.signal(design, draws) - paths.form.path(recent, paths.form.total_loadings()))[:, last]
    values = parts.noise_values(draws, [last[0] - 1])
    y = design.y.to_numpy()[last]
    per = design.data.per[last]
    regular = design.noise.distribution(signal, values, per, wild=False)
    modelled = design.noise.modelled(y)
    above = np.median(regular.sf(modelled - bool(design.noise.out_of)), axis=0) < _UNLIKELY / 2
    below = np.median(regular.cdf(modelled), axis=0) < _UNLIKELY / 2
    points = int(max(np.cumprod(departs[::-1]).sum() for departs in (above, below)))
    if not points:
        return None
    expected = np.median(design.noise.centre(signal, per), axis=0)
    return Departure(points, design.unit * y[-points:].mean(), design.unit * expected[-points:].mean())
