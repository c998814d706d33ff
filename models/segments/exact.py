"""The exact posterior: the recursion over segmentations at each node of a quadrature over the shared parameters."""

import numpy as np

from shiftzoo.models.core.capabilities import ExactPosterior, Workers
from shiftzoo.models.core.target import Target, draw_in_blocks
from shiftzoo.models.engines.numerics import Array, Draws, Generator, in_blocks
from shiftzoo.models.engines.quadrature import COARSE, FINE, SPARSE, Lattice
from shiftzoo.models.engines.segmentation import recursions
from shiftzoo.models.engines.segmentation.segments import FREE
from shiftzoo.models.segments.likelihood import SegmentLikelihood

# Up to this many points, the number of changes is also summed exactly. Beyond, it is read off the draws.
_COUNTED_EXACTLY = 300
# Up to this many points, the quadrature can afford its finest lattice.
_FINE_LATTICE = 50
# These two bound the memory that the kept recursions and a block of draws take.
_CACHED_NUMBERS = 5_000_000
_BLOCK_NUMBERS = 500_000


class Quadrature:
    """The nodes and their weights. It keeps the recursions that it runs, as far as memory allows, to use them again."""

    def __init__(self, likelihood: SegmentLikelihood, workers: Workers) -> None:
        self._likelihood = likelihood
        self.space = likelihood.space
        count = len(likelihood.timeline.seen)
        self._kept: dict[bytes, recursions.Forward] = {}
        if self.space.size:
            # A step of the recursion costs as much as a hundred steps of a filter.
            target = Target(self, 100 * count)  # type: ignore[arg-type]
            seeds = np.clip(self.space.unconstrain(likelihood.starting_points()), -15, 8)
            if likelihood.timeline.thinned:
                effort = SPARSE
            elif count > _FINE_LATTICE:
                effort = COARSE
            else:
                effort = FINE
            lattice = Lattice(lambda z: target.log_density(z, workers), seeds, effort)
            self.z = lattice.points
            self.weights = lattice.weights
            self.step = lattice.step
            self.log_evidence = lattice.log_integral
        else:
            self.z = np.empty((1, 0))
            self.weights = np.ones(1)
            self.step = np.empty(0)
            self.log_evidence = float(self.log_likelihood(self.z)[0])
        if not self.space.proper.all():
            self.log_evidence = np.nan
        self.theta = self.space.constrain(self.z)

    def log_likelihood(self, theta: Array) -> Array:
        results = [self._likelihood.forward(point, reused=True) for point in theta]
        if len(self._kept) * results[0].entry.size < _CACHED_NUMBERS:
            self._kept.update(zip(map(np.ndarray.tobytes, theta), results, strict=True))
        return np.array([sums.log_evidence for sums in results])

    def forward(self, node: int) -> recursions.Forward:
        return self._kept.get(self.theta[node].tobytes()) or self._likelihood.forward(self.theta[node])

    def probability_of_no_change(self) -> float:
        whole = np.zeros((len(self.theta), len(self._likelihood.timeline.seen)), bool)
        whole[:, -1] = True
        evidence = np.array([self.forward(node).log_evidence for node in range(len(whole))])
        return float(self.weights @ np.exp(self._likelihood.given(self.theta, whole) - evidence))


def exact_posterior(likelihood: SegmentLikelihood, workers: Workers) -> ExactPosterior:
    nodes = Quadrature(likelihood, workers)
    space = likelihood.space
    count = len(likelihood.timeline.seen)
    theta = nodes.theta
    free = likelihood.timeline.fixed == FREE
    counts = count if count <= _COUNTED_EXACTLY and free else 0
    time = np.ptp(likelihood.timeline.clock) + 1
    tables: Draws = {"best_parameters": theta[np.argmax(nodes.weights)]} if space.size else {}

    def draw(total: int, rng: Generator) -> Draws:
        """Also fills in the tables, since they need the same recursions."""
        chosen = rng.choice(len(theta), total, p=nodes.weights)
        # A bit for each point, or a long series' would take as much memory as all the rest.
        packed = np.empty((total, (count + 7) // 8), np.uint8)

        def visit(item: tuple[Array, Generator]) -> Array:
            block, block_rng = item
            summed = np.zeros(count + counts)
            for node in block:
                sums = nodes.forward(node)
                rows = np.flatnonzero(chosen == node)
                for part in in_blocks(len(rows), max(_CACHED_NUMBERS // count, 1)):
                    drawn = likelihood.segmentations(theta[node], sums, len(rows[part]), block_rng)
                    packed[rows[part]] = np.packbits(drawn, axis=1)
                # Far more changes than the node's rate expects have no weight, and would take most of the time.
                most = min(counts, 14 + int(3 * time * theta[node, -1])) if counts else 0
                parts = recursions.marginals(*likelihood.at(theta[node]), sums, most)
                summed[: count + most] += nodes.weights[node] * np.concatenate(parts)
            return summed

        blocks = np.array_split(np.arange(len(theta)), min(len(theta), 8 + count // 100))
        pooled = np.minimum(sum(workers.each(visit, zip(blocks, rng.spawn(len(blocks)), strict=True), "Summing")), 1.0)
        tables["change_probability"] = pooled[:count]
        if counts:
            tables["count_probability"] = pooled[count:]

        def finish(block: slice, rng: Generator) -> Draws:
            ends = np.unpackbits(packed[block], axis=1, count=count).view(bool)
            drawn = space.constrain(_jitter(nodes.z[chosen[block]], nodes.step, ends, likelihood, rng))
            return space.split(drawn) | likelihood.variables(likelihood.paths(drawn, ends, rng), ends)

        return draw_in_blocks(finish, total, int(np.clip(_BLOCK_NUMBERS // count, 2, 2000)), rng, workers)

    notes = [f"Pruning loses at most {recursions.PRUNING_ERROR:g} of the posterior, {likelihood.family.pruning}."]
    if likelihood.timeline.thinned:
        notes = [
            "The run lengths were thinned. That moves a change's probability by under 0.01, and the log evidence"
            ' by under 0.05. sz.fit(model, "exact", full=True) runs the full recursion.'
        ]
    return ExactPosterior(draw, nodes.log_evidence, tables, notes=notes if free else [])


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
        z[accepted] = proposal[accepted]
        current[accepted] = proposed[accepted]
    return z
