"""A row of estimates and diagnostics for each scalar of a posterior."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from shiftzoo.inference.diagnostics.geweke import geweke
from shiftzoo.models.core import stacks
from shiftzoo.models.core.numerics import Array, in_blocks
from shiftzoo.models.core.series import show

# Diagnosing every point of a long path would take longer than sampling it.
PATH_POINTS = 24
FEWEST_DRAWS = 20
_COLUMNS = ["mean", "sd", "q5", "median", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat", "geweke"]
# Draws handled together: enough to share the overhead, and few enough to stay in the cache.
_AT_ONCE = 200_000


class Scalar(NamedTuple):
    label: str
    variable: str
    values: Array  # (chain, draw)

    @property
    def discrete(self) -> bool:
        return self.values.dtype.kind in "biu"


def scalars(posterior: Any, path_points: int | None = PATH_POINTS) -> Iterator[Scalar]:
    """Each entry of each variable. Along ``time``, only ``path_points`` evenly spaced ones, unless None."""
    for name, variable in posterior.data_vars.items():
        values, dims = variable.values, variable.dims[2:]
        positions = list(np.ndindex(values.shape[2:]))
        if "time" in dims and path_points is not None:
            positions = [positions[i] for i in np.unique(np.linspace(0, len(positions) - 1, path_points).astype(int))]
        for position in positions:
            labels = [
                show(posterior.indexes[d][i]) if d in posterior.indexes else str(i)
                for d, i in zip(dims, position, strict=True)
            ]
            label = f"{name}[{', '.join(labels)}]" if labels else name
            yield Scalar(label, name, np.ascontiguousarray(values[(slice(None), slice(None), *position)]))


def diagnostic_table(entries: list[Scalar], ess_limits: Mapping[str, float]) -> pd.DataFrame:
    rows = [np.empty((0, len(_COLUMNS)))]
    for block in in_blocks(len(entries), max(_AT_ONCE // entries[0].values.size, 1) if entries else 1):
        values = np.array([entry.values for entry in entries[block]], dtype=float)
        with np.errstate(all="ignore"):
            rows.append(_rows(values, [ess_limits.get(entry.variable, np.inf) for entry in entries[block]]))
    return pd.DataFrame(np.vstack(rows), [entry.label for entry in entries], _COLUMNS)


class LastTable:
    """Spares working a table out again. It checks the draws themselves, since a user may have edited them."""

    def __init__(self) -> None:
        self._key: Any = None
        self._table = pd.DataFrame()

    def of(self, entries: list[Scalar], ess_limits: Mapping[str, float]) -> pd.DataFrame:
        key = [(entry.label, entry.values.shape, zlib.crc32(entry.values.data)) for entry in entries], dict(ess_limits)
        if key != self._key:
            self._table, self._key = diagnostic_table(entries, ess_limits), key
        return self._table.copy()


def effective_size(values: Array, method: str, limit: float = np.inf) -> float:
    """ArviZ's ESS, at any scale, and no more than the method behind the draws supports."""
    values = values.astype(float)
    if np.ptp(values) == 0:
        return min(float(values.size), limit)
    # ArviZ takes a spread under 1e-15 for none. Ranks need no rescaling, which would make ties of tiny values.
    if method == "mean" or np.ptp(values) < 1e-10:
        values = (values - values.min()) / np.ptp(values)
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    size = float(stacks.arviz().ess(values, method=method, **options))
    return min(size if np.isfinite(size) else float(values.size), limit)


def _rows(values: Array, limits: list[float]) -> Array:
    """For ``values`` of shape (scalar, chain, draw)."""
    pooled, rows = values.reshape(len(values), -1), np.full((len(values), len(_COLUMNS)), np.nan)
    rows[:, :5] = np.column_stack([pooled.mean(axis=1), pooled.std(axis=1), *np.quantile(pooled, [0.05, 0.5, 0.95], 1)])
    sound = np.flatnonzero(np.isfinite(pooled).all(axis=1))
    if values.shape[2] < FEWEST_DRAWS or not len(sound):
        return rows
    for i, scores in zip(sound, geweke(values[sound].transpose(1, 2, 0)).T, strict=True):
        chains, limit = values[i], limits[i]
        # Split chains have no middle draw.
        halves = np.delete(chains, chains.shape[1] // 2, axis=1) if chains.shape[1] % 2 else chains
        normal = _normal_scores(halves)
        mean, bulk = effective_size(chains, "mean", limit), effective_size(normal, "mean", limit)
        rows[i, 5:8] = rows[i, 1] / np.sqrt(mean), bulk, effective_size(chains, "tail", limit)
        if np.ptp(chains) > 0:
            rows[i, 8:] = _rank_rhat(halves, normal), scores[np.argmax(np.nan_to_num(np.abs(scores), nan=-1.0))]
    return rows


def _normal_scores(chains: Array) -> Array:
    """The ranks that ArviZ's bulk ESS and R-hat work on, taken once for both."""
    return special.ndtri((stats.rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))


def _rank_rhat(chains: Array, normal: Array) -> float:
    """The worse of the bulk's and the tails'. ArviZ wants two chains, and the halves of a lone one serve."""
    both = normal, _normal_scores(np.abs(chains - np.median(chains)))
    return float(np.fmax(*(stacks.arviz().rhat(x.reshape(max(len(x), 2), -1), method="split") for x in both)))
