"""A model's marginal posterior on the unconstrained scale, as samplers and quadrature see it."""

from collections.abc import Callable
from typing import cast

import numpy as np

from shiftzoo.models.core.capabilities import (
    Differentiable,
    ExactPosterior,
    Likelihood,
    Marginal,
    ModelLike,
    OneByOne,
    PseudoMarginal,
    Workers,
)
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.engines.numerics import Array, Draws, Generator, in_blocks
from shiftzoo.models.engines.numerics.arrays import place
from shiftzoo.models.engines.quadrature import Lattice

# Points times parameter vectors in one piece of work: small enough to stop soon, large enough to hide the hand-over.
_BLOCK_WORK = 400_000


class Target:
    def __init__(self, likelihood: Likelihood, length: int) -> None:
        self.likelihood = likelihood
        self.space = likelihood.space
        # The points at which the likelihood was evaluated, with or without its gradient.
        self.evaluations = 0
        self.gradient_evaluations = 0
        # A likelihood may work on several points at once, and be no quicker with fewer. Its scratch grows with them.
        batch = getattr(likelihood, "batch", 1)
        wanted = int(np.clip(_BLOCK_WORK // (length * batch), 2, 500))
        self._block = batch * -(-wanted // batch)  # rounded up to whole batches

    def log_density(self, z: Array, workers: Workers) -> Array:
        self.evaluations += len(z)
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
        self.evaluations += 1
        self.gradient_evaluations += 1
        theta, slope, log_prior, prior_gradient = self.space.evaluate(z)
        value, gradient = self.likelihood.value_and_gradient(theta)
        with np.errstate(all="ignore"):
            value = value + log_prior.sum()
            gradient = gradient * slope + prior_gradient
            if np.isfinite(value + gradient.sum()):
                return float(value), gradient
        return -np.inf, np.zeros_like(z)

    def complete(self, z: Array, rng: Generator, workers: Workers) -> Draws:
        """Every posterior variable, from draws of the parameters."""
        theta = self.space.constrain(z)

        def draw_block(block: slice, stream: Generator) -> Draws:
            return self.likelihood.draw_latents(theta[block], stream)

        return self.space.split(theta) | draw_in_blocks(draw_block, len(theta), self._block, rng, workers)


def target_of(model: ModelLike) -> Target:
    """Over the parameters if the latents integrate out, and otherwise over both."""
    likelihood = model.likelihood() if isinstance(model, Marginal) else cast(Differentiable, model).joint_likelihood()
    return Target(likelihood, len(model.y))


def weighable_likelihood(model: ModelLike) -> Likelihood:
    """For importance weights, which need no more than an unbiased estimate."""
    if isinstance(model, PseudoMarginal) and not model.obstacle(PseudoMarginal):
        return model.estimated_likelihood()
    return cast(Marginal, model).likelihood()


def draw_in_blocks(
    draw: Callable[[slice, Generator], Draws], total: int, size: int, rng: Generator, workers: Workers
) -> Draws:
    """Each block goes straight to its place, since joining them at the end would double the memory."""
    draws: Draws = {}
    blocks = in_blocks(total, size)

    def fill(piece: tuple[slice, Generator]) -> None:
        block, stream = piece
        place(draw(block, stream), draws, block, total)

    work = zip(blocks, rng.spawn(len(blocks)), strict=True)
    workers.each(fill, work, "Drawing the latents")
    return draws


def by_quadrature(
    likelihood: Likelihood, workers: Workers | None = None, starts: Array | None = None, length: int = 1
) -> ExactPosterior:
    """The exact posterior of a likelihood in one or two parameters, with its latents drawn back.

    Parameters
    ----------
    likelihood : NumericalLikelihood
        Or any object with its methods.
    workers : object, optional
        What ``exact_posterior`` was given. It spreads the work over the cores.
    starts : ndarray, optional
        Rows from which every mode is uphill. By default the likelihood's starting points.
    length : int, default 1
        The series' length, which sizes the pieces of work.

    Returns
    -------
    ExactPosterior
        Its evidence is good to about 1e-7, and is NaN if a prior is improper.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> likelihood = extend.NumericalLikelihood({"mean": extend.normal(0, 1)}, lambda p: -((p["mean"] - 1) ** 2) / 2)
    >>> round(extend.by_quadrature(likelihood).log_evidence, 4)
    -0.5966
    """
    if likelihood.space.size > 2:
        raise InputError(f"quadrature takes one or two parameters, and this likelihood has {likelihood.space.size}")
    target = Target(likelihood, length)
    pool = workers or OneByOne()
    starts = likelihood.starting_points() if starts is None else starts
    lattice = Lattice(lambda z: target.log_density(z, pool), np.clip(target.space.unconstrain(starts), -30, 8))
    log_evidence = lattice.log_integral if target.space.proper.all() else np.nan
    return ExactPosterior(lambda n, rng: target.complete(lattice.draw(n, rng), rng, pool), log_evidence)
