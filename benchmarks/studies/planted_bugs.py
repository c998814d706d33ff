"""Which tool catches which bug in a sampler, and how often each fails a right one.

    python -m benchmarks.studies.planted_bugs [bugs] [false-alarms]

No tool is given an exact answer: `compare_backends` has NUTS for its reference.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm

import shiftzoo as sz
from shiftzoo import extend
from shiftzoo.models.engines.numerics.cores import available_cores

Values = dict[str, np.ndarray]
Generator = np.random.Generator
Conditionals = dict[str | tuple[str, ...], Callable[[Values, Generator], float | tuple[float, ...]]]

# Not centred, so that the intercept and the slope are correlated.
X = np.linspace(0, 2, 8)
# Of the noise's precision.
SHAPE = 3.0
RATE = 3.0
FALSE_ALARM = 0.05
SEEDS = 40


def regression() -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * X
        y = 0.5 - X + np.random.default_rng(0).normal(size=len(X))
        pm.Normal("y", mean, tau=pm.Gamma("tau", SHAPE, RATE), observed=y)
    return model


def coefficient(column: np.ndarray, rest: np.ndarray, tau: float, rng: Generator, bug: str = "") -> float:
    precision = tau * column @ column + (bug != "no prior")
    return rng.normal(tau * column @ rest / precision, 1 / precision if bug == "variance" else precision**-0.5)


def draw_a(v: Values, rng: Generator, bug: str = "") -> float:
    return coefficient(np.ones(len(X)), v["y"] - v["b"] * X, float(v["tau"]), rng, bug)


def draw_b(v: Values, rng: Generator, bug: str = "") -> float:
    return coefficient(X, v["y"] - v["a"], float(v["tau"]), rng, bug)


def rate_of_tau(v: Values) -> float:
    return RATE + np.sum((v["y"] - v["a"] - v["b"] * X) ** 2) / 2


def draw_tau(v: Values, rng: Generator, shape: float = SHAPE + len(X) / 2) -> float:
    return rng.gamma(shape, 1 / rate_of_tau(v))


def walk_without_hastings(v: Values, rng: Generator) -> float:
    """It proposes a multiple of the present value, and accepts as if that were symmetric."""
    old = float(v["tau"])
    new = old * np.exp(rng.normal(0, 0.8))
    gain = (SHAPE + len(X) / 2 - 1) * np.log(new / old) - rate_of_tau(v) * (new - old)
    return new if gain > -rng.standard_exponential() else old


RIGHT: Conditionals = {"a": draw_a, "b": draw_b, "tau": draw_tau}
SWEEPS: dict[str, Conditionals] = {
    "none": RIGHT,
    "stale values: both coefficients drawn from the last sweep's": {
        ("a", "b"): lambda v, rng: (draw_a(v, rng), draw_b(v, rng)),
        "tau": draw_tau,
    },
    "a variance passed as an sd": RIGHT | {"b": lambda v, rng: draw_b(v, rng, "variance")},
    "a prior left out of a conditional": RIGHT | {"a": lambda v, rng: draw_a(v, rng, "no prior")},
    "a gamma's shape off by one": RIGHT | {"tau": lambda v, rng: draw_tau(v, rng, SHAPE + len(X) / 2 + 1)},
    "no Hastings correction": RIGHT | {"tau": walk_without_hastings},
    "the data ignored: a draw from the prior": RIGHT | {"tau": lambda v, rng: rng.gamma(SHAPE, 1 / RATE)},
}
SCRAMBLED = "a path with each point right and its dependence scrambled"


def local_level() -> sz.LocalLevel:
    priors = {"sigma_obs": extend.log_normal(1.0, 0.3), "sigma_level": extend.log_normal(0.2, 0.3)}
    return sz.LocalLevel(np.random.default_rng(1).normal(size=30).cumsum(), priors=priors)


def scrambled(model: sz.LocalLevel, draws: int, rng: Generator) -> Values:
    result = dict(model.exact_posterior().draw(draws, rng))
    return result | {"level": rng.permuted(result["level"], axis=0)}


def verdicts(bug: str) -> dict[str, str]:
    """Whether each tool fails the sampler."""
    quiet: dict[str, object] = {"seed": 1, "progress": False}
    model: pm.Model | sz.LocalLevel = regression()
    backend = "gibbs"
    options = {"conditionals": SWEEPS.get(bug)}
    if bug == SCRAMBLED:
        sz.register_backend("scrambled", scrambled, "exact")
        model = local_level()
        backend = "scrambled"
        options = {}
    graded = sz.compare_backends(model, {"tried": (backend, options)}, reference="nuts", draws=2000, **quiet)
    passed = {
        "diagnose": sz.fit(model, backend, draws=2000, check=False, **quiet, **options).diagnose().ok,
        "compare_backends": graded.at["tried", "bias"] == 0,
        "calibrate": sz.calibrate(model, backend, draws=100, tune=20, **quiet, **options).ok,
    }
    if options:
        passed["geweke_joint"] = sz.geweke_joint(model, backend, **quiet, **options).ok
    return {tool: "" if ok else "caught" for tool, ok in passed.items()}


def false_alarms(seed: int) -> dict[str, bool]:
    """On the switchpoint model's Gibbs sampler, which is known to be right from its exact posterior."""
    priors = dict.fromkeys(["rate_before", "rate_after"], extend.gamma(3.0, 1.0))
    model = sz.PoissonSwitchpoint(np.ones(20), priors=priors)
    settings: dict[str, object] = {"false_alarm": FALSE_ALARM, "seed": seed, "progress": False}
    return {
        "calibrate": not sz.calibrate(model, "gibbs", simulations=100, **settings).ok,
        "geweke_joint": not sz.geweke_joint(model, steps=500, **settings).ok,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ["bugs", "false-alarms"]
    with ProcessPoolExecutor(available_cores()) as pool:
        if "bugs" in parts:
            bugs = [*SWEEPS, SCRAMBLED]
            print(pd.DataFrame(pool.map(verdicts, bugs), bugs).fillna("no sweep").to_string(), flush=True)
        if "false-alarms" in parts:
            alarms = pd.DataFrame(pool.map(false_alarms, range(SEEDS))).sum()
            print(f"False alarms in {SEEDS} seeds, at a stated rate of {FALSE_ALARM}:", alarms.to_string(), sep="\n")
