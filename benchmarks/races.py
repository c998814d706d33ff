"""Each task with its data, its peer and our contenders."""

import os
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import data, ours, peers
from benchmarks.measure import Contender, Measurement, Series, check_agreement, figure, measure, seconds
from benchmarks.worker import Task

# `particles` pins a NumPy that PyMC cannot use.
_PEER_PYTHON = os.path.abspath(os.environ.get("PEER_PYTHON", ".venv-peers/bin/python"))
# pymc-extras brings packages that the tests' environment should not have.
_EXTRAS_PYTHON = os.path.abspath(os.environ.get("EXTRAS_PYTHON", ".venv-extras/bin/python"))
# An R that has stochvol, such as conda-forge's r-stochvol. Without one, our side of those races runs alone.
_RSCRIPT = shutil.which(os.environ.get("RSCRIPT", ".venv-r/bin/Rscript"))

COLUMNS = ["task", "by", "warm", "ESS/s", "ratio", "cold", "peak MB", "x10: time", "x10: memory"]


class Race(NamedTuple):
    title: str
    series: Series
    peer: Contender | None
    ours: list[Contender]


def _backends(model: str, *names: str, **settings: float) -> list[Contender]:
    stated = "".join(f", 4 x {x:,} draws" if key == "draws" else f", `{key}={x}`" for key, x in settings.items())
    return [Contender(f"`{n}`{stated}", ours.posterior, {"model": model, "backend": n, **settings}) for n in names]


def _explicit(prepare: Callable[..., Task], **settings: str | int) -> Contender:
    return Contender("explicit model, nutpie", prepare, settings, compiles_ahead=True)


def _filter_race(noise: str, nu: float, count: int) -> Race:
    settings = {"count": count, "theta": [-0.42, 0.973, 0.246], "nu": nu}
    return Race(
        f"bootstrap filter, {noise} noise, T = 2,500, N = {count:,}",
        data.returns,
        Contender("`particles`", peers.particles_filter, settings, _PEER_PYTHON),
        [Contender("shiftzoo", ours.bootstrap_filter, settings)],
    )


def _volatility_on_one_core(**arguments: str | bool) -> Contender:
    settings = {"model": "StochasticVolatility", "backend": "gibbs", "arguments": arguments, "cores": 1}
    return Contender("`gibbs`", ours.posterior, settings)


def _stochvol_race(noise: str) -> Race:
    # Three times its usual draws, or its ESS would be too small to estimate well.
    settings = {"noise": noise, "draws": 30_000, "rscript": _RSCRIPT}
    peer = Contender("stochvol, 1 x 30,000 draws", peers.stochvol, settings, compiles_ahead=True)
    return Race(
        f"stochastic volatility, {noise} noise, T = 2,500, one core",
        data.returns,
        peer if _RSCRIPT else None,
        [_volatility_on_one_core(noise=noise)],
    )


def _likelihood_race(count: int) -> Race:
    settings = {"count": count, "start_sd": 10.0}
    return Race(
        f"{_COMPONENTS}, {'one likelihood' if count == 1 else f'a batch of {count} likelihoods'}",
        data.components,
        Contender("statsmodels", peers.statsmodels_structural, settings),
        [Contender("shiftzoo", ours.structural_likelihoods, settings, tolerance=1e-8)],
    )


def _alone(title: str, series: Series, contender: Contender) -> Race:
    return Race(title, series, None, [contender])


_KALMAN = {"sigmas": [1.0, 0.3], "start_sd": 10.0}
_REGIMES = {"sigmas": [0.6, 1.8], "stays": [0.98, 0.96]}
_MONTHLY = {"season": 12}
_COMPONENTS = "level, slope, season and AR(2), T = 500"
# Few enough to end in minutes, with the share of tuning that 4 x 1,000 draws would have.
_SHORT_RUN = {"tune": 200, "draws": 500}

RACES = {
    "switchpoint": [
        Race(
            "switchpoint, T = 1,334",
            data.counts,
            Contender("textbook PyMC", peers.textbook_switchpoint),
            _backends("PoissonSwitchpoint", "gibbs", draws=25_000)
            + _backends("PoissonSwitchpoint", "exact", "gibbs", "importance", "nuts"),
        ),
    ],
    "volatility": [
        Race(
            "stochastic volatility, T = 2,500",
            data.returns,
            _explicit(peers.explicit_model, model="StochasticVolatility"),
            _backends("StochasticVolatility", "importance", "gibbs", "nuts"),
        ),
        _stochvol_race("t"),
        _stochvol_race("normal"),
        _alone("the same, with leverage", data.returns, _volatility_on_one_core(noise="normal", leverage=True)),
    ],
    "filter": [_filter_race(noise, nu, n) for noise, nu in (("t", 11.3), ("normal", np.inf)) for n in (1000, 10_000)],
    "garch": [
        Race(
            "GARCH(1, 1)-t, T = 2,500",
            data.returns,
            Contender("`arch`", peers.arch_estimate, {"names": ["omega", "alpha[1]", "beta[1]", "nu"]}),
            [
                Contender("`mle()`", ours.garch_estimate, tolerance=1e-3),
                # A posterior mean is near the likelihood's peak, not on it.
                Contender("the whole posterior", ours.whole_fit, {"model": "Garch"}, tolerance=0.15),
            ],
        ),
    ],
    "trend": [
        Race(
            "local level, T = 2,000, one likelihood",
            data.noisy_walk,
            Contender("statsmodels", peers.statsmodels_likelihood, _KALMAN),
            [Contender("shiftzoo", ours.level_likelihood, _KALMAN, tolerance=1e-8)],
        ),
        Race(
            "local level, T = 2,000",
            data.noisy_walk,
            _explicit(peers.centred_level),
            _backends("LocalLevel", "exact", "importance", "gibbs", "nuts"),
        ),
        _alone("trend shift with a factor, T = 2,000", data.walk_with_factor, Contender("`exact`", ours.trend_shift)),
    ],
    "seasons": [
        Race(
            "monthly season, T = 2,000, one likelihood",
            data.seasonal_walk,
            Contender("statsmodels", peers.statsmodels_likelihood, _KALMAN | _MONTHLY),
            [Contender("shiftzoo", ours.level_likelihood, _KALMAN | _MONTHLY, tolerance=1e-8)],
        ),
        Race(
            "monthly season, T = 2,000",
            data.seasonal_walk,
            _explicit(peers.centred_level, **_MONTHLY),
            [Contender("`exact`", ours.posterior, {"model": "LocalLevel", **_MONTHLY})],
        ),
        _alone(
            "weekly and yearly seasons, T = 3,653",
            data.daily,
            Contender("`exact`", ours.whole_fit, {"model": "LocalLevel", "season": [7, 365.25]}),
        ),
    ],
    "structural": [
        _likelihood_race(1),
        _likelihood_race(64),
        Race(
            _COMPONENTS,
            data.components,
            Contender(
                "pymc-extras, 2 x 500 draws", peers.extras_structural, _SHORT_RUN, _EXTRAS_PYTHON, compiles_ahead=True
            ),
            [Contender("`auto`", ours.structural_posterior)],
        ),
        _alone(
            "the same, with Poisson noise",
            data.component_counts,
            Contender("`auto`", ours.structural_posterior, {"noise": "poisson"}),
        ),
    ],
    "regimes": [
        Race(
            "two regimes of returns, T = 2,500, one likelihood",
            data.returns,
            Contender("statsmodels", peers.statsmodels_regimes, _REGIMES),
            [Contender("shiftzoo", ours.regime_likelihood, _REGIMES, tolerance=1e-8)],
        ),
        Race(
            "two regimes of returns, T = 2,500",
            data.returns,
            Contender("our marginal model, `pm.sample`", peers.marginal_regimes, compiles_ahead=True),
            [Contender("`auto`", ours.regime_posterior)],
        ),
    ],
    "segments": [
        Race(
            "mean shift, T = 2,500, a change every 190",
            data.steps,
            Contender("ruptures' `Pelt(jump=1)`", peers.pelt),
            [Contender("`exact`", ours.mean_shifts)],
        ),
        Race(
            "optimal search for 12 changes, T = 2,500",
            partial(data.steps, changes=12),
            Contender("ruptures' `KernelCPD`", peers.kernel_search, {"changes": 12}),
            [Contender("shiftzoo", ours.optimal_search, {"changes": 12})],
        ),
        *(
            _alone(
                f"`find_changes`, {kind}, T = 500",
                partial(data.made_up, kind=kind),
                Contender("all of it", ours.find_changes, quadratic=True),
            )
            for kind in ("random walk", "step under a season")
        ),
        _alone(
            "influence, 811 targets of 2,457 points",
            partial(data.walks, length=2457, columns=812),
            Contender("null included", ours.influence),
        ),
    ],
}


def rows(suite: str) -> Iterator[list[str]]:
    for race in RACES[suite]:
        title = race.title
        theirs = None
        if race.peer:
            theirs = measure(race.peer, race.series)
            yield _row(title, race.peer, theirs, "")
            title = ""
        for contender in race.ours:
            measured = measure(contender, race.series)
            ratio = ""
            if theirs:
                check_agreement(measured.warm, theirs.warm, contender.tolerance)
                ratio = f"**{figure(measured.warm.speed / theirs.warm.speed)}**"
            yield _row(title, contender, measured, ratio)
            title = ""


def _row(title: str, contender: Contender, measured: Measurement, ratio: str) -> list[str]:
    warm = measured.warm
    mark = " †" if measured.grown_from_a_tenth else ""
    return [
        title,
        contender.name,
        seconds(warm.seconds),
        figure(warm.speed) if warm.effective_draws else "",
        ratio,
        seconds(measured.cold_seconds),
        f"{warm.megabytes:,.0f}",
        f"{measured.time_growth:.1f}{mark}",
        f"{measured.memory_growth:.1f}{mark}",
    ]
