"""How an observation scatters about the signal, which is the sum of the components.

Each family has a regular distribution, and a much wider one for the points that `Outliers` lets be wild.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np
from scipy import special

from shiftzoo.models.core import stacks
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.priors import Prior, gamma, half_normal, inverse_gamma, log_normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.components.base import Scale, Tensor

if TYPE_CHECKING:
    import pymc
    from scipy.stats.distributions import rv_frozen

    from shiftzoo.models.structural.log_student_t import LogStudentT

# One of SciPy's distributions, with its parameters given.
Distribution: TypeAlias = "rv_frozen"
# A PyMC distribution's class, and its arguments.
Declared: TypeAlias = "tuple[type[pymc.Distribution | LogStudentT], dict[str, Tensor]]"

# A wild value's usual scale, in shocks, and the sd of its log.
_WILD_SHOCKS = 10.0
_WILD_SPREAD = 1.5
# NumPy cannot draw a count with a larger mean.
_LARGEST_MEAN = 1e15


class Noise(ABC):
    """``per`` is each point's exposure or trials. Parameters by name broadcast against the signal."""

    name: ClassVar[str]
    code: ClassVar[int]
    # The argument that gives ``per``, if they are counts.
    out_of: ClassVar[str | None] = None
    # What a user would call the scale on which components add up, if it is not the data's own.
    link: str | None = None
    # As `Component.saturating`.
    saturating: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def rough_signal(self, y: Array, per: Array) -> Array:
        """The observations on the signal's scale."""

    @abstractmethod
    def centre(self, signal: Array, per: Array) -> Array:
        """The signal in the data's own units."""

    @abstractmethod
    def default_priors(self, scale: Scale) -> dict[str, Prior]: ...

    @abstractmethod
    def wild_priors(self, scale: Scale, y: Array, per: Array) -> dict[str, Prior]: ...

    @abstractmethod
    def distribution(self, signal: Array, values: Draws, per: Array, wild: bool) -> Distribution:
        """The distribution of `modelled` observations."""

    @abstractmethod
    def declare(self, signal: Tensor, values: dict[str, Tensor], per: Array, wild: bool) -> Declared:
        """`distribution` in PyMC, of the observations themselves."""

    def modelled(self, y: Array) -> Array:
        """The observations as the distribution sees them."""
        return y

    def log_jacobian(self, y: Array) -> Array:
        """What turns a log density of `modelled` observations into one of the observations."""
        return np.zeros(len(y))

    def draw(self, signal: Array, values: Draws, per: Array, rng: Generator) -> Array:
        drawn = self._draw(signal, values, per, False, rng)
        if "outlier_rate" in values:
            wild = rng.random(signal.shape) < values["outlier_rate"]
            drawn = np.where(wild, self._draw(signal, values, per, True, rng), drawn)
        return drawn.astype(float)

    def log_densities(self, y: Array, signal: Array, values: Draws, per: Array) -> Array:
        """The joint log density of each observation and its kind. The first axis has regular and, if any, wild."""
        rate = values.get("outlier_rate")
        modelled = self.modelled(y)
        weights = {False: 0.0} if rate is None else {False: np.log1p(-rate), True: np.log(rate)}
        terms = []
        for wild, weight in weights.items():
            distribution = self.distribution(signal, values, per, wild)
            log_density = distribution.logpmf(modelled) if self.out_of else distribution.logpdf(modelled)
            terms.append(weight + log_density + self.log_jacobian(y))
        return np.stack(np.broadcast_arrays(*terms))

    def with_wild(self, regular: Array, y: Array, signal: Array, values: Draws, per: Array) -> Array:
        """The probability of ``y`` or less, from that of a regular point."""
        if "outlier_rate" not in values:
            return regular
        wild = self.distribution(signal, values, per, True).cdf(self.modelled(y))
        return regular + values["outlier_rate"] * (wild - regular)

    def _draw(self, signal: Array, values: Draws, per: Array, wild: bool, rng: Generator) -> Array:
        return self.distribution(signal, values, per, wild).rvs(signal.shape, random_state=rng)


class Normal(Noise):
    """y = signal + N(0, sigma_obs²); or with ``log``, that is the log of y."""

    name = "normal"
    code = sites.SCALE_MIXTURE

    def __init__(self, log: bool = False) -> None:
        self.link = "log" if log else None

    def modelled(self, y: Array) -> Array:
        return np.log(y) if self.link else y

    def log_jacobian(self, y: Array) -> Array:
        return -np.log(y) if self.link else np.zeros(len(y))

    def rough_signal(self, y: Array, per: Array) -> Array:
        return self.modelled(y)

    def centre(self, signal: Array, per: Array) -> Array:
        return np.exp(signal) if self.link else signal

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        return {"sigma_obs": half_normal(scale.shock)}

    def wild_priors(self, scale: Scale, y: Array, per: Array) -> dict[str, Prior]:
        # A move's size grows with the wildest values, which a shock's does not.
        median = _WILD_SHOCKS * np.sqrt(scale.shock * max(scale.move, scale.shock))
        return {"sigma_outlier": log_normal(median, _WILD_SPREAD)}

    def distribution(self, signal: Array, values: Draws, per: Array, wild: bool) -> Distribution:
        return stats.norm(signal, _sigma(values, wild))

    def declare(self, signal: Tensor, values: dict[str, Tensor], per: Array, wild: bool) -> Declared:
        pm = stacks.pymc()
        family = pm.LogNormal if self.link else pm.Normal
        return family, {"mu": signal, "sigma": _sigma(values, wild)}

    def draw(self, signal: Array, values: Draws, per: Array, rng: Generator) -> Array:
        return self.centre(super().draw(signal, values, per, rng), per)

    def _draw(self, signal: Array, values: Draws, per: Array, wild: bool, rng: Generator) -> Array:
        return rng.normal(signal, _sigma(values, wild))


class StudentT(Normal):
    """y = signal + sigma_obs t(nu)"""

    name = "student-t"
    saturating = ("nu",)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        freedom = replace(gamma(1.0, 0.1, shift=2.0), domain=(0.0, np.inf))
        return super().default_priors(scale) | {"nu": freedom}

    def distribution(self, signal: Array, values: Draws, per: Array, wild: bool) -> Distribution:
        return stats.t(values["nu"], signal, _sigma(values, wild))

    def declare(self, signal: Tensor, values: dict[str, Tensor], per: Array, wild: bool) -> Declared:
        from shiftzoo.models.structural.log_student_t import LogStudentT

        family = LogStudentT if self.link else stacks.pymc().StudentT
        return family, {"nu": values["nu"], "mu": signal, "sigma": _sigma(values, wild)}

    def _draw(self, signal: Array, values: Draws, per: Array, wild: bool, rng: Generator) -> Array:
        return signal + _sigma(values, wild) * rng.standard_t(values["nu"], signal.shape)


def _sigma(values: dict[str, Tensor], wild: bool) -> Tensor:
    return (values["sigma_obs"] ** 2 + values["sigma_outlier"] ** 2) ** 0.5 if wild else values["sigma_obs"]


class Counts(Noise):
    """What the families of counts share."""

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        return {}

    @abstractmethod
    def signal_at(self, y: Array, probability: Array, values: Draws, per: Array) -> Array:
        """The signal under which a regular count is ``y`` or less with this probability."""

    @abstractmethod
    def log_normaliser(self, y: Array, per: Array) -> Array:
        """The term of a regular count's log probability that has no parameter in it."""


class Poisson(Counts):
    """y ~ Poisson(exposure exp(signal))"""

    name = "poisson"
    code = sites.POISSON
    out_of = "exposure"
    link = "log"

    def rough_signal(self, y: Array, per: Array) -> Array:
        # Half a count keeps zeros finite. It is shared out by exposure, so that a small one does not look like a spike.
        share = per / np.mean(per[~np.isnan(y)])
        return np.log((y + 0.5 * share) / per)

    def centre(self, signal: Array, per: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.minimum(per * np.exp(signal), _LARGEST_MEAN)

    def wild_priors(self, scale: Scale, y: Array, per: Array) -> dict[str, Prior]:
        rate = (np.nanmean(y) + 1) / np.mean(per[~np.isnan(y)])
        return {"outlier_mean": log_normal(3 * rate, _WILD_SPREAD)}

    def distribution(self, signal: Array, values: Draws, per: Array, wild: bool) -> Distribution:
        if wild:
            return stats.nbinom(1, 1 / (1 + values["outlier_mean"] * per))
        return stats.poisson(self.centre(signal, per))

    def declare(self, signal: Tensor, values: dict[str, Tensor], per: Array, wild: bool) -> Declared:
        pm = stacks.pymc()
        if wild:
            return pm.NegativeBinomial, {"mu": values["outlier_mean"] * per, "alpha": 1.0}
        return pm.Poisson, {"mu": per * pm.math.exp(signal)}

    def signal_at(self, y: Array, probability: Array, values: Draws, per: Array) -> Array:
        return np.log(special.gammainccinv(y + 1, probability) / per)

    def log_normaliser(self, y: Array, per: Array) -> Array:
        return -special.gammaln(y + 1)


class NegativeBinomial(Poisson):
    """As `Poisson`, with the variance mean + mean² / size."""

    name = "negative-binomial"
    code = sites.NEGATIVE_BINOMIAL
    saturating = ("size",)

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        """The extra coefficient of variation, one over the size's root, is half-normal."""
        return {"size": inverse_gamma(0.5, 0.5 / (2 * scale.shock) ** 2)}

    def distribution(self, signal: Array, values: Draws, per: Array, wild: bool) -> Distribution:
        if wild:
            return super().distribution(signal, values, per, wild)
        mean = self.centre(signal, per)
        size = np.minimum(values["size"], sites.AS_GOOD_AS_POISSON * (1 + mean))
        return stats.nbinom(size, size / (size + mean))

    def declare(self, signal: Tensor, values: dict[str, Tensor], per: Array, wild: bool) -> Declared:
        arguments = super().declare(signal, values, per, wild)[1]
        return stacks.pymc().NegativeBinomial, {"alpha": values["size"]} | arguments

    def signal_at(self, y: Array, probability: Array, values: Draws, per: Array) -> Array:
        size = np.minimum(values["size"], sites.AS_GOOD_AS_POISSON * (1 + y))
        return special.logit(special.betaincinv(y + 1, size, 1 - probability)) + np.log(size / per)


class Binomial(Counts):
    """y ~ Binomial(trials, logistic(signal))"""

    name = "binomial"
    code = sites.BINOMIAL
    out_of = "trials"
    link = "logit"

    def rough_signal(self, y: Array, per: Array) -> Array:
        return np.log((y + 0.5) / (per - y + 0.5))

    def centre(self, signal: Array, per: Array) -> Array:
        return per * special.expit(signal)

    def wild_priors(self, scale: Scale, y: Array, per: Array) -> dict[str, Prior]:
        return {}

    def distribution(self, signal: Array, values: Draws, per: Array, wild: bool) -> Distribution:
        trials = per.astype(np.int64)
        return stats.randint(0, trials + 1) if wild else stats.binom(trials, special.expit(signal))

    def declare(self, signal: Tensor, values: dict[str, Tensor], per: Array, wild: bool) -> Declared:
        pm = stacks.pymc()
        trials = per.astype(np.int64)
        if wild:
            return pm.DiscreteUniform, {"lower": 0, "upper": trials}
        return pm.Binomial, {"n": trials, "logit_p": signal}

    def signal_at(self, y: Array, probability: Array, values: Draws, per: Array) -> Array:
        return np.where(y < per, special.logit(special.betaincinv(y + 1, per - y, 1 - probability)), np.inf)

    def log_normaliser(self, y: Array, per: Array) -> Array:
        return special.gammaln(per + 1) - special.gammaln(y + 1) - special.gammaln(per - y + 1)


NOISES: dict[str, type[Noise]] = {
    noise.name: noise for noise in (Normal, StudentT, Poisson, NegativeBinomial, Binomial)
}
