"""Finds the peaks of a posterior, as a part of a job."""

import numpy as np

from shiftzoo.inference.job import Job
from shiftzoo.models.core.capabilities import Marginal
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.modes import Mode, climb, distinct, unconstrained_starts
from shiftzoo.models.core.target import Target

# Where no mode is looked for. Chains then start within twice this of the model's starting point.
_UNKNOWN_SD = 0.25
# A mode this far below the heaviest in log mass has a twentieth of its weight, and missing it is no problem.
NEGLIGIBLE_LOG_MASS = 3


def centres_of(model: Model, target: Target, job: Job) -> list[Mode]:
    """Where chains start, and the scales that they work in."""
    if isinstance(model, Marginal):
        return find_modes(target, job)
    # With the latents explicit the mode is far from typical, and says nothing of the shape.
    starts = target.space.unconstrain(target.likelihood.starting_points())
    return [Mode(start, np.array(_UNKNOWN_SD), 0.0) for start in starts]


def find_modes(target: Target, job: Job) -> list[Mode]:
    """The distinct modes reached from the model's starting points, heaviest first."""
    starts = unconstrained_starts(target)
    return distinct(job.run(lambda start, tick: climb(target, start, tick), starts, "Finding modes"))
