"""What the public arguments take."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

FilePath: TypeAlias = str | PathLike[str]
# A point in time: a date, a period, a number, or text that names one.
Label: TypeAlias = Hashable
SeriesLike: TypeAlias = pd.Series | pd.DataFrame | ArrayLike | Mapping[Label, float] | Iterable[float | None]
# A column for each series, or for each factor.
TableLike: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, SeriesLike] | ArrayLike
# A period in the series' own steps, several, "auto", or None for no season.
Periods: TypeAlias = float | Sequence[float] | str | None
# For every period, or for each.
Harmonics: TypeAlias = int | Sequence[int | None] | None
# A country or region, named dates, plain dates, or False for no special days at all.
Holidays: TypeAlias = str | bool | Mapping[str, object] | pd.DataFrame | Iterable[Label] | None
# Each name with its date, and perhaps its shape.
NamedEvents: TypeAlias = Mapping[str, object] | pd.DataFrame
# "auto", or the labels of the points to set aside.
WildPoints: TypeAlias = str | Iterable[Label] | None
