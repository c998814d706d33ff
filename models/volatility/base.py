"""What the volatility models share: checked returns, and the choice of noise."""

from typing import Any, ClassVar

import numpy as np

from shiftzoo.models.core.errors import InputError, number_between, one_of
from shiftzoo.models.core.model import Model, Option
from shiftzoo.models.core.numerics import Array, Draws
from shiftzoo.models.core.priors import Prior, gamma, resolve_priors
from shiftzoo.models.core.series import as_series, show
from shiftzoo.models.volatility.noise import ESTIMATED

_FEWEST = 5


class VolatilityModel(Model):
    kind = "returns"
    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("noise", str, "'t' (the default) or 'normal'."),
        Option("nu", float, "Fix the t's degrees of freedom, above 2. By default they are estimated."),
    )
    # With a latent variance, each exact zero rewards an ever smaller one, and the posterior is improper.
    _zeros_are_missing: ClassVar[bool] = True

    def __init__(self, returns: Any, noise: str, nu: float | None, **given: Any) -> None:
        super().__init__(as_series(returns, name="returns", least=_FEWEST), noise=noise, nu=nu, **given)
        if one_of("noise", noise, ("t", "normal")) == "normal" and nu not in (None, np.inf):
            raise InputError('nu belongs to t noise: leave it out, or use noise="t"')
        if noise == "normal" or nu == np.inf:
            self._fixed_nu = np.inf
        else:
            self._fixed_nu = ESTIMATED if nu is None else number_between("nu (a t has no variance otherwise)", nu, 2)
        self._check_returns()
        self._mean_square = float(np.nanmean(self.observed**2))

    @property
    def observed(self) -> Array:
        values = self.y.to_numpy()
        return np.where(values == 0, np.nan, values) if self._zeros_are_missing else values

    def _set_priors(self, defaults: dict[str, Prior]) -> None:
        """``nu`` comes last, where the kernels look for it."""
        if self._fixed_nu == ESTIMATED:
            defaults = defaults | {"nu": gamma(1.0, 0.1, shift=2.0)}
        self.priors = resolve_priors(defaults, self.arguments["priors"])
        self.variables = dict.fromkeys(self.priors, ())

    def _nu_draws(self, draws: Draws) -> Array:
        return draws["nu"] if "nu" in draws else np.full(len(next(iter(draws.values()))), self._fixed_nu)

    def _with_nu(self, point: list[Any], nu: float = 8.0) -> list[Any]:
        return [*point, nu] if self._fixed_nu == ESTIMATED else point

    def _with_lags(self) -> Array:
        """Each return, and the one before it. A missing one is lagged as zero."""
        return np.column_stack([self.observed, np.r_[0.0, np.nan_to_num(self.observed[:-1])]])

    def _check_returns(self) -> None:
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
        one_sided = len(x) >= 15 and (x.min() >= 0 or x.max() <= 0)
        if one_sided or centred[1:] @ centred[:-1] > max(0.7, 4 / np.sqrt(len(x))) * (centred @ centred):
            self.add_caveat(
                "These look like prices, not returns: they keep one sign or move slowly. Pass np.log(prices).diff(),"
                " or use --log-returns."
            )
        elif abs(x.mean()) > max(0.25, 4 / np.sqrt(len(x))) * x.std():
            self.add_caveat(f"The returns have mean {x.mean():.3g}, but the model assumes zero. Subtract it first.")
