"""The level."""

import numpy as np

from shiftzoo.models.core.errors import true_or_false
from shiftzoo.models.core.priors import Prior, half_normal, normal
from shiftzoo.models.engines.numerics import Draws
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Scale,
    Shocks,
    Tensor,
    Timeline,
    declare_random_walks,
    random_walks,
)


class Level(Component):
    """Where the series is, apart from everything else: a random walk. A model without one gets a constant level.

    Its priors are ``start`` and ``sigma_level``, and its path is ``level``.

    Parameters
    ----------
    drifting : bool, default True
        Whether it has shocks of its own. Without them it is constant, or follows a `Slope` smoothly.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> from shiftzoo.datasets import coal_disasters
    >>> list(sz.Structural(coal_disasters(), [c.Level()], noise="poisson").priors)
    ['sigma_level', 'start']
    """

    name = "level"

    def __init__(self, drifting: bool = True) -> None:
        self.drifting = true_or_false("drifting", drifting)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        start = normal(float(scale.estimates["start"]), scale.effect)
        if self.drifting:
            return {"sigma_level": half_normal(scale.shock), "start": start}
        return {"start": start}

    def blocks(self, timeline: Timeline) -> list[Block]:
        parameters = ["sigma_level"] if self.drifting else []
        return [Block(random_walks, [1.0], parameters, shocks=len(parameters), start=["start"])]

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """level[t] = level[t-1] + N(0, sigma_level²)"""
        if not self.drifting:
            return values["start"] + np.zeros((len(self.timeline.times), 1))
        return values["start"] + declare_random_walks(values["sigma_level"], self.timeline.steps, shocks.steps)

    def first_states(self, draws: Draws) -> Draws:
        return {"start": draws["level"][:, 0]}
