"""Says in words what each change did."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.regression import robust_sd

# Up to this many changes are each described. Of more, only the first dates are listed.
_MOST_TOLD = 3
_MOST_LISTED = 6
# A second quantity is mentioned if it moved by more than this many posterior sds.
_CLEAR_MOVE = 4
_NOUNS = {"mean": "mean", "rate": "rate", "probability": "probability", "slope": "slope", "level": "level"}
_NOUNS |= {"sigma": "standard deviation", "intercept": "intercept"}


def describe(estimates: Draws, changes: pd.DataFrame, time_to_changes: Array, clock: Clock, none: float) -> str:
    """``estimates`` are in the middle of each segment, and ``time_to_changes`` counts from those middles."""
    dates = [clock.spoken(label) for label in changes.index]
    if len(dates) > _MOST_TOLD:
        listed = ", ".join(dates[:_MOST_LISTED])
        if len(dates) > _MOST_LISTED:
            later = len(dates) - _MOST_LISTED
            listed += " and one later date" if later == 1 else f" and {later} later dates"
        doubt = f"The probability of no change is {none:.3f}."
        return f"The series most likely changed {len(dates)} times, after {listed}. {doubt}"
    clauses = []
    for j, (date, probability) in enumerate(zip(dates, changes["probability"], strict=True)):
        clauses.append(
            f"{_what_moved(sides_of(estimates, time_to_changes, j))} after {date} (probability {probability:.2f})"
        )
    sentence = "; then ".join(clauses)
    return f"{sentence[0].upper()}{sentence[1:]}."


def sides_of(estimates: Draws, time_to_changes: Array, number: int) -> Draws:
    """Each quantity's draws just before and just after one change, as two columns."""
    sides = {name: values[:, number : number + 2] for name, values in estimates.items()}
    if "slope" not in sides:
        return sides
    level = sides.pop("mean") + sides["slope"] * time_to_changes[:, number]
    return {"level": level} | sides


def sureness_of(sides: Draws) -> dict[str, float]:
    """Each quantity's move, in posterior sds."""
    moves = {name: np.diff(np.log(x) if name == "sigma" else x)[:, 0] for name, x in sides.items()}
    return {name: abs(np.median(move)) / max(robust_sd(move), 1e-300) for name, move in moves.items()}


def _what_moved(sides: Draws) -> str:
    """The quantity that moved most surely, and any other that clearly did."""
    sureness = sureness_of(sides)
    ranked = sorted(sureness, key=lambda name: -sureness[name])
    told = [ranked[0]]
    if len(ranked) > 1 and sureness[ranked[1]] > _CLEAR_MOVE:
        told.append(ranked[1])
    parts = []
    for name in told:
        before, after = np.median(sides[name], axis=0)
        # Enough digits to show the difference.
        size_over_move = max(abs(before), abs(after), 1e-300) / max(abs(after - before), 1e-300)
        digits = int(np.clip(2 + np.log10(size_over_move), 2, 12))
        figures = [f"{float(f'{x:.{digits}g}'):,.12g}" for x in (before, after)]
        noun = _NOUNS.get(name, f"coefficient of {name}" if "intercept" in sides else name)
        parts.append(f"the {noun} {'rose' if after > before else 'fell'} from {figures[0]} to {figures[1]}")
    return " and ".join(parts)
