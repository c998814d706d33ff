"""The record of each step of a particle run, as a table and as a plot."""

import numpy as np
import pandas as pd

from shiftzoo.inference.particles import loops
from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.engines.numerics import Array


def record_columns(dynamics: Dynamics) -> list[str]:
    names = [dynamics.state_name]
    for name, prior in dynamics.space.priors.items():
        names += [f"{name}[{i}]" for i in range(prior.size)] if prior.shape else [name]
    return ["ess", "log_score", *(column for name in names for column in (name, f"{name}_sd"))]


def history_table(records: Array, dynamics: Dynamics, index: pd.Index) -> pd.DataFrame:
    """Pools runs (run, time, column): the least ESS, the mean score, and the moments of all the particles together."""
    pooled = records.mean(axis=0)
    pooled[:, loops.ESS] = records[..., loops.ESS].min(axis=0)
    means = records[..., loops.STATE_MEAN :: 2]
    sds = records[..., loops.STATE_SD :: 2]
    pooled[:, loops.STATE_SD :: 2] = np.sqrt((sds**2).mean(axis=0) + means.var(axis=0))
    pooled[np.isnan(dynamics.rows[:, 0]), loops.SCORE] = np.nan
    return pd.DataFrame(pooled, index, record_columns(dynamics))


def history_panels(table: pd.DataFrame) -> list[Panel]:
    panels = []
    for name in table.columns[loops.STATE_MEAN :: 2]:
        mean = table[name]
        half_width = 2 * table[f"{name}_sd"]
        band = pd.DataFrame({"mean": mean, "lower": mean - half_width, "upper": mean + half_width})
        # The first steps show only the prior, whose width would flatten the rest.
        panels.append(Panel(f"{name} given the data so far: mean and two sds", band=band.iloc[len(band) // 40 :]))
    return [*panels, Panel("Effective particles", lines=table[["ess"]])]
