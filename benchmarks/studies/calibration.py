"""Calibrates every backend that claims to be exact in the limit, on every model that it serves.

Arguments narrow the run to the pairs that hold all those words. The error rate is held across all the pairs.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed

import numpy as np
import pandas as pd

import shiftzoo as sz
from shiftzoo import components as c
from shiftzoo.analyses.research.calibration import Calibration
from shiftzoo.inference.backends import BACKENDS
from shiftzoo.models.core import priors
from shiftzoo.models.core.model import Model
from shiftzoo.models.engines.numerics.cores import available_cores

LENGTH = 24
FALSE_ALARM = 0.05
# Where a fit takes seconds, there are fewer.
SIMULATIONS = {
    "exact": 200,
    "gibbs": 200,
    "particle-gibbs": 200,
    "importance": 100,
    "nuts": 60,
    "smc2": 60,
    "pmmh": 100,
    "pymc": 40,
}
EFFORT = {
    "smc2": {"particles": 200},
    "nuts": {"tune": 150},
    "gibbs": {"tune": 200},
    "particle-gibbs": {"tune": 100},
    "pymc": {"tune": 200},
}


def informative_models() -> dict[str, Model]:
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, LENGTH))
    y[7] = np.nan
    uneven = pd.Series(y, np.cumsum(np.resize([1, 1, 3], LENGTH)))
    nu = priors.gamma(6.0, 1.0, shift=2.0)
    about = priors.log_normal
    rate = {"change_rate": priors.beta(4.0, 60.0)}
    noise = {"sigma_obs": about(1.0, 0.3), "sigma_level": about(0.4, 0.3)}
    smooth = {"sigma_obs": about(1.0, 0.3), "sigma_slope": about(0.15, 0.3)}
    rates = dict.fromkeys(["rate_before", "rate_after"], priors.gamma(3.0, 0.3))
    volatile = {
        "mu": priors.normal(0.0, 1.0),
        "phi": priors.beta(12.0, 3.0, -1.0, 1.0),
        "sigma": about(0.5, 0.3),
        "nu": nu,
    }
    garch = {
        "omega": about(0.4, 0.3),
        "alpha": priors.beta(4.0, 16.0, shape=(1,)),
        "beta": priors.beta(8.0, 8.0, shape=(1,)),
        "nu": nu,
    }
    process = {"a": priors.beta(12.0, 4.0, -1.0, 1.0), "gamma": about(0.1, 0.3), "sigma": about(0.4, 0.3), "nu": nu}
    means = {"intercept": priors.normal(0.0, 0.5), "ar": priors.beta(8.0, 6.0, -1.0, 1.0)}
    counted = {"segment_rate": priors.gamma(4.0, 0.5), **rate}
    spread = {"variance": priors.inverse_gamma(6.0, 5.0), **rate}
    wave = {"season_weight": priors.normal(0.0, 0.4, (2,))}
    growth = {"weights": priors.normal(np.array([0.6, 0.2]), 0.15, (2,)), "sigma": about(1.0, 0.3)}
    return {
        "poisson-switchpoint": sz.PoissonSwitchpoint(np.abs(y).round(), priors=rates),
        "stochastic-volatility": sz.StochasticVolatility(y, priors=volatile),
        "t-process-volatility": sz.TProcessVolatility(y, priors=process),
        "garch": sz.Garch(y, priors=garch),
        "local-level": sz.LocalLevel(y, x, priors=noise),
        "linear-drift": sz.LinearDrift(y, priors=noise),
        "smooth-trend": sz.SmoothTrend(y, priors=smooth),
        "trend-shift": sz.TrendShift(y, x, {"event": 16}, knots=[11], priors=noise),
        "mean-shift": sz.MeanShift(y, priors={"sigma": about(1.0, 0.3), **rate}),
        "segmented-trend": sz.SegmentedTrend(
            y, priors={"rho": priors.beta(3.0, 5.0), "variance": priors.inverse_gamma(6.0, 5.0), **rate}
        ),
        "rate-shift": sz.RateShift(np.abs(y).round(), np.exp(x / 3), priors=counted),
        "proportion-shift": sz.ProportionShift(
            np.abs(y).round(), 9, priors={"segment_probability": priors.beta(3.0, 4.0), **rate}
        ),
        "variance-shift": sz.VarianceShift(y, priors=spread),
        "regression-shift": sz.RegressionShift(y, x, coefficient_prior=([0.0, 1.0], np.eye(2)), priors=spread),
        "exponential-trend": sz.ExponentialTrend(y, 1, priors=growth),
        "local-level with a drifting season": sz.LocalLevel(
            y, season=4, harmonics=1, season_drift=True, priors=noise | {"sigma_season": about(0.3, 0.3)}
        ),
        "smooth-trend with a season, elapsed": sz.SmoothTrend(uneven, season=4, elapsed=True, priors=smooth),
        "mean-shift with a season, elapsed": sz.MeanShift(
            uneven, season=4, harmonics=1, elapsed=True, priors={"sigma": about(1.0, 0.3), **rate, **wave}
        ),
        "stochastic-volatility with leverage and a mean": sz.StochasticVolatility(
            y, leverage=True, mean="ar1", priors=volatile | means | {"rho": priors.beta(2.0, 6.0, -1.0, 1.0)}
        ),
        "garch, asymmetric with a mean": sz.Garch(
            y, asymmetric=True, mean="ar1", priors=garch | means | {"alpha_fall": priors.beta(6.0, 10.0)}
        ),
        "rate-shift, negative binomial": sz.RateShift(
            np.abs(y).round(), noise="negative-binomial", priors=counted | {"size": about(8.0, 0.3)}
        ),
        "rate-shift with a season and a least length": sz.RateShift(
            np.abs(y).round(), min_length=3, season=4, harmonics=1, priors=counted | wave
        ),
        **structural_models(y, x, uneven.index),
        **regime_models(y, x),
    }


def regime_models(y: np.ndarray, x: np.ndarray) -> dict[str, Model]:
    about = priors.log_normal
    means = {"mean_centre": priors.normal(0.0, 0.5), "mean_gap": about(2.0, 0.3), "sigma": about(1.0, 0.3)}
    rest = {
        "nu": priors.gamma(6.0, 1.0, shift=2.0),
        "partial_1": priors.beta(8.0, 5.0, -1.0, 1.0),
        "beta_1": priors.normal(0.5, 0.5),
    }
    rates = {"rate_centre": about(6.0, 0.3), "rate_gap": about(0.7, 0.3)}
    return {
        "markov-switching": sz.MarkovSwitching(y, priors=means),
        "markov-switching with lags and a factor, student-t": sz.MarkovSwitching(
            y, 2, 2, ("mean", "variance", "ar", "factors"), x, noise="student-t", priors=means | rest
        ),
        "markov-switching, poisson in three regimes": sz.MarkovSwitching(
            np.abs(y).round(), 3, noise="poisson", priors=rates
        ),
    }


def structural_models(y: np.ndarray, x: np.ndarray, uneven: pd.Index) -> dict[str, Model]:
    about = priors.log_normal
    counts = np.abs(y).round()
    level = {"sigma_obs": about(1.0, 0.3), "sigma_level": about(0.4, 0.3)}
    reverting = {
        "sigma_slope": about(0.15, 0.3),
        "damping": priors.beta(12.0, 4.0),
        "sigma_ar": about(0.8, 0.3),
        "ar_partial": priors.beta(8.0, 6.0, -1.0, 1.0, (2,)),
    }
    swinging = {
        "sigma_obs": about(0.1, 0.3),
        "sigma_cycle": about(0.1, 0.3),
        "cycle_period": about(8.0, 0.15),
        "cycle_damping": priors.beta(12.0, 4.0),
        "sigma_beta": about(0.05, 0.3),
        "half_life": about(3.0, 0.3),
        "start": priors.normal(0.0, 0.3),
        "beta": priors.normal(0.0, 0.2, (1,)),
        "event_effect": priors.normal(0.0, 0.4, (3,)),
    }
    events = c.Events(
        {"fall": 5, "strike": 12, "law": 16}, {"fall": "fading", "strike": "pulse", "law": "ramp"}, {"law": 4}
    )
    wild = {"outlier_rate": priors.beta(4.0, 36.0)}
    heavy = {"nu": priors.gamma(3.0, 1.0, shift=2.0), "sigma_outlier": about(8.0, 0.3)}
    rate = {"sigma_level": about(0.2, 0.3), "start": priors.normal(1.0, 0.5)}
    season = {"sigma_season": about(0.1, 0.3), "season_weight": priors.normal(0.0, 0.4, (2,))}
    jumping = {"jump_rate": priors.beta(4.0, 200.0), "sigma_obs": about(1.0, 0.3), "sigma_level": about(0.1, 1.0)}
    jumping |= {"sigma_slope": about(0.02, 1.0), "sigma_first_slope": about(0.05, 1.0), "nu": heavy["nu"]}
    every_kind = [c.Level(), c.Slope(shrink=True), c.Season(4, 1), c.Regression({"x": x}), c.Jumps()]
    return {
        "structural": sz.Structural(y, priors=level),
        "structural with a damped slope and AR, elapsed": sz.Structural(
            pd.Series(y, uneven), [c.Level(), c.Slope(damped=True), c.AR(2)], elapsed=True, priors=level | reverting
        ),
        "structural with a cycle, a drifting factor and events, in logs": sz.Structural(
            np.exp(y), [c.Cycle(), c.Regression({"x": x}, drifting=True), events], log=True, priors=swinging
        ),
        "structural, student-t with outliers": sz.Structural(
            y, [c.Level(), c.Outliers()], "student-t", priors=level | wild | heavy
        ),
        "structural, poisson with a drifting season": sz.Structural(
            counts, [c.Level(), c.Season(4, 1, drifting=True)], "poisson", exposure=np.exp(x / 3), priors=rate | season
        ),
        "structural with jumps of every kind": sz.Structural(y, every_kind, "student-t", priors=jumping),
        "structural, poisson with jumps": sz.Structural(
            counts,
            [c.Level(), c.Jumps(sizes=dict.fromkeys(["step", "ramp", "burst"], (0.5, 1.5)))],
            "poisson",
            priors=rate | {"jump_rate": jumping["jump_rate"]},
        ),
        "structural, negative binomial": sz.Structural(
            counts, [c.Level()], "negative-binomial", priors=rate | {"size": about(4.0, 0.5)}
        ),
        "structural, binomial with outliers": sz.Structural(
            counts, [c.Level(), c.Outliers()], "binomial", trials=20, priors=rate | wild
        ),
    }


def pairs() -> list[tuple[str, str]]:
    served = {name: sz.backends_for(model) for name, model in informative_models().items()}
    return [
        (name, b) for b, backend in BACKENDS.items() for name in served if b in served[name] and not backend.approximate
    ]


def run(pair: tuple[str, str], false_alarm: float, simulations: int) -> Calibration:
    name, backend = pair
    effort = EFFORT.get(backend, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.DataWarning)
        model = informative_models()[name]
    return sz.calibrate(
        model, backend, simulations=simulations, false_alarm=false_alarm, seed=1, progress=False, **effort
    )


def as_table(p_values: dict[tuple[str, str], float]) -> str:
    backends = [backend for backend in SIMULATIONS if any(pair[1] == backend for pair in p_values)]
    rows = [["model", *(f"`{b}`" for b in backends)], ["---"] * (1 + len(backends))]
    rows.append(["simulations", *(str(SIMULATIONS[b]) for b in backends)])
    for name in informative_models():
        rows.append([name, *(f"{p_values[name, b]:.2g}" if (name, b) in p_values else "" for b in backends)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sz.DataWarning)
    everything = pairs()
    chosen = [pair for pair in everything if all(word in " ".join(pair) for word in sys.argv[1:])]
    limit = FALSE_ALARM / len(everything)
    results = {}
    print(f"{len(everything)} pairs, so a pair fails at p < {limit:.2g}", file=sys.stderr)
    with ProcessPoolExecutor(available_cores()) as pool:
        futures = {pool.submit(run, pair, limit, SIMULATIONS[pair[1]]): pair for pair in chosen}
        for future in as_completed(futures):
            results[futures[future]] = result = future.result()
            print(*futures[future], result, file=sys.stderr, flush=True)
    print(as_table({pair: result.p_value for pair, result in results.items()}))
    sys.exit(not all(result.ok for result in results.values()))
