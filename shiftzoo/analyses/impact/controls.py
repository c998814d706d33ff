"""Picks the control series that earn a place in a counterfactual."""

import numpy as np
import pandas as pd

from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.engines.regression import profile

# A level that stands still, or wanders by anything up to the whole of the noise.
_LEVELS = np.array([[0.0, 1.0], *([0.9995, share] for share in (0.003, 0.02, 0.08, 0.25, 0.6, 1.0))])
COMMON = "the controls' common factor"


def with_common_factor(controls: pd.DataFrame, before: int) -> pd.DataFrame:
    """Adds the first principal component, in which many weak controls of one thing make a strong one."""
    moving = controls.loc[:, controls.iloc[:before].std() > 0]
    if moving.shape[1] < 3:
        return moving
    standardised = (moving - moving.iloc[:before].mean()) / moving.iloc[:before].std()
    loadings = np.linalg.svd(standardised.iloc[:before].to_numpy(), full_matrices=False)[2][0]
    return moving.assign(**{COMMON: standardised @ loadings})


def select_controls(y: Array, known: Array, controls: pd.DataFrame) -> list[str]:
    """The mode of a spike-and-slab prior with one control expected, by stepwise search on BIC.

    ``known`` has a row for each column that is always in. The level may wander, or any two random walks would match.
    """
    cost = 0.5 * np.log(len(y)) + np.log(max(controls.shape[1], 1))
    columns = {name: values.to_numpy() for name, values in controls.items()}

    def score(names: list[str]) -> float:
        size = len(known) + len(names)
        fit = profile(y, np.vstack([known, *(columns[name] for name in names)]), _LEVELS).log_likelihood[-1]
        # AICc's correction, since each column fits a short series better than it should.
        return fit - cost * len(names) - size * (size + 1) / (len(y) - size - 1) if size < len(y) - 5 else -np.inf

    chosen: list[str] = []
    while True:
        options = [[*chosen, name] if name not in chosen else [n for n in chosen if n != name] for name in columns]
        best = max([chosen, *options], key=score)
        if best == chosen:
            return chosen
        chosen = best
