"""The plot that goes with `rank_influence`."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from shiftzoo.inference.plots import draw_panels
from shiftzoo.models.core.errors import whole_number
from shiftzoo.models.segments.influence import influence_panels


def plot_influence(source: Any, targets: Any, table: pd.DataFrame, top: int = 4) -> Figure:
    """The source beside each of the first ``top`` targets of ``table``, both standardised."""
    return draw_panels(influence_panels(source, targets, table, whole_number("top", top)))
