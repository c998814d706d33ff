"""The peers, at their best ordinary settings. Each imports its package only when called."""

from itertools import count as counter
from typing import Any

import numpy as np

from benchmarks.ours import changes_answer, filter_answer
from benchmarks.worker import Answer, Task


def textbook_switchpoint(y: np.ndarray) -> Task:
    """The seed decides whether a chain is trapped, so it gets its best of three."""
    import pymc as pm

    with pm.Model() as model:
        before, after = (pm.Gamma(name, 0.01, 0.01) for name in ("rate_before", "rate_after"))
        k = pm.DiscreteUniform("k", 1, len(y))
        pm.Poisson("y", pm.math.switch(np.arange(len(y)) < k, before, after), observed=y.astype(int))
    seeds = counter()

    def sample(draws: int) -> Any:
        quietly = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
        return pm.sample(draws, tune=draws, chains=4, cores=2, random_seed=next(seeds), model=model, **quietly)

    names = ["k", "rate_before", "rate_after"]
    return Task(lambda: sample(1000), lambda trace: _posterior_answer(trace, names), lambda: sample(20), 3)


def explicit_model(y: np.ndarray, model: str, **arguments: Any) -> Task:
    """The model's full declaration under nutpie, which is several times as fast as PyMC's own NUTS."""
    import nutpie

    import shiftzoo as sz

    built = getattr(sz, model)(y, **arguments)
    compiled = nutpie.compile_pymc_model(built.to_pymc())
    names = [name for name, dims in built.variables.items() if not dims]
    return Task(
        lambda: nutpie.sample(compiled, draws=1000, chains=4, seed=1, progress_bar=False, save_warmup=False),
        lambda trace: _posterior_answer(trace, names),
    )


def _posterior_answer(trace: Any, names: list[str]) -> Answer:
    import arviz

    draws = {name: trace.posterior[name].values.astype(float) for name in names}
    return Answer(
        {name: (x.mean(), x.std() / np.sqrt(arviz.ess(x, method="mean"))) for name, x in draws.items()},
        min(float(arviz.ess(x)) for x in draws.values()),
    )


def particles_filter(y: np.ndarray, count: int, theta: list[float], nu: float) -> Task:
    import particles
    from particles import distributions, state_space_models

    class StudentVolatility(state_space_models.StochVol):
        def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> Any:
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
    model, variances = UnobservedComponents(y, "local level", **waves), np.square(sigmas)
    model.ssm.initialize_known(np.zeros(model.k_states), start_sd**2 * np.eye(model.k_states))
    model.loglikelihood_burn = 0
    return Task(lambda: model.loglike(variances), lambda value: Answer({"log_likelihood": (value, 0.0)}))


def pelt(y: np.ndarray) -> Task:
    import ruptures

    return Task(lambda: ruptures.Pelt("l2", min_size=1, jump=1).fit_predict(y, pen=3 * np.log(len(y))), _stops_answer)


def kernel_search(y: np.ndarray, changes: int) -> Task:
    import ruptures

    return Task(lambda: ruptures.KernelCPD("linear", min_size=1).fit_predict(y, n_bkps=changes), _stops_answer)


def _stops_answer(stops: list[int]) -> Answer:
    return changes_answer([stop - 1 for stop in stops[:-1]])
