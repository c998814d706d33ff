"""The sentences of a Markov-switching model's headline."""

import numpy as np
import pandas as pd

from shiftzoo.models.core.series import show
from shiftzoo.models.core.wording import number
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.regimes.checks import Rival

# A rival with less probability than this is not worth a sentence.
_WORTH_SAYING = 0.1
# The most quantities that are given for each regime.
_MOST_QUANTITIES = 3


def describe_values(estimates: pd.DataFrame, regime: int) -> str:
    """``estimates`` has a row for each regime."""
    shown = estimates.iloc[:, :_MOST_QUANTITIES]
    return " and ".join(f"{name} {number(own[regime], float(np.ptp(own)))}" for name, own in shown.items())


def describe_regimes(estimates: pd.DataFrame, probability: pd.DataFrame, durations: pd.Series) -> str:
    sentences = [f"The series moves between {len(estimates)} regimes."]
    for k, share in enumerate(probability.mean()):
        steps = f"{durations[k]:,.0f} steps" if durations[k] >= 1.5 else "one step"
        values = describe_values(estimates, k)
        sentences.append(f"Regime {k} has {values}, holds {_per_cent(share)} of the time, and lasts about {steps}.")
    return " ".join(sentences)


def _per_cent(share: float) -> str:
    if share < 0.01:
        return "under 1%"
    if share > 0.99:
        return "over 99%"
    return f"{share:.0%}"


def describe_present(probability: pd.DataFrame, likeliest: Array) -> str:
    starts = np.r_[0, np.flatnonzero(np.diff(likeliest)) + 1]
    since = f"which began at {show(probability.index[starts[-1]])}" if len(starts) > 1 else "as it was throughout"
    text = f"It ends in regime {likeliest[-1]} (probability {probability.iloc[-1].max():.2f}), {since}."
    if len(set(likeliest[starts])) == len(starts):
        return f"{text} No regime has come back, so how long they last is mostly a guess."
    return text


def describe_rival(rival: Rival | None) -> str:
    if rival is None or rival.probability < _WORTH_SAYING:
        return ""
    how = "better" if rival.probability > 0.5 else "almost as well"
    return f"{rival.story} would explain the series {how} (probability {rival.probability:.2f})."
