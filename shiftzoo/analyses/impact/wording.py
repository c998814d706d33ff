"""An impact in words."""

from collections.abc import Hashable
from typing import Protocol

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.core.wording import number

_MOST_NAMED = 5
STRAY = "strays from the other controls after the start, so the interval is wider"


class Impact(Protocol):
    """The parts of the result that are put into words."""

    y: pd.Series
    start: Hashable
    end: Hashable
    level: float
    is_clear: bool
    peak: pd.Series
    detectable: pd.Series
    step: pd.DataFrame | None
    controls: list[str]
    methods: pd.Series
    placebos: pd.DataFrame

    def summary(self) -> pd.DataFrame: ...


def headline(impact: Impact, is_passing: bool, thirds: tuple[float, float] | None) -> str:
    """``thirds`` are the effects over the first and the last third of the span, if they clearly differ."""
    if is_passing:
        return " ".join([_surge(impact), _whole_span(impact)])
    if not impact.is_clear:
        return " ".join([_no_effect(impact), *_step(impact)])
    return " ".join([_average(impact), *_course(impact, thirds), *_step(impact)])


def _name(impact: Impact) -> str:
    return str(impact.y.name or "the series")


def _span(impact: Impact) -> str:
    return (
        f"At {show(impact.start)}" if impact.start == impact.end else f"From {show(impact.start)} to {show(impact.end)}"
    )


def _interval(impact: Impact, row: pd.Series) -> str:
    return f"{impact.level:.0%} interval {number(row['lower'], sign='+')} to {number(row['upper'], sign='+')}"


def _average(impact: Impact) -> str:
    average, total, relative = (row for _, row in impact.summary().iterrows())
    share = ", or {:+.1%} ({:+.1%} to {:+.1%})".format(*relative) if relative.notna().all() else ""
    return (
        f"{_span(impact)}, {_name(impact)} was {number(abs(average['mean']))}"
        f" {'higher' if average['mean'] > 0 else 'lower'} on average than was to be expected"
        f" ({_interval(impact, average)}). In all that is {number(total['mean'], sign='+')}{share}."
    )


def _no_effect(impact: Impact) -> str:
    average = impact.summary().loc["average"]
    least = impact.detectable
    share = "" if np.isnan(least["relative"]) else f" ({number(float(f'{100 * least.relative:.2g}'))}%)"
    return (
        f"{_span(impact)} there is no clear effect on {_name(impact)}: it is {number(average['mean'], sign='+')} on"
        f" average ({_interval(impact, average)}). The smallest effect that these data would have shown, four times in"
        f" five, is {number(least['average'])}{share}."
    )


def _surge(impact: Impact) -> str:
    peak = impact.peak
    clock = Clock(impact.y.index)
    direction = "above" if peak["mean"] > 0 else "below"
    opening = f"{_name(impact)} was well {direction} what was to be expected"
    opening = opening if impact.y.name else opening.capitalize()
    size = f"{number(peak['mean'], sign='+')} ({_interval(impact, peak)})"
    ending = "The effect has faded since." if peak["faded"] else "It is not clear that it has faded."
    if peak["first"] == peak["last"]:
        return f"{opening} at {show(peak['date'])}, by {size}. {ending}"
    steps = np.ptp(clock.times(pd.Index([peak["first"], peak["last"]]))) + 1
    return (
        f"{opening} for {clock.spoken_duration(steps)}, from {show(peak['first'])} to {show(peak['last'])}:"
        f" by {number(abs(peak['total']))} in all, with a peak of {size} at {show(peak['date'])}. {ending}"
    )


def _whole_span(impact: Impact) -> str:
    average = impact.summary().loc["average"]
    return (
        f"Averaged over {show(impact.start)} to {show(impact.end)}, it is {number(average['mean'], sign='+')}"
        f" ({_interval(impact, average)})."
    )


def _course(impact: Impact, thirds: tuple[float, float] | None) -> list[str]:
    if thirds is None:
        return []
    early, late = (number(value, sign="+") for value in thirds)
    verb = "grew" if abs(thirds[1]) > abs(thirds[0]) else "shrank"
    peak = f"{number(impact.peak['mean'], sign='+')} at {show(impact.peak['date'])}"
    return [f"It {verb} from {early} in the first third to {late} in the last, with a peak of {peak}."]


def _step(impact: Impact) -> list[str]:
    if impact.step is None:
        return []
    size = impact.step.loc["size"]
    relative = impact.step.loc["relative"]
    told = f"{number(size['mean'], sign='+')} ({_interval(impact, size)})"
    if relative.notna().all():
        told = "{:+.1%} ({level:.0%} interval {:+.1%} to {:+.1%})".format(*relative, level=impact.level)
    return [f"If the effect is one lasting step, an interrupted time series analysis puts that step at {told}."]


def method_note(impact: Impact, is_logged: bool, season: list[float]) -> str:
    used = impact.controls
    shares = impact.methods[impact.methods > 0]
    named = ", ".join(used[:_MOST_NAMED]) + (f" and {len(used) - _MOST_NAMED} more" if used[_MOST_NAMED:] else "")
    mix = " and ".join(f"{name} {share:.0%}" for name, share in shares.items())
    periods = f"a season of {' and '.join(f'{period:g}' for period in season)} steps" if season else "no clear season"
    controls = f"Controls used: {named} (by {mix})." if used else "Controls used: none."
    return (
        f"The counterfactual is {'in logs' if is_logged else 'in the units of the series'}, with {periods}. {controls}"
    )


def control_note(name: object, note: str) -> str:
    return f"The control {name} {note}."


def placebo_note(impact: Impact, factor: float) -> str:
    counts = impact.placebos["kind"].value_counts()
    if counts.empty:
        return "There is too little before the start for placebo tests, so the interval is the model's alone."
    where = {"date": "at {} earlier dates", "control": "on {} controls"}
    tried = " and ".join(text.format(counts[kind]) for kind, text in where.items() if kind in counts)
    return f"Placebo tests {tried} make the interval {factor:.1f} times as wide as the model alone would."
