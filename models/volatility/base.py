"""What the volatility models share: checked returns, and the choice of noise and mean."""

from typing import ClassVar

import numpy as np

from shiftzoo.models.core.errors import InputError, number_between, one_of
from shiftzoo.models.core.model import Model, Option
from shiftzoo.models.core.priors import Prior, beta, gamma, normal, resolve_priors
from shiftzoo.models.core.series import as_series, show
from shiftzoo.models.core.types import SeriesLike
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.volatility import mean
from shiftzoo.models.volatility.noise import ESTIMATED
from shiftzoo.models.volatility.observation import ObservationModel

_FEWEST = 5
MEAN_OPTION = Option("mean", str, "The returns' mean: 'zero' (the default), 'constant' or 'ar1'.")


class VolatilityModel(Model):
    kind = "returns"
    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("noise", str, "'t' (the default) or 'normal'."),
        Option("nu", float, "Fix the t's degrees of freedom, above 2. By default they are estimated."),
    )
    # With a latent variance, each exact zero rewards an ever smaller one, and the posterior is improper.
    _zeros_are_missing: ClassVar[bool] = True

    def __init__(self, returns: SeriesLike, noise: str, nu: float | None, **given: object) -> None:
        super().__init__(as_series(returns, name="returns", least=_FEWEST), noise=noise, nu=nu, **given)
        if one_of("noise", noise, ("t", "normal")) == "normal" and nu not in (None, np.inf):
            raise InputError('nu belongs to t noise: leave it out, or use noise="t"')
        if noise == "normal" or nu == np.inf:
            fixed_nu = np.inf
        elif nu is None:
            fixed_nu = ESTIMATED
        else:
            fixed_nu = number_between("nu (a t has no variance otherwise)", nu, 2)
        mean_names = mean.TERMS[one_of("mean", self.arguments.get("mean", "zero"), tuple(mean.TERMS))]
        self._check_returns(mean_names)
        rough_mean = mean.least_squares(len(mean_names), self.observed)
        errors = mean.errors(rough_mean, np.array(self.observed)) if mean_names else self.observed
        mean_square = float(np.nanmean(errors**2))
        self._observation = ObservationModel(fixed_nu, mean_names, rough_mean, mean_square)
        if mean_square < 1e-20 * np.nanmean(self.observed**2):
            raise InputError("the mean explains the returns exactly, which leaves no variance to model")

    @property
    def observed(self) -> Array:
        values = self.y.to_numpy()
        return np.where(values == 0, np.nan, values) if self._zeros_are_missing else values

    @property
    def scored(self) -> Array:
        seen = ~np.isnan(self.observed)
        # An autoregression is conditioned on the first return.
        given = 1 if "ar" in self._observation.mean_names else 0
        return seen & (seen.cumsum() > given)

    def _with_mean(self, parameters: Draws, errors: Array) -> Array:
        return mean.simulate(
            np.array([parameters[name] for name in self._observation.mean_names]), errors, self.observed
        )

    def _set_priors(self, defaults: dict[str, Prior]) -> None:
        """The mean's terms and then ``nu`` come last, where the kernels look for them."""
        terms = {"intercept": normal(0.0, np.sqrt(np.nanmean(self.observed**2))), "ar": beta(2.0, 2.0, -1.0, 1.0)}
        defaults = defaults | {name: terms[name] for name in self._observation.mean_names}
        if self._observation.fixed_nu == ESTIMATED:
            defaults = defaults | {"nu": gamma(1.0, 0.1, shift=2.0)}
        self.priors = resolve_priors(defaults, self.arguments["priors"])
        self.variables = dict.fromkeys(self.priors, ())

    def _check_returns(self, mean_names: tuple[str, ...]) -> None:
        values = self.y.dropna()
        zeros = values.index[values == 0]
        if len(values) - len(zeros) < _FEWEST:
            raise InputError(
                f"returns needs at least {_FEWEST} values that are not zero, but has {len(values) - len(zeros)}"
            )
        if not 1e-60 < values.abs().max() < 1e60:
            raise InputError(
                f"returns as large or small as {values.abs().max():g} cannot be squared safely; rescale them"
            )
        if len(zeros) and self._zeros_are_missing:
            self.add_caveat(
                f"{len(zeros):,} of {len(values):,} returns are exactly zero (the first at {show(zeros[0])}), and are"
                " treated as missing: as observations they would make the posterior improper. If they come from"
                " rounding and not from holidays, the volatility will be somewhat overstated."
            )
        elif len(zeros) > 0.05 * len(values):
            self.add_caveat(
                f"{len(zeros):,} of {len(values):,} returns are exactly zero, which makes the tails look heavier"
                " than they are. If they are holidays, mark them as missing."
            )
        x = values.to_numpy()
        centred = x - x.mean()
        one_sided = len(x) >= 15 and (x.min() >= 0 or x.max() <= 0) and not mean_names
        slow = 0.95 if "ar" in mean_names else 0.7
        autocorrelated = centred[1:] @ centred[:-1] > max(slow, 4 / np.sqrt(len(x))) * (centred @ centred)
        if one_sided or autocorrelated:
            self.add_caveat(
                "These look like prices, not returns: they keep one sign or move slowly. Pass np.log(prices).diff(),"
                " or use --log-returns."
            )
        elif not mean_names and abs(x.mean()) > max(0.25, 4 / np.sqrt(len(x))) * x.std():
            remedy = 'Pass mean="constant"' if "mean" in self.arguments else "Subtract it first"
            self.add_caveat(f"The returns have mean {x.mean():.3g}, but the model assumes zero. {remedy}.")
