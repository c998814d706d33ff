"""The level's slope."""

import math

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import true_or_false
from shiftzoo.models.core.priors import Prior, beta, half_normal, normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator, jitable
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Readout,
    Regressors,
    Scale,
    Shocks,
    Tensor,
    Timeline,
    declare_random_walks,
    declare_recursion,
    reaching_down,
)

# The slope's shocks add up twice over, so that far smaller ones than the level's move the series as much.
_SHOCK_SHARE = 0.1
# Where a step loses less than this share of the slope, the formula of the level's variance cancels down to rounding,
# and its Taylor series takes over. Both are good to eight digits there.
_HARDLY_DAMPED = 1e-4


@jitable()
def _hardly_damped_level_variance(step: Tensor, rate: Tensor) -> Tensor:
    """To first order in ``rate``, the log of the damping. It takes sums over the whole numbers below ``step``."""
    numbers = step * (step - 1) / 2
    squares = numbers * (2 * step - 1) / 3
    return squares + rate * (numbers**2 - squares)


@jitable()
def slope_matrices(parameters: Array, step: float, transition: Array, root: Array) -> None:
    """For the states (level, slope). The parameters are the sigma, if it drifts, and the damping, if it has one.

    A step of several units is as many steps of one, so the slope's shocks within it move the level too.
    """
    drifts = root.shape[1] > 0
    damping = parameters[-1] if len(parameters) > drifts else 1.0
    rate = math.log(damping)
    rise = math.expm1(rate * step) / math.expm1(rate) if rate else step
    variance = rise * (1 + damping**step) / (1 + damping)
    transition[0, 1] = rise
    transition[1, 1] = damping**step
    if drifts:
        root[1, 0] = parameters[0] * math.sqrt(variance)
    if drifts and step > 1:
        covariance = rise * (rise - 1) / (1 + damping)
        if -rate * step < _HARDLY_DAMPED:
            level_variance = _hardly_damped_level_variance(step, rate)
        else:
            level_variance = (step - 2 * rise + variance) / (1 - damping) ** 2
        root[0, 0] = parameters[0] * covariance / math.sqrt(variance)
        root[0, 1] = parameters[0] * math.sqrt(max(level_variance - covariance**2 / variance, 0.0))


def shrunk_slope_matrices(parameters: Array, step: float, transition: Array, root: Array) -> None:
    """The same, with the first slope's sd as the first parameter."""
    if math.isinf(step):
        root[1, 1] = parameters[0]
    else:
        slope_matrices(parameters[1:], step, transition, root)


class Slope(Component):
    """How fast the level rises, per step: a random walk.

    Its priors are ``start_slope``, ``sigma_slope`` and ``damping``, and its path is ``slope``.

    Parameters
    ----------
    damped : bool, default False
        Whether each step keeps only the share ``damping`` of it, so that a forecast levels off.
    drifting : bool, default True
        Whether it has shocks. Without them, and undamped, it is constant.
    shrink : bool, default False
        Whether the first slope may well be next to nothing. Its sd, ``sigma_first_slope``, then has a prior in the
        place of ``start_slope``, so that a series with no trend pays almost nothing for the slope.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> y = 2 * np.arange(60) + np.random.default_rng(0).normal(size=60)
    >>> round(sz.fit(sz.Structural(y, [c.Slope()]), seed=1).components()["slope"].iloc[30])
    2
    """

    name = "slope"

    def __init__(self, damped: bool = False, drifting: bool = True, shrink: bool = False) -> None:
        self.damped = true_or_false("damped", damped)
        self.drifting = true_or_false("drifting", drifting)
        self.shrink = true_or_false("shrink", shrink)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        priors = {"sigma_slope": half_normal(_SHOCK_SHARE * scale.shock)} if self.drifting else {}
        if self.damped:
            priors["damping"] = beta(12.0, 1.0)
        if self.shrink:
            unseen = scale.noise * (self.timeline.times[-1] + 1) ** -1.5
            return priors | {"sigma_first_slope": reaching_down(unseen, max(scale.move, scale.noise))}
        return priors | {"start_slope": normal(0.0, 2 * scale.move)}

    def rough_regressors(self) -> Regressors:
        return {"start_slope": pd.DataFrame({"the level's own slope": self.timeline.times})}

    def blocks(self, timeline: Timeline) -> list[Block]:
        parameters = [name for name, used in [("sigma_slope", self.drifting), ("damping", self.damped)] if used]
        shocks = 0
        if self.drifting:
            # Within a step of several units the level gets a shock too.
            shocks = 2 if np.any(timeline.steps > 1) else 1
        if self.shrink:
            parameters.insert(0, "sigma_first_slope")
            return [Block(shrunk_slope_matrices, [0.0, 0.0], parameters, shocks, "stationary", feeds="level")]
        return [Block(slope_matrices, [0.0, 0.0], parameters, shocks, [None, "start_slope"], feeds="level")]

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """slope[t] = damping slope[t-1] + N(0, sigma_slope²)
        level[t] = level[t-1] + slope[t-1]
        """
        import pytensor.tensor as pt

        steps = self.timeline.steps
        rise, variance, covariance, level_variance = _step_moments(steps, values.get("damping"))
        slope = self._declare_slope(values, shocks)
        rises = rise * slope[:-1]
        if self.drifting and np.any(steps > 1):
            long = np.flatnonzero(steps > 1)
            shared = covariance[long] / variance[long] ** 0.5
            own = pt.sqrt(level_variance[long] - shared**2)
            within = values["sigma_slope"] * (shared * shocks.steps[long, 0] + own * shocks.steps[long, 1])
            rises = pt.inc_subtensor(rises[long], within)
        return pt.stack([pt.concatenate([np.zeros(1), rises]).cumsum(), slope], axis=1)

    def _declare_slope(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        start = values["sigma_first_slope"] * shocks.start[0] if self.shrink else values["start_slope"]
        steps = self.timeline.steps
        if not self.drifting:
            return start * values.get("damping", 1.0) ** self.timeline.times
        if not self.damped:
            return start + declare_random_walks(values["sigma_slope"], steps, shocks.steps[:, :1])[:, 0]
        variance = _step_moments(steps, values["damping"])[1]
        moves = values["sigma_slope"] * variance[:, None] ** 0.5 * shocks.steps[:, :1]
        return declare_recursion(start[None], values["damping"] ** steps[:, None, None], moves)[:, 0]

    def readouts(self, loadings: Array) -> list[Readout]:
        return [Readout("slope", np.ones(1))]

    def last_state_name(self, loadings: Array) -> str | None:
        return None

    def last_state(self, draws: Draws, rng: Generator) -> Array:
        return draws["slope"][:, -1:]

    def first_states(self, draws: Draws) -> Draws:
        return {} if self.shrink else {"start_slope": draws["slope"][:, 0]}

    def parts(self, draws: Draws, regressors: Regressors) -> Draws:
        """It has no part of its own, since its effect is in the level."""
        return {}


def _step_moments(steps: Array, damping: "Tensor | None") -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Over each step: the level's rise under a slope of one; and then three moments of the shocks at a sigma of one.

    They are the slope's variance, its covariance with the level, and the level's variance.
    """
    import pytensor.tensor as pt

    if damping is None:
        return steps, steps, steps * (steps - 1) / 2, _hardly_damped_level_variance(steps, 0.0)
    rate = pt.log(damping)
    rise = pt.expm1(rate * steps) / pt.expm1(rate)
    variance = rise * (1 + damping**steps) / (1 + damping)
    level_variance = pt.switch(
        -rate * steps < _HARDLY_DAMPED,
        _hardly_damped_level_variance(steps, rate),
        (steps - 2 * rise + variance) / (1 - damping) ** 2,
    )
    return rise, variance, rise * (rise - 1) / (1 + damping), level_variance
