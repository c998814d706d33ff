"""Which series a source's changepoints explain."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from shiftzoo.inference.tables import Table
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.core.series import as_label, as_series, comparable
from shiftzoo.models.core.types import Label, SeriesLike, TableLike
from shiftzoo.models.engines.numerics import Array, vector_kernel
from shiftzoo.models.panel.participation import joining_probabilities
from shiftzoo.models.segments.search import mdl_changepoints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST = 20
# T (1 - lag-one autocorrelation) beyond which a random walk is rejected at about 1%.
_STATIONARY = 21.0


def rank_influence(
    source: SeriesLike,
    targets: TableLike,
    *,
    n_changes: int | None = None,
    changepoints: Iterable[Label] | None = None,
    shared: bool = False,
) -> pd.DataFrame:
    """Rank targets by how well the source's changepoints, laid on them by date, explain them.

    Parameters
    ----------
    source : array_like
        The series whose changes may move the others.
    targets : DataFrame or dict
        The other series, on any calendar.
    n_changes : int, optional
        Fixes the number of changes that `mdl_changepoints` finds in the source.
    changepoints : list, optional
        Labels to use in place of those.
    shared : bool, default False
        Add a second ranking, by ``shared_probability``: the mean probability that the target jumps at a changepoint,
        in the model of `SharedShift`. It allows for wandering, and its p-value comes from the same rotations.

    Returns
    -------
    DataFrame
        A row per target, best ``likelihood`` first. ``p_value`` is the share of rotations of the target's own moves
        that fit as well, and ``q_value`` its Benjamini-Hochberg adjustment. A target that cannot be scored keeps its
        row, with the ``reason``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> source, near, far = np.random.default_rng(0).normal(size=(3, 60)) + [[6], [-4], [0]] * (np.arange(60) > 29)
    >>> targets = {"near": near, "far": far}
    >>> sz.rank_influence(source, targets).index[0]
    'near'
    """
    source = as_series(source, name="source").dropna()
    if changepoints is None:
        changepoints = mdl_changepoints(source, n_changes)
    elif n_changes is not None:
        raise InputError("give n_changes or changepoints, not both")
    cuts = pd.Index([as_label(label, source.index, "a changepoint") for label in changepoints]).sort_values()
    if cuts.empty:
        raise InputError("the source has no changepoints to lay on the targets; give n_changes to force some")
    rows = {}
    for name, target in _named(targets).items():
        try:
            rows[name] = _score(source, cuts, _overlap(source, target, name), shared)
        except InputError as error:
            rows[name] = {"reason": str(error)}
    columns = ["likelihood", "correlation", "p_value", "points", "reason"]
    if shared:
        columns += ["shared_probability", "shared_p_value"]
    table = Table(list(rows.values()), pd.Index(list(rows), name="target"), columns)
    scored = table["p_value"].notna()
    if not scored.any():
        raise InputError(f"no target can be scored: {table['reason'].iloc[0] if len(table) else 'there are none'}")
    for position, name in enumerate(("likelihood", "correlation"), 2):
        table.insert(position, f"{name}_rank", table[name].rank(ascending=False, method="min"))
    table.insert(5, "q_value", pd.Series(false_discovery_control(table["p_value"][scored]), table.index[scored]))
    if shared:
        table["shared_q_value"] = pd.Series(
            false_discovery_control(table["shared_p_value"][scored]), table.index[scored]
        )
        table["shared_rank"] = table["shared_probability"].rank(ascending=False, method="min")
    table.attrs["changepoints"] = cuts.tolist()
    return table.sort_values("likelihood", ascending=False, kind="stable")


def plot_influence(source: SeriesLike, targets: TableLike, table: pd.DataFrame, top: int = 4) -> "Figure":
    """The source beside each of its best targets, both standardised.

    Parameters
    ----------
    source : array_like
        The series whose changes may move the others.
    targets : DataFrame or dict
        The other series, on any calendar.
    table : DataFrame
        From `rank_influence`.
    top : int, default 4
        The number of targets to draw.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each target.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> source, near, far = np.random.default_rng(0).normal(size=(3, 60)) + [[6], [-4], [0]] * (np.arange(60) > 29)
    >>> targets = {"near": near, "far": far}
    >>> figure = sz.plot_influence(source, targets, sz.rank_influence(source, targets))
    """
    from shiftzoo.reports.plots import draw_panels

    source = as_series(source, name="source").dropna()
    named = _named(targets)
    panels = []
    cuts = table.attrs.get("changepoints", [])
    for name, row in table.dropna(subset="likelihood").head(whole_number("top", top)).iterrows():
        pair = pd.concat([source, _overlap(source, named[name], name)], axis=1, sort=True).ffill()
        pair = ((pair - pair.mean()) / pair.std()).set_axis([source.name or "source", name], axis=1)
        title = f"{row['likelihood_rank']:.0f}. {name}: correlation {row['correlation']:.2f}, p {row['p_value']:.3f}"
        panels.append(Panel(title, lines=pair, marks=cuts if len(cuts) <= 30 else ()))
    return draw_panels(panels)


def _named(targets: TableLike) -> dict[Hashable, SeriesLike | InputError]:
    """The command line passes an error in the place of a column that it could not read."""
    if isinstance(targets, Mapping):
        return dict(targets.items())
    table = targets if isinstance(targets, pd.DataFrame) else pd.DataFrame(targets)
    named = dict(table.items())
    if len(named) < len(table.columns):
        raise InputError(f"the target {table.columns[table.columns.duplicated()][0]!r} appears more than once")
    return named


def _overlap(source: pd.Series, target: SeriesLike | InputError, name: Hashable) -> pd.Series:
    """The target's observed points within the source's span, outside which no changepoint is known."""
    if isinstance(target, InputError):
        raise target
    target = as_series(target, name=f"the target {name!r}").dropna()
    target.index = comparable(target.index, source.index, f"the target {name!r}")
    target = target[(target.index >= source.index[0]) & (target.index <= source.index[-1])]
    if len(target) < _FEWEST:
        raise InputError(f"{name!r} has {len(target)} points within the source's dates, and needs {_FEWEST}")
    if target.min() == target.max():
        raise InputError(f"{name!r} is constant within the source's dates")
    return target


def _score(source: pd.Series, cuts: pd.Index, target: pd.Series, shared: bool) -> dict[str, object]:
    values = target.to_numpy() - target.mean()
    values /= values.std()
    edges = np.unique([0, *target.index.searchsorted(cuts, side="right"), len(values)])
    if len(edges) > len(values):
        raise InputError(f"{target.name!r} has only one point between each two changepoints")
    extended = _extended(values)
    unexplained = _unexplained_shares(extended, edges)
    pair = np.array([source.reindex(target.index), values])
    pair = pair[:, ~np.isnan(pair[0])]
    scores: dict[str, object] = {
        "likelihood": -0.5 * (np.log(2 * np.pi * max(unexplained[0], 1e-15)) + 1),
        "correlation": abs(np.corrcoef(pair)[0, 1]) if pair.shape[1] > 2 and np.ptp(pair, axis=1).all() else np.nan,
        "p_value": np.mean(unexplained <= unexplained[0] + 1e-12),
        "points": len(values),
        "reason": "",
    }
    if shared:
        scores |= _shared_scores(extended, edges)
    return scores


def _shared_scores(extended: Array, edges: Array) -> dict[str, float]:
    starts = edges[1:-1]
    length = edges[-1]
    if not starts.size:
        return {"shared_probability": 0.0, "shared_p_value": 1.0}
    probabilities = joining_probabilities(extended)
    by_rotation = probabilities[np.arange(len(extended) - length + 1)[:, None] + starts].mean(axis=1)
    return {"shared_probability": by_rotation[0], "shared_p_value": np.mean(by_rotation >= by_rotation[0] - 1e-12)}


def _extended(values: Array) -> Array:
    """The series, continued by replaying its own innovations. Each window of its length is one rotation of them."""
    persistence = max(values[1:] @ values[:-1] / (values[:-1] @ values[:-1]), 0.0)
    # The estimate for a random walk falls short of one, and would make the null too tame.
    if len(values) * (1 - persistence) < _STATIONARY:
        persistence = 1.0
    return np.r_[values, values[1:-1] + (values[-1] - values[0]) * persistence ** np.arange(1, len(values) - 1)]


@vector_kernel
def _unexplained_shares(extended: Array, edges: Array) -> Array:
    """For each rotation, one less the R² of a one-way analysis of variance by segment, from cumulative sums."""
    count = edges[-1]
    sums = np.zeros(len(extended) + 1)
    squares = np.zeros(len(extended) + 1)
    for t in range(len(extended)):
        sums[t + 1] = sums[t] + extended[t]
        squares[t + 1] = squares[t] + extended[t] ** 2
    error = squares[count:] - squares[:-count]
    total = error - (sums[count:] - sums[:-count]) ** 2 / count
    for j in range(len(edges) - 1):
        left = sums[edges[j] :]
        right = sums[edges[j + 1] :]
        share = 1 / (edges[j + 1] - edges[j])
        for turn in range(len(error)):
            error[turn] -= (right[turn] - left[turn]) ** 2 * share
    return error / total
