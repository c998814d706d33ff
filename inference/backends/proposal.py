"""An adaptive importance proposal: a mixture of Student-t densities, defended by the prior.

A posterior often has an arm along which the data stop mattering: a rate with no points to fit, or a
variance near zero. No fit at the mode covers it, and weights cannot report a region that was never
visited. So beside each mode there are components that take one coordinate from its prior.
An improper prior cannot be drawn from, so the t covers its coordinates in every component.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp, softmax

from shiftzoo.models.core.modes import Mode
from shiftzoo.models.core.priors import ParameterSpace, families
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.resampling import tempered

_FREEDOM = 6.0
# Shared evenly among the components whatever the adaptation finds, so that none is ever switched off.
_RESERVE = 0.1
# A component's last shape counts for this many points when it is refitted.
_MEMORY = 10.0
# The components that one round of incremental mixture importance sampling adds.
_ADDED = 4
# In covering rough draws: the clusters for each parameter; the least variance of one, as a share of the whole's; and
# how much wider each is made in the end, as the draws are fewer than they look.
_CLUSTERS_EACH = 3
_LEAST_SPREAD = 0.01
_WIDENING = 1.15
_K_MEANS_ROUNDS = 5
# The share that the components at the modes keep when others are added.
_AT_PEAKS = 0.25
# In the defensive component, the variance of a coordinate with an improper prior, over that at the mode.
_DEFENSIVE_STRETCH = 25.0


@dataclass
class _Component:
    free: Array  # the coordinates that the t covers; the prior covers the rest
    mean: Array
    scatter: Array
    # Where true, the t is of a scale parameter itself and not of its log, and its draws below zero are wasted.
    unlogged: Array | bool = False

    def own_scale(self, z: Array) -> Array:
        x = z[:, self.free]
        return np.where(self.unlogged, np.exp(np.minimum(x, 100.0)), x) if np.any(self.unlogged) else x

    def distances(self, z: Array) -> Array:
        if not len(self.free):
            return np.zeros(len(z))
        whitened = solve_triangular(np.linalg.cholesky(self.scatter), (self.own_scale(z) - self.mean).T, lower=True)
        return np.sum(whitened**2, axis=0)

    def log_density(self, z: Array, log_prior: Array) -> Array:
        d = len(self.free)
        constant = gammaln((_FREEDOM + d) / 2) - gammaln(_FREEDOM / 2) - d / 2 * np.log(_FREEDOM * np.pi)
        constant -= np.linalg.slogdet(self.scatter)[1] / 2
        student = constant - (_FREEDOM + d) / 2 * np.log1p(self.distances(z) / _FREEDOM)
        student += z[:, self.free] @ np.broadcast_to(self.unlogged, d)
        return student + np.delete(log_prior, self.free, axis=1).sum(axis=1)

    def draw(self, n: int, rng: Generator) -> Array:
        normal = rng.standard_normal((n, len(self.free))) @ np.linalg.cholesky(self.scatter).T
        x = self.mean + normal / np.sqrt(rng.chisquare(_FREEDOM, (n, 1)) / _FREEDOM)
        with np.errstate(divide="ignore"):
            return np.where(self.unlogged, np.log(np.maximum(x, 0.0)), x)

    def refit(self, z: Array, weights: Array) -> None:
        """One EM step. ``weights`` are in effective points."""
        precisions = weights * (_FREEDOM + len(self.free)) / (_FREEDOM + self.distances(z))
        x = self.own_scale(z)
        self.mean = (precisions @ x + _MEMORY * self.mean) / (precisions.sum() + _MEMORY)
        spread = (x - self.mean).T @ ((x - self.mean) * precisions[:, None])
        self.scatter = (spread + _MEMORY * self.scatter) / (weights.sum() + _MEMORY)


class Proposal:
    def __init__(self, space: ParameterSpace, modes: list[Mode]) -> None:
        self._space = space
        everything = np.arange(space.size)
        proper = everything[space.proper]
        improper = everything[~space.proper]
        wide = _DEFENSIVE_STRETCH * (modes[0].root @ modes[0].root.T)[np.ix_(improper, improper)]
        self._components = [_Component(improper, modes[0].location[improper], wide)]
        shares = [0.01]
        for mode, mass in zip(modes, softmax([mode.log_mass / 2 for mode in modes]), strict=True):
            covariance = mode.root @ mode.root.T
            # A wide twin lets the mixture follow a skewed or heavy-shouldered peak.
            layout = [(everything, 1.0, 0.65), (everything, 4.0, 0.2)]
            layout += [(np.delete(everything, j), 1.0, 0.15 / space.size) for j in proper if space.size > 1]
            for free, stretch, share in layout:
                self._components.append(_Component(free, mode.location[free], stretch * covariance[np.ix_(free, free)]))
                shares.append(mass * share)
        self._shares = np.array(shares) / sum(shares)

    def draw(self, n: int, rng: Generator) -> Array:
        z = self._space.draw_starts(n, rng)
        chosen = rng.choice(len(self._shares), n, p=self._shares)
        for number, component in enumerate(self._components):
            rows = np.flatnonzero(chosen == number)
            z[np.ix_(rows, component.free)] = component.draw(len(rows), rng)
        return z

    def log_density(self, z: Array) -> Array:
        return logsumexp(self._log_parts(z), axis=0)

    def central(self, z: Array) -> Array:
        """The denser half of some points, which leaves out those from the prior."""
        return z[np.argsort(-self.log_density(z))[: len(z) // 2]]

    def adapt(self, z: Array, log_weights: Array) -> None:
        weights = tempered(log_weights, 10.0 * self._space.size)
        points = 1 / np.sum(weights**2)
        z = z[weights > 0]
        weights = weights[weights > 0]
        for _ in range(3):
            responsibilities = softmax(self._log_parts(z), axis=0) * weights
            for component, share in zip(self._components, responsibilities, strict=True):
                component.refit(z, share * points)
            shares = (1 - _RESERVE) * responsibilities.sum(axis=1) + _RESERVE / len(responsibilities)
            self._shares = shares / shares.sum()

    def cover(self, z: Array, rng: Generator) -> None:
        """Adds a component for each cluster of some rough draws from the posterior, and fits those to them.

        Scales that trade off lie on an arc, whose logs would make two long, thin arms.
        """
        everything = np.arange(self._space.size)
        unlogged = self._space.rows[:, 0] == families.HALF_NORMAL
        x = np.where(unlogged, np.exp(np.minimum(z, 100.0)), z)
        clusters = _k_means((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300), _CLUSTERS_EACH * len(everything), rng)
        floor = _LEAST_SPREAD * np.diag(x.var(axis=0) + 1e-300)
        members = [x[clusters == number] for number in np.unique(clusters)]
        # A peak that the draws have missed must keep its component.
        at_peaks = self._components
        peak_shares = self._shares
        self._components = [
            _Component(everything, own.mean(axis=0), np.cov(own.T, bias=True) + floor, unlogged) for own in members
        ]
        self._shares = np.array([len(own) for own in members]) / len(z)
        for _ in range(2):
            self.adapt(z, np.zeros(len(z)))
        for component in self._components:
            component.scatter = _WIDENING * component.scatter
        self._components = at_peaks + self._components
        self._shares = np.r_[_AT_PEAKS * peak_shares, (1 - _AT_PEAKS) * self._shares]

    def adopt(self, mixture: list[Mode]) -> None:
        """Adds components that the model has fitted to its posterior. Their masses must sum to one."""
        everything = np.arange(self._space.size)
        self._components += [_Component(everything, part.location, part.root @ part.root.T) for part in mixture]
        shares = np.exp([part.log_mass for part in mixture])
        self._shares = np.r_[_AT_PEAKS * self._shares, (1 - _AT_PEAKS) * shares]

    def extend(self, z: Array, log_weights: Array) -> None:
        """Incremental mixture importance sampling: a new component wherever the weights are heaviest."""
        inside = np.isfinite(z).all(axis=1)
        z = z[inside]
        log_weights = log_weights[inside]
        scaled = (z - z.mean(axis=0)) / np.sqrt(np.diag(self._components[1].scatter))
        left = log_weights.copy()
        heavy = log_weights > np.median(log_weights)
        for _ in range(_ADDED):
            centre = np.argmax(left)
            distances = np.where(heavy, np.linalg.norm(scaled - scaled[centre], axis=1), np.inf)
            near = np.argsort(distances)[: 20 * self._space.size]
            scatter = (z[near] - z[centre]).T @ (z[near] - z[centre]) / len(near) + 1e-12 * np.eye(self._space.size)
            self._components.append(_Component(np.arange(self._space.size), z[centre], scatter))
            left[near] = -np.inf
        self._shares = np.r_[0.8 * self._shares, np.full(_ADDED, 0.2 / _ADDED)]

    def _log_parts(self, z: Array) -> Array:
        log_prior = self._space.evaluate(z).log_prior
        with np.errstate(over="ignore"):
            return np.log(self._shares)[:, None] + [part.log_density(z, log_prior) for part in self._components]


def _k_means(points: Array, count: int, rng: Generator) -> Array:
    """Each point's cluster. The first centres are picked far apart, so that a small basin gets its own."""
    centres = np.empty((count, points.shape[1]))
    nearest = np.ones(len(points))
    for number in range(count):
        centres[number] = points[rng.choice(len(points), p=nearest / nearest.sum())]
        squares = np.sum((points - centres[number]) ** 2, axis=1) + 1e-300
        nearest = np.minimum(nearest, squares) if number else squares
    for _ in range(_K_MEANS_ROUNDS):
        clusters = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        centres = np.array([points[clusters == number].mean(axis=0) for number in np.unique(clusters)])
    return clusters
