"""shiftzoo's contenders. Each imports it only when called, so that a peer's process never does."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.worker import Answer, Task

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

    from shiftzoo import Fit, MarkovSwitching, Structural
    from shiftzoo.models.core.types import Periods


def posterior(
    y: np.ndarray,
    model: str,
    backend: str = "auto",
    trusted: bool = True,
    season: "Periods" = None,
    arguments: dict[str, object] | None = None,
    **settings: object,
) -> Task:
    """The whole call that a user makes: the model, its tuning, its paths and its diagnosis."""
    import shiftzoo as sz

    family = partial(getattr(sz, model), **({"season": season} if season else {}), **(arguments or {}))

    def read(fit: "Fit") -> Answer:
        if trusted and not fit.diagnose().ok:
            raise ValueError(f"{model} by {backend}: {fit.diagnose()}")
        table = fit.summary([name for name, dims in fit.model.variables.items() if not dims] if season else None)
        return Answer(
            {name: (row["mean"], row["mcse_mean"]) for name, row in table.iterrows()}, table["ess_bulk"].min()
        )

    return Task(
        lambda: sz.fit(family(y), backend, seed=1, **settings),
        read,
        lambda: sz.fit(family(y[: 100 if np.isscalar(season or 0) else 800]), backend, draws=20, tune=20),
    )


def whole_fit(y: np.ndarray, model: str, backend: str = "auto", **settings: object) -> Task:
    """As `posterior`, to be compared by its time alone."""
    task = posterior(y, model, backend, **settings)
    return task._replace(read=lambda fit: Answer(task.read(fit).estimates))


def bootstrap_filter(y: np.ndarray, count: int, theta: list[float], nu: float) -> Task:
    import shiftzoo as sz
    from shiftzoo.inference.particles import loops
    from shiftzoo.inference.particles.sequential import bootstrap

    dynamics = sz.StochasticVolatility(y, nu=nu).dynamics()
    return Task(
        lambda: bootstrap(dynamics, np.array(theta), count, np.random.default_rng(1)),
        lambda records: filter_answer(records[:, loops.SCORE].sum(), len(y), count),
        lambda: bootstrap(dynamics, np.array(theta), 16, np.random.default_rng(1)),
    )


def filter_answer(log_likelihood: float, length: int, count: int) -> Answer:
    """A filter's log likelihood has a variance of about T over 2N on these returns."""
    return Answer({"log_likelihood": (log_likelihood, np.sqrt(length / (2 * count)))})


def garch_estimate(y: np.ndarray) -> Task:
    import shiftzoo as sz

    return Task(lambda: sz.Garch(y).mle(), lambda result: Answer({k: (v, 0.0) for k, v in result.params.items()}))


def level_likelihood(y: np.ndarray, sigmas: list[float], start_sd: float, season: int | None = None) -> Task:
    import shiftzoo as sz
    from shiftzoo.models.core.priors import normal

    first_states = ["start", "season_weight"] if season else ["start"]
    priors = dict.fromkeys(first_states, normal(0.0, start_sd))
    likelihood = sz.LocalLevel(y, season=season, priors=priors).likelihood()
    theta = np.array([sigmas])
    return Task(lambda: likelihood.log_likelihood(theta), lambda value: Answer({"log_likelihood": (value[0], 0.0)}))


def regime_model(y: np.ndarray) -> "MarkovSwitching":
    import shiftzoo as sz

    return sz.MarkovSwitching(y, switching="variance", mean="zero")


def regime_likelihood(y: np.ndarray, sigmas: list[float], stays: list[float]) -> Task:
    likelihood = regime_model(y).likelihood()
    theta = np.array([[sigmas[0], np.log(sigmas[1] / sigmas[0]), *stays]])
    return Task(lambda: likelihood.log_likelihood(theta), likelihoods_answer)


def regime_posterior(y: np.ndarray) -> Task:
    """The default fit. Its answer has the parameters alone, since the peer sums the regimes out."""
    import shiftzoo as sz

    def read(fit: "Fit") -> Answer:
        if not fit.diagnose().ok:
            raise ValueError(str(fit.diagnose()))
        return regimes_answer(fit.idata)

    return Task(lambda: sz.fit(regime_model(y), seed=1), read, lambda: sz.fit(regime_model(y[:100]), draws=20))


def regimes_answer(trace: "InferenceData | DataTree") -> Answer:
    drawn = {name: trace.posterior[name].values for name in ("sigma_lowest", "sigma_gap", "stay")}
    columns = {name: values.reshape(*values.shape[:2], -1) for name, values in drawn.items()}
    return draws_answer({f"{name} {i}": x[..., i] for name, x in columns.items() for i in range(x.shape[2])})


def draws_answer(draws: dict[str, np.ndarray]) -> Answer:
    import arviz

    return Answer(
        {name: (x.mean(), x.std() / np.sqrt(arviz.ess(x, method="mean"))) for name, x in draws.items()},
        min(float(arviz.ess(x)) for x in draws.values()),
    )


def structural_model(y: np.ndarray, **arguments: object) -> "Structural":
    import shiftzoo as sz
    from shiftzoo import components as c

    return sz.Structural(y, [c.Level(), c.Slope(), c.Season(12), c.AR(2)], **arguments)


def structural_points(count: int) -> dict[str, np.ndarray]:
    """Parameter vectors near the truth of `data.components`, by name."""
    near = 1 + 0.1 * np.random.default_rng(0).uniform(-1, 1, (6, count))
    sigmas = {"sigma_obs": 0.5, "sigma_level": 0.2, "sigma_slope": 0.01, "sigma_ar": 0.7}
    points = {name: sigma * row for (name, sigma), row in zip(sigmas.items(), near, strict=False)}
    return points | {"ar_partial": [0.64, -0.4] * near[4:].T}


def likelihoods_answer(values: Iterable[float]) -> Answer:
    return Answer({f"log_likelihood {number}": (value, 0.0) for number, value in enumerate(values)})


def structural_likelihoods(y: np.ndarray, count: int, start_sd: float) -> Task:
    """One call, for ``count`` parameter vectors."""
    from shiftzoo.models.core.priors import normal

    priors = dict.fromkeys(["start", "start_slope", "season_weight"], normal(0.0, start_sd))
    likelihood = structural_model(y, priors=priors).likelihood()
    theta = likelihood.space.join(structural_points(count))
    return Task(lambda: likelihood.log_likelihood(theta), likelihoods_answer)


def structural_posterior(y: np.ndarray, noise: str = "normal") -> Task:
    """The default fit. Its answer has the parameters alone, since the peer integrates out all the rest."""
    import shiftzoo as sz

    def work() -> "Fit":
        return sz.fit(structural_model(y, noise=noise), seed=1)

    def read(fit: "Fit") -> Answer:
        if not fit.diagnose().ok:
            raise ValueError(f"Structural with {noise} noise: {fit.diagnose()}")
        table = fit.summary([name for name in structural_points(1) if name in fit.model.variables])
        estimates = {name: (row["mean"], row["mcse_mean"]) for name, row in table.iterrows()}
        return Answer(estimates, table["ess_bulk"].min())

    return Task(work, read, lambda: sz.fit(structural_model(y[:100], noise=noise), seed=1))


def mean_shifts(y: np.ndarray) -> Task:
    import shiftzoo as sz

    return Task(
        lambda: sz.fit(sz.MeanShift(y), seed=1).changepoints,
        changes_answer,
        lambda: sz.fit(sz.MeanShift(y[:500]), draws=10).changepoints,
    )


def optimal_search(y: np.ndarray, changes: int) -> Task:
    import shiftzoo as sz

    return Task(lambda: sz.mdl_changepoints(y, changes, "optimal"), changes_answer)


def changes_answer(lasts: list[int]) -> Answer:
    return Answer({f"change {number}": (last, 0.0) for number, last in enumerate(lasts)})


def trend_shift(table: np.ndarray) -> Task:
    """The columns are the series and a factor. There are a handful of knots at any length."""
    import shiftzoo as sz

    def work(rows: np.ndarray, draws: int) -> "Fit":
        return sz.fit(sz.TrendShift(rows[:, 0], rows[:, 1], min_length=len(rows) // 10), draws=draws, seed=1)

    return Task(lambda: work(table, 1000), warm_up=lambda: work(table[:100], 20))


def influence(table: np.ndarray) -> Task:
    import pandas as pd

    import shiftzoo as sz

    walks = pd.DataFrame(table, pd.bdate_range("2000", periods=len(table)))
    return Task(
        lambda: sz.rank_influence(walks[0], walks.iloc[:, 1:]),
        warm_up=lambda: sz.rank_influence(walks[0], walks.iloc[:, 1:2]),
    )


def scan(table: np.ndarray, workers: int) -> Task:
    import pandas as pd

    import shiftzoo as sz

    return Task(
        lambda: sz.scan(pd.DataFrame(table), sz.LocalLevel, workers=workers),
        lambda rows: Answer({str(name): (value, 0.0) for name, value in rows["log_evidence"].items()}),
        lambda: sz.fit(sz.LocalLevel(table[:, 0]), draws=20),
    )


def long_switchpoint(y: np.ndarray) -> Task:
    import shiftzoo as sz

    return Task(lambda: sz.fit(sz.PoissonSwitchpoint(y), seed=1).changepoints)


def find_changes(y: np.ndarray) -> Task:
    import shiftzoo as sz

    def work() -> list[int]:
        return sz.find_changes(y, seed=1).changepoints

    return Task(work, changes_answer, work)


def long_changes(y: np.ndarray) -> Task:
    import shiftzoo as sz

    return Task(lambda: sz.find_changes(y, seed=1).changes(), warm_up=lambda: sz.find_changes(y[:300], draws=20))


def no_change(noise: np.ndarray, model: str) -> Task:
    import shiftzoo as sz

    def work(z: np.ndarray, draws: int) -> "Fit":
        y = {"RateShift": np.round((2 + z / 2) ** 2), "ProportionShift": 1.0 * (z > 0.5)}.get(model, z)
        factors = [np.sin(np.arange(len(z)))] if model == "RegressionShift" else []
        return sz.fit(getattr(sz, model)(y, *factors), draws=draws, seed=1)

    return Task(lambda: work(noise, 1000), warm_up=lambda: work(noise[:450], 20))
