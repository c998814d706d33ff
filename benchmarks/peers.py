"""The peers, at their best ordinary settings. Each imports its package only when called."""

import subprocess
import tempfile
from itertools import count as counter
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from benchmarks.ours import (
    changes_answer,
    draws_answer,
    filter_answer,
    likelihoods_answer,
    regime_model,
    regimes_answer,
    structural_model,
    structural_points,
)
from benchmarks.worker import Answer, Task, peak_megabytes

if TYPE_CHECKING:
    from arviz import InferenceData
    from particles.distributions import ProbDist
    from pymc import Model
    from pytensor.tensor import TensorVariable
    from xarray import DataTree

    Trace = InferenceData | DataTree

Values = TypeVar("Values", np.ndarray, "TensorVariable")


def textbook_switchpoint(y: np.ndarray) -> Task:
    """The seed decides whether a chain is trapped, so it gets its best of three."""
    import pymc as pm

    with pm.Model() as model:
        before, after = (pm.Gamma(name, 0.01, 0.01) for name in ("rate_before", "rate_after"))
        k = pm.DiscreteUniform("k", 1, len(y))
        pm.Poisson("y", pm.math.switch(np.arange(len(y)) < k, before, after), observed=y.astype(int))
    seeds = counter()

    def sample(draws: int) -> "Trace":
        quietly = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
        return pm.sample(draws, tune=draws, chains=4, cores=2, random_seed=next(seeds), model=model, **quietly)

    names = ["k", "rate_before", "rate_after"]
    return Task(lambda: sample(1000), lambda trace: _posterior_answer(trace, names), lambda: sample(20), 3)


def explicit_model(y: np.ndarray, model: str) -> Task:
    """The model's full declaration."""
    import shiftzoo as sz

    built = getattr(sz, model)(y)
    return _under_nutpie(built.to_pymc(), [name for name, dims in built.variables.items() if not dims])


def centred_level(y: np.ndarray, season: int | None = None) -> Task:
    """The local level with our priors. Our declaration is non-centred, which NUTS finds far harder on these data."""
    import pymc as pm

    import shiftzoo as sz

    priors = sz.LocalLevel(y, season=season).priors
    with pm.Model() as model:
        sigma_obs, sigma_level, start = (priors[name].declare(name) for name in ("sigma_obs", "sigma_level", "start"))
        # PyMC 5 logs errors while it compiles a long GaussianRandomWalk, and none for the same thing as an AR.
        later = pm.AR("walk", [1.0], sigma_level, init_dist=pm.Normal.dist(start, sigma_level), steps=len(y) - 2)
        mean = pm.math.concatenate([start[None], later])
        if season:
            angles = 2 * np.pi * np.outer(np.arange(len(y)), np.arange(1, season // 2 + 1)) / season
            waves = np.hstack([np.cos(angles), np.sin(angles)])[:, : season - 1]
            model.add_coord("wave", range(season - 1))
            mean += pm.math.dot(waves, priors["season_weight"].declare("season_weight", "wave"))
        pm.Normal("y", mean, sigma_obs, observed=y)
    return _under_nutpie(model, ["sigma_obs", "sigma_level"])


def _under_nutpie(model: "Model", names: list[str]) -> Task:
    """It is several times as fast as PyMC's own NUTS."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    return Task(
        lambda: nutpie.sample(compiled, draws=1000, chains=4, seed=1, progress_bar=False, save_warmup=False),
        lambda trace: _posterior_answer(trace, names),
    )


def _posterior_answer(trace: "Trace", names: list[str]) -> Answer:
    return draws_answer({name: trace.posterior[name].values.astype(float) for name in names})


def marginal_regimes(y: np.ndarray) -> Task:
    """Our own marginal model, and so our compiled likelihood. A PyTensor scan is hundreds of times slower."""
    import pymc as pm

    model = regime_model(y).to_pymc(marginal=True)

    def sample(draws: int) -> "Trace":
        quietly = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
        return pm.sample(draws, tune=draws, chains=4, cores=2, random_seed=1, model=model, **quietly)

    # This compiles it.
    sample(2)
    return Task(lambda: sample(1000), regimes_answer)


def statsmodels_regimes(y: np.ndarray, sigmas: list[float], stays: list[float]) -> Task:
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    model = MarkovRegression(y, 2, trend="n", switching_variance=True)
    params = np.r_[stays[0], 1 - stays[1], np.square(sigmas)]
    return Task(lambda: [model.loglike(params)], likelihoods_answer)


def stochvol(y: np.ndarray, noise: str, draws: int, rscript: str) -> Task:
    """One chain that keeps no paths. Starting R takes under a hundredth of the time."""
    folder = tempfile.TemporaryDirectory()
    np.savetxt(Path(folder.name, "returns"), y)

    def work() -> None:
        subprocess.run([rscript, Path(__file__).with_name("stochvol.R"), folder.name, noise, str(draws)], check=True)

    def read(_: None) -> Answer:
        table = np.genfromtxt(Path(folder.name, "draws"), delimiter=",", names=True)
        return draws_answer({name: table[name][None] for name in table.dtype.names})

    return Task(work, read, megabytes=lambda: peak_megabytes(Path(folder.name, "status")))


def particles_filter(y: np.ndarray, count: int, theta: list[float], nu: float) -> Task:
    import particles
    from particles import distributions, state_space_models

    class StudentVolatility(state_space_models.StochVol):
        def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> "ProbDist":
            if nu == np.inf:
                return super().PY(t, previous, x)
            return distributions.Student(df=nu, scale=np.exp(x / 2) * np.sqrt(1 - 2 / nu))

    def work(returns: np.ndarray) -> float:
        np.random.seed(1)
        volatility = StudentVolatility(**dict(zip(("mu", "rho", "sigma"), theta, strict=True)))
        model = state_space_models.Bootstrap(ssm=volatility, data=returns)
        run = particles.SMC(fk=model, N=count, resampling="systematic", collect="off")
        run.run()
        return run.logLt

    return Task(lambda: work(y), lambda value: filter_answer(value, len(y), count), lambda: work(y[:100]))


def arch_estimate(y: np.ndarray, names: list[str]) -> Task:
    from arch import arch_model

    return Task(
        lambda: arch_model(y, mean="Zero", dist="t").fit(disp="off").params,
        lambda params: Answer({name: (value, 0.0) for name, value in zip(names, params, strict=True)}),
    )


def statsmodels_likelihood(y: np.ndarray, sigmas: list[float], start_sd: float, season: int | None = None) -> Task:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    waves = {"freq_seasonal": [{"period": season}], "stochastic_freq_seasonal": [False]} if season else {}
    model = UnobservedComponents(y, "local level", **waves)
    variances = np.square(sigmas)
    model.ssm.initialize_known(np.zeros(model.k_states), start_sd**2 * np.eye(model.k_states))
    model.loglikelihood_burn = 0
    return Task(lambda: model.loglike(variances), lambda value: Answer({"log_likelihood": (value, 0.0)}))


def _autoregression(sigma: Values, partial: Values) -> tuple[list[Values], list[list[Values]]]:
    """An AR(2)'s coefficients, and the stationary covariance of two values in a row. Numbers or tensors."""
    variance = sigma**2 / ((1 - partial[0] ** 2) * (1 - partial[1] ** 2))
    covariance = variance * partial[0]
    return [partial[0] * (1 - partial[1]), partial[1]], [[variance, covariance], [covariance, variance]]


def statsmodels_structural(y: np.ndarray, count: int, start_sd: float) -> Task:
    """A call for each of ``count`` parameter vectors."""
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    waves = {"freq_seasonal": [{"period": 12}], "stochastic_freq_seasonal": [False]}
    model = UnobservedComponents(y, "local linear trend", autoregressive=2, **waves)
    start = Initialization(model.k_states)
    known = model.k_states - 2
    start.set((0, known), "known", constant=np.zeros(known), stationary_cov=start_sd**2 * np.eye(known))
    start.set((known, model.k_states), "stationary")
    model.ssm.initialization = start
    model.loglikelihood_burn = 0
    points = structural_points(count)
    coefficients = _autoregression(points["sigma_ar"], points.pop("ar_partial").T)[0]
    rows = np.column_stack([*np.square(list(points.values())), *coefficients])
    return Task(lambda: [model.loglike(row) for row in rows], likelihoods_answer)


def extras_model(y: np.ndarray) -> "Model":
    """With our default priors. Its filter takes the first states and the season, and leaves NUTS six numbers."""
    import pymc as pm
    import pytensor.tensor as pt
    from pymc_extras.statespace import structural

    priors = structural_model(y).priors
    parts = (
        structural.LevelTrend(order=2, name="trend")
        + structural.FrequencySeasonality(12, innovations=False, name="waves")
        + structural.Autoregressive(2, name="lags")
        + structural.MeasurementError(name="obs")
    ).build(verbose=False)
    sds = [priors["start"].scale, priors["start_slope"].scale, *[priors["season_weight"].scale] * 12]
    with pm.Model(coords=parts.coords) as model:
        values = {name: priors[name].declare(name) for name in structural_points(1)}
        coefficients, covariance = _autoregression(values["sigma_ar"], values["ar_partial"])
        given = {
            "initial_trend": np.array([priors["start"].shift, 0.0]),
            "sigma_trend": pt.stack([values["sigma_level"], values["sigma_slope"]]),
            "params_waves": np.zeros(11),
            "params_lags": pt.stack(coefficients),
            "sigma_lags": values["sigma_ar"],
            "P0": pt.linalg.block_diag(np.diag(np.square(sds)), pt.stacklists(covariance)),
        }
        for name, value in given.items():
            pm.Deterministic(name, pt.as_tensor(value))
        parts.build_statespace_graph(y[:, None])
    return model


def extras_structural(y: np.ndarray, tune: int, draws: int) -> Task:
    """One chain for each of two cores, under nutpie. Its numba backend is faster here than JAX."""
    import nutpie

    compiled = nutpie.compile_pymc_model(extras_model(y))

    def read(trace: "Trace") -> Answer:
        kept = {name: trace.posterior[name].values for name in structural_points(1)}
        partials = kept.pop("ar_partial")
        return draws_answer(kept | {f"ar_partial[{lag}]": partials[:, :, lag - 1] for lag in (1, 2)})

    quietly = {"progress_bar": False, "save_warmup": False}
    return Task(lambda: nutpie.sample(compiled, draws=draws, tune=tune, chains=2, seed=1, **quietly), read)


def pelt(y: np.ndarray) -> Task:
    import ruptures

    return Task(lambda: ruptures.Pelt("l2", min_size=1, jump=1).fit_predict(y, pen=3 * np.log(len(y))), _stops_answer)


def kernel_search(y: np.ndarray, changes: int) -> Task:
    import ruptures

    return Task(lambda: ruptures.KernelCPD("linear", min_size=1).fit_predict(y, n_bkps=changes), _stops_answer)


def _stops_answer(stops: list[int]) -> Answer:
    return changes_answer([stop - 1 for stop in stops[:-1]])
