"""The free variables of a segment model's declaration, drawn given the segments that they must produce."""

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.segmentation.segments import FREE
from shiftzoo.models.segments.families.family import UNUSED_PARAMETER, SegmentFamily, Stretches
from shiftzoo.models.segments.likelihood import Timeline


def segmentation_dimensions(timeline: Timeline) -> dict[str, tuple[str, ...]]:
    if timeline.fixed == FREE:
        return {"change": ("changepoint",)}
    return {f"free_place_{j}": () for j in range(timeline.fixed)}


def draw_segmentation_variables(timeline: Timeline, ends: Array, draws: Draws, rng: Generator) -> Draws:
    """``ends`` marks the last observed point of each segment, with a row for each of ``draws``."""
    if timeline.fixed == FREE:
        return {"change": _indicators(timeline, ends, draws["change_rate"], rng)}
    return _free_places(timeline, ends, rng)


def draw_point_variables(timeline: Timeline, family: SegmentFamily, ends: Array, draws: Draws, rng: Generator) -> Draws:
    """Every observed point owns a set of parameters. Those of a point that starts no segment keep their prior."""
    starts = np.roll(ends, 1, axis=1)
    rows, firsts = np.nonzero(starts)
    segments = Stretches(rows, timeline.seen[firsts], *timeline.extent(firsts, np.nonzero(ends)[1]))
    shared = draws[family.shared] if family.shared else np.full(len(ends), UNUSED_PARAMETER)
    shared = shared.repeat(len(timeline.seen))
    parameters = family.draw_from_prior(ends.size, shared, rng)
    for name, values in family.segment_parameters(draws, segments, timeline.known["time"], rng).items():
        parameters[name][starts.ravel()] = values
    free = family.free_variables(parameters, shared, rng)
    return {name: values.reshape(*ends.shape, *values.shape[1:]) for name, values in free.items()}


def _indicators(timeline: Timeline, ends: Array, rate: Array, rng: Generator) -> Array:
    """The indicators of a change. One that ``min_length`` overrules has no effect, and so keeps its prior."""
    changes = ends[:, :-1]
    count = ends.shape[1]
    points_so_far = np.arange(1, count)
    latest_change = np.maximum.accumulate(np.where(changes, points_so_far, 0), axis=1)
    run_length = points_so_far - np.pad(latest_change[:, :-1], ((0, 0), (1, 0)))
    overruled = (run_length < timeline.min_length) | (count - points_so_far < timeline.min_length)
    hazard = 1 - (1 - rate[:, None]) ** np.diff(timeline.clock)
    return np.where(overruled, rng.random(changes.shape) < hazard, changes).astype(np.int8)


def _free_places(timeline: Timeline, ends: Array, rng: Generator) -> Draws:
    """The changes are placed one by one, in any order, each by its rank among the places that are still free."""
    order = np.arange(1, timeline.fixed + 1)
    last_points = np.nonzero(ends[:, :-1])[1].reshape(len(ends), timeline.fixed)
    places = rng.permuted(last_points - order * (timeline.min_length - 1), axis=1)
    return {
        f"free_place_{j}": 1 + places[:, j] - (places[:, :j] < places[:, j, None]).sum(axis=1)
        for j in range(timeline.fixed)
    }
