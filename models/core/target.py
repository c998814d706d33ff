"""A model's marginal posterior on the unconstrained scale, as samplers and quadrature see it."""

from collections.abc import Callable

import numpy as np

from shiftzoo.models.core.arrays import Array, Draws, Generator, in_blocks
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

    def complete(self, z: Array, rng: Generator, workers: Workers) -> Draws:
        """Every posterior variable, from draws of the parameters."""
        theta = self.space.constrain(z)
        return self.space.split(theta) | draw_in_blocks(
            lambda block, own: self.likelihood.draw_latents(theta[block], own), len(theta), self._block, rng, workers
        )


def draw_in_blocks(
    draw: Callable[[slice, Generator], Draws], total: int, size: int, rng: Generator, workers: Workers
) -> Draws:
    """Each block goes straight to its place, since joining them at the end would double the memory."""
    draws: Draws = {}

    def place(item: tuple[slice, Generator]) -> None:
        for name, values in draw(*item).items():
            if name not in draws:
                draws.setdefault(name, np.empty((total, *values.shape[1:]), values.dtype))
            draws[name][item[0]] = values

    blocks = in_blocks(total, size)
    workers.each(place, zip(blocks, rng.spawn(len(blocks)), strict=True), "Drawing the latents")
    return draws
