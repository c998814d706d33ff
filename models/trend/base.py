"""What the four trend models share."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from shiftzoo.models.core import families, stacks
from shiftzoo.models.core.arrays import Array, Draws, Generator
from shiftzoo.models.core.base import Model, Option
from shiftzoo.models.core.calendars import carry_forward
from shiftzoo.models.core.capabilities import (
    Dynamics,
    ExactPosterior,
    OneByOne,
    StateSpace,
    Workers,
)
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.labels import show
from shiftzoo.models.core.overrides import Overrides, resolve_priors
from shiftzoo.models.core.predictions import single_component
from shiftzoo.models.core.priors import Prior, half_normal, normal
from shiftzoo.models.core.quadrature import by_quadrature
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.target import Target
from shiftzoo.models.trend import design, prediction
from shiftzoo.models.trend.findings import TrendFindings
from shiftzoo.models.trend.gibbs import TrendChain
from shiftzoo.models.trend.likelihood import TrendLikelihood
from shiftzoo.models.trend.mle import TrendEstimate

_MOST_PARTICLE_REGRESSORS = 10


class TrendModel(Model):
    """``y = level + trend + factors @ beta + event steps + offset + noise``."""

    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("factors", "table", "A file of factors, on any calendar. May be repeated. --log applies to them too."),
        Option("events", "events", "A CSV file with the columns name and date."),
        Option("offset", "series", "A file with one column: the known effect of the micro factors."),
    )
    _smooth: ClassVar[bool] = False

    def __init__(
        self,
        y: Any,
        factors: Any = None,
        events: Any = None,
        *,
        offset: Any = None,
        priors: Overrides = None,
        **more: Any,
    ) -> None:
        self._factors, dates = design.factor_table(factors), design.event_dates(events)
        offset = None if offset is None else as_series(offset, name="offset", least=1)
        super().__init__(
            as_series(y, least=4), factors=self._factors, events=dates, offset=offset, priors=priors, **more
        )
        design.refuse_repeats(
            ["level", "trend", "offset", *self._factors, *dates], "factors, events and built-in parts"
        )
        self.factors, self.filled = design.align_factors(self._factors, self.y)
        self._events = design.event_positions(dates, self.y)
        self._offset = np.zeros(len(self.y))
        if offset is not None:
            self._offset = carry_forward(offset, self.y.index, "offset")[0].fillna(0.0).to_numpy()
        self._trend_starts = self._find_trend_starts()
        self._state_sigma = "sigma_slope" if self._smooth else "sigma_level"
        self._lay_out()
        spare = ("event_effect",) if isinstance(priors, dict) and isinstance(priors.get("event_effect"), Prior) else ()
        self.priors = resolve_priors(self._default_priors(), priors, also=spare)
        if self.filled.any():
            counts = ", ".join(f"{count:,} of {name}" for name, count in self.filled.items() if count)
            self._caveat(f"Factor values were carried forward to dates that lack them: {counts}.")

    def mle(self) -> TrendEstimate:
        """Maximum likelihood with the exact diffuse start. The priors play no part."""
        return TrendEstimate(self)

    def to_pymc(self, marginal: bool = False) -> Any:
        """The ``pm.Model``. With ``marginal``, the Kalman filter integrates out all but the two sigmas."""
        pm = stacks.pymc()
        model, seen, dims = self._empty_pymc()
        with model:
            sigma_obs, sigma = (self.priors[name].declare(name) for name in ("sigma_obs", self._state_sigma))
            if marginal:
                self._declare_marginal([sigma_obs, sigma], seen, dims)
                return model
            start = self.priors["start"].declare("start")
            first = self.priors["start_slope"].declare("start_slope") if self._smooth else start
            steps = len(self.y) - 2 - self._smooth
            # PyMC 5 logs errors while it compiles a long GaussianRandomWalk, and none for the same thing as an AR.
            walk = pm.AR("walk", [1.0], sigma, init_dist=pm.Normal.dist(first, sigma), steps=steps)
            path = pm.math.concatenate([first[None], walk])
            if self._smooth:
                path = pm.math.concatenate([start[None], path]).cumsum()
            mean, shift = path + self._offset, 0.0
            for name, block in self._blocks.items():
                coefficients = self.priors[name].declare(name, self.variables[name])
                mean += pm.math.dot(self._design[:, block], coefficients)
                shift += pm.math.dot(self._origin[block], coefficients)
            pm.Deterministic("level", path - shift, dims="time")
            pm.Normal("y", mean[seen], sigma_obs, observed=self.observed[seen], dims=dims)
        return model

    def likelihood(self) -> TrendLikelihood:
        self._require_conjugacy("the level and coefficients")
        return TrendLikelihood(self)

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        likelihood = self.likelihood()
        return by_quadrature(Target(likelihood, len(self.y)), likelihood.ridge(), workers or OneByOne())

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> TrendChain:
        return TrendChain(self.likelihood(), (number + 0.5) / chains, rng)

    def dynamics(self) -> Dynamics:
        return self.likelihood().dynamics()

    def one_step(self, theta: Array, stop: int, rng: Generator) -> Array:
        likelihood = self.likelihood()
        y, system = likelihood.y, likelihood.system
        error, sd = system.scale * np.stack(
            [prediction.one_step(point, y, system)[:, :stop] for point in theta], axis=1
        )
        return single_component(y[:stop], y[:stop] - error, sd)

    def leave_one_out(self, draws: Draws) -> Array:
        likelihood = self.likelihood()
        return np.array(
            [prediction.leave_one_out(point, likelihood.y, likelihood.system) for point in likelihood.space.join(draws)]
        )

    def obstacle(self, capability: type) -> str | None:
        if capability is StateSpace and self._design.shape[1] > _MOST_PARTICLE_REGRESSORS:
            return f"each particle would have to carry more than {_MOST_PARTICLE_REGRESSORS} coefficients"
        return self._prior_obstacle(capability)

    def findings(self, draws: Draws, tables: Draws) -> TrendFindings:
        return TrendFindings(self, draws, tables)

    def _chosen(self) -> dict[str, Any]:
        """With a prior for events even if there are none yet, so that later ones need not look at later data."""
        return {"priors": {"event_effect": self._event_prior} | super()._chosen()["priors"]}

    def _until(self, stop: int, **changes: Any) -> Self:
        events = {name: self.y.index[at] for name, at in self._events.items() if at < stop}
        offset = None if self._given["offset"] is None else pd.Series(self._offset, self.y.index)
        return super()._until(stop, **({"factors": self.factors, "events": events, "offset": offset} | changes))

    def _find_trend_starts(self) -> list[int]:
        return []

    def _regressors(self, positions: Array, factors: Array) -> Array:
        """A row per position. Factors are measured from their first value, so that the start is the series' own."""
        hinges = np.maximum(positions[:, None] - np.array(self._trend_starts), 0)
        steps = positions[:, None] >= np.array(list(self._events.values()))
        return np.hstack([hinges, factors - self.factors.to_numpy()[0], steps])

    def _lay_out(self) -> None:
        labels = {
            ("slope_change", "trend"): self.y.index[np.array(self._trend_starts, dtype=int)],
            ("beta", "factor"): pd.Index(list(self._factors)),
            ("event_effect", "event"): pd.Index(list(self._events)),
        }
        self.variables = {"sigma_obs": (), self._state_sigma: ()}
        self._blocks: dict[str, slice] = {}
        used = 0
        for (name, dim), index in labels.items():
            if len(index):
                self.variables[name], self.coords[dim] = (dim,), index.rename(dim)
                self._blocks[name], used = slice(used, used + len(index)), used + len(index)
        self.variables["level"] = ("time",)
        self._design = self._regressors(np.arange(len(self.y)), self.factors.to_numpy())
        self._origin = np.r_[np.zeros(len(self._trend_starts)), self.factors.to_numpy()[0], np.zeros(len(self._events))]
        self._check_identified()

    def _check_identified(self) -> None:
        """Fits the differences by least squares, which also gives the scale that the kernels work in."""
        seen = np.flatnonzero(self.y.notna())
        names = self._regressor_names() + ["the level's own slope"] * self._smooth
        if len(seen) < len(names) + 4:
            raise InputError(
                f"{len(seen)} observed points are too few for {len(names)} coefficients, a level and two variances"
            )
        moves = np.diff(np.column_stack([self._design[seen], seen])[:, : len(names)], axis=0)
        design.refuse_collinear(moves, names)
        values = (self.observed - self._offset)[seen]
        self._changes, sizes = np.diff(values), np.linalg.norm(moves, axis=0)
        rough = np.linalg.lstsq(moves / sizes, self._changes)[0] / sizes
        self._rough = rough[: self._design.shape[1]]
        self._noise_scale = float(np.sqrt(np.mean((self._changes - moves @ rough) ** 2)))
        if not self._noise_scale > 1e-14 * np.abs(values).max() + 1e-9 * np.abs(self._changes).max():
            raise InputError(
                "the model fits y exactly, so there is no noise to estimate; is y constant, or one of the factors?"
            )

    def _regressor_names(self) -> list[str]:
        kinds = {"slope_change": "the slope change at", "beta": "the factor", "event_effect": "the event"}
        return [
            f"{kinds[name]} {show(label)!r}" for name in self._blocks for label in self.coords[self.variables[name][0]]
        ]

    def _default_priors(self) -> dict[str, Prior]:
        move = np.sqrt(np.mean(self._changes**2))
        first = (self.observed - self._offset)[self.y.notna()][0]
        priors = {
            "sigma_obs": half_normal(move),
            self._state_sigma: half_normal(move),
            "start": normal(first, 10 * move),
        }
        if self._smooth:
            priors["start_slope"] = normal(0.0, 2 * move)
        factor_moves = np.sqrt(np.mean(np.diff(self.factors.to_numpy(), axis=0) ** 2, axis=0))
        self._event_prior = normal(0.0, 10 * move)
        sds = {"slope_change": 2 * move, "beta": 3 * move / factor_moves, "event_effect": self._event_prior.scale}
        return priors | {
            name: normal(0.0, sds[name], (block.stop - block.start,)) for name, block in self._blocks.items()
        }

    def _non_conjugate_prior(self) -> str | None:
        for name, prior in self.priors.items():
            if not name.startswith("sigma") and prior.family != families.NORMAL:
                return f"it needs a Normal prior for {name}"
        return None

    def _simulate(self, parameters: Draws, rng: Generator) -> Draws:
        p = self._prior_draw(rng) | parameters
        path = np.r_[0.0, p[self._state_sigma] * rng.standard_normal(len(self.y) - 1)].cumsum()
        if self._smooth:
            path = np.r_[0.0, p["start_slope"] + path[:-1]].cumsum()
        coefficients = np.concatenate([np.empty(0), *(p[name] for name in self._blocks)])
        mean = p["start"] + path + self._design @ coefficients + self._offset
        return {"level": p["start"] + path - self._origin @ coefficients, "y": rng.normal(mean, p["sigma_obs"])}
