"""Real series for the benchmarks and studies."""

import os
from pathlib import Path

import numpy as np
import pandas as pd


def sp500_returns() -> pd.Series:
    from arch.data import sp500

    returns = (100 * np.log(sp500.load()["Adj Close"]).diff()).iloc[-2500:]
    return returns - returns.mean()


def vendor_file(name: str) -> Path:
    """Vendors' data cannot be shipped, so the user supplies a folder of it."""
    path = Path(os.environ.get("SHIFTZOO_DATA", ""), name)
    if not path.is_file():
        raise SystemExit(f"This needs {name} in the folder that SHIFTZOO_DATA names.")
    return path
