"""Turns a table with time across its columns into a long one."""

import re

import numpy as np
import pandas as pd

from shiftzoo.files.reading.columns import as_text, is_named, is_text, numeric_share, plain_numbers, share
from shiftzoo.files.reading.names import PART_NAMES
from shiftzoo.models.core.series.date_forms import fields_of, is_date, part_of_year

# The columns that reshaping makes.
TIME = "the header"
PART = "the header's months"
VALUE = "value"


def time_positions(names: list[str]) -> list[int]:
    """Those of a header's cells that are times, if it is mostly that from the first of them on."""
    compact = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?")
    positions = [j for j, name in enumerate(names) if fields_of(name) or compact.fullmatch(name)]
    labels = [names[j] for j in positions]
    # Two times are enough if a column of names comes before them.
    fewest = 2 if len(labels) == 2 and positions[0] else 3
    if len(set(labels)) < fewest or 2 * len(positions) < sum(map(bool, names[positions[0] :])):
        return []
    if all(re.fullmatch(r"[A-Z]\d", label) for label in labels):
        return []
    if not any(map(is_date, labels)):
        # Bare numbers are data, or the codes of shares, unless they count like years.
        years = np.array([int(label[:4]) for label in labels if label[:4].isdigit()] or [0, 0])
        steps = np.diff(years)
        if (
            years.min() < 1500
            or years.max() > 2200
            or not len(steps)
            or np.ptp(np.sign(steps)) > 1
            or np.median(np.abs(steps)) > 10
        ):
            return []
    return positions


def lengthen(cells: pd.DataFrame) -> pd.DataFrame | None:
    """None if the table is neither wide nor a matrix of years by months or quarters."""
    cells = _without_shared_title(cells)
    names = list(cells)
    has_dates = any(column.dtype.kind == "M" for _, column in cells.iloc[:, :30].items())
    positions = [] if has_dates else time_positions(names)
    if positions:
        timed = {names[j] for j in positions}
        first = cells.iloc[:, 0]
        if positions[0] == 0 or not (is_text(first) and first.nunique() > 1 and all(map(fields_of, first.head(5)))):
            keys = _split_keys(cells[[name for name in names[: positions[0]] if name not in timed]])
            return _melted(cells, keys, [names[j] for j in positions], TIME, [names[j] for j in positions])
    years = [name for name in names[:8] if _holds_years(cells[name])]
    if not years:
        return None
    after = names[names.index(years[0]) + 1 :]
    for kind, count in (("month|name", 12), ("quarter|roman", 4)):
        parts = [name for name in after if is_named(name) and re.fullmatch(kind, " ".join(part_of_year(name) or {}))]
        # Numbers, or names like the money stock's M1, must be all there.
        if len(parts) == count or (len(parts) > 2 and all("name" in (part_of_year(name) or {}) for name in parts)):
            break
    else:
        parts = after[:12] if not any(map(is_named, after)) and _are_months(cells[after]) else []
    if not parts or (is_named(years[0]) and not PART_NAMES["year"].search(years[0]) and all(map(str.isdigit, parts))):
        return None
    keys = cells[names[: names.index(parts[0])]]
    labels = [_part_label(name, position) for position, name in enumerate(parts)]
    year = years[0] if PART_NAMES["year"].search(years[0]) else "year"
    return _melted(cells, keys.rename(columns={years[0]: year}), parts, PART, labels)


def _part_label(name: str, position: int) -> str:
    """A column with a bare number for its name, or with none, is a month."""
    if not is_named(name):
        return f"M{position + 1}"
    return f"M{int(name)}" if name.isdigit() else name


def _without_shared_title(cells: pd.DataFrame) -> pd.DataFrame:
    """Columns such as "Output - 1980-81" get the times alone for names, if all before them are words."""
    titled: dict[str, dict[str, str]] = {}
    for name in cells if len(cells.columns) and is_text(cells.iloc[:, 0]) else ():
        splits = ((name[: gap.end()], name[gap.end() :].rstrip(")]")) for gap in re.finditer(r"[\s_:(\[]+", name))
        if not fields_of(name) and (found := next((x for x in splits if fields_of(x[1])), None)):
            titled.setdefault(found[0], {})[name] = found[1]
    if len(titled) != 1:
        return cells
    [renamed] = titled.values()
    keys = cells.columns[: list(cells).index(next(iter(renamed)))]
    are_words = all(numeric_share(cells[key]) == 0 and is_text(cells[key]) for key in keys)
    is_timed = any(share(cells[key], fields_of) > 0.5 for key in keys if is_text(cells[key]))
    return cells.rename(columns=renamed) if len(keys) and are_words and not is_timed else cells


def _holds_years(column: pd.Series) -> bool:
    head = column.head(5)
    if is_text(head):
        return all((fields_of(cell) or {"": ""}).keys() <= {"year", "era"} for cell in head)
    return head.dtype.kind == "f" and bool(head.between(1000, 2200).all() and not (head % 1).any())


def _are_months(cells: pd.DataFrame) -> bool:
    """Twelve columns with no names, or thirteen where the last is the year's mean or sum."""
    if cells.shape[1] != 13:
        return cells.shape[1] == 12
    row = plain_numbers(cells.iloc[len(cells) // 2].astype(object))
    return row is not None and any(abs(x - row[12]) <= 0.02 * abs(x) + 0.06 for x in (row[:12].mean(), row[:12].sum()))


def _split_keys(keys: pd.DataFrame) -> pd.DataFrame:
    r"""One column such as ``unit,geo\time`` holds several."""
    columns = dict[str, pd.Series]()
    for name, column in keys.items():
        parts = [part.strip() for part in str(name).split("\\")[0].split(",")]
        if len(parts) > 1 and is_text(column) and (column.str.count(",") == len(parts) - 1).all():
            columns |= {
                part: column.astype(object).str.split(",").str[j].astype(object) for j, part in enumerate(parts)
            }
        else:
            columns[str(name).split("\\")[0]] = column
    return pd.DataFrame(columns, keys.index)


def _melted(cells: pd.DataFrame, keys: pd.DataFrame, wide: list[str], name: str, labels: list[str]) -> pd.DataFrame:
    columns = {}
    for key, column in keys.items():
        codes, values = pd.factorize(column)
        repeated = (
            pd.Categorical.from_codes(
                codes.astype("int32").repeat(len(wide)), pd.Index(np.asarray(values), dtype=object)
            )
            if is_text(column)
            else column.to_numpy().repeat(len(wide))
        )
        columns[f"{key} name" if key == VALUE else key] = repeated
    codes, values = pd.factorize(np.array(labels, object))
    columns[name] = pd.Categorical.from_codes(
        np.tile(codes.astype("int32"), len(cells)), pd.Index(values, dtype=object)
    )
    block = cells[wide]
    if len({kind.kind == "O" for kind in block.dtypes}) > 1:
        block = block.apply(as_text)
    index = cells.index.repeat(len(wide))
    values = block.to_numpy().ravel()
    return pd.DataFrame(columns, index, copy=False).assign(**{VALUE: pd.Series(values, index, values.dtype)})
