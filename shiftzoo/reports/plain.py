"""Results as the plain values that JSON can hold."""

import math
from typing import TypeAlias

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show

Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | float | None"


def plain(value: object) -> Json:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, dict):
        return {show(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    return None if value is pd.NaT else show(value)
