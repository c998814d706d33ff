"""A swing whose length is not the calendar's."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, number_between
from shiftzoo.models.core.priors import Prior, beta, half_normal, log_normal
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Scale,
    Shocks,
    Tensor,
    Timeline,
    declare_recursion,
)

# A shorter swing would be seen as a longer one.
_SHORTEST = 2.0
# The sd of the log of a period that the user has guessed.
_GUESS_SPREAD = 0.3
# A period is reported as unknown if the ends of its 95% interval differ by more than this factor.
_VAGUE_RATIO = 3


def cycle_matrices(parameters: Array, step: float, transition: Array, root: Array) -> None:
    """A damped rotation. The parameters are the sigma, the period and the damping."""
    kept = parameters[2] ** step
    if kept:
        angle = 2 * math.pi * step / parameters[1]
        transition[0, 1] = kept * math.sin(angle)
        transition[1, 0] = -transition[0, 1]
        kept *= math.cos(angle)
    transition[0, 0] = transition[1, 1] = kept
    root[0, 0] = root[1, 1] = parameters[0] * math.sqrt((1 - parameters[2] ** (2 * step)) / (1 - parameters[2] ** 2))


class Cycle(Component):
    """A swing whose length is learnt, and whose size and phase wander, such as the business cycle.

    Its priors are ``sigma_cycle``, ``cycle_period`` and ``cycle_damping``, and its path is ``cycle``.

    Parameters
    ----------
    period : float or pair of float, optional
        In the series' own steps: a guess at it, or its least and its greatest.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> y = 3 * np.sin(2 * np.pi * np.arange(120) / 11) + np.random.default_rng(0).normal(size=120)
    >>> round(sz.fit(sz.Structural(y, [c.Cycle()]), seed=1).summary().at["cycle_period", "median"])
    11
    """

    name = "cycle"
    saturating = ("cycle_period",)

    def __init__(self, period: float | tuple[float, float] | None = None) -> None:
        if np.iterable(period) and not isinstance(period, str):
            bounds = [number_between("a bound of the cycle's period", bound, 0) for bound in period]
            if len(bounds) != 2 or not _SHORTEST <= bounds[0] < bounds[1]:
                raise InputError(f"a cycle's period needs its least, from 2 steps, and its greatest, not {period!r}")
        elif period is not None:
            number_between("a cycle's period", period, _SHORTEST)
        self.period = period

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        return {
            "sigma_cycle": half_normal(scale.shock),
            "cycle_period": replace(self._period_prior(), domain=(0.0, math.inf)),
            "cycle_damping": beta(6.0, 1.2),
        }

    def _period_prior(self) -> Prior:
        if np.iterable(self.period):
            least, greatest = map(float, self.period)
            return beta(1.0, 1.0, least, greatest)
        if self.period is not None:
            return replace(log_normal(self.period - _SHORTEST, _GUESS_SPREAD), shift=_SHORTEST)
        # Midway, in logs, between the shortest swing and one that the series holds twice.
        return replace(log_normal(math.sqrt(self.timeline.times[-1]), 1.0), shift=_SHORTEST)

    def swinging(self, period: float, damping: float) -> Draws:
        return {"cycle_period": np.array(period), "cycle_damping": np.array(damping)}

    def dimensions(self) -> dict[str, pd.Index]:
        return {"last_cycle": pd.Index(["value", "quarter ahead"], name="cycle_state")}

    def blocks(self, timeline: Timeline) -> list[Block]:
        return [Block(cycle_matrices, [1.0, 0.0], ["sigma_cycle", "cycle_period", "cycle_damping"], start="stationary")]

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """(cycle, other)[t] = cycle_damping rotation(2 π / cycle_period) (cycle, other)[t-1] + N(0, sigma_cycle² I)"""
        import pytensor.tensor as pt

        steps = self.timeline.steps[:, None, None]
        damping = values["cycle_damping"]
        angles = 2 * np.pi * steps / values["cycle_period"]
        rotations = pt.cos(angles) * np.eye(2) + pt.sin(angles) * np.array([[0.0, 1.0], [-1.0, 0.0]])
        sd = values["sigma_cycle"] / pt.sqrt(1 - damping**2)
        moves = sd * pt.sqrt(1 - damping ** (2 * steps[:, 0])) * shocks.steps
        return declare_recursion(sd * shocks.start, damping**steps * rotations, moves)

    def sentence(self, draws: Draws) -> str:
        lower, median, upper = np.quantile(draws["cycle_period"], [0.025, 0.5, 0.975])
        if upper > _VAGUE_RATIO * lower:
            return f"No one cycle stands out: its length may be anything from {lower:.3g} to {upper:.3g} steps."
        return f"Its cycle lasts about {median:.3g} steps ({lower:.3g} to {upper:.3g})."
