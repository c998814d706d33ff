"""What known events did."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError, number_between, one_of
from shiftzoo.models.core.priors import Prior, log_normal, normal
from shiftzoo.models.core.series import as_label, position_from, show
from shiftzoo.models.core.series.factors import refuse_repeats
from shiftzoo.models.core.types import (
    Label,
    NamedEvents,
)
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.structural.components.base import (
    Block,
    Component,
    Readout,
    Regressors,
    Scale,
    Shocks,
    Tensor,
    Timeline,
)

# Names with their dates, which may also come as pairs.
GivenEvents: TypeAlias = NamedEvents | Iterable[tuple[str, Label]] | None

SHAPES = ("step", "pulse", "ramp", "fading")
# The sd of the log of a half-life. Its 95% range is then about a hundredfold.
_HALF_LIFE_SPREAD = 1.2


class Event(NamedTuple):
    """An event as the data place it."""

    position: int
    time: float
    shape: str
    length: float | None


def fading_matrices(parameters: Array, step: float, transition: Array, root: Array) -> None:
    transition[0, 0] = 0.5 ** (step / parameters[0])


class Events(Component):
    """What events at known dates did. Each takes effect at the first observed point on its date or after.

    Its priors are ``event_effect`` and, for events that fade, ``half_life``.

    Parameters
    ----------
    events : dict or DataFrame
        Names and dates. A table has the columns ``name`` and ``date``, and may have ``shape`` and ``length``.
    shape : {"step", "pulse", "ramp", "fading"} or dict, default "step"
        For all the events, or by name. A step lasts. A pulse ends. A ramp grows steadily. A fading event is whole at
        once, and then halves every ``half_life`` steps.
    length : float or dict, optional
        The steps for which a pulse lasts, by default one; or in which a ramp reaches its effect. By default a ramp
        never levels off, and its effect is a change of slope.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> y = np.random.default_rng(0).normal(size=100) + 5 * (np.arange(100) >= 60)
    >>> fit = sz.fit(sz.Structural(y, [c.Events({"launch": 60})]), seed=1)
    >>> round(fit.effects().at["launch", "mean"])
    5
    """

    name = "events"
    noun = "the event"
    saturating = ("half_life",)

    def __init__(
        self,
        events: GivenEvents,
        shape: str | Mapping[str, str] = "step",
        length: float | Mapping[str, float | None] | None = None,
    ) -> None:
        self.events = event_dates(events)
        shapes = _by_event(self.events, "shape", shape, "step") | _column_of(events, "shape")
        self.shape = {name: one_of(f"the shape of {name!r}", value, SHAPES) for name, value in shapes.items()}
        lengths = _by_event(self.events, "length", length, None) | _column_of(events, "length")
        self.length: dict[str, float | None] = dict.fromkeys(self.events)
        for name, value in lengths.items():
            if value is not None and self.shape[name] not in ("pulse", "ramp"):
                raise InputError(
                    f"only a pulse or a ramp has a length, and {name!r} has the shape {self.shape[name]!r}"
                )
            if value is not None:
                self.length[name] = number_between(f"the length of {name!r}", value, 0)

    def __repr__(self) -> str:
        return f"Events({list(self.events)})"

    def merged(self, other: Self) -> Self:
        refuse_repeats([*self.events, *other.events], "events")
        return type(self)(self.events | other.events, self.shape | other.shape, self.length | other.length)

    def prepare(self, y: pd.Series, timeline: Timeline) -> None:
        self.placed: dict[str, Event] = {}
        for name, date in self.events.items():
            position = _first_observed(name, date, y, self.shape[name])
            event = Event(position, timeline.times[position], self.shape[name], self.length[name])
            if twins := [other for other, known in self.placed.items() if known == event]:
                raise InputError(
                    f"the events {twins[0]!r} and {name!r} both take effect at {show(y.index[position])},"
                    " so their effects cannot be told apart; merge them into one"
                )
            self.placed[name] = event
        self._fading = [name for name, event in self.placed.items() if event.shape == "fading"]
        # Midway, in logs, between an effect that is gone in a step and one that outlasts the series.
        self._usual_half_life = math.sqrt(timeline.times[-1]) / 2

    def truncated(self, stop: int) -> Self:
        kept = [name for name, event in self.placed.items() if event.position < stop]
        dates = {name: self.timeline.labels[self.placed[name].position] for name in kept}
        return type(self)(dates, {name: self.shape[name] for name in kept}, {name: self.length[name] for name in kept})

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        if not self.placed:
            return {}
        slopes = np.array([event.shape == "ramp" and event.length is None for event in self.placed.values()])
        sd = np.where(slopes, 2 * scale.move, scale.effect) if slopes.any() else scale.effect
        priors = {"event_effect": normal(0.0, sd, slopes.shape)}
        if self._fading:
            half_life = log_normal(self._usual_half_life, _HALF_LIFE_SPREAD)
            priors["half_life"] = replace(half_life, shape=(len(self._fading),))
        return priors

    def dimensions(self) -> dict[str, pd.Index]:
        return {"half_life": pd.Index(self._fading, name="fading_event")}

    def regressors(self, timeline: Timeline) -> Regressors:
        """A fading event's column is used only by the rough fit, since in the model its effect is a state."""
        columns = [_profile(event, timeline.times, self._usual_half_life) for event in self.placed.values()]
        values = np.reshape(columns, (len(columns), len(timeline.times))).T
        return {"event_effect": pd.DataFrame(values, columns=pd.Index(list(self.placed), name="event"))}

    def blocks(self, timeline: Timeline) -> list[Block]:
        """A state for each fading event. Before the event's date it has no loading, and does not decay."""
        blocks = []
        for place, name in enumerate(self._fading):
            time = self.placed[name].time
            start = [("event_effect", list(self.placed).index(name))]
            loadings = timeline.times[:, None] >= time
            steps = np.diff(np.maximum(timeline.times, time))
            blocks.append(Block(fading_matrices, loadings, [("half_life", place)], 0, start, steps=steps))
        return blocks

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """fading[t] = Σ event_effect[m] 2^(-(t - date[m]) / half_life[m]),   from each date on"""
        import pytensor.tensor as pt

        effects = values["event_effect"][np.array([list(self.placed).index(name) for name in self._fading])]
        since = np.maximum(self.timeline.times[:, None] - [self.placed[name].time for name in self._fading], 0.0)
        return effects * pt.exp2(-since / values["half_life"])

    def readouts(self, loadings: Array) -> list[Readout]:
        return []

    def last_state_name(self, loadings: Array) -> str | None:
        return None

    def last_state(self, draws: Draws, rng: Generator) -> Array:
        return np.hstack([self._effect(name, draws, self.timeline.times[-1:]) for name in self._fading])

    def contribution(self, draws: Draws, regressors: Regressors) -> Array:
        if self._fading:
            return np.sum(list(self.parts(draws, regressors).values()), axis=0)
        return super().contribution(draws, regressors)

    def parts(self, draws: Draws, regressors: Regressors) -> Draws:
        """A part for each event."""
        return {name: self._effect(name, draws, regressors["event_effect"].index.to_numpy()) for name in self.placed}

    def is_linear(self) -> bool:
        return not self._fading

    def _effect(self, name: str, draws: Draws, times: Array) -> Array:
        half_life = draws["half_life"][:, self._fading.index(name), None] if name in self._fading else math.inf
        effect = draws["event_effect"][:, list(self.placed).index(name), None]
        return effect * _profile(self.placed[name], times, half_life)


def _profile(event: Event, times: Array, half_life: Array | float) -> Array:
    """The share of an event's effect that is felt at each time."""
    since = np.maximum(times - event.time, 0.0)
    begun = 1.0 * (times >= event.time)
    match event.shape:
        case "pulse":
            return begun * (since < event.length if event.length else since == 0)
        case "ramp":
            return begun * (np.minimum((since + 1) / event.length, 1.0) if event.length else since + 1)
        case "fading":
            return 0.5 ** (since / half_life) * begun
    return begun


def event_dates(events: GivenEvents) -> dict[str, Label]:
    """Each event's date by its name, from a mapping, pairs or a table."""
    if events is None:
        return {}
    if isinstance(events, pd.DataFrame):
        table = _with_plain_headers(events)
        if not {"name", "date"} <= set(table):
            raise InputError(f"a table of events needs the columns name and date, but has {list(events)}")
        events = zip(table["name"], table["date"], strict=True)
    try:
        pairs = [(str(name), date) for name, date in (events.items() if hasattr(events, "items") else events)]
    except (TypeError, ValueError):
        raise InputError('events must give names and dates, such as {"vote": "2016-06-24"}') from None
    refuse_repeats([name for name, _ in pairs], "events")
    return dict(pairs)


def _with_plain_headers(table: pd.DataFrame) -> dict[str, pd.Series]:
    return {str(header).strip().lower(): column for header, column in table.items()}


def _column_of(events: GivenEvents, header: str) -> dict[str, object]:
    """By event, the cells of a table's column that are not empty."""
    table = _with_plain_headers(events) if isinstance(events, pd.DataFrame) else {}
    pairs = zip(table["name"], table[header], strict=True) if header in table else ()
    return {str(name): value for name, value in pairs if not pd.isna(value) and value != ""}


def _by_event(events: dict[str, Label], what: str, given: object, default: object) -> dict[str, object]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(events, given)
    if unknown := [name for name in given if name not in events]:
        raise InputError(f"{what} names {unknown[0]!r}, but the events are {list(events)}")
    return dict.fromkeys(events, default) | dict(given)


def _first_observed(name: str, date: Label, y: pd.Series, shape: str) -> int:
    seen = np.flatnonzero(y.notna())
    label = as_label(date, y.index, f"the event {name!r}")
    position = position_from(label, y.index)
    at = np.searchsorted(seen, position)
    if not 0 < at < len(seen):
        raise InputError(
            f"the event {name!r} at {show(date)} is outside the sample: it must come after"
            f" {show(y.index[seen[0]])} and no later than {show(y.index[seen[-1]])}"
        )
    # Any other shape has moved on by the next observed point.
    return int(seen[at]) if shape == "step" else int(position)
