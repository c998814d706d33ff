"""What `find_changes` adds to its fit: the table of candidates, and advice in terms of its own arguments."""

from typing import cast

import numpy as np
from scipy.special import betaln

from shiftzoo.inference.checks.residual_tests import listed
from shiftzoo.models.structural.jumps.findings import JumpFindings
from shiftzoo.models.structural.model import Structural
from shiftzoo.result import Fit


def stories(fit: Fit) -> dict[str, list[object]]:
    """The posterior of the one model, in two parts. Each one's log evidence is relative to the whole model's."""
    counts = np.asarray(fit.findings.draws["n_changes"])
    none = float(np.mean(counts == 0))
    has_changes = bool(fit.changepoints)
    # The beta-binomial probability of no jump of any kind.
    alpha, beta = fit.model.priors["jump_rate"].rows[:, 1:3].T
    prior_none = np.exp(np.sum(betaln(alpha, beta + fit.model.scored.sum() - 1) - betaln(alpha, beta)))
    probabilities = np.array([1 - none, none])
    # A story that no draw has gets half a draw, which makes its evidence a bound.
    evidence = np.log(probabilities.clip(0.5 / len(counts)) / [1 - prior_none, prior_none])
    reason = f"{'At least one change is' if has_changes else 'No change is'} likelier than not, and not minor."
    columns: dict[str, list[object]] = {
        "model": [type(fit.model).__name__] * 2,
        "story": ["jumps", "no jump, however small"],
        "log_evidence": evidence.tolist(),
        "probability": probabilities.tolist(),
        "no_change": [0.0, 1.0],
        "chosen": [has_changes, not has_changes],
        "reason": [reason] * 2,
        "remark": [""] * 2,
    }
    return {name: [column[row] for row in np.argsort(-evidence)] for name, column in columns.items()}


def agreement(fit: Fit) -> str:
    """Whether chains that differ in their details tell the same story."""
    by_chain = [{name: x[chain] for name, x in fit.run.draws.items()} for chain in range(len(fit.run.draws["level"]))]
    found = [cast(JumpFindings, fit.model.findings(draws, {})).changes() for draws in by_chain]
    table = fit.changes()
    major = table[~table["minor"]]
    if major.empty:
        dissent = sum(not own["minor"].all() for own in found)
        return f"{dissent or 'None'} of the {len(found)} chains, taken alone, would report a change."
    shared = [
        all(((own["earliest"] <= row.latest) & (row.earliest <= own["latest"])).any() for own in found)
        for row in major.itertuples()
    ]
    if all(shared):
        return "Each chain alone finds every change that is reported."
    doubted = listed(major.index[~np.array(shared)])
    return f"Each chain alone finds {sum(shared)} of the {len(shared)} changes, but not those after {doubted}."


def advice(model: Structural) -> dict[str, str]:
    """For each kind of misfit. It names only what `find_changes` takes, and was not given."""
    coarser = "Average the series over longer periods."
    if model.kind == "counts":
        coarser = "Add the counts up over longer periods."
    elif not model.arguments["log"] and model.y.min() > 0:
        coarser = "Pass log=True, or average the series over longer periods."
    known = ", ".join(f"{period:g}" for period in model.season)
    season = f"Pass season=[{known}, PERIOD]." if known else "Pass season=PERIOD."
    holidays = 'Pass holidays="US", or your own country.'
    if model.holidays:
        holidays = 'Add those dates by name, as in holidays=["US", {"name": dates}].'
    missed = "If you know its date, name it in events= to measure it."
    return {
        "season": season,
        "calendar": holidays,
        "another change": missed,
        "prior conflict": "Name any wild values in outliers=, or fit the stretches that differ most apart.",
        **dict.fromkeys(["autocorrelation", "trend", "mean", "spread"], coarser),
    }
