"""A series as a sum of components, seen through noise."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.closures import Closures, find_closures
from shiftzoo.models.core.calendar.finding import given_days
from shiftzoo.models.core.capabilities import (
    Conditional,
    Continued,
    Declared,
    Dynamics,
    Exact,
    ExactPosterior,
    PseudoMarginal,
    Scheduled,
    Sequential,
    StateSpace,
    Workers,
)
from shiftzoo.models.core.errors import MOST_NUMBERS, InputError, number_between, one_of, true_or_false
from shiftzoo.models.core.model import Observed, Option
from shiftzoo.models.core.predictions import OneStep
from shiftzoo.models.core.priors import Overrides, Prior, families, normal, resolve_priors
from shiftzoo.models.core.series import as_series, refuse_where
from shiftzoo.models.core.series.counts import as_counts, counts_out_of
from shiftzoo.models.core.series.factors import carried_caveat, refuse_repeats
from shiftzoo.models.core.series.ties import dithered
from shiftzoo.models.core.structured import StructuredModel
from shiftzoo.models.core.target import by_quadrature
from shiftzoo.models.core.types import (
    SeriesLike,
    WildPoints,
)
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.state_space.prediction import disturbance_smoother
from shiftzoo.models.structural import auxiliary, future, options, particle_form, prediction
from shiftzoo.models.structural.approximation import ConditionallyGaussian, EstimatedLikelihood
from shiftzoo.models.structural.components.base import Component
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.design import Data, Design, merge_components
from shiftzoo.models.structural.findings import StructuralFindings
from shiftzoo.models.structural.gibbs import StructuralChain
from shiftzoo.models.structural.jumps.chain import JumpChain
from shiftzoo.models.structural.jumps.findings import JumpFindings
from shiftzoo.models.structural.likelihood import GaussianLikelihood
from shiftzoo.models.structural.mle import TrendEstimate
from shiftzoo.models.structural.noise import NOISES, Noise, Normal
from shiftzoo.models.structural.propriety import refuse_improper_posterior

_FEWEST_POINTS = 4
_MOST_PARTICLE_REGRESSORS = 30
_MOST_QUADRATURE_PARAMETERS = 2


class Structural(StructuredModel):
    """A series as a sum of components, seen through noise: a structural time-series model.

    Parameters
    ----------
    y : array_like
        The series, oldest first. NaN marks a missing point, and an array gets the labels 0, 1, 2...
    components : list, optional
        From `shiftzoo.components`, or your own. By default a `Level` alone. A list without one gets a constant level.
        Their states may number 200 in all.
    noise : {"normal", "student-t", "poisson", "negative-binomial", "binomial"}, default "normal"
        For counts the components add up to the log of the rate, and for "binomial" to the log odds.
    log : bool, default False
        Let the components add up to the log of a positive series. Results stay in the series' own units.
    exposure : float or array_like, optional
        For Poisson and negative binomial noise, what each count is out of.
    trials : int or array_like, optional
        For binomial noise, the number of trials at each point. By default one.
    unit : float, default 1
        For counts that are given in other units, such as thousands: how much of ``y`` is one.
    outliers : list, optional
        Labels to set aside, as if they were missing.
    offset : Series, optional
        A known term, which is added to the components.
    elapsed : bool, default False
        Run on the time between labels, in the series' usual step, and not on rows.
    priors : dict, optional
        Priors to override, by name, such as ``{"sigma_level": pm.HalfNormal.dist(2)}``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import components as c
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.Structural(coal_disasters(), [c.Level()], noise="poisson"), seed=1)
    >>> fit.components()["level"][[1860, 1920]].round().tolist()
    [3.0, 1.0]
    """

    cli_options: ClassVar[tuple[Option, ...]] = options.STRUCTURAL_OPTIONS
    forecast_inputs: ClassVar[tuple[str, ...]] = ("exposure", "trials")
    # What the likelihood sees, where that is not ``y``: counts of the unit, or values with their ties broken.
    _values: pd.Series | None = None

    def __init__(
        self,
        y: SeriesLike,
        components: Sequence[Component] | None = None,
        noise: str = "normal",
        log: bool = False,
        *,
        exposure: SeriesLike | None = None,
        trials: SeriesLike | None = None,
        unit: float = 1.0,
        outliers: WildPoints = None,
        offset: SeriesLike | None = None,
        elapsed: bool = False,
        priors: Overrides = None,
    ) -> None:
        family = _noise_named(noise, true_or_false("log", log))
        amounts = {"exposure": exposure, "trials": trials}
        for name, given in amounts.items():
            if given is not None and name != family.out_of:
                takers = " or ".join(repr(other.name) for other in NOISES.values() if other.out_of == name)
                raise InputError(f"{name} needs noise={takers}, not {noise!r}")
        self.unit = number_between("unit", unit, 0)
        if self.unit != 1 and not family.out_of:
            raise InputError(f"unit is for counts, and not for {noise} noise")
        if isinstance(outliers, str):
            raise InputError(f"outliers must be a list of labels, not {outliers!r}; to have them found, add Outliers()")
        series = as_series(y, name="counts" if family.out_of else "y", least=_FEWEST_POINTS)
        self._values = series
        per = np.ones(len(series))
        if family.out_of:
            self.kind = "counts"
            remedy = 'for amounts use noise="normal", with log=True'
            counts = as_counts(series / self.unit, "counts", remedy, _FEWEST_POINTS)
            self._values, amounts[family.out_of], per = counts_out_of(counts, amounts[family.out_of], family.out_of)
            if self.unit == 1:
                series = self._values
        components = merge_components([Level()] if components is None else components)
        arguments: dict[str, object] = {"components": components, "noise": noise, "log": log, **amounts}
        arguments["offset"] = read_offset(offset)
        if unit != 1:
            arguments["unit"] = unit
        if outliers is not None:
            arguments["outliers"] = outliers
        super().__init__(series, **arguments, elapsed=elapsed, priors=priors)
        if log:
            refuse_where((series <= 0) & ~self._closed & ~self._spikes, series, "log=True needs a positive series")
        if not family.out_of and any(isinstance(component, Jumps) for component in components):
            self._values = dithered(series.mask(self._closed | self._spikes), is_positive=log)
        self._assemble(components, family, per)

    @classmethod
    def arguments_from(cls, flags: dict[str, Any]) -> dict[str, Any]:
        return options.structural_arguments(flags)

    def _assemble(self, components: Sequence[Component], noise: Noise, per: Array) -> None:
        self._unseen = per == 0
        y = pd.Series(self.observed, self.y.index, name=self.y.name)
        data = Data(y, self._times, self._times_of, per, self.arguments["offset"], self._closures, self.unit)
        self.design = design = Design(data, components, noise)
        refuse_repeats(design.part_names(), "factors, events and built-in parts")
        self.season = [period for own in design.components if isinstance(own, Season) for period in own.waves.periods]
        self.holidays = list(design.coords.get("holiday", ()))
        self.factors = design.factors
        self.filled = design.filled
        self.variables = design.variables
        self.coords |= design.coords
        self.sparse = ("jump_shape", "jump_size") if design.jumps else ()
        self.auxiliary = dict.fromkeys(design.assembly.starts, ()) | (design.jumps.auxiliary if design.jumps else {})
        for own in design.assembly.placed.values():
            for shocks in filter(None, auxiliary.shock_variables(own, design.assembly)):
                self.auxiliary[shocks.name] = tuple(shocks.coords)
                self.coords |= {dim: labels.rename(dim) for dim, labels in shocks.coords.items()}
        self.priors = self._resolve_priors(self.arguments["priors"])
        refuse_improper_posterior(design, self.priors)
        if self.filled.any():
            self.add_caveat(carried_caveat(self.filled))

    def _find_closures(self) -> Closures:
        """Zeros that recur are taken for closures only in a model that has a season or a calendar."""
        parts = [part for part in self.arguments["components"] if isinstance(part, Season | Calendar)]
        calendars = [part for part in parts if isinstance(part, Calendar)]
        named = [days for calendar in calendars for days in given_days(self.y.index, calendar.holidays)]
        return find_closures(self.y, named) if parts else Closures()

    def _resolve_priors(self, given: Overrides) -> dict[str, Prior]:
        """A model of the first points may lack an event that the whole has, and passes on a prior for it."""
        spare = isinstance(given, dict) and isinstance(given.get("event_effect"), Prior)
        return resolve_priors(self._default_priors(), given, also=("event_effect",) if spare else ())

    def _default_priors(self) -> dict[str, Prior]:
        return self.design.default_priors

    @property
    def observed(self) -> Array:
        values = self.y if self._values is None else self._values
        return np.where(self._unseen | np.isnan(super().observed), np.nan, values)

    def as_data(self, values: Array) -> pd.Series:
        return super().as_data(values * self.unit)

    @property
    def preferred(self) -> type | None:  # type: ignore[override]
        """Gibbs sampling where each point has a latent class, since importance weights are then very uneven."""
        design = self.design
        has_classes = design.has_outliers or design.jumps
        return None if design.is_gaussian or (design.noise.out_of and not has_classes) else Conditional

    def mle(self) -> TrendEstimate:
        """Maximum likelihood with the exact diffuse start, for normal noise. The priors play no part.

        Returns
        -------
        TrendEstimate
            With ``loglike``, ``aic``, ``variances``, ``parameters``, ``coefficients``, ``residuals``, ``ljung_box``,
            ``shapiro_wilk`` and ``forecast``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> list(sz.LocalLevel(y).mle().variances.index)
        ['obs', 'level']
        """
        if not self.design.is_gaussian:
            raise InputError("mle needs normal noise, and no Outliers or Jumps; use sz.fit")
        return TrendEstimate(self.design)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.structural.declaration import structural

        structural(data, self.priors, self.design)

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        return auxiliary.draw_auxiliary(self.design, self.priors, draws, rng)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        return future.simulate(self.design, self.complete_parameters(parameters, rng), rng)

    def likelihood(self) -> GaussianLikelihood:
        self._require_conjugacy("the level and coefficients")
        if not self.design.is_gaussian:
            raise InputError(f"the states cannot be integrated out: {self._needs_normal_noise}")
        return self._gaussian

    def estimated_likelihood(self) -> EstimatedLikelihood:
        self._require_conjugacy("the level and coefficients")
        return self._estimated

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        likelihood = self.likelihood()
        return by_quadrature(likelihood, workers, likelihood.ridge(), len(self.y))

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> StructuralChain | JumpChain:
        self._require_conjugacy("the level and coefficients")
        if self.design.jumps:
            return JumpChain(self.design, self.design.jumps, self.priors, (number + 0.5) / chains, rng)
        form = self._estimated if self.design.noise.out_of else ConditionallyGaussian(self.design, self.priors)
        # Chains start near different peaks, so that R-hat shows it if they cannot cross.
        starts = self._gaussian.starting_points() if self._can_swing else None
        return StructuralChain(form, (number + 0.5) / chains, rng, starts)

    def dynamics(self) -> Dynamics:
        likelihood = self.likelihood()
        log_jacobian = np.nan_to_num(self.design.noise.log_jacobian(self.observed))
        return particle_form.particle_dynamics(likelihood, log_jacobian)

    def later_rows(self, labels: pd.Index, done: int) -> Array:
        return particle_form.later_rows(self.design, self.likelihood(), labels, done)

    def with_value(self, row: Array, value: float) -> Array:
        if self.design.noise.link and value <= 0:
            raise InputError(f"log=True needs a positive series, and the new value is {value:g}")
        return particle_form.with_value(self.design, row, value)

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
        self._require_conjugacy("the level and coefficients")
        design = self.design
        system = self._gaussian.system if design.is_gaussian else design.linear(design.unknowns(self.priors)).system
        return prediction.one_step(design, system, theta, stop, rng)

    def predict_onward(self, draws: Draws, rng: Generator) -> OneStep:
        earlier = self.truncated(draws["level"].shape[1]).design.jumps
        assert earlier
        system = self.design.linear(self.design.unknowns(self.priors)).system
        return prediction.onward_with_jumps(self.design, system, earlier, draws, rng)

    def leave_one_out(self, draws: Draws) -> Array:
        likelihood = self.likelihood()
        error, variance = disturbance_smoother(*likelihood.arguments(likelihood.space.join(draws)))
        deviance = np.log(2 * np.pi * variance) + error**2 / variance
        terms = self.design.noise.log_jacobian(self.observed) - 0.5 * deviance
        return np.where(self.scored, terms, 0.0)

    def obstacle(self, capability: type) -> str | None:
        design = self.design
        if general := super().obstacle(capability):
            return general
        if capability is Scheduled:
            if design.given_factors or design.data.offset is not None:
                return "each new point would need its factors or its offset too"
            is_even = np.all(np.diff(design.data.times) == 1)
            return self.obstacle(StateSpace) if is_even else "its steps are uneven; give the gaps rows of NaN"
        if capability is Continued:
            return self.obstacle(Conditional) if design.jumps else "its likelihood needs no draws to go on from"
        if design.jumps and capability not in (Declared, Conditional):
            return "Jumps need the Gibbs sampler"
        if design.jumps and capability is Conditional and not _is_plain_beta(self.priors["jump_rate"]):
            return "it needs a Beta prior for jump_rate"
        if not design.is_gaussian and capability not in (Declared, Conditional, PseudoMarginal, Sequential):
            return self._needs_normal_noise
        if capability is PseudoMarginal and design.is_gaussian:
            return "its likelihood is exact, and needs no estimate"
        regressor_count = sum(table.shape[1] for table in design.assembly.tables.values())
        if capability is StateSpace and regressor_count > _MOST_PARTICLE_REGRESSORS:
            return f"each particle would have to carry more than {_MOST_PARTICLE_REGRESSORS} coefficients"
        if capability is Exact and (count := design.space(self.priors).size) > _MOST_QUADRATURE_PARAMETERS:
            return f"its {count} variances and other parameters are more than quadrature can integrate"
        has_classes = design.has_outliers or "nu" in self.priors
        if capability is Conditional and has_classes and len(self.y) * design.assembly.state_size**2 > MOST_NUMBERS / 4:
            return "a matrix of the states for each point would not fit in memory; let less drift"
        return None

    def findings(self, draws: Draws, tables: Draws) -> StructuralFindings:
        kind = JumpFindings if self.design.jumps else StructuralFindings
        return kind(self, draws, tables, self.design)

    def resolved_arguments(self) -> dict[str, object]:
        """With a prior for events even if there are none yet, so that later ones need not look at later data."""
        resolved = super().resolved_arguments() | self._resolved_components()
        priors = cast("dict[str, Prior]", resolved["priors"])
        resolved["priors"] = {"event_effect": normal(0.0, self.design.scale.effect)} | priors
        return resolved

    def truncated(self, stop: int, **changes: object) -> Self:
        design = self.design
        offset = None if design.data.offset is None else pd.Series(design.offset, self.y.index)
        known: dict[str, object] = {"offset": offset}
        return super().truncated(stop, **(known | self._truncated_components(stop) | changes))

    def _resolved_components(self) -> dict[str, object]:
        return {"components": [component.resolved() for component in self.design.components]}

    def _truncated_components(self, stop: int) -> dict[str, object]:
        return {"components": [component.truncated(stop) for component in self.design.components]}

    def _non_conjugate_prior(self) -> str | None:
        for name in self.design.assembly.places:
            if self.priors[name].family != families.NORMAL:
                return f"it needs a Normal prior for {name}"
        return None

    @property
    def _can_swing(self) -> bool:
        """Whether the noise is normal and a component can oscillate. Any period and damping serve to ask it."""
        return self.design.is_gaussian and any(component.swinging(4.0, 0.5) for component in self.design.components)

    @property
    def _needs_normal_noise(self) -> str:
        reason = "it needs normal noise"
        if self.design.has_outliers:
            reason += " with no Outliers"
        if self.design.jumps:
            reason += ", and no Jumps"
        return reason

    @cached_property
    def _gaussian(self) -> GaussianLikelihood:
        return GaussianLikelihood(self.design, self.priors)

    @cached_property
    def _estimated(self) -> EstimatedLikelihood:
        return EstimatedLikelihood(self.design, self.priors)

    def __getstate__(self) -> dict[str, object]:
        """The likelihoods hold addresses, which mean nothing in another process."""
        return {name: value for name, value in vars(self).items() if name not in ("_gaussian", "_estimated")}


def _is_plain_beta(prior: Prior) -> bool:
    return prior.family == families.BETA and bool(np.all(prior.rows[:, 3:] == [0, 1]))


def read_offset(offset: SeriesLike | None) -> pd.Series | None:
    return None if offset is None else as_series(offset, name="offset", least=1)


def _noise_named(name: str, log: bool) -> Noise:
    family = NOISES[one_of("noise", name, tuple(NOISES))]
    if issubclass(family, Normal):
        return family(log)
    if log:
        raise InputError(f"with {name} noise the components add up on the {family.link} scale already; leave log out")
    return family()
