"""A monitor's rows as a table, in words, as a picture and as a page."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.analyses.monitoring.stream import COLUMNS, LEVEL, Request
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.core.series import show
from shiftzoo.models.core.wording import number
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from shiftzoo.reports.document import Document, Plot

_ALARM_COLUMNS = ["column", "time", "since", "size", "relative", "value", "expected", "probability"]


def as_table(rows: Array, labels: pd.Index, since: pd.Index) -> pd.DataFrame:
    columns = dict(zip(COLUMNS, rows.T, strict=True))
    flags = {name: columns[name] == 1 for name in ("alarm", "spike")}
    return pd.DataFrame(columns | flags | {"since": since.array}, labels)


def alarm_sentence(name: str, label: Hashable, row: pd.Series) -> str:
    share = "" if np.isnan(row["relative"]) else f" ({abs(row['relative']):.1%})"
    since = "" if pd.isna(row["since"]) else f" from {show(row['since'])} on"
    move = f"{'rose' if row['size'] > 0 else 'fell'} by about {number(abs(row['size']), row['size'] / 10)}{share}"
    return f"Alarm at {show(label)}: {name} {move}{since}."


def spike_sentence(name: str, label: Hashable, row: pd.Series) -> str:
    width = row["upper"] - row["lower"]
    value, lower, upper = (number(row[column], width) for column in ("value", "lower", "upper"))
    return f"Spike at {show(label)}: {name} was {value}, where {lower} to {upper} was expected. One point is no shift."


def headline(name: str, recent: pd.DataFrame) -> str:
    judged = recent.dropna(subset="expected")
    if judged.empty:
        return f"The monitor has learnt {name} up to {show(recent.index[-1])}, and has judged no point yet."
    alarms = judged[judged["alarm"]]
    span = f"the last {len(judged):,} points, up to {show(judged.index[-1])}"
    sentences = [f"No alarm for {name} in {span}."]
    if len(alarms):
        count = "the only alarm" if len(alarms) == 1 else f"the latest of {len(alarms)}"
        label = alarms.index[-1]
        row = alarms.iloc[-1]
        sentences = [alarm_sentence(name, label, row)]
        if row["since"] in recent.index:
            points = recent.loc[row["since"] : label, "value"].count()
            sentences.append(f"That size rests on its first {points} points.")
        sentences.append(f"It is {count} in {span}.")
    if judged["spike"].iloc[-1]:
        sentences.append(spike_sentence(name, judged.index[-1], judged.iloc[-1]))
    return " ".join(sentences)


def panels(name: str, recent: pd.DataFrame) -> list[Panel]:
    judged = recent.dropna(subset="expected")
    alarms = recent[recent["alarm"]].dropna(subset="since")
    band = judged.rename(columns={"expected": "mean"})
    notes = [number(size, size / 10, "+") for size in alarms["size"]]
    title = f"{name}, its {LEVEL:.0%} expected range, and where each shift that rang the alarm began"
    return [
        Panel(title, points=recent["value"], band=band, marks=list(alarms["since"]), notes=notes),
        Panel("The probability of a shift. The alarm rings above a half", lines=judged[["probability"]]),
    ]


def alarm_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each alarm among the rows of each series."""
    rows = [
        {"column": name, "time": label, **row}
        for name, table in tables.items()
        if table["alarm"].any()
        for label, row in table[table["alarm"]].iterrows()
    ]
    return pd.DataFrame(rows, columns=_ALARM_COLUMNS).set_index("column")


def document(tables: Mapping[str, pd.DataFrame], finding: str, request: Request, plot: "Plot | None") -> "Document":
    from shiftzoo.reports.document import Document

    alarms = alarm_table(tables)
    promise = f"If nothing shifts, a series rings about one false alarm in {request.false_alarm_every:,.0f} points."
    content = {"headline": finding, "alarms": alarms.reset_index().to_dict("records")}
    title = f"Watching {next(iter(tables))}" if len(tables) == 1 else f"Watching {len(tables):,} series"
    return Document(title, finding, [promise], None, {"Alarms": alarms}, content, [plot] if plot else [])
