"""What the commands on whole tables have to say."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from shiftzoo.inference.reporting.document import Document


def influence_document(table: pd.DataFrame, source: Any, figure: Callable[[], Any]) -> Document:
    cuts, scored = table.attrs["changepoints"], table[table["reason"] == ""]
    survivors = scored.index[scored["q_value"] < 0.05]
    named = f": {', '.join(map(str, survivors[:10]))}" if len(survivors) else ""
    finding = (
        f"{source} has {len(cuts)} changepoints. Of {len(scored)} targets, {(scored['p_value'] < 0.05).sum()} fit"
        f" them better than chance at p < 0.05, where {len(scored) / 20:.1f} are expected."
        f" With false discoveries held to 5%, {len(survivors)} remain{named}."
    )
    verdict = ["A high rank alone means little, since any persistent series fits many segments well. Read q_value."]
    verdict += [f"Not scored: {reason}" for reason in table["reason"] if reason]
    content = {"headline": finding, "changepoints": cuts, "targets": table}
    return Document(
        f"Influence of {source}", finding, verdict, None, {"Targets, by likelihood": table}, content, [figure]
    )


def scan_document(table: pd.DataFrame) -> Document:
    failed = table["error"].dropna()
    doubtful = table["verdict"][~table["ok"] & table["error"].isna()]
    finding = f"Of {len(table):,} columns, {table['ok'].sum():,} fits can be trusted,"
    finding += f" {len(doubtful):,} cannot, and {len(failed):,} failed."
    if table.attrs["resumed"]:
        finding += f" {table.attrs['resumed']:,} rows were taken from an earlier run."
    verdict = [f"{name}: {text}" for name, text in pd.concat([failed, doubtful]).head(20).items()]
    return Document("Scan", finding, verdict, None, {"Columns": table}, {"headline": finding, "columns": table})
