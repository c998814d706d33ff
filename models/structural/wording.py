"""A structural fit in words: its headline, and what to do about each misfit."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.days import WORKING_DAYS
from shiftzoo.models.core.series import labels_at, show
from shiftzoo.models.core.types import Label
from shiftzoo.models.core.wording import number, per_cent
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural import parts
from shiftzoo.models.structural.components.events import Events
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.design import Design

# The most events, factors or outliers that a headline names.
_MOST_NAMED = 3
_BOUNDS = (0.025, 0.975)


def likely_outliers(probability: pd.Series) -> list[Label]:
    return labels_at(probability.index, np.flatnonzero(probability > 0.5))


def headline(design: Design, draws: Draws, outlier_probability: pd.Series) -> str:
    """What the events did comes first, as that is what whoever named them wants to know."""
    effects = parts.effects(design, draws)
    holidays = {name: effects.pop(name) for name in design.coords.get("holiday", ())}
    effects = {name: effects[name] for name in design.coords.get("factor", ())}
    sentences = event_sentences(design, draws)
    sentences.append(_level(design, draws))
    sentences += [_factor(design, draws, name, effects[name]) for name in _clearest(effects)]
    sentences += _others(effects, "factors")
    sentences += [component.sentence(draws) for component in design.components]
    sentences.append(calendar_sentence(design, holidays))
    if design.closed.any():
        sentences.append("Times at which it is always zero are taken to be shut.")
    if design.has_outliers:
        sentences.append(_outliers(likely_outliers(outlier_probability)))
    return " ".join(filter(None, sentences))


def event_sentences(design: Design, draws: Draws) -> list[str]:
    effects = parts.effects(design, draws)
    events = {name: effects[name] for name in design.coords.get("event", ())}
    return [_event(design, draws, name, events[name]) for name in _clearest(events)] + _others(events, "events")


def allowed_for(design: Design) -> str:
    """What recurs, and so is no change. With a leading space, or empty."""
    periods = [f"{period:g}" for own in design.components if isinstance(own, Season) for period in own.waves.periods]
    names = []
    if periods:
        noun = "seasons" if len(periods) > 1 else "a season"
        names.append(f"{noun} of {' and '.join(periods)} steps")
    if "holiday" in design.coords:
        names.append("holidays")
    if design.closed.any():
        names.append("times when it is shut")
    return f" This allows for {', and for '.join(names)}." if names else ""


def pattern_names(design: Design) -> str:
    """The parts that are no part of the trend."""
    nouns = {"harmonic": "season", "holiday": "holidays", "event": "events", "factor": "factors"}
    return "its " + (" and ".join(noun for dim, noun in nouns.items() if dim in design.coords) or "offset")


def _clearest(effects: Draws) -> list[str]:
    return sorted(effects, key=lambda name: -abs(effects[name].mean()) / (effects[name].std() or 1.0))[:_MOST_NAMED]


def _others(effects: Draws, what: str) -> list[str]:
    return [f"effects() has all {len(effects)} {what}."] if len(effects) > _MOST_NAMED else []


def _is_clear(values: Array) -> bool:
    return bool(np.prod(np.sign(np.quantile(values, _BOUNDS))) > 0)


def _subject(design: Design) -> str:
    if design.noise.link == "logit":
        return "the odds"
    return "the rate" if design.noise.out_of else "the series"


def _size(design: Design, effect: Array) -> str:
    """An effect's median and 95% interval, with their signs."""
    lower, middle, upper = np.quantile(effect, [_BOUNDS[0], 0.5, _BOUNDS[1]])
    if design.noise.link:
        return f"{per_cent(middle)} (95% interval {per_cent(lower)} to {per_cent(upper)})"
    return f"{number(middle, sign='+')} (95% interval {number(lower, sign='+')} to {number(upper, sign='+')})"


def _event(design: Design, draws: Draws, name: str, effect: Array) -> str:
    [events] = [component for component in design.components if isinstance(component, Events)]
    event = events.placed[name]
    when = f"from {show(design.y.index[event.position])}"
    if event.shape == "pulse":
        when = f"for {event.length:g} steps {when}" if event.length else when.replace("from", "at", 1)
    elif event.shape == "ramp":
        when = f"over {event.length:g} steps {when}" if event.length else f"a step {when}"
    if not _is_clear(effect):
        return f"{name!r} had no clear effect on {_subject(design)}: {_size(design, effect)} {when}."
    if event.shape == "fading":
        half_life = draws["half_life"][:, design.coords["fading_event"].get_loc(name)]
        when += f", and that halved every {np.median(half_life):.2g} steps"
    return f"{name!r} changed {_subject(design)} by {_size(design, effect)} {when}."


def _factor(design: Design, draws: Draws, name: str, effect: Array) -> str:
    when = " by the end" if name in parts.drifting_coefficients(design, draws) else ""
    if not _is_clear(effect):
        return f"{name!r} has no clear effect{when}."
    return f"One more unit of {name!r} changes {_subject(design)} by {_size(design, effect)}{when}."


def _level(design: Design, draws: Draws) -> str:
    """Counts are compared at one exposure or number of trials, the last, so that a change in that is no change."""
    index = design.y.index
    per = design.shown_per
    ends = design.noise.centre(parts.on_signal_scale(design, draws, [0, -1])["level"], per[-1:])
    held = []
    if "event" in design.coords:
        held.append("without the events")
    if "factor" in design.coords:
        held.append("at the factors' first values")
    subject = f"{' and '.join(held)}, the level".capitalize() if held else "The level"
    units = f" ({design.noise.out_of} {number(per[-1] / design.unit)})" if np.ptp(per) else ""
    change = ends[:, 1] - ends[:, 0]
    first, last = np.median(ends, axis=0)
    size = float(np.abs(change).mean())
    if "sigma_level" not in draws and "slope" not in draws:
        return f"{subject} is {number(last)}{units}, and is taken to be constant."
    span = f"{number(first, size)} at {show(index[0])} to {number(last, size)} at {show(index[-1])}"
    span += units
    if not _is_clear(change):
        return f"{subject} went from {span}, which is no clear change between those two points."
    return f"{subject} {'rose' if last > first else 'fell'} from {span}."


def calendar_sentence(design: Design, effects: Draws) -> str:
    """Names the largest of the clear effects."""
    if "calendar" not in design.assembly.placed:
        return ""
    medians = {name: float(np.median(effect)) for name, effect in effects.items() if _is_clear(effect)}
    largest = sorted(medians, key=lambda name: -abs(medians[name]))[:_MOST_NAMED]
    if not largest:
        return "No day of the calendar stands out."
    sizes = [per_cent(medians[name]) if design.noise.link else number(medians[name], sign="+") for name in largest]
    named = [
        f"{'each working day' if name == WORKING_DAYS else name} ({size})"
        for name, size in zip(largest, sizes, strict=True)
    ]
    others = f", of {len(medians)} days that stand out" if len(medians) > _MOST_NAMED else ""
    return f"The calendar matters most through {', '.join(named)}{others}."


def _outliers(labels: list[Label]) -> str:
    if not labels:
        return "No point is likely to be an outlier."
    named = ", ".join(map(show, labels[:_MOST_NAMED])) + (" and more" if len(labels) > _MOST_NAMED else "")
    count = "One point is an outlier" if len(labels) == 1 else f"{len(labels):,} points are outliers"
    return f"{count}: {named}."


def advice(design: Design) -> dict[str, str]:
    """What to do about each kind of misfit. It names only what this model takes, and does not have."""
    has = design.variables
    noise = design.noise.name
    wider = []
    if noise == "normal":
        wider.append('noise="student-t"')
    if noise == "poisson":
        wider.append('noise="negative-binomial"')
    if not design.has_outliers:
        wider.append("Outliers()")
    tails = f"Use {' or '.join(wider)}. " if wider else ""
    can_log = not design.noise.link and design.y.min() > 0
    spread = "Use log=True." if can_log else tails or "Fit the calm and the noisy stretches apart."
    if "sigma_level" not in has:
        wanders = "Add Level()."
    elif "slope" not in has:
        wanders = "Add Slope()."
    else:
        wanders = ""
    step = "If the level stepped, name the date in Events()" + ("." if design.jumps else ", or add Jumps().")
    memory = "Raise the order of AR()." if "ar" in has else "Add AR(), or Cycle() if it swings."
    season = "Add Season(PERIOD)."
    if "season_weight" in has:
        remedies = ["more harmonics"]
        if "sigma_season" not in has:
            remedies.append("drifting=True")
        if can_log:
            remedies.append("log=True")
        season = f"Add Season(PERIOD) or, if it is there or divides a period that is, try {' or '.join(remedies)}."
    return {
        "season": season,
        "changing season": "Use drifting=True in the Season." if "sigma_season" not in has else spread,
        "calendar": (
            'Name those dates in the Calendar, as in Calendar(["US", {"name": dates}]).'
            if "calendar" in design.assembly.placed
            else 'Add Calendar("US"), with your own country, or Calendar() to learn them.'
        ),
        "wild values": tails + step,
        "heavy tails": tails.strip() or step,
        "skew": spread,
        "changing variance": "Use log=True." if can_log else "Fit the calm and the noisy stretches apart.",
        "volatility clustering": spread,
        "spread": tails.strip() if design.noise.out_of and tails else "Look at the priors, with prior_sensitivity.",
        "trend": wanders or step,
        "mean": wanders or step,
        "another change": f"{wanders} {step}".strip(),
        "autocorrelation": memory if "sigma_level" in has else f"{wanders} Or: {memory}",
        "mostly zero": 'Use noise="poisson" if they are counts, or sum the series over longer periods.',
    }
