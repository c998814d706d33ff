"""The work of ``shiftzoo watch``: new rows in, alarms out, and the state kept whole."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import click
import pandas as pd

from shiftzoo.analyses.monitoring import results
from shiftzoo.analyses.monitoring.monitor import (
    FEWEST_POINTS,
    Monitor,
    load_monitors,
    read_request,
    save_monitors,
)
from shiftzoo.analyses.monitoring.state_file import locked
from shiftzoo.cli.output import Output, remark
from shiftzoo.files.atomic import check_writable
from shiftzoo.inference.tables import printable
from shiftzoo.models.core.errors import InputError
from shiftzoo.reports.plain import plain

ALARM_STATUS = 3
_BAD_INPUT_STATUS = 2


@dataclass(frozen=True)
class Watch:
    """``asked`` has those of the monitor's settings that the user gave, and ``learning`` what a first fit needs."""

    state: Path
    asked: dict[str, Any]
    learning: dict[str, Any]
    amounts: dict[str, float | pd.Series | None]
    history: int | None
    revised: Literal["error", "ignore"]

    def run(self, columns: dict[str, pd.Series | InputError], output: Output) -> int:
        """Returns the exit status. A column that fails keeps its state, and the others go on."""
        with locked(self.state):
            check_writable(self.state)
            monitors = load_monitors(self.state) if self.state.exists() else {}
            self._check_settings(monitors)
            known = len(monitors)
            judged = {}
            failures = {}
            for name, column in columns.items():
                try:
                    if isinstance(column, InputError):
                        raise column
                    if (rows := self._judge(monitors, name, column)) is not None:
                        judged[name] = rows
                except InputError as error:
                    failures[name] = error
            # Said before the state is saved, so that a crash between the two repeats an alarm and loses none.
            alarms = sum(_say(name, rows, output.as_json) for name, rows in judged.items())
            if len(monitors) > known or any(map(len, judged.values())):
                save_monitors(monitors, self.state)
        points = sum(map(len, judged.values()))
        noun = "alarm" if alarms == 1 else "alarms"
        summary = f"{points:,} new points in {len(judged):,} series, with {alarms:,} {noun}."
        remark(f"Learnt {len(monitors) - known:,} series. {summary}" if len(monitors) > known else summary)
        _write_files({name: monitors[name] for name in judged}, judged, summary, output)
        for name, failure in failures.items():
            remark(f"Error: {name}: {failure}")
        if alarms:
            return ALARM_STATUS
        return _BAD_INPUT_STATUS if failures else 0

    def _judge(self, monitors: dict[str, Monitor], name: str, column: pd.Series) -> pd.DataFrame | None:
        # An empty last row may yet be filled in.
        y = column.loc[: column.last_valid_index()] if column.count() else column.iloc[:0]
        exposure = self.amounts["exposure"]
        trials = self.amounts["trials"]
        if name not in monitors:
            past = y.iloc[: self.history]
            if past.count() < FEWEST_POINTS or len(past) < (self.history or 0):
                remark(f"Waiting: {name} has {y.count()} points, and learning needs {self.history or FEWEST_POINTS}.")
                return None
            monitors[name] = Monitor(past, **self.asked, **self.learning, exposure=exposure, trials=trials)
        return monitors[name].update(y, exposure=exposure, trials=trials, revised=self.revised)

    def _check_settings(self, monitors: dict[str, Monitor]) -> None:
        wanted = read_request(**self.asked)
        parts = {"min_size": ("least_size", "least_share")}
        for flag in self.asked:
            for field in parts.get(flag, (flag,)):
                if any(
                    getattr(monitor.stream.request, field) != getattr(wanted, field) for monitor in monitors.values()
                ):
                    raise InputError(
                        f"{self.state} was made with another --{flag.replace('_', '-')}; remove it to start afresh"
                    )


def _say(name: str, rows: pd.DataFrame, as_json: bool) -> int:
    """Prints a line for each alarm, and returns their number. Spikes go to standard error."""
    is_alarm = rows["alarm"].to_numpy()
    is_spike = rows["spike"].to_numpy()
    for at in (is_alarm | is_spike).nonzero()[0]:
        label = rows.index[at]
        row = rows.iloc[at]
        if is_spike[at]:
            remark(results.spike_sentence(name, label, row))
            continue
        sentence = results.alarm_sentence(name, label, row)
        content = {"column": name, "time": label, **row.drop(["alarm", "spike"]), "headline": sentence}
        click.echo(json.dumps(plain(content)) if as_json else printable(sentence))
    return int(is_alarm.sum())


def _write_files(monitors: dict[str, Monitor], judged: dict[str, pd.DataFrame], summary: str, output: Output) -> None:
    """The picture is of the first series that has a new alarm."""
    if monitors and (output.out or output.report or output.plot):
        alarmed = [name for name, rows in judged.items() if rows["alarm"].any()]
        shown = monitors[alarmed[0] if alarmed else next(iter(monitors))]
        recent = {name: monitor.recent() for name, monitor in monitors.items()}
        finding = shown.headline() if len(monitors) == 1 else f"{summary} {shown.headline()}"
        output.write_files(results.document(recent, finding, shown.stream.request, shown.plot))
