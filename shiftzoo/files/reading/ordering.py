"""Puts one entity's rows in order of time, or says why they cannot be."""

from datetime import tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.dates import calendar_dates

# A slice where the rows are taken as they stand, which saves a copy.
Positions: TypeAlias = slice | np.ndarray


def in_zone(labels: pd.Index, zone: str | tzinfo, entities: np.ndarray | None, rows: pd.Index, place: str) -> pd.Index:
    """The hour that repeats when the clocks go back is told apart by the order of the rows."""
    if not isinstance(labels, pd.DatetimeIndex):
        raise InputError(f"{place} has no dates for a time zone to apply to")
    try:
        pd.Timestamp(0, tz="UTC").tz_convert(zone)
    except Exception:
        raise InputError(f"there is no time zone {zone!r}; name one such as Asia/Tokyo") from None
    if labels.tz is not None:
        return labels.tz_convert(zone)
    pairs = pd.DataFrame({"time": labels, "entity": 0 if entities is None else entities})
    in_summer = ~pairs.duplicated(keep="first" if labels[0] <= labels[-1] else "last").to_numpy()
    zoned = labels.tz_localize(
        zone, ambiguous=in_summer, nonexistent="shift_forward" if labels.is_normalized else "NaT"
    )
    if zoned.hasnans:
        at = int(np.argmax(zoned.isna()))
        raise InputError(
            f"row {rows[at]} of {place} has {labels[at]}, which the clocks skip in {zone}; is that its zone?"
        )
    return zoned


def in_order(
    labels: pd.Index, rows: pd.Index, duplicates: str | None, sort: bool, place: str
) -> tuple[Positions, list[str]]:
    """The positions to take, and what was done."""
    if labels.is_monotonic_increasing and labels.is_unique:
        return slice(None), []
    order = np.arange(len(labels))
    notes = []
    if labels.has_duplicates:
        if duplicates is None:
            raise InputError(_repeats(labels, rows, place))
        order = order[~labels.duplicated(duplicates)]
        notes.append(f"{len(labels) - len(order)} repeated dates dropped")
    kept = labels[order]
    if not kept.is_monotonic_increasing:
        if not (sort or kept.is_monotonic_decreasing):
            raise InputError(_disorder(kept, rows[order], place))
        notes.append("turned to run oldest first" if kept.is_monotonic_decreasing else "sorted by date")
        order = order[kept.argsort()]
    return order, notes


def _repeats(labels: pd.Index, rows: pd.Index, place: str) -> str:
    repeated = labels[labels.duplicated()]
    first, second = rows[labels == repeated[0]][:2]
    found = f"{place} has {show(repeated[0])} more than once, in rows {first} and {second}"
    is_wall_clock = isinstance(labels, pd.DatetimeIndex) and labels.tz is None and not labels.is_normalized
    if is_wall_clock and (
        repeated.month.isin([3, 4, 9, 10, 11]).all()
        and (repeated.hour < 4).all()
        and repeated.normalize().nunique() <= 2 * labels.year.nunique()
    ):
        return f"{found}, as when the clocks go back; name its zone with timezone= (--timezone)"
    if len(repeated) > max(2, len(labels) / 5):
        return (
            f"{found}, and {len(repeated) - 1:,} more such. If the time is split over columns, list them all in time="
            " (--time). If the rows are of several things, choose one with where= (--where). If they are events,"
            " or several readings at a time, gather them by period with every= (--every D)"
        )
    at = int(np.argmax(labels.duplicated()))
    if labels[at - 1] != labels[at] and len(repeated) == 1:
        return f"{found}, which are not neighbours; mend whichever is mistyped"
    return (
        f"{found}; say which to keep with duplicates= (--duplicates first or --duplicates last), or gather the rows by"
        " period with every= (--every D)"
    )


def _disorder(labels: pd.Index, rows: pd.Index, place: str) -> str:
    backwards = labels[1:] < labels[:-1]
    at = 1 + int(np.argmax(backwards if backwards.mean() < 0.5 else ~backwards))
    found = f"row {rows[at]} of {place} has {show(labels[at])} out of order"
    if isinstance(labels, pd.DatetimeIndex):
        year, month, day = (np.asarray(x, float) for x in (labels.year, labels.month, labels.day))
        swapped = calendar_dates(year, np.where(day > 12, month, day), np.where(day > 12, day, month))
        if swapped.is_monotonic_increasing or swapped.is_monotonic_decreasing:
            return (
                f"{found}, and with days and months swapped none would be; check dayfirst= (--dayfirst, --monthfirst)"
            )
    gaps = np.diff(np.sort(labels.asi8 if isinstance(labels, pd.DatetimeIndex) else labels.to_numpy()))
    if len(gaps) > 2 and max(gaps[0], gaps[-1]) > 10 * np.median(gaps):
        return f"{found}, and one label lies far from all the rest; mend it"
    return f"{found}; mend it, or if the dates are right use sort=True (--sort)"
