"""How often find_changes returns exactly the true changes, within 5 points, beside ruptures with a BIC penalty.

    python -m benchmarks.studies.finding_changes [--first-seed N] [--repeats N] [WORD ...]

It takes the honesty study's arguments.
"""

import sys
import warnings
import zlib

import numpy as np

import shiftzoo as sz
from benchmarks.studies import made_up as m
from benchmarks.studies.honesty import DIPS, RAMP, UNITS, WEEK, near, run

LENGTHS = (120, 200, 300)
CHANGING = {
    "one step": m.steps([0, 2.5]),
    "three steps": m.steps([0, 3, -1, 2]),
    "step in t noise": m.steps([0, 4], m.heavy),
    "step in red noise": m.steps([0, 7], m.red(0.6)),
    "step and fill values": m.spoiled(m.steps([0, 4]), -5000, 5),
    "kink": m.kink(0.0, 0.5),
    "step on a line": m.steps([0, 6], slope=0.5),
    "step under a season": m.steps([0, 3], season=5),
    "variance change": m.variances([1, 3]),
    "large counts": m.counts([10_000, 10_250]),
    "rare counts": m.counts([0.2, 2]),
    "overdispersed counts": m.counts([10, 35], size=4),
    "proportions": m.shares([0.2, 0.35], 100, True),
    "yes and no": m.shares([0.1, 0.8], 1),
    "regression break": m.regression([2, -1]),
}
CALM = {
    "white noise": m.steps(),
    "line": m.steps(slope=0.2),
    "parabola": m.curve(lambda x: 40 * x**2),
    "random walk": m.steps(noise=m.red(1)),
    "red noise": m.steps(noise=m.red(0.7)),
    "t noise": m.steps(noise=m.heavy),
    "skewed noise": m.steps(noise=m.skewed),
    "rounded readings": m.rounded(m.steps(), 2.5),
    "season": m.steps(season=5),
    "weekend dips": m.steps(season=WEEK),
    "even counts": m.counts([5]),
    "even rare counts": m.counts([0.1]),
    "even overdispersed counts": m.counts([20], size=2),
    "counts on a ramp": RAMP,
    "counts with weekend dips": DIPS,
    "even proportions": m.shares([0.3], 50, True),
    "overdispersed proportions": m.overdispersed_shares,
}
KINDS = CHANGING | CALM


def peers(y: np.ndarray) -> dict[str, list[int]]:
    """Least squares, with the noise's variance from the median absolute difference."""
    import ruptures

    noise = np.median(np.abs(np.diff(y) - np.median(np.diff(y)))) / 0.9539 or y.std()
    # KernelCPD with a linear kernel is ruptures' compiled Pelt.
    searches = {"Pelt": ruptures.KernelCPD("linear"), "Binseg": ruptures.Binseg("l2", jump=1)}
    scaled = (y - y.mean()) / (noise or 1.0)
    return {
        name: [end - 1 for end in s.fit_predict(scaled, pen=2 * np.log(len(y)))[:-1]] for name, s in searches.items()
    }


def trial(kind: str, seed: int) -> dict[str, object]:
    series = KINDS[kind](np.random.default_rng([seed, zlib.crc32(kind.encode())]), LENGTHS[seed % len(LENGTHS)])
    scale, offset = UNITS[seed % len(UNITS)] if (series.y % 1).any() else (1, 0)
    y = scale * series.y + offset
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sz.find_changes(y, **series.arguments, draws=500, chains=2, seed=seed, cores=1, progress=False)
    right = {name: near(found, series.truth) for name, found in ({"find_changes": fit.changepoints} | peers(y)).items()}
    warned = not fit.check_model().ok
    said = f"{seed} | {series.truth} | {fit.changepoints} | {fit.headline()}"
    flags = {"warned": warned, "silently wrong": not (right["find_changes"] or warned)}
    return {"changes": kind in CHANGING, "kind": kind, "said": said} | right | flags


if __name__ == "__main__":
    trials, explain = run(trial, {kind: kind for kind in KINDS})
    for row in trials[~trials["find_changes"] & explain].itertuples():
        print(row.kind, row.said, sep=" | ", file=sys.stderr)
    table = trials.drop(columns="said").groupby(["changes", "kind"], sort=False).mean()
    overall = table.groupby("changes", sort=False).mean()
    print(table.round(2).to_string(), overall.round(3).to_string(), sep="\n\n")
    least = table["find_changes"].groupby("changes").min()
    mean = overall["find_changes"]
    met = least.get(True, 1) >= 0.7 and mean.get(True, 1) >= 0.9 and least.get(False, 1) >= 0.9
    sys.exit(int(not met or mean.get(False, 1) < 0.95))
