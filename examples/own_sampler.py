"""A researcher's own sampler, graded and calibrated: Metropolis-adjusted Langevin, with and without its adjustment.

    python examples/own_sampler.py [FILE [COLUMN]]

A file holds counts. Without one it takes the British coal-mining disasters.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import shiftzoo as sz
from shiftzoo.datasets import coal_disasters


def langevin(target: Any, draws: int, rng: np.random.Generator, adjusted: bool, step: float = 1.3) -> np.ndarray:
    point = target.start
    kept = []
    height, slope = target.value_and_gradient(point)
    for _ in range(50 + draws):
        push = rng.standard_normal(target.size)
        proposal = point + step**2 / 2 * slope + step * push
        new_height, new_slope = target.value_and_gradient(proposal)
        back = push + step / 2 * (slope + new_slope)
        if not adjusted or height - new_height + (back @ back - push @ push) / 2 < rng.standard_exponential():
            point = proposal
            height = new_height
            slope = new_slope
        kept.append(point)
    return np.array(kept[50:])


sz.register_backend("adjusted", partial(langevin, adjusted=True))
sz.register_backend("unadjusted", partial(langevin, adjusted=False))

y = sz.read_series(*sys.argv[1:3]) if sys.argv[1:] else coal_disasters()
priors = {"rate_before": pm.Gamma.dist(30, 10), "rate_after": pm.Gamma.dist(10, 10)}
model = sz.PoissonSwitchpoint(y, priors=priors)
print(sz.compare_backends(model, ["exact", "adjusted", "unadjusted"], seed=1)[["min_ess", "error", "ok"]].round(2))
for name in ("adjusted", "unadjusted"):
    print(f"{name}: {sz.calibrate(model, name, simulations=150, seed=1)}")
