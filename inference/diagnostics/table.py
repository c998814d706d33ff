"""A row of estimates and diagnostics for each scalar of a posterior."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.inference.diagnostics.geweke import geweke
from shiftzoo.models.core import stacks
from shiftzoo.models.core.arrays import Array
from shiftzoo.models.core.labels import show

# Diagnosing every point of a long path would take longer than sampling it.
PATH_POINTS = 24
FEWEST_DRAWS = 20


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
    columns = ["mean", "sd", "q5", "median", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat", "geweke"]
    with np.errstate(all="ignore"):
        rows = [_row(entry.values.astype(float), ess_limits.get(entry.variable, np.inf)) for entry in entries]
    return pd.DataFrame(rows, index=[entry.label for entry in entries], columns=columns, dtype=float)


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


def _row(values: Array, limit: float) -> dict[str, float]:
    lower, median, upper = np.quantile(values, [0.05, 0.5, 0.95])
    row = {"mean": values.mean(), "sd": values.std(), "q5": lower, "median": median, "q95": upper}
    if values.shape[1] < FEWEST_DRAWS or not np.isfinite(values).all():
        return row
    row["mcse_mean"] = row["sd"] / np.sqrt(effective_size(values, "mean", limit))
    row["ess_bulk"] = effective_size(values, "bulk", limit)
    row["ess_tail"] = effective_size(values, "tail", limit)
    if np.ptp(values) > 0:
        # ArviZ wants two chains, and the halves of a lone one serve.
        half = values.shape[1] // 2
        row["r_hat"] = float(stacks.arviz().rhat(values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)))
        scores = geweke(values)
        row["geweke"] = scores[np.argmax(np.nan_to_num(np.abs(scores), nan=-1.0))]
    return row
