"""The columns that say whose a row is, in a table of several entities, and the choice among them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.files.reading.columns import as_text, distinct, is_named, is_text, numeric_share, plain_numbers, share
from shiftzoo.files.reading.names import FLAG_NAME, KEY_NAME, PART_NAMES, listed, loose
from shiftzoo.files.reading.numbers import as_cell
from shiftzoo.models.core.errors import DataWarning, InputError, warn
from shiftzoo.models.core.series.date_forms import CLOCK, fields_of, part_of_year

# As a value in `where`: the column does not tell entities apart.
ANY = "*"
# In a shorter table, rows that each have a name of their own may still be series.
_FEWEST_EVENTS = 6
# How many times smoother, or more regular, the rows must become when they are split by a column.
_MUCH_SMOOTHER = 3


class Entities(NamedTuple):
    keys: list[str]
    codes: np.ndarray
    names: list[str]


def matching(column: pd.Series, name: str, wanted: object, place: str) -> np.ndarray:
    """The rows that hold ``wanted``, or one of a list."""
    codes, texts = distinct(as_text(column))
    kept = np.zeros(len(texts), bool)
    for value in map(as_cell, wanted if isinstance(wanted, list | tuple | set) else [wanted]):
        found = texts == value if value in texts else np.array([_alike(text, value) for text in texts])
        if not found.any() and value != ANY:
            raise InputError(
                f"column {name!r} of {place} has no {value!r} in the rows left; it has {listed(list(texts))}"
            )
        kept |= found | (value == ANY)
        if value in texts and not isinstance(wanted, list):
            _warn_of_twins([*texts[found][:1], *texts[~found]], value)
    return kept[codes]


def _alike(text: str, value: str) -> bool:
    return loose(text) == loose(value) or (text.isdigit() and text.lstrip("0") == value.lstrip("0"))


def find_entities(
    cells: pd.DataFrame, labels: pd.Index | None, joined: Mapping[str, object], across: bool
) -> Entities | None:
    """``cells`` has the columns that are not time. None if they are of one entity."""
    names = [name for j, name in enumerate(cells) if name not in joined and (j < 30 or is_text(cells[name]))]
    words = [name for name in names if is_text(cells[name]) and not numeric_share(cells[name]) >= 0.5]
    numbers = [name for name in names if name not in words and cells[name].dtype.kind != "M"]
    keys = list[str]()
    codes = np.zeros(len(cells), "int64")
    if labels is not None and not labels.is_unique:
        times = pd.factorize(labels)[0]
        ids = sorted(numbers[:-1] if across or len(numbers) > 1 else [], key=lambda name: not KEY_NAME.search(name))
        rows = count = _count(times)
        for name in sorted(words, key=lambda name: bool(FLAG_NAME.search(name))) + ids:
            own, values = distinct(cells[name])
            # What nearly every row has its own of, at nearly its own time, names the row and no series.
            if min(len(values), rows) > len(cells) / 2 and len(cells) > _FEWEST_EVENTS:
                continue
            if len(values) < 2 or (name in ids and not _is_code(cells[name], len(values), len(cells) / rows)):
                continue
            finer = _combined(codes, own)
            grown = _count(times + finer * (times.max() + 1))
            is_plain = (
                name in words and not FLAG_NAME.search(name) and 2 * len(values) <= len(cells) and "" not in values
            )
            if grown > 1.2 * count or (grown > count and (across or is_plain or KEY_NAME.search(name))):
                keys = [*keys, name]
                codes = finer
                count = grown
            if count == len(cells):
                break
    for name in [] if keys else [*words, *filter(KEY_NAME.search, numbers[:-1])]:
        if _follows_in_turn(cells[name], name, labels is None) or _is_interleaved(cells, name, labels, numbers):
            keys = [name]
            codes = distinct(cells[name])[0]
            break
    if not keys:
        return None
    firsts = np.full(codes.max() + 1, 0)
    firsts[codes[::-1]] = np.arange(len(codes))[::-1]
    rows_of_names = zip(*(as_text(cells[key].iloc[firsts]) for key in keys), strict=True)
    labelled = [" ".join(filter(None, row)) or "(blank)" for row in rows_of_names]
    _warn_of_twins(labelled)
    return Entities(keys, codes, labelled)


def _warn_of_twins(names: list[str], only: str | None = None) -> None:
    """One entity spelt in two ways would lose rows to the other."""
    seen = dict[str, str]()
    for name in names:
        twin = seen.setdefault(loose(name).rstrip("."), name)
        if twin != name and only in (None, twin):
            warn(
                f"{twin!r} and {name!r} are taken as two entities. If they are one, give both in where=, as a list.",
                DataWarning,
            )
            return


def describe(entities: Entities, cells: pd.DataFrame, place: str) -> str:
    example = {key: as_text(cells[key].head(1)).iloc[0] for key in entities.keys}
    shown = {key if is_named(key) else key[1:]: value for key, value in example.items()}
    flags = " ".join(f'--where "{key}={value}"' for key, value in shown.items())
    choices = "; ".join(
        f"{name} has {listed(list(distinct(as_text(cells[key]))[1]), 12)}"
        for key, name in zip(example, shown, strict=True)
    )
    return (
        f"{place} holds {len(entities.names):,} series, told apart by {' and '.join(shown)}. Choose one with"
        f" where={shown} ({flags}), or read them all with read_table or scan. The value {ANY!r} joins a column's rows."
        f" {choices}"
    )


def _count(codes: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(codes))) if codes.max() < 4 * len(codes) else len(pd.unique(codes))


def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.factorize(first * (second.max() + 1) + second)[0] if first.any() else second


def _is_code(column: pd.Series, count: int, repeats: float) -> bool:
    """Whole numbers, about as many as there are rows for each time."""
    values = plain_numbers(column)
    return (
        values is not None
        and not (values % 1).any()
        and (count <= 2 * repeats or bool(KEY_NAME.search(str(column.name))))
    )


def _follows_in_turn(column: pd.Series, name: str, untimed: bool) -> bool:
    """Entities that share no time: each has one stretch of rows, or the column is named like a key."""
    if FLAG_NAME.search(name) or any(pattern.fullmatch(name) for pattern in PART_NAMES.values()):
        return False
    codes, values = distinct(column)
    if not 1 < len(values) <= len(column) / 2 or (
        is_text(column) and share(column, lambda x: fields_of(x) or (part_of_year(x) and not x.isdigit())) > 0.5
    ):
        return False
    if KEY_NAME.fullmatch(name) or (KEY_NAME.search(name) and is_text(column) and not numeric_share(column) > 0):
        return True
    in_stretches = np.count_nonzero(np.diff(codes)) == len(values) - 1
    if not is_text(column) or numeric_share(column) > 0:
        return in_stretches
    in_rotation = untimed and len(values) != 7 and np.array_equal(codes, np.arange(len(codes)) % len(values))
    is_flag = any(FLAG_NAME.search(x) or x.casefold() in ("", "final", "preliminary", "true", "yes") for x in values)
    return (in_stretches or in_rotation) and not is_flag and (untimed or max(map(len, values)) > 1)


def _is_interleaved(cells: pd.DataFrame, name: str, labels: pd.Index | None, numbers: list[str]) -> bool:
    """Entities that report at times of their own: in rotation, each by its own clock, or each at its own level.

    A word beside each of a run of days, such as the weather, describes that day and is no entity.
    """
    codes, values = distinct(cells[name])
    if labels is None or labels.dtype.kind not in "Miuf" or FLAG_NAME.search(name) or "" in values.tolist():
        return False
    if not 1 < len(values) <= len(cells) / 3 or (name in numbers and not _is_code(cells[name], len(values), 1)):
        return False
    times = labels.asi8 if isinstance(labels, pd.DatetimeIndex) else labels.to_numpy()
    order = np.argsort(times, kind="stable")
    times = times[order].astype(float)
    codes = codes[order]
    is_daily = not isinstance(labels, pd.DatetimeIndex) or labels.is_normalized
    if np.mean(np.diff(codes) != 0) < 1 / _MUCH_SMOOTHER:
        return False
    if np.array_equal(codes[len(values) :], codes[: -len(values)]):
        return not (is_daily and len(values) in (4, 5, 7, 12)) and not _names_a_time(cells[name], name)
    if is_daily or _names_a_time(cells[name], name):
        return False
    by_entity = np.argsort(codes, kind="stable")
    within = np.diff(codes[by_entity]) == 0
    own_gaps = pd.Series(np.diff(times[by_entity])[within]).groupby(codes[by_entity][1:][within])
    if _MUCH_SMOOTHER * own_gaps.apply(_irregularity).median() < _irregularity(np.diff(times)):
        return True
    for other in numbers if name not in numbers else ():
        if (x := plain_numbers(cells[other], blanks=True)) is not None and not np.isnan(x).all():
            across = np.abs(np.diff(x[order]))[np.diff(codes) != 0]
            if _MUCH_SMOOTHER * np.nanmean(np.abs(np.diff(x[order][by_entity]))[within]) < np.nanmean(across):
                return True
    return False


def _names_a_time(column: pd.Series, name: str) -> bool:
    is_part = any(pattern.fullmatch(name) for pattern in PART_NAMES.values())
    return is_part or (is_text(column) and share(column, lambda x: fields_of(x) or re.search(CLOCK, x)) > 0.5)


def _irregularity(gaps: np.ndarray) -> float:
    usual = np.median(gaps)
    return float(np.mean(np.minimum(np.abs(gaps - usual), usual)) / usual) if usual > 0 else 1.0
