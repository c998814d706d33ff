"""A row of estimates and diagnostics for each scalar of a posterior."""

import math
import zlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from shiftzoo.inference.diagnostics import mixing
from shiftzoo.inference.diagnostics.geweke import geweke
from shiftzoo.models.core.auxiliary import AUXILIARY
from shiftzoo.models.core.series import show
from shiftzoo.models.engines.numerics import Array, in_blocks
from shiftzoo.models.engines.numerics.spilling import Spilled, pieces

if TYPE_CHECKING:
    import xarray as xr

# Diagnosing every point of a long path would take longer than sampling it.
PATH_POINTS = 24
FEWEST_DRAWS = 20
# The diagnosis judges the ends of a 90% interval, whichever ArviZ is installed.
_TAIL = 0.05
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


class Variable(NamedTuple):
    values: Array  # (chain, draw, ...)
    # The labels along each further dimension, by its name.
    axes: dict[str, pd.Index | range]


def variables_of(posterior: "xr.Dataset") -> dict[str, Variable]:
    """From an xarray dataset, without the auxiliary variables."""
    return {
        name: Variable(x.values, {dim: posterior.indexes.get(dim, range(x.sizes[dim])) for dim in x.dims[2:]})
        for name, x in posterior.data_vars.items()
        if AUXILIARY not in x.attrs
    }


def scalars(variables: Mapping[str, Variable], path_points: int | None = PATH_POINTS) -> Iterator[Scalar]:
    """Each entry of each variable. Along ``time``, only ``path_points`` evenly spaced ones, unless None."""
    for name, (values, axes) in variables.items():
        flat = np.arange(math.prod(values.shape[2:]))
        if "time" in axes and path_points is not None:
            flat = np.unique(np.linspace(0, len(flat) - 1, path_points).astype(int))
        positions = np.unravel_index(flat, values.shape[2:]) if axes else ()
        index: tuple[slice | Array, ...] = (slice(None), slice(None), *positions)
        chosen = np.moveaxis(values[index], 2, 0) if axes else values[None]
        # A path may be zero by construction at some times, as before a component starts, and is not stuck there.
        sampled_path = "time" in axes and path_points is not None and values.dtype.kind == "f" and chosen.any()
        for i, chains in enumerate(chosen):
            if sampled_path and not chains.any():
                continue
            labels = [show(labels[at[i]]) for labels, at in zip(axes.values(), positions, strict=True)]
            yield Scalar(f"{name}[{', '.join(labels)}]" if labels else name, name, np.ascontiguousarray(chains))


def diagnostic_table(entries: list[Scalar], ess_limits: Mapping[str, float], tail: float = _TAIL) -> pd.DataFrame:
    """The tails' ESS is that of the quantiles at ``tail`` from either end."""
    rows = [np.empty((0, len(_COLUMNS)))]
    block_size = max(_AT_ONCE // entries[0].values.size, 1) if entries else 1
    for block in in_blocks(len(entries), block_size):
        values = np.array([entry.values for entry in entries[block]], dtype=float)
        with np.errstate(all="ignore"):
            rows.append(_rows(values, [ess_limits.get(entry.variable, np.inf) for entry in entries[block]], tail))
    return pd.DataFrame(np.vstack(rows), [entry.label for entry in entries], _COLUMNS)


class LastTable:
    """Spares working a table out again. It checks the draws themselves, since a user may have edited them."""

    def __init__(self) -> None:
        self._key: object = None
        self._table = pd.DataFrame()
        self._finite = dict[int, bool]()

    def is_finite(self, values: Array) -> bool:
        """An array on disk is read through only once."""
        if not isinstance(values, Spilled):
            return bool(np.isfinite(values).all())
        if id(values) not in self._finite:
            self._finite[id(values)] = all(np.isfinite(piece).all() for chain in values for piece in pieces(chain))
        return self._finite[id(values)]

    def of(self, entries: list[Scalar], ess_limits: Mapping[str, float]) -> pd.DataFrame:
        checksums = [(entry.label, entry.values.shape, zlib.crc32(entry.values.data)) for entry in entries]
        key = (checksums, dict(ess_limits))
        if key != self._key:
            self._table = diagnostic_table(entries, ess_limits)
            self._key = key
        return self._table.copy()


def effective_size(values: Array, method: str, limit: float = np.inf) -> float:
    """The "mean", "bulk" or "tail" ESS of (chain, draw), and no more than the method behind the draws supports."""
    chains = values[None].astype(float)
    if values.shape[1] < 4 or not np.isfinite(chains).all():
        return min(float(values.size), limit)
    if method == "tail":
        return min(float(mixing.tail_sizes(chains, *np.quantile(chains, [[0.05], [0.95]]))[0]), limit)
    halves = mixing.split(chains)
    return min(float(mixing.effective_sizes(mixing.normal_scores(halves) if method == "bulk" else halves)[0]), limit)


def _rows(values: Array, limits: list[float], tail: float) -> Array:
    """For ``values`` of shape (scalar, chain, draw)."""
    pooled = values.reshape(len(values), -1)
    rows = np.full((len(values), len(_COLUMNS)), np.nan)
    # Sorting first is far quicker than NumPy's own selection.
    quantiles, tails = np.split(np.quantile(np.sort(pooled), [0.05, 0.5, 0.95, tail, 1 - tail], 1), [3])
    rows[:, :5] = np.column_stack([pooled.mean(axis=1), pooled.std(axis=1), *quantiles])
    sound = np.flatnonzero(np.isfinite(pooled).all(axis=1))
    if values.shape[2] < FEWEST_DRAWS or not len(sound):
        return rows
    chains = values[sound]
    halves = mixing.split(values[sound])
    normal = mixing.normal_scores(halves)
    centres = np.median(np.sort(halves.reshape(len(sound), -1)), axis=1)
    sizes = [
        mixing.effective_sizes(halves),
        mixing.effective_sizes(normal),
        mixing.tail_sizes(chains, *tails[:, sound]),
    ]
    mean, bulk, tail = np.minimum(sizes, np.array(limits)[sound])
    folded = mixing.normal_scores(np.abs(halves - centres[:, None, None]))
    # The worse of the rank-normalised R-hat, for the bulk, and the folded one, for the tails.
    r_hat = np.fmax(mixing.r_hats(normal), mixing.r_hats(folded))
    scores = cast(Array, geweke(chains.transpose(1, 2, 0))).T
    worst = scores[np.arange(len(sound)), np.argmax(np.nan_to_num(np.abs(scores), nan=-1.0), axis=1)]
    rows[sound, 5:] = np.column_stack([rows[sound, 1] / np.sqrt(mean), bulk, tail, r_hat, worst])
    rows[np.ptp(pooled, axis=1) == 0, 8:] = np.nan
    return rows
