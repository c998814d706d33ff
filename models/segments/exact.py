"""The exact posterior: the recursion over segmentations at each node of a quadrature over the shared parameters."""

import numpy as np

from shiftzoo.models.core.capabilities import ExactPosterior, Workers
from shiftzoo.models.core.numerics import Array, Draws, Generator, segmentation
from shiftzoo.models.core.numerics.quadrature import Lattice
from shiftzoo.models.core.target import Target, draw_in_blocks
from shiftzoo.models.segments.likelihood import SegmentLikelihood

# Up to this many points, the number of changes is also summed exactly. Beyond, it is read off the draws.
_COUNTED_EXACTLY = 300
_FINE_LATTICE = 50
_CACHED_NUMBERS = 10_000_000
_BLOCK_NUMBERS = 500_000


def exact_posterior(likelihood: SegmentLikelihood, workers: Workers) -> ExactPosterior:
    space, segments, count = likelihood.space, likelihood.segments, len(likelihood.segments.values)
    cached, fixed = _CachedRecursions(likelihood), likelihood.fixed
    # A step of the recursion costs as much as a hundred steps of a filter.
    target = Target(cached, 100 * count)  # type: ignore[arg-type]
    seeds = np.clip(space.unconstrain(likelihood.starting_points()), -15, 8)
    lattice = Lattice(lambda z: target.log_density(z, workers), seeds, coarse=count > _FINE_LATTICE)
    theta = space.constrain(lattice.points)
    counts = count if count <= _COUNTED_EXACTLY and fixed == segmentation.FREE else 0
    tables: Draws = {"best_parameters": theta[np.argmax(lattice.weights)]}

    def draw(total: int, rng: Generator) -> Draws:
        """Also fills in the tables, since they need the same recursions."""
        nodes = rng.choice(len(theta), total, p=lattice.weights)
        ends = np.empty((total, count), bool)

        def visit(item: tuple[Array, Generator]) -> Array:
            summed = np.zeros(count + counts)
            for node in item[0]:
                sums, rows = cached.forward(theta[node]), np.flatnonzero(nodes == node)
                if len(rows):
                    ends[rows] = likelihood.segmentations(theta[node], sums, len(rows), item[1])
                # Far more changes than the node's rate expects have no weight, and would take most of the time.
                most = min(counts, 14 + int(3 * count * theta[node, -1]))
                parts = segmentation.marginals(segments, theta[node, 0] / likelihood.unit, sums, fixed, most)
                summed[: count + most] += lattice.weights[node] * np.concatenate(parts)
            return summed

        blocks = np.array_split(np.arange(len(theta)), min(len(theta), 8 + count // 100))
        pooled = np.minimum(sum(workers.each(visit, zip(blocks, rng.spawn(len(blocks)), strict=True), "Summing")), 1.0)
        tables["change_probability"] = pooled[:count]
        if counts:
            tables["count_probability"] = pooled[count:]

        def finish(block: slice, rng: Generator) -> Draws:
            z = _jitter(lattice.points[nodes[block]], lattice.step, ends[block], likelihood, rng)
            drawn = space.constrain(z)
            return space.split(drawn) | likelihood.paths(drawn, ends[block], rng)

        return draw_in_blocks(finish, total, int(np.clip(_BLOCK_NUMBERS // count, 2, 2000)), rng, workers)

    certainty = "by a wide margin that is not proven" if segments.is_line else "by a proven bound"
    notes = [f"Pruning loses at most {segmentation.PRUNING_ERROR:g} of the posterior, {certainty}."]
    return ExactPosterior(draw, lattice.log_integral, tables, notes=notes if fixed == segmentation.FREE else [])


class _CachedRecursions:
    """Keeps the recursions that the lattice has run, as far as memory allows, since its nodes are visited again."""

    def __init__(self, likelihood: SegmentLikelihood) -> None:
        self._likelihood, self.space = likelihood, likelihood.space
        self._kept: dict[bytes, segmentation.Forward] = {}

    def forward(self, theta: Array) -> segmentation.Forward:
        return self._kept.pop(theta.tobytes(), None) or self._likelihood.forward(theta)

    def log_likelihood(self, theta: Array) -> Array:
        results = [self._likelihood.forward(point) for point in theta]
        if len(self._kept) * results[0].entry.size < _CACHED_NUMBERS:
            self._kept.update(zip(map(np.ndarray.tobytes, theta), results, strict=True))
        return np.array([sums.log_evidence for sums in results]) - self._likelihood.log_jacobian


def _jitter(z: Array, step: Array, ends: Array, likelihood: SegmentLikelihood, rng: Generator) -> Array:
    """Metropolis steps given each segmentation, which make the parameters continuous and keep their distribution."""

    def log_density(points: Array) -> Array:
        theta, _, log_prior, _ = likelihood.space.evaluate(points)
        return log_prior.sum(axis=1) + likelihood.given(theta, ends)

    current = log_density(z)
    for _ in range(6):
        proposal = z + step * rng.uniform(-1, 1, z.shape)
        proposed = log_density(proposal)
        accepted = current - proposed < rng.standard_exponential(len(z))
        z[accepted], current[accepted] = proposal[accepted], proposed[accepted]
    return z
