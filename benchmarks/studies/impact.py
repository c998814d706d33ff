"""How often `estimate_impact`'s 90% interval holds the true effect, on made-up monthly series."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import shiftzoo as sz

FIRST_SEED = 1000


def made_up(rng: np.random.Generator, effect: float = 0.0, useless: int = 0) -> tuple[pd.Series, pd.DataFrame, Any]:
    """A season, a wandering control, a level that wanders by a random amount, and unit noise."""
    dates, before = pd.date_range("2010", periods=114, freq="MS"), 96
    t = np.arange(len(dates))
    level, control, *others = rng.normal(size=(2 + useless, len(t))).cumsum(axis=1)
    y = 100 + rng.uniform(0, 0.3) * level + 1.5 * control + 4 * np.sin(np.pi * t / 6 + rng.uniform(0, 6))
    controls = {"control": control} | {f"useless {i}": walk for i, walk in enumerate(others)}
    y += rng.normal(size=len(t)) + effect * (t >= before)
    return pd.Series(y, dates), pd.DataFrame(controls, dates), dates[before]


def coverage(cases: int, useless: int) -> pd.Series:
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + cases):
        y, controls, start = made_up(np.random.default_rng(seed), 3.0, useless)
        impact = sz.estimate_impact(y, start, controls, level=0.9, seed=seed, draws=500, progress=False)
        _, lower, upper = impact.summary().loc["average"]
        rows.append({"covered": lower < 3 < upper, "width": upper - lower, "warned": not impact.check_model().ok})
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(pd.DataFrame({f"{useless} useless controls": coverage(200, useless) for useless in (0, 30)}).T.round(3))
