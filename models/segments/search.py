"""Changes in the mean by least squares, with their number chosen by description length."""

import heapq

import numpy as np

from shiftzoo.models.core.errors import InputError, one_of, whole_number
from shiftzoo.models.core.series import as_series, labels_at
from shiftzoo.models.core.types import Label, SeriesLike
from shiftzoo.models.engines.numerics import Array, kernel, vector_kernel
from shiftzoo.models.engines.numerics.lanes import WIDTH, at_least, greatest, load, spread

# Of the total sum of squares: a smaller error is rounding, and a smaller difference a tie.
_ROUNDING = 1e-12


def mdl_changepoints(y: SeriesLike, n_changes: int | None = None, search: str = "greedy") -> list[Label]:
    """Changes in the mean by least squares.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    n_changes : int, optional
        By default the number that minimises ``T/2 log(SSE/T) + (2K+1)/2 log T``, up to a quarter of T.
    search : {"greedy", "optimal"}, default "greedy"
        The paper's search, or dynamic programming.

    Returns
    -------
    list
        The last label of each old regime.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.repeat([0.0, 6.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> sz.mdl_changepoints(y)
    [29]
    """
    series = as_series(y).dropna()
    if n_changes is not None and whole_number("n_changes", n_changes, 0) >= len(series):
        raise InputError(f"{len(series)} observed points cannot hold {n_changes} changes")
    values = series.to_numpy() - series.iloc[0]
    values = (values - values.mean()) / (values.std() or 1.0)
    if one_of("search", search, ("greedy", "optimal")) == "greedy":
        stops = greedy_search(values, n_changes)[0]
    elif n_changes is None:
        stops = _optimal_count(values)
    else:
        stops = _optimal(np.r_[0.0, values.cumsum()], n_changes, 0.0)
    return labels_at(series.index, np.array(stops) - 1)


def greedy_search(values: Array, n_changes: int | None) -> tuple[list[int], float]:
    """Binary segmentation. Returns where each segment but the last stops, and the squared error."""
    count = len(values)
    sums = np.r_[0.0, values.cumsum()]
    splits: list[tuple[float, int, int, int]] = []

    def push_best_split(start: int, stop: int) -> None:
        if stop - start > 1:
            left = np.arange(1, stop - start)
            excess = sums[start + 1 : stop] - sums[start] - left * (sums[stop] - sums[start]) / (stop - start)
            gains = excess**2 * (stop - start) / (left * left[::-1])
            at = int(np.argmax(gains >= gains.max() * (1 - 1e-10)))
            heapq.heappush(splits, (-gains[at], start + 1 + at, start, stop))

    push_best_split(0, count)
    stops = list[int]()
    errors = [float(values.var()) * count]
    best = 0
    while len(stops) < (_most_changes(count) if n_changes is None else n_changes):
        loss, at, start, stop = heapq.heappop(splits)
        stops.append(at)
        errors.append(max(errors[-1] + loss, 0.0))
        push_best_split(start, at)
        push_best_split(at, stop)
        shortest = _description_length(count, best, errors[best])
        if n_changes is not None or _description_length(count, len(stops), errors[-1]) < shortest:
            best = len(stops)
        elif len(stops) > 2 * best + 10:
            # It looks well past the best so far, since half of an excursion alone gains little.
            break
    return sorted(stops[:best]), errors[best]


def _most_changes(count: int) -> int:
    """A perfect fit has no description length, so the search must stop short of one."""
    return max(count // 4, 1 if count > 2 else 0)


def _description_length(count: int, changes: int, error: float) -> float:
    return count / 2 * np.log(max(error / count, _ROUNDING)) + (changes + 0.5) * np.log(count)


def _optimal_count(values: Array) -> list[int]:
    """The description length is concave in the error, so its minimum is the optimum under some linear penalty.

    Those optima form a convex chain, which is bisected from no change down to half the penalty that greedy implies.
    """
    count = len(values)
    sums = np.r_[0.0, values.cumsum()]

    def solve(penalty: float) -> tuple[list[int], float]:
        stops = _optimal(sums, -1, penalty)
        edges = [0, *stops, count]
        return stops, values @ values - np.sum(np.diff(sums[edges]) ** 2 / np.diff(edges))

    def length(solution: tuple[list[int], float]) -> float:
        stops, error = solution
        return _description_length(count, len(stops), error) if len(stops) <= _most_changes(count) else np.inf

    greedy = greedy_search(values, None)
    none = (list[int](), float(values @ values))
    finest = solve(max(greedy[1] / count, _ROUNDING) * np.log(count))
    best = min(none, greedy, finest, key=length)
    pending = [(none, finest)]
    while pending:
        coarse, fine = pending.pop()
        between = len(fine[0]) - len(coarse[0])
        if between > 1 and _description_length(count, len(coarse[0]) + 1, fine[1]) < length(best):
            middle = solve((coarse[1] - fine[1]) / between)
            if len(coarse[0]) < len(middle[0]) < len(fine[0]):
                best = min(best, middle, key=length)
                pending += [(coarse, middle), (middle, fine)]
    return best[0]


def _optimal(sums: Array, changes: int, penalty: float) -> list[int]:
    """Exactly ``changes`` of them or, if that is negative, any number at ``penalty`` each."""
    scores = _best_scores(sums, changes, penalty)
    stops = [len(sums) - 1]
    layer = len(scores) - 1
    while stops[-1]:
        stop = stops[-1]
        totals = scores[layer, :stop] + (sums[stop] - sums[:stop]) ** 2 / np.arange(stop, 0, -1)
        stops.append(int(np.argmax(totals)))
        layer = max(layer - 1, 0)
    return stops[-2:0:-1]


@vector_kernel
def _fill_fits(out: Array, sums: Array, last: float) -> None:
    for i in range(len(out)):
        out[i] = (last - sums[i]) ** 2 / np.int32(len(out) - i)


@kernel
def _best_scores(sums: Array, changes: int, penalty: float) -> Array:
    """Dynamic programming: segment neighbourhood for a given number of changes, and otherwise PELT.

    Returns the largest explained sum of squares before each start, with a row for each number of changes so far.
    """
    count = len(sums) - 1
    oldest = 0
    scores = np.full((max(changes + 1, 1), count + WIDTH), -np.inf)
    fits = np.zeros(count + WIDTH)
    scores[0, 0] = 0.0
    for stop in range(1, count):
        _fill_fits(fits[oldest:stop], sums[oldest:stop], sums[stop])
        # Downwards, so that the lanes that run past `stop` find nothing there yet.
        for layer in range(changes - 1 if changes >= 0 else 0, -1, -1):
            tops = spread(-np.inf)
            for i in range(oldest, stop, WIDTH):
                tops = at_least(load(scores, layer * scores.shape[1] + i) + load(fits, i), tops)
            scores[layer + (changes >= 0), stop] = greatest(tops) - penalty
        while changes < 0 and scores[0, oldest] + fits[oldest] < scores[0, stop]:
            oldest += 1
    return scores
