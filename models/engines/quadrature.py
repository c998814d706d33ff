"""A posterior in one or two dimensions by the trapezoid rule, on a lattice that grows to cover it.

For a smooth density that dies away, the rule's error falls faster than any power of the step.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from shiftzoo.models.engines.numerics.arrays import Array, Generator

_MOST_NODES = 400_000
_NARROWEST_STEP = 1e-7
# Keeps a second difference finite beside a node where the density is zero.
_LARGEST_SECOND_DIFFERENCE = 1e3


class Effort(NamedTuple):
    # The fall in log density at which the lattice ends.
    negligible: float
    # The mean second difference of the log density that a step may span.
    curvature: float
    widest_step: float


# Their integrals are good to about 1e-7, 1e-5 and 1e-3.
FINE = Effort(17.0, 0.5, 0.5)
COARSE = Effort(12.0, 1.5, 0.5)
SPARSE = Effort(7.0, 2.5, 1.0)


class Lattice:
    """``log_density`` maps points (n, d) to (n,). Every mode that matters must be uphill from one of ``seeds``."""

    def __init__(self, log_density: Callable[[Array], Array], seeds: Array, effort: Effort = FINE) -> None:
        self._log_density = log_density
        self._known = pd.Index([], np.int64)
        self._heights = np.empty(0)
        self._negligible, curvature, widest = effort
        size = seeds.shape[1]
        self._offsets = np.array(list(product((-1, 0, 1), repeat=size)))
        axes = np.eye(size, dtype=int)
        self.step = np.full(size, widest)
        if effort is SPARSE:
            seeds = self._climb(seeds, axes, curvature)
        self.points = seeds
        while True:
            self._flood(np.round(np.vstack([seeds, self.points]) / self.step).astype(int))
            centre = self._values(self._nodes)
            self.points = self._nodes * self.step
            self.weights = softmax(centre)
            curvatures = np.array([self._mean_curvature(centre, axis) for axis in axes])
            splits = np.where(curvatures > curvature, 2, 1)
            if splits.max() == 1:
                break
            self._refine(splits)
        self.log_integral = float(logsumexp(centre) + np.log(self.step).sum())

    def draw(self, count: int, rng: Generator) -> Array:
        """Independent draws by rejection sampling, under an envelope that each cell takes from its neighbours."""
        centre = self._values(self._nodes)
        around = self._values(self._nodes[:, None] + self._offsets).reshape(len(centre), -1)
        # A cell reaches halfway to its neighbours. The margin is for the density's bulge between them.
        envelope = centre + 0.6 * (around.max(axis=1) - centre) + 0.2
        acceptance_rate = np.exp(logsumexp(centre) - logsumexp(envelope))
        kept = np.empty((0, len(self.step)))
        while len(kept) < count:
            # A few more than are expected to be needed, so that one round is usually enough.
            proposal_count = int(1.03 * (count - len(kept)) / acceptance_rate) + 10
            cells = rng.choice(len(envelope), proposal_count, p=softmax(envelope))
            shifts = rng.uniform(-0.5, 0.5, (len(cells), len(self.step)))
            points = (self._nodes[cells] + shifts) * self.step
            needed = envelope[cells] - rng.standard_exponential(len(cells))
            # The density itself is needed only where its interpolation leaves the verdict in doubt.
            heights, doubt = self._interpolated(around[cells], shifts)
            close = ~(np.abs(heights - needed) > doubt)
            if close.any():
                heights[close] = self._log_density(points[close])
            kept = np.vstack([kept, points[heights > needed]])
        return kept[:count]

    def _mean_curvature(self, centre: Array, axis: Array) -> float:
        """The posterior mean of the log density's absolute second difference along one axis."""
        differences = self._values(self._nodes + axis) + self._values(self._nodes - axis) - 2 * centre
        return float(self.weights @ np.minimum(np.abs(differences), _LARGEST_SECOND_DIFFERENCE))

    def _interpolated(self, around: Array, shifts: Array) -> tuple[Array, Array]:
        """The log density by quadratic interpolation, and a bound on its error from its gap to the linear one."""
        parabolic = linear = around.T
        with np.errstate(invalid="ignore"):
            for x in shifts.T:
                left, centre, right = parabolic.reshape(3, -1, len(x))
                parabolic = centre + x * (right - left + x * (right + left - 2 * centre)) / 2
                left, centre, right = linear.reshape(3, -1, len(x))
                linear = centre + np.abs(x) * (np.where(x > 0, right, left) - centre)
            return parabolic[0], 0.02 + np.abs(parabolic - linear)[0]

    def _climb(self, seeds: Array, axes: Array, curvature: float) -> Array:
        """Finds the peaks and the step along the axes alone, so that no whole lattice is spent on a step too wide."""
        nodes = np.round(seeds / self.step).astype(int)
        moves = np.vstack([0 * axes[:1], axes, -axes])
        while True:
            around = self._values(nodes[:, None] + moves).reshape(len(nodes), -1)
            best = around.argmax(axis=1)
            if best.any():
                nodes = np.unique(nodes + moves[best], axis=0)
                continue
            peak = around[np.argmax(around[:, 0])]
            with np.errstate(invalid="ignore"):
                curvatures = 2 * peak[0] - peak[1:].reshape(2, -1).sum(axis=0)
                splits = np.where(curvatures > curvature, 2, 1)
            if splits.max() == 1:
                return nodes * self.step
            self._refine(splits)
            nodes = nodes * splits

    def _refine(self, splits: Array) -> None:
        self.step = self.step / splits
        self._known = pd.Index(_keys(self._nodes_at(self._known.to_numpy()) * splits))

    def _values(self, nodes: Array) -> Array:
        """The log density at these nodes, each of which is evaluated only once."""
        keys = _keys(nodes)
        places = self._known.get_indexer(pd.Index(keys))
        unknown = places < 0
        if unknown.any():
            ranks, new = pd.factorize(keys[unknown])
            places[unknown] = len(self._known) + ranks
            self._known = pd.Index(np.concatenate([self._known, new]))
            self._heights = np.concatenate([self._heights, self._log_density(self._nodes_at(new) * self.step)])
        if len(self._known) > _MOST_NODES or self.step.min() < _NARROWEST_STEP:
            raise RuntimeError("the posterior is too irregular for quadrature; use another backend, or milder priors")
        return self._heights[places]

    def _nodes_at(self, keys: Array) -> Array:
        return keys.view(np.int32).reshape(-1, 2)[:, : len(self.step)].astype(int)

    def _flood(self, frontier: Array) -> None:
        """A flood fill from ``frontier``, which keeps every node whose density is not negligible."""
        kept = np.empty(0, np.int64)
        top = -np.inf
        while len(frontier):
            values = self._values(frontier)
            top = max(top, values.max())
            alive = frontier[values > top - self._negligible]
            kept = pd.unique(np.concatenate([kept, _keys(alive)]))
            neighbours = _keys(alive[:, None] + self._offsets)
            not_yet_kept = pd.unique(np.concatenate([kept, neighbours]))[len(kept) :]
            frontier = self._nodes_at(not_yet_kept)
        if not len(kept):
            raise RuntimeError("the posterior density is zero wherever it was tried; check the priors against the data")
        nodes = self._nodes_at(kept)
        self._nodes = nodes[self._values(nodes) > top - self._negligible]


def _keys(nodes: Array) -> Array:
    """Each node as one integer, for pandas' hash tables."""
    pairs = np.zeros((nodes.size // nodes.shape[-1], 2), np.int32)
    pairs[:, : nodes.shape[-1]] = nodes.reshape(-1, nodes.shape[-1])
    return pairs.view(np.int64).ravel()
