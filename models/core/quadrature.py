"""A posterior in two dimensions by the trapezoid rule, on a lattice that grows to cover it.

For a smooth density that dies away, the rule's error falls faster than any power of the step.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax

from shiftzoo.models.core.arrays import Array, Generator

_NEGLIGIBLE = 16.0
# The mean second difference of the log density that a step may span: that of 0.7 sds of a normal.
_CURVATURE = 0.5
_MOST_NODES = 400_000
_AROUND = np.array(list(product((-1, 0, 1), repeat=2)))


class Lattice:
    """``log_density`` maps points (n, 2) to (n,). Every mode that matters must be uphill from one of ``seeds``."""

    def __init__(self, log_density: Callable[[Array], Array], seeds: Array) -> None:
        self._log_density, self._known = log_density, dict[tuple[int, ...], float]()
        self.step = np.full(2, 0.5)
        points = seeds
        while True:
            self._flood(np.round(np.vstack([seeds, points]) / self.step).astype(int))
            around = self._around = self._values(self._nodes[:, None] + _AROUND).reshape(-1, 3, 3)
            self._weights = softmax(around[:, 1, 1])
            bends = [np.abs(np.diff(np.maximum(line, -1e300), 2)[:, 0]) for line in (around[:, :, 1], around[:, 1, :])]
            coarse = np.array([self._weights @ np.minimum(bend, 1e3) > _CURVATURE for bend in bends])
            if not coarse.any():
                break
            points = self._nodes * self.step
            self.step = self.step / (1 + coarse)
            self._known = {(i * (1 + int(coarse[0])), j * (1 + int(coarse[1]))): v for (i, j), v in self._known.items()}
        self.log_integral = float(logsumexp(around[:, 1, 1]) + np.log(self.step).sum())

    def draw(self, count: int, rng: Generator) -> Array:
        """Independent draws by rejection, under a ceiling that each cell takes from its neighbours."""
        centre = self._around[:, 1, 1]
        # A cell reaches halfway to its neighbours. The margin is for the density's bulge between them.
        ceiling = centre + 0.6 * (self._around.max(axis=(1, 2)) - centre) + 0.2
        rate = np.exp(logsumexp(centre) - logsumexp(ceiling))
        kept = np.empty((0, 2))
        while len(kept) < count:
            cells = rng.choice(len(ceiling), int(1.03 * (count - len(kept)) / rate) + 10, p=softmax(ceiling))
            points = (self._nodes[cells] + rng.uniform(-0.5, 0.5, (len(cells), 2))) * self.step
            accepted = ceiling[cells] - self._log_density(points) < rng.standard_exponential(len(cells))
            kept = np.vstack([kept, points[accepted]])
        return kept[:count]

    def _values(self, nodes: Array) -> Array:
        keys = list(map(tuple, nodes.reshape(-1, 2).tolist()))
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        if new:
            self._known.update(zip(new, self._log_density(np.array(new) * self.step).tolist(), strict=True))
        if len(self._known) > _MOST_NODES or self.step.min() < 1e-7:
            raise RuntimeError("the posterior is too irregular for quadrature; use another backend, or milder priors")
        return np.array([self._known[key] for key in keys])

    def _flood(self, frontier: Array) -> None:
        """Keeps every node that matters, spreading out from ``frontier``."""
        kept: dict[tuple[int, ...], float] = {}
        top = -np.inf
        while len(frontier):
            values = self._values(frontier)
            top = max(top, values.max())
            alive = values > top - _NEGLIGIBLE
            kept.update(zip(map(tuple, frontier[alive].tolist()), values[alive], strict=True))
            neighbours = dict.fromkeys(map(tuple, (frontier[alive, None] + _AROUND).reshape(-1, 2).tolist()))
            frontier = np.array([node for node in neighbours if node not in kept])
        if not kept:
            raise RuntimeError("the posterior density is zero wherever it was tried; check the priors against the data")
        self._nodes = np.array([node for node, value in kept.items() if value > top - _NEGLIGIBLE])
