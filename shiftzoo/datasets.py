"""Public data small enough to ship."""

import pandas as pd

# One digit a year, a decade to a group.
_COAL = (
    "4541043406 3340263354 5314415534 2522342132 2111130010 1100310322"
    " 0111010100 0210001102 3311211112 3300014000 1000001001 01"
)


def coal_disasters() -> pd.Series:
    """British coal-mining disasters by year, 1851-1962 (Jarrett 1979).

    Returns
    -------
    Series
        112 counts.

    Examples
    --------
    >>> from shiftzoo.datasets import coal_disasters
    >>> int(coal_disasters().sum())
    191
    """
    counts = [int(digit) for digit in _COAL.replace(" ", "")]
    return pd.Series(counts, index=pd.RangeIndex(1851, 1963, name="year"), name="Disasters")
