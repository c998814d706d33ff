"""Joins every diagnostic into one verdict, in plain words."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.inference.diagnostics import table as tables
from shiftzoo.inference.diagnostics.geweke import spectral_density_at_zero, windows
from shiftzoo.inference.diagnostics.table import Scalar
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from shiftzoo.inference.job import Run

# The usual limits for the rank-normalised R-hat and ESS. Chains of independent draws differ only by chance.
RHAT_LIMIT = 1.01
_INDEPENDENT_RHAT_LIMIT = 1.05
ESS_LIMIT = 400
# The chance that one whole family of tests raises a false alarm on a sound sampler.
FALSE_ALARM = 0.002
# A still chain is stuck if it should have made more visits than this to other values, which may come in bursts.
_MOST_MISSED_VISITS = 20


@dataclass(frozen=True)
class Diagnosis:
    """``problems`` are reasons to distrust the draws. ``notes`` do not touch ``ok``."""

    problems: list[str]
    notes: list[str]
    table: pd.DataFrame = field(repr=False)
    divergences: int

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def min_ess(self) -> float:
        return float(self.table[["ess_bulk", "ess_tail"]].min().min())

    @property
    def max_rhat(self) -> float:
        return float(self.table["r_hat"].max())

    @property
    def max_geweke(self) -> float:
        return float(self.table["geweke"].abs().max())

    def __str__(self) -> str:
        if self.ok:
            opening = (
                f"The draws can be trusted: at least {self.min_ess:,.0f} effective draws,"
                f" R-hat at most {self.max_rhat:.3f}, and no sign of drift."
            )
        else:
            opening = "Do not trust this fit."
        return "\n".join([opening, *(f"- {text}" for text in self.problems), *(f"Note: {text}" for text in self.notes)])

    __repr__ = __str__


def diagnose(
    variables: Mapping[str, tables.Variable],
    divergences: int,
    run: Run,
    known: Mapping[str, pd.Series],
    caveats: list[str],
    last: tables.LastTable,
    derived: Container[str] = (),
) -> Diagnosis:
    entries = list(tables.scalars(variables))
    table = last.of(entries, run.ess_limits)
    chains, draws = entries[0].values.shape
    problems = list(run.problems)
    notes = [*caveats, *run.notes]

    broken = [name for name, variable in variables.items() if not last.is_finite(variable.values)]
    if broken:
        problems.append(f"Some draws of {_names(broken)} are not finite. Use another backend, or tighter priors.")
    elif draws < tables.FEWEST_DRAWS:
        problems.append(f"{draws} draws a chain are too few to judge. Ask for at least 1,000.")
    else:
        stuck = [entry for entry in entries if entry.variable not in derived and _is_stuck(entry, run, known)]
        if stuck:
            table.loc[[entry.label for entry in stuck], ["ess_bulk", "ess_tail"]] = 1.0
            problems.append(f"A chain is stuck: {_names(e.label for e in stuck)} never moved. Use another backend.")
        stuck_labels = {entry.label for entry in stuck}
        sound = [entry for entry in entries if entry.label not in stuck_labels]
        constant = [entry for entry in sound if np.ptp(entry.values * 1) == 0]
        notes += [
            f"{e.label} is certain: every draw is {e.values[0, 0]}." for e in constant if e.variable not in derived
        ]
        moving = table.drop(index=list(stuck_labels)) if stuck else table
        problems += _mixing(moving, run, _INDEPENDENT_RHAT_LIMIT if run.independent else RHAT_LIMIT)
        if "records" not in run.tables:  # A cloud of particles has no start or end.
            problems += _drift(sound, table, run)
        problems += [text for e in sound if e.label in known for text in _against_exact(e, known[e.label], table)]
    if divergences:
        problems.append(
            f"{divergences:,} of the sampler's steps diverged, so it may have missed part of the posterior."
            " Use another backend, or nuts with a higher target_accept, such as 0.995."
        )
    if run.approximation:
        problems.append(run.approximation)
    if chains == 1:
        notes.append("One chain cannot show a mode that it never found. Four are safer.")
    if any(len(variable.axes.get("time", ())) > tables.PATH_POINTS for variable in variables.values()):
        notes.append(f"Paths were checked at {tables.PATH_POINTS} evenly spaced times.")
    return Diagnosis(problems, notes, table, divergences)


def _names(labels: Iterable[str]) -> str:
    labels = list(labels)
    return ", ".join(labels[:3]) + (f" and {len(labels) - 3} more" if len(labels) > 3 else "")


def _is_stuck(entry: Scalar, run: Run, known: Mapping[str, pd.Series]) -> bool:
    """A chain that stands still is stuck, unless its value is discrete and that likely."""
    values = entry.values
    held = values[(values == values[:, :1]).all(axis=1), 0]
    if not len(held) or not entry.discrete:
        return bool(len(held))
    if entry.label in known:
        chance = known[entry.label].reindex(held, fill_value=0.0).min()
    elif run.enumerates or (values != values[0, 0]).any():
        chance = min(np.mean(values == value) for value in held)
    else:
        return True
    return (1 - chance) * values.shape[1] > _MOST_MISSED_VISITS


def _mixing(table: pd.DataFrame, run: Run, limit: float) -> list[str]:
    """Problems with R-hat and the ESS. A user who named no model is not told to choose another backend."""
    sizes = np.fmin(table["ess_bulk"].to_numpy(), table["ess_tail"].to_numpy())
    # pandas would take as long to find nothing wrong as a small model takes to fit.
    if not ((table["r_hat"].to_numpy() > limit).any() or (sizes < ESS_LIMIT).any()):
        return []
    problems = []
    apart = table["r_hat"][table["r_hat"] > limit].sort_values(ascending=False)
    if len(apart):
        problems.append(
            f"The chains disagree on {_names(apart.index)} (R-hat {apart.iloc[0]:.3f}, above {limit})."
            f" Ask for {run.remedy}; if that does not help, the posterior has modes that this sampler cannot cross."
        )
    few = pd.Series(sizes, table.index)[sizes < ESS_LIMIT].sort_values()
    if len(few):
        problems.append(
            f"There are too few effective draws of {_names(few.index)} ({few.iloc[0]:,.0f}, under {ESS_LIMIT})."
            f" Ask for {run.remedy}{'' if run.advice else ', or use another backend'}."
        )
    return problems


def _drift(entries: list[Scalar], table: pd.DataFrame, run: Run) -> list[str]:
    limit = -special.ndtri(FALSE_ALARM / 2 / max(sum(len(entry.values) for entry in entries), 1))
    suspects = [entry for entry in entries if abs(table.at[entry.label, "geweke"]) > limit]
    drifting = [entry.label for entry in suspects if max(map(_rank_geweke, entry.values)) > limit]
    if not drifting:
        return []
    return [
        f"A chain of {_names(drifting)} ends somewhere other than where it began (Geweke's z"
        f" {table.loc[drifting, 'geweke'].abs().max():.1f}; with this many tests the limit is {limit:.1f})."
        f" {'Ask' if run.advice else 'Raise tune, or ask'} for more draws."
    ]


def _rank_geweke(chain: Array) -> float:
    """Geweke's z on ranks, with the larger of the two variances for both windows.

    The plain score is far from normal when a short first window happens to miss a rare value.
    """
    head, tail = windows(pd.Series(chain).rank().to_numpy(), 0.1, 0.5)
    variance = max(float(spectral_density_at_zero(window)) for window in (head, tail)) * (1 / len(head) + 1 / len(tail))
    gap = abs(head.mean() - tail.mean())
    if variance:
        return gap / np.sqrt(variance)
    return np.inf if gap else 0.0


def _against_exact(entry: Scalar, probability: pd.Series, table: pd.DataFrame) -> list[str]:
    """Chains can agree with each other and still all miss a mode. The exact distribution shows it."""
    exact = probability.cumsum().clip(0, 1).to_numpy()
    drawn = np.searchsorted(np.sort(entry.values, axis=None), probability.index, side="right") / entry.values.size
    size = min(table.at[entry.label, "ess_bulk"], table.at[entry.label, "ess_tail"])
    gap = np.abs(drawn - exact)
    # Binomial standard errors, with slack for the far tails, where the normal approximation fails.
    allowed = 4.5 * np.sqrt(exact * (1 - exact) / size) + 0.01 + 5 / size
    excess = gap - allowed
    if excess.max() <= 0:
        return []
    at = np.argmax(excess)
    return [
        f"The draws of {entry.label} are not from its posterior: {drawn[at]:.1%} are at most {probability.index[at]},"
        f" where the exact share is {exact[at]:.1%}. Use another backend."
    ]
