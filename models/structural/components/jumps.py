"""Changes that come all at once, at dates that are not known."""

from collections.abc import Mapping, Sequence
from typing import Self, cast

import numpy as np

from shiftzoo.models.core.changes import MinSize, read_min_size
from shiftzoo.models.core.errors import InputError, one_of, whole_number
from shiftzoo.models.core.priors import Prior, beta
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.components.base import Component, Scale

# How many of each kind a series is expected to have, before it is seen. A series with clear ones can have any number.
EXPECTED = {"step": 1.0, "turn": 0.2, "ramp": 0.1, "burst": 0.1, "swing": 0.05, "coefficient": 0.4, "spread": 0.1}
# The first shape of each rate's beta prior. Under a smaller one, swarms of small jumps could stand in for wandering.
_RATE_SHAPE = 4.0
# The sd of a change in the log of the noise's sd: a factor of three is ordinary, and one of fifty is possible.
SPREAD_SD = 1.2


class Jumps(Component):
    """Rare shocks, whose number, dates, kinds and sizes are all unknown. ``fit.changes()`` lists those that it finds.

    Its prior is ``jump_rate``, the probability of each kind at any one point. Steps, turns and ramps become a part of
    the paths ``level`` and ``slope``. Beside it the level, the slope and an `AR` get priors that reach down to no
    wandering at all, so that each is there only if the data need it.

    Parameters
    ----------
    kinds : list of str, optional
        Any of "step"; "turn", of an undamped `Slope`; "ramp", a step that takes several points; "burst", which fades;
        "swing", of the size of a `Season`; "coefficient", of a `Regression`; and "spread", of normal or Student-t
        noise. By default all that the other components allow.
    min_size : float, str or "auto", default "auto"
        A smaller change is minor: in the series' own units, or a percentage such as "5%". By default a change is
        minor if it is trivial beside the series' whole movement. It changes the report, and not the posterior.
    min_length : int, optional
        A departure that is over in fewer points is a blip, and minor. By default 4.
    sizes : dict, optional
        For any kind but "spread", the smallest and the largest sd of its jumps, on the scale where components add up.
        By default they reach from a few times the noise to the series' range.
    pattern : array_like, optional
        The weights of the season's waves that a swing multiplies. By default a rough fit of the strongest period.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> y = np.repeat([0.0, 9.0], 50) + np.random.default_rng(0).normal(size=100).cumsum()
    >>> sz.fit(sz.Structural(y, [c.Level(), c.Jumps(["step"])]), seed=1).changepoints
    [49]
    """

    name = "jumps"

    def __init__(
        self,
        kinds: Sequence[str] | None = None,
        min_size: MinSize = "auto",
        min_length: int | None = None,
        sizes: Mapping[str, Sequence[float]] | None = None,
        pattern: Sequence[float] | Array | None = None,
    ) -> None:
        named = [kinds] if isinstance(kinds, str) else kinds
        self.kinds = None if named is None else [one_of("each of kinds", kind, tuple(EXPECTED)) for kind in named]
        if self.kinds == []:
            raise InputError("kinds is empty; name one, or leave Jumps out")
        read_min_size(min_size)
        self.min_size = min_size
        self.min_length = None if min_length is None else whole_number("min_length", min_length)
        if not isinstance(sizes, Mapping | None):
            raise InputError(f'sizes must be a dict, such as {{"step": (1, 10)}}, not {sizes!r:.40}')
        self.sizes = {kind: _size_range(kind, ends) for kind, ends in (sizes or {}).items()}
        self.pattern = pattern
        self._as_given = self

    def __repr__(self) -> str:
        return f"Jumps({self.kinds or ''})"

    def settled(self, kinds: list[str], sizes: dict[str, list[float]], pattern: Array | None) -> Self:
        """With what the model has worked out from the data and the other components."""
        settled: Self = type(self)(kinds, self.min_size, self.min_length, sizes, pattern)
        settled._as_given = self
        return settled

    def truncated(self, stop: int) -> Self:
        """What was worked out from all the data must not be known to a model of a part."""
        return cast("Self", self._as_given)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        expected = np.array([EXPECTED[kind] for kind in self.kinds or ()])
        return {"jump_rate": beta(_RATE_SHAPE, _RATE_SHAPE * len(self.timeline.times) / expected, shape=expected.shape)}

    def is_linear(self) -> bool:
        return False


def _size_range(kind: str, ends: Sequence[float]) -> list[float]:
    one_of("each key of sizes", kind, tuple(name for name in EXPECTED if name != "spread"))
    try:
        smallest, largest = map(float, ends)
    except (TypeError, ValueError):
        smallest = largest = np.nan
    if not 0 < smallest <= largest < np.inf:
        raise InputError(f"the sizes of {kind!r} must be two positive numbers, the smaller first, not {ends!r:.40}")
    return [smallest, largest]
