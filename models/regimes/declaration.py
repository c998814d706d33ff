"""The Markov-switching model in PyMC, with the regime at each time as a variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shiftzoo.models.core.lagged import observe_given_lags
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.regimes.form import ABSENT, ATANH, COMMON, FREE, IDENTITY, LOG, PARTIALS, POISSON, STUDENT_T
from shiftzoo.models.regimes.layout import Layout, Row
from shiftzoo.models.regimes.states import simulate_path

_LINKS = {IDENTITY: (pt.identity, pt.identity), LOG: (pt.log, pt.exp), ATANH: (pt.arctanh, pt.tanh)}


def markov_switching(data: Observed, priors: dict[str, Prior], layout: Layout, y: Array, factors: Array) -> None:
    """Each quantity has a value for each regime, and those are equal unless it switches.

    state[t] ~ Categorical(transition[state[t-1]]),   state[0] from the stationary distribution
    signal[t] = mean[state[t]] + Σ beta[state[t], j] factors[t, j]
    y[t] = signal[t] + Σ ar[state[t], i] (y[t-i] - signal[t-i]) + sigma[state[t]] noise[t]
    or y[t] ~ Poisson(rate[state[t]] exp(Σ beta[state[t], j] factors[t, j]))
    """
    rows = [_by_regime(row, priors, layout.regimes) for row in layout.rows]
    level, sigma, nu = rows[:PARTIALS]
    ar = _autoregression(rows[PARTIALS : PARTIALS + layout.order])
    beta = rows[PARTIALS + layout.order :]
    _report("ar", ar, "lag", layout.switches("ar"))
    _report("beta", beta, "factor", layout.switches("factors"))
    state = _markov_chain(priors, layout.regimes) if layout.regimes > 1 else np.zeros(len(y), int)

    t = data.positions
    effects = sum((effect[state] * x for effect, x in zip(beta, factors.T, strict=True)), pt.zeros(len(y)))
    if layout.noise == POISSON:
        pm.Poisson("y", (level[state] * pt.exp(effects))[t], observed=data.values, dims=data.dims)
        return
    signal = level[state] + effects
    carried = sum(ar[i - 1][state[t]] * (y[t - i] - signal[t - i]) for i in range(1, layout.order + 1))
    noise = pm.StudentT if layout.noise == STUDENT_T else pm.Normal
    shape = {"nu": nu[0]} if layout.noise == STUDENT_T else {}
    if layout.order:
        observe_given_lags(data, noise, mu=signal[t] + carried, sigma=sigma[state[t]], **shape)
    else:
        noise("y", mu=signal[t], sigma=sigma[state[t]], **shape, observed=data.values, dims=data.dims)


def _by_regime(row: Row, priors: dict[str, Prior], regimes: int) -> TensorVariable:
    if row.role == ABSENT:
        return pt.zeros(regimes)
    if row.role == COMMON:
        return priors[row.name].declare(row.name) * np.ones(regimes)
    if row.role == FREE:
        return priors[row.name].declare(row.name, "regime")
    link, inverse = _LINKS[row.link]
    anchor = priors[row.anchor].declare(row.anchor)
    heights = pt.concatenate([np.zeros(1), pt.cumsum(priors[row.gap].declare(row.gap, "upper_regime"))])
    offsets = heights if row.name == "sigma" else heights - heights.mean()
    return pm.Deterministic(row.name, inverse(link(anchor) + offsets), dims="regime")


def _autoregression(partials: list[TensorVariable]) -> list[TensorVariable]:
    """The coefficients that have these partial autocorrelations, by Durbin and Levinson's recursion."""
    ar: list[TensorVariable] = []
    for partial in partials:
        ar = [*(own - partial * mirrored for own, mirrored in zip(ar, ar[::-1], strict=True)), partial]
    return ar


def _report(name: str, rows: list[TensorVariable], dim: str, switches: bool) -> None:
    if rows:
        table = pt.stack(rows, axis=1)
        pm.Deterministic(name, table if switches else table[0], dims=("regime", dim) if switches else dim)


def _transition(priors: dict[str, Prior], regimes: int) -> TensorVariable:
    """What does not stay is shared among the other regimes in turn, each taking its ``move`` of what is left."""
    stay = priors["stay"].declare("stay", "regime")
    moves = priors["move"].declare("move", "route") if regimes > 2 else None
    rows = []
    for i in range(regimes):
        left = 1 - stay[i]
        others = []
        if moves is not None:
            for turn in range(regimes - 2):
                move = moves[i * (regimes - 2) + turn]
                others.append(left * move)
                left = left * (1 - move)
        others.append(left)
        rows.append(pt.stack([*others[:i], stay[i], *others[i:]]))
    return pm.Deterministic("transition", pt.stack(rows), dims=("regime", "next_regime"))


def _markov_chain(priors: dict[str, Prior], regimes: int) -> TensorVariable:
    """Declared as a scalar for each time, since PyMC's Metropolis would otherwise move all the times at once."""

    def logp(state: TensorVariable, transition: TensorVariable) -> TensorVariable:
        transition = transition.reshape((regimes, regimes))
        stationary = pt.linalg.solve((np.eye(regimes) - transition + 1).T, np.ones(regimes))
        k = pt.clip(state, 0, regimes - 1)
        probability = pt.concatenate([stationary[k[:1]], transition[k[:-1], k[1:]]])
        return pt.switch(pt.eq(k, state), pt.log(probability), -np.inf)

    def draw(transition: Array, rng: Generator, size: tuple[int]) -> Array:
        return simulate_path(np.array(transition, order="C").reshape(regimes, regimes), int(size[-1]), rng)

    def start(variable: TensorVariable, size: TensorVariable, transition: TensorVariable) -> TensorVariable:
        return pt.zeros(size, "int64")

    how = {"logp": logp, "random": draw, "support_point": start, "signature": "(k,k)->()", "dtype": "int64"}
    state = pm.CustomDist("state", _transition(priors, regimes), **how, dims="time")
    # A sampler may propose a regime that does not exist, and must be able to score it.
    return pt.clip(state, 0, regimes - 1)
