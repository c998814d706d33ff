"""The tables in a JSON document: lists of records or of rows, columns side by side, values by date, or JSON-stat."""

import json
import math
from collections import defaultdict
from itertools import product
from typing import Any

import pandas as pd

from shiftzoo.files.reading.containers import check_size
from shiftzoo.files.reading.numbers import as_cell, is_number
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.series.date_forms import fields_of

Record = dict[str, Any]
_DEEPEST = 20


def json_tables(text: str, place: str) -> list[pd.DataFrame] | None:
    """None if it is not JSON at all."""
    groups = defaultdict[str, list[Record]](list)
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        if isinstance(document, list) and not any(map(_is_nested, document)):
            document = {"value": document}
        _collect(document, "", {}, groups, place)
    except RecursionError:
        raise InputError(f"{place} is nested too deeply to be a table") from None
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, IndexError) as error:
        if isinstance(error, json.JSONDecodeError) and not text.lstrip("[ \r\n\t").startswith(("{", '"')):
            return None
        raise InputError(f"{place} is damaged JSON ({error})") from None
    tables = [
        _names_first(pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object)).map(as_cell).astype(object)
        for rows in groups.values()
        if rows
    ]
    tables = [table for table in tables if table.head(50).map(is_number).any(axis=None)]
    dated = [table for table in tables if len(table) > 1 and table.head(5).map(fields_of).notna().any(axis=None)]
    if not tables:
        raise InputError(f"{place} is JSON with no table of numbers in it")
    return dated or [table for table in tables if len(table) == max(map(len, tables))]


def _names_first(table: pd.DataFrame) -> pd.DataFrame:
    """A label that only later series have would otherwise come after the values."""
    return table[sorted(table, key=lambda name: str(name).startswith("\0"))]


def _is_nested(node: object) -> bool:
    return isinstance(node, dict | list)


def _collect(node: object, path: str, context: Record, groups: dict[str, list[Record]], place: str) -> None:
    """``context`` has the text beside the lists above, which may name an entity."""
    if path.count("/") > _DEEPEST:
        raise RecursionError
    if isinstance(node, dict):
        if rows := _rows_of_mapping(node, not path, place):
            groups[path] += [context | row for row in rows]
            return
        for name, child in node.items():
            # Like things under different names are entities.
            alike = (
                len(node) > 1
                and all(isinstance(other, type(child)) and _is_nested(other) for other in node.values())
                and len(set(map(_shape, node.values()))) == 1
            )
            if alike:
                _collect(child, f"{path}/*", context | {"name": name}, groups, place)
            else:
                _collect(child, f"{path}/{name}", context, groups, place)
    elif isinstance(node, list) and node:
        if all(isinstance(row, list) and not any(map(_is_nested, row)) for row in node):
            named = all(isinstance(cell, str) and not is_number(cell) and not fields_of(cell) for cell in node[0])
            header = node[0] if named else [f"\0{j}" for j in range(max(map(len, node)))]
            # Prometheus gives pairs of a time and a value in quotes.
            if not named and len(header) == 2 and isinstance(node[0][0], int | float) and isinstance(node[0][-1], str):
                header = ["time", "value"] if is_number(node[0][-1]) and context else header
            groups[path] += [context | dict(zip(header, row, strict=False)) for row in node[named:]]
            return
        for child in node:
            if isinstance(child, dict) and not _holds_table(child):
                groups[path].append(context | _flat(child))
            else:
                names = _names_in(child) if isinstance(child, dict) else {}
                _collect(child, f"{path}/", context | names, groups, place)


def _names_in(record: Record) -> Record:
    """The text beside a record's table, and in any dictionary of labels there."""
    names: Record = {}
    for name, child in record.items():
        if isinstance(child, dict) and not any(map(_is_nested, child.values())) and not _is_by_date(child):
            names |= {key: x for key, x in child.items() if isinstance(x, str)}
        elif isinstance(child, str) and not fields_of(child):
            names[name] = child
    return names


def _shape(node: Record | list[object]) -> str:
    first = next(iter(node.values() if isinstance(node, dict) else node), None)
    return f"{type(first).__name__} {sorted(first) if isinstance(first, dict) else ''}"


def _holds_table(record: Record) -> bool:
    return any(
        _is_nested(child)
        and (
            (len(child) > 2 and (isinstance(child, list) or _is_by_date(child)))
            or (isinstance(child, list) and any(isinstance(row, list) for row in child))
            or (isinstance(child, dict) and _holds_table(child))
        )
        for child in record.values()
    )


def _is_by_date(node: Record) -> bool:
    return len(node) > 1 and all(fields_of(key) or key.isdigit() for key in node)


def _flat(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for name, child in record.items():
        if isinstance(child, dict):
            flat |= _flat(child, f"{prefix}{name}.")
        elif not isinstance(child, list):
            flat[prefix + name] = child
    return flat


def _rows_of_mapping(node: Record, is_root: bool, place: str) -> list[Record]:
    if "dimension" in node and "value" in node:
        return _json_stat(node, place)
    if (
        isinstance(node.get("data"), list)
        and isinstance(node.get("columns"), list)
        and not any(map(_is_nested, node["columns"]))
    ):
        times = [{"time": label} for label in node["index"]] if "index" in node else [{}] * len(node["data"])
        return [
            time | dict(zip(node["columns"], row, strict=True)) for time, row in zip(times, node["data"], strict=True)
        ]
    if _is_by_date(node):
        return [{"time": key} | (_flat(x) if isinstance(x, dict) else {"value": x}) for key, x in node.items()]
    if node and all(
        isinstance(child, dict) and _is_by_date(child) and not any(map(_is_nested, child.values()))
        for child in node.values()
    ):
        keys = dict.fromkeys(key for child in node.values() for key in child)
        return [
            ({} if "0" in keys else {"time": key}) | {name: child.get(key) for name, child in node.items()}
            for key in keys
        ]
    columns = {name: x for name, x in node.items() if isinstance(x, list) and x and not any(map(_is_nested, x))}
    longest = max(map(len, columns.values()), default=0)
    columns = {name: x for name, x in columns.items() if len(x) == longest}
    # A lone list deep in a document has its times somewhere else.
    if longest > 1 and (len(columns) > 1 or (is_root and len(node) == 1)):
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return []


def _json_stat(node: Record, place: str) -> list[Record]:
    names = node.get("id") or node["dimension"]["id"]
    axes = []
    for name in names:
        category = node["dimension"][name]["category"]
        index = category.get("index") or list(category["label"])
        codes = sorted(index, key=index.__getitem__) if isinstance(index, dict) else index
        axes.append([code if fields_of(code) else category.get("label", {}).get(code, code) for code in codes])
    check_size(100 * len(axes) * math.prod(map(len, axes)), place)
    values = node["value"] if isinstance(node["value"], dict) else {str(i): x for i, x in enumerate(node["value"])}
    return [dict(zip(names, key, strict=True)) | {"value": values.get(str(i))} for i, key in enumerate(product(*axes))]
