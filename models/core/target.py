"""A model's marginal posterior on the unconstrained scale, as samplers and quadrature see it."""

import numpy as np

from shiftzoo.models.core.arrays import Array, Draws, concatenate, in_blocks
from shiftzoo.models.core.capabilities import Likelihood, Workers

# Points times parameter vectors in one piece of work: small enough to stop soon, large enough to hide the hand-over.
_BLOCK_WORK = 400_000


class Target:
    def __init__(self, likelihood: Likelihood, length: int) -> None:
        self.likelihood = likelihood
        self.space = likelihood.space
        self._block = int(np.clip(_BLOCK_WORK // length, 2, 500))

    def log_density(self, z: Array, workers: Workers) -> Array:
        theta, _, log_prior, _ = self.space.evaluate(z)
        blocks = [theta[block] for block in in_blocks(len(z), self._block)]
        with np.errstate(all="ignore"):
            if len(blocks) == 1:
                density = self.likelihood.log_likelihood(theta)
            else:
                density = np.concatenate(workers.each(self.likelihood.log_likelihood, blocks, "Weighing"))
            density = density + log_prior.sum(axis=1)
        return np.where(np.isfinite(density), density, -np.inf)

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        theta, slope, log_prior, prior_gradient = self.space.evaluate(z[None])[:, 0]
        value, gradient = self.likelihood.value_and_gradient(theta)
        with np.errstate(all="ignore"):
            value, gradient = value + log_prior.sum(), gradient * slope + prior_gradient
            if np.isfinite(value + gradient.sum()):
                return float(value), gradient
        return -np.inf, np.zeros_like(z)

    def complete(self, z: Array, workers: Workers) -> Draws:
        """Every posterior variable, from draws of the parameters."""
        theta = self.space.constrain(z)
        blocks = in_blocks(len(theta), self._block)
        work = zip((theta[block] for block in blocks), workers.generators(len(blocks)), strict=True)
        latents = workers.each(lambda item: self.likelihood.draw_latents(*item), work, "Drawing the latents")
        return self.space.split(theta) | concatenate(latents)
