"""Climbs to the peaks of a posterior, and gives a normal approximation at each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from shiftzoo.models.core.lazy import optimize
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array

# Modes are dropped when their approximate log mass is this far below the largest.
_NEGLIGIBLE = 12.0
# A flat direction gets this sd, on the unconstrained scale.
_WIDEST = 10.0


@dataclass(frozen=True)
class Mode:
    location: Array
    root: Array  # root @ root.T is the covariance. A scalar is the sd in every direction.
    log_mass: float

    def at(self, whitened: Array) -> Array:
        """For one point, or a row for each."""
        return self.location + np.dot(whitened, self.root.T)

    def whitened(self, z: Array) -> Array:
        return np.linalg.solve(self.root, z - self.location) if self.root.ndim else (z - self.location) / self.root

    def distance(self, z: Array) -> float:
        return float(np.linalg.norm(self.whitened(z)))


def unconstrained_starts(target: Target) -> list[Array]:
    starts = target.space.unconstrain(target.likelihood.starting_points())
    # A start outside a bounded prior lands on its edge, where there is no slope to climb.
    supports = [prior.support for prior in target.space.priors.values() for _ in range(prior.size)]
    bounded = np.isfinite(supports).all(axis=1)
    starts[:, bounded] = np.clip(starts[:, bounded], -6, 6)
    # A start at or below the bound of a positive parameter has a log of about -690.
    starts[starts < -600] = 0.0
    return list(starts)


def distinct(climbed: Iterable[Mode | None]) -> list[Mode]:
    """Those that differ from each other and have some mass, heaviest first."""
    found = sorted((mode for mode in climbed if mode is not None), key=lambda mode: -mode.log_mass)
    if not found:
        raise RuntimeError("the posterior density is zero at every starting point; check the priors against the data")
    modes: list[Mode] = []
    for mode in found:
        is_new = all(max(kept.distance(mode.location), mode.distance(kept.location)) > 1 for kept in modes)
        if is_new and mode.log_mass > found[0].log_mass - _NEGLIGIBLE:
            modes.append(mode)
    return modes


def climb(target: Target, z: Array, tick: Callable[[float], None] = lambda share: None) -> Mode | None:
    """The Laplace approximation at the mode above ``z``. ``tick`` is told of progress, and may raise to stop it."""

    def negative_log_density(step: Array, origin: Array, root: Array) -> tuple[float, Array]:
        tick(0)
        value, gradient = target.value_and_gradient(origin + root @ step)
        return (-value, -root.T @ gradient) if np.isfinite(value) else (1e100, gradient)

    if not np.isfinite(target.value_and_gradient(z)[0]):
        return None
    root = _curvature_root(target, z, 1e-3 * np.eye(len(z)))
    # Each round works in the last one's standard deviations, so that tolerances mean the same at any scale.
    for _ in range(4):
        tolerances = {"gtol": 0.02, "ftol": 0, "maxiter": 60}
        result = optimize.minimize(
            negative_log_density, np.zeros(len(z)), (z, root), "L-BFGS-B", jac=True, options=tolerances
        )
        z = z + root @ result.x
        root = _curvature_root(target, z, root)
        value, gradient = target.value_and_gradient(z)
        if np.linalg.norm(root.T @ gradient) < 0.2:
            break
    tick(1)
    return Mode(z, root, value + np.linalg.slogdet(root)[1])


def _curvature_root(target: Target, z: Array, root: Array) -> Array:
    """A root of the inverse Hessian, by central differences of the gradient along the columns of ``root``."""
    step = 0.02
    slopes = [
        target.value_and_gradient(z + step * axis)[1] - target.value_and_gradient(z - step * axis)[1] for axis in root.T
    ]
    curvature = -np.linalg.solve(root.T, np.array(slopes)) / (2 * step)
    precisions, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return directions / np.sqrt(np.maximum(np.abs(precisions), _WIDEST**-2))
