"""The volatility models in PyMC. ``fixed_nu`` is infinite for normal noise, and zero if ``nu`` has a prior."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shiftzoo.models.core.lagged import observe_given_lags
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.volatility import basis
from shiftzoo.models.volatility.basis import Operand
from shiftzoo.models.volatility.mean import with_last_seen


def stochastic_volatility(data: Observed, priors: dict[str, Prior], fixed_nu: float, y: Array) -> None:
    """The log variance is a stationary autoregression. With leverage its shocks follow the observed returns ``y``.

    v[t] = mu + phi (v[t-1] - mu) + sigma shock[t],   shock[t] ~ N(0, 1)
    y[t] - mean[t] ~ t(nu) with variance exp(v[t])
    shock[t+1] has correlation rho with the normal shock of y[t]
    """

    def transition(xp: ModuleType, v: Operand, error: Operand, *parameters: Operand) -> tuple[Operand, Operand]:
        """The mean and sd of the next log variance. ``xp`` is NumPy or PyTensor, and ``inverse`` is 1 / nu."""
        mu, phi, sigma, rho, share, inverse = parameters
        r = xp.where(xp.isnan(error), 0, error) * xp.exp(-v / 2)
        size = rho * r * xp.sqrt((1 + inverse) / (1 + (r**2 - 2) * inverse))
        variance = 1 - rho**2 * ~xp.isnan(error) + (1 - share**2) * size**2
        return mu + phi * (v - mu) + sigma * share * size, sigma * xp.sqrt(variance)

    def logp(
        v: TensorVariable,
        errors: TensorVariable,
        mu: TensorVariable,
        phi: TensorVariable,
        sigma: TensorVariable,
        *rest: TensorVariable,
    ) -> TensorVariable:
        steps = pm.Normal.dist(*transition(pt, v[:-1], errors[:-1], mu, phi, sigma, *rest))
        return pm.logp(pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2)), v[0]) + pm.logp(steps, v[1:]).sum()

    def draw(
        errors: Array,
        mu: Array,
        phi: Array,
        sigma: Array,
        *rest: Array,
        rng: Generator,
        size: tuple[int, ...] | None = None,
    ) -> Array:
        v = rng.normal(mu, sigma / np.sqrt(1 - phi**2), len(errors))
        for t in range(1, len(v)):
            v[t] = rng.normal(*transition(np, v[t - 1], errors[t - 1], mu, phi, sigma, *rest))
        return v

    mu, phi, sigma = (priors[name].declare(name) for name in ("mu", "phi", "sigma"))
    rho = priors["rho"].declare("rho") if "rho" in priors else None
    mean = _mean(priors, y)
    nu = fixed_nu or priors["nu"].declare("nu")
    if rho is None:
        start = pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))
        v = pm.AR("log_variance", pt.stack([mu * (1 - phi), phi]), sigma, constant=True, init_dist=start, dims="time")
    else:
        # The normal shock's mean given the return, as a share of its root mean square.
        share = 1.0
        if not _is_normal(nu):
            share = pt.exp(pt.gammaln(nu / 2 + 1) - pt.gammaln(nu / 2 + 0.5)) / (nu / 2 + 0.5) ** 0.5
        inputs = (_scored(data, y) - mean, mu, phi, sigma, rho, share, 1 / nu)
        v = pm.CustomDist(
            "log_variance", *inputs, logp=logp, random=draw, signature="(t),(),(),(),(),(),()->(t)", dims="time"
        )
    _returns(data, mean, pt.exp(v), nu, lagged="rho" in priors or "ar" in priors)


def t_process_volatility(data: Observed, priors: dict[str, Prior], fixed_nu: float, x: Array, scale: float) -> None:
    """The log variance follows an unknown function. ``x`` holds the lagged returns over ``scale``.

    v[t] = a v[t-1] + b x[t-1] + Σ weights[j] basis_j(v[t-1], x[t-1]) + N(0, sigma²),   v[0] ~ N(0, 1)
    weights[j] ~ N(0, gamma s),   s ~ InverseGamma(nu / 2, nu / 2 - 1)
    y[t] / scale ~ t(nu) with variance exp(v[t])
    """

    def f(
        exp: Callable[[Operand], Operand],
        v: Operand,
        x: Operand,
        a: Operand,
        b: Operand,
        length_scale: Operand,
        weights: Operand,
    ) -> Operand:
        return a * v + b * x + (weights * basis.features(v, x, length_scale, exp)).sum(axis=-1)

    def logp(v: TensorVariable, _: TensorVariable, sigma: TensorVariable, *of_f: TensorVariable) -> TensorVariable:
        steps = pm.Normal.dist(f(pt.exp, v[:-1], x, *of_f), sigma)
        return pm.logp(pm.Normal.dist(), v[0]) + pm.logp(steps, v[1:]).sum()

    def draw(steps: Array, sigma: Array, *of_f: Array, rng: Generator, size: tuple[int, ...] | None = None) -> Array:
        v = rng.standard_normal(len(steps))
        for t in range(len(x)):
            v[t + 1] = f(np.exp, v[t], x[t], *of_f) + sigma * v[t + 1]
        return v

    a, b, gamma, length, sigma = (priors[name].declare(name) for name in ("a", "b", "gamma", "length_scale", "sigma"))
    nu = fixed_nu or priors["nu"].declare("nu")
    if not _is_normal(nu):
        gamma *= pm.InverseGamma("process_scale", nu / 2, nu / 2 - 1)
    weights = pm.Deterministic(
        "basis_weights", pt.sqrt(gamma) * pm.Normal("standard_weights", dims="basis"), dims="basis"
    )
    inputs = (np.zeros(len(x) + 1), sigma, a, b, length, weights)
    v = pm.CustomDist("v", *inputs, logp=logp, random=draw, signature="(t),(),(),(),(),(k)->(t)", dims="step")
    log_variance = pm.Deterministic("log_variance", v[1:] + 2 * np.log(scale), dims="time")
    _returns(data, pt.zeros(len(x)), pt.exp(log_variance), nu, lagged=True)


def garch(
    data: Observed, priors: dict[str, Prior], fixed_nu: float, y: Array, start_variance: float, begin: int
) -> None:
    """The variance follows the errors ``e = y - mean``, from position ``begin``. A missing square is its expectation.

    variance[t] = omega + Σ alpha[i] e[t-i]² + gamma e[t-1]² [e[t-1] < 0] + Σ beta[j] variance[t-j]
    e[t] ~ t(nu) with that variance
    """
    p = priors["alpha"].size
    q = priors["beta"].size if "beta" in priors else 0

    def step(
        square: TensorVariable,
        missing: TensorVariable,
        fell: TensorVariable,
        past: TensorVariable,
        omega: TensorVariable,
        weights: TensorVariable,
        gamma: TensorVariable,
    ) -> tuple[TensorVariable, TensorVariable]:
        variance = omega + (weights * past).sum() + gamma * fell * past[0]
        squares = [pt.switch(missing, variance, square)[None], past[: p - 1]]
        variances = [variance[None], past[p:-1]] if q else []
        return pt.concatenate(squares + variances), variance

    omega = priors["omega"].declare("omega")
    gamma = pt.zeros(())
    weights = pt.concatenate(
        [priors[name].declare(name, f"{name}_lag") for name in ("alpha", "beta") if name in priors]
    )
    if "alpha_fall" in priors:
        gamma = pm.Deterministic("gamma", priors["alpha_fall"].declare("alpha_fall") - weights[:1], dims="gamma_lag")[0]
    mean = _mean(priors, y)
    nu = fixed_nu or priors["nu"].declare("nu")
    errors = (np.nan_to_num(y) - mean)[begin:]
    missing = np.isnan(y[begin:])
    # An error that is not known counts as half a fall.
    fell = pt.concatenate([[0.5], pt.switch(missing, 0.5, errors < 0)[:-1]])
    sequences = [errors**2, pt.as_tensor(missing), fell]
    start = pt.as_tensor(np.full(p + q, start_variance))
    variance = pytensor.scan(step, sequences, [start, None], [omega, weights, gamma], return_updates=False)[1]
    _returns(data, mean, pt.concatenate([np.full(begin, start_variance), variance]), nu, lagged=True)


def _mean(priors: dict[str, Prior], y: Array) -> TensorVariable:
    """intercept + ar y[t-1], where a missing return is lagged as its own prediction."""
    intercept = priors["intercept"].declare("intercept") if "intercept" in priors else pt.zeros(())
    if "ar" not in priors:
        return intercept + np.zeros(len(y))
    ar = priors["ar"].declare("ar")
    _, last, steps = with_last_seen(y).T
    powers = pt.concatenate([[1.0], ar ** np.arange(1, steps.max() + 1)])
    return intercept * (pt.cumsum(powers) - powers)[steps.astype(int)] + powers[steps.astype(int)] * last


def _scored(data: Observed, y: Array) -> Array:
    return np.where(np.isin(np.arange(len(y)), data.positions), y, np.nan)


def _returns(
    data: Observed, mean: TensorVariable, variance: TensorVariable, nu: float | TensorVariable, lagged: bool
) -> None:
    """They are ``lagged`` if the observed returns have entered the mean or the variance."""
    mean = mean[data.positions]
    sd = pt.sqrt(variance[data.positions])
    if _is_normal(nu):
        distribution = pm.Normal
        parameters = {"mu": mean, "sigma": sd}
    else:
        # PyMC's t takes a scale, which is less than its sd.
        distribution = pm.StudentT
        parameters = {"nu": nu, "mu": mean, "sigma": sd * pt.sqrt(1 - 2 / nu)}
    if lagged:
        observe_given_lags(data, distribution, **parameters)
    else:
        distribution("y", **parameters, observed=data.values, dims=data.dims)


def _is_normal(nu: float | TensorVariable) -> bool:
    return isinstance(nu, float) and nu == np.inf
