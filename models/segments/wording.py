"""Says in words what each change did."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.series.clock import Clock
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.regression import robust_sd

_MOST_TOLD = 3
_NOUNS = {"mean": "mean", "rate": "rate", "probability": "probability", "slope": "slope", "level": "level"}
_NOUNS |= {"sigma": "standard deviation", "intercept": "intercept"}


def describe(estimates: Draws, changes: pd.DataFrame, reach: Array, clock: Clock, none: float) -> str:
    """``estimates`` are in the middle of each segment. ``reach`` is the time to each change from the two beside it."""
    dates = [clock.spoken(label) for label in changes.index]
    if len(dates) > _MOST_TOLD:
        listed = ", ".join(dates[:6]) + (f" and {len(dates) - 6} later dates" if len(dates) > 6 else "")
        doubt = f"The probability of no change is {none:.3f}."
        return f"The series most likely changed {len(dates)} times, after {listed}. {doubt}"
    clauses = []
    for j, (date, probability) in enumerate(zip(dates, changes["probability"], strict=True)):
        clauses.append(f"{_what_moved(sides_of(estimates, reach, j))} after {date} (probability {probability:.2f})")
    sentence = "; then ".join(clauses)
    return f"{sentence[0].upper()}{sentence[1:]}."


def sides_of(estimates: Draws, reach: Array, number: int) -> Draws:
    """Each quantity's draws just before and just after one change, as two columns."""
    sides = {name: values[:, number : number + 2] for name, values in estimates.items()}
    return {"level": sides.pop("mean") + sides["slope"] * reach[:, number]} | sides if "slope" in sides else sides


def sureness_of(sides: Draws) -> dict[str, float]:
    """Each quantity's move, in posterior sds."""
    moves = {name: np.diff(np.log(x) if name == "sigma" else x)[:, 0] for name, x in sides.items()}
    return {name: abs(np.median(move)) / max(robust_sd(move), 1e-300) for name, move in moves.items()}


def _what_moved(sides: Draws) -> str:
    """The quantity that moved most surely, and any other that clearly did."""
    sureness = sureness_of(sides)
    ranked = sorted(sureness, key=lambda name: -sureness[name])
    parts = []
    for name in [ranked[0], *(name for name in ranked[1:2] if sureness[name] > 4)]:
        before, after = np.median(sides[name], axis=0)
        # Enough digits to show the difference.
        digits = int(
            np.clip(2 + np.log10(max(abs(before), abs(after), 1e-300) / max(abs(after - before), 1e-300)), 2, 12)
        )
        figures = [f"{float(f'{x:.{digits}g}'):,.12g}" for x in (before, after)]
        noun = _NOUNS.get(name, f"coefficient of {name}" if "intercept" in sides else name)
        parts.append(f"the {noun} {'rose' if after > before else 'fell'} from {figures[0]} to {figures[1]}")
    return " and ".join(parts)
