"""A component that the zoo lacks: departures that revert in continuous time, an Ornstein-Uhlenbeck process."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.datasets import nile

import shiftzoo as sz
from shiftzoo import extend

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def matrices(parameters: np.ndarray, step: float, transition: np.ndarray, root: np.ndarray) -> None:
    sigma, half_life = parameters
    kept = 0.5 ** (step / half_life)
    transition[0, 0] = kept
    root[0, 0] = sigma * math.sqrt(1 - kept**2)


@dataclass
class Reverting(extend.Component):
    name = "reverting"
    usual_half_life: float = 5.0

    def default_priors(self, scale: extend.Scale) -> dict[str, extend.Prior]:
        return {
            "sigma_reverting": extend.half_normal(scale.shock),
            "reverting_half_life": extend.log_normal(self.usual_half_life, 0.5),
        }

    def blocks(self, timeline: extend.Timeline) -> list[extend.Block]:
        return [extend.Block(matrices, [1.0], ["sigma_reverting", "reverting_half_life"], start="stationary")]

    def declare(self, values: dict[str, "TensorVariable"], shocks: extend.Shocks) -> "TensorVariable":
        """reverting[t] = kept reverting[t-1] + N(0, sigma_reverting² (1 - kept²))"""
        sigma = values["sigma_reverting"]
        kept = 0.5 ** (self.timeline.steps[:, None] / values["reverting_half_life"])
        moves = sigma * (1 - kept**2) ** 0.5 * shocks.steps
        return extend.declare_recursion(sigma * shocks.start, kept[:, :, None], moves)


if __name__ == "__main__":
    flow = nile.load().data.astype(int).set_index("year")["volume"]
    fit = sz.fit(sz.Structural(flow, [Reverting(3.0), sz.components.Events({"dam": 1899})]), seed=1)
    print(fit.headline(), fit.summary(), fit.components().tail(), fit.forecast(3), fit.check_model(), sep="\n")
