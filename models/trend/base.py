"""What the four trend models share."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Dynamics, ExactPosterior, StateSpace, Workers
from shiftzoo.models.core.model import Model, Observed, Option
from shiftzoo.models.core.numerics import Array, Draws, Generator
from shiftzoo.models.core.predictions import OneStep, single_component
from shiftzoo.models.core.priors import Overrides, Prior, families, half_normal, normal, resolve_priors
from shiftzoo.models.core.series import as_series
from shiftzoo.models.core.target import by_quadrature
from shiftzoo.models.trend import prediction
from shiftzoo.models.trend.design import Design, event_dates, factor_table, refuse_repeats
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
    _declaration: ClassVar[str]

    def __init__(self, y: Any, factors: Any, events: Any, offset: Any, priors: Overrides, **more: Any) -> None:
        factors, dates = factor_table(factors), event_dates(events)
        offset = None if offset is None else as_series(offset, name="offset", least=1)
        super().__init__(as_series(y, least=4), factors=factors, events=dates, offset=offset, priors=priors, **more)
        refuse_repeats(["level", "trend", "offset", *factors, *dates], "factors, events and built-in parts")
        self._design = design = Design(self.y, self._smooth, self._find_trend_starts(), factors, dates, offset)
        self.factors, self.filled = design.factors, design.filled
        self.coords |= {block.labels.name: block.labels for block in design.blocks.values()}
        coefficients = {name: (block.labels.name,) for name, block in design.blocks.items()}
        self.variables = {"sigma_obs": (), design.state_sigma: (), **coefficients, "level": ("time",)}
        spare = ("event_effect",) if isinstance(priors, dict) and isinstance(priors.get("event_effect"), Prior) else ()
        self.priors = resolve_priors(self._default_priors(), priors, also=spare)
        if self.filled.any():
            counts = ", ".join(f"{count:,} of {name}" for name, count in self.filled.items() if count)
            self.add_caveat(f"Factor values were carried forward to dates that lack them: {counts}.")

    def mle(self) -> TrendEstimate:
        """Maximum likelihood with the exact diffuse start. The priors play no part.

        Returns
        -------
        TrendEstimate
            With ``loglike``, ``aic``, ``variances``, ``coefficients``, ``residuals``, ``ljung_box``, ``shapiro_wilk``
            and ``forecast``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> list(sz.LocalLevel(y).mle().variances.index)
        ['obs', 'level']
        """
        return TrendEstimate(self._design)

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.trend import declaration

        getattr(declaration, self._declaration)(data, self.priors, self._design)

    def likelihood(self) -> TrendLikelihood:
        self._require_conjugacy("the level and coefficients")
        return TrendLikelihood(self._design, self.priors)

    def exact_posterior(self, workers: Workers | None = None) -> ExactPosterior:
        likelihood = self.likelihood()
        return by_quadrature(likelihood, workers, likelihood.ridge(), len(self.y))

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> TrendChain:
        return TrendChain(self.likelihood(), (number + 0.5) / chains, rng)

    def dynamics(self) -> Dynamics:
        return self.likelihood().dynamics()

    def one_step(self, theta: Array, stop: int, rng: Generator) -> OneStep:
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
        if capability is StateSpace and self._design.matrix.shape[1] > _MOST_PARTICLE_REGRESSORS:
            return f"each particle would have to carry more than {_MOST_PARTICLE_REGRESSORS} coefficients"
        return super().obstacle(capability)

    def findings(self, draws: Draws, tables: Draws) -> TrendFindings:
        return TrendFindings(self, draws, tables, self._design)

    def resolved_arguments(self) -> dict[str, Any]:
        """With a prior for events even if there are none yet, so that later ones need not look at later data."""
        return {"priors": {"event_effect": self._event_prior} | super().resolved_arguments()["priors"]}

    def truncated(self, stop: int, **changes: Any) -> Self:
        events = {name: self.y.index[at] for name, at in self._design.events.items() if at < stop}
        offset = None if self.arguments["offset"] is None else pd.Series(self._design.offset, self.y.index)
        return super().truncated(stop, **({"factors": self.factors, "events": events, "offset": offset} | changes))

    def _find_trend_starts(self) -> list[int]:
        return []

    def _default_priors(self) -> dict[str, Prior]:
        move = np.sqrt(np.mean(self._design.changes**2))
        first = (self.observed - self._design.offset)[self.y.notna()][0]
        priors = dict.fromkeys(["sigma_obs", self._design.state_sigma], half_normal(move))
        priors["start"] = normal(first, 10 * move)
        if self._smooth:
            priors["start_slope"] = normal(0.0, 2 * move)
        factor_moves = np.sqrt(np.mean(np.diff(self.factors.to_numpy(), axis=0) ** 2, axis=0))
        self._event_prior = normal(0.0, 10 * move)
        sds = {"slope_change": 2 * move, "beta": 3 * move / factor_moves, "event_effect": self._event_prior.scale}
        return priors | {
            name: normal(0.0, sds[name], block.labels.shape) for name, block in self._design.blocks.items()
        }

    def _non_conjugate_prior(self) -> str | None:
        for name, prior in self.priors.items():
            if not name.startswith("sigma") and prior.family != families.NORMAL:
                return f"it needs a Normal prior for {name}"
        return None

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        p = self.draw_prior(rng) | parameters
        path = np.r_[0.0, p[self._design.state_sigma] * rng.standard_normal(len(self.y) - 1)].cumsum()
        if self._smooth:
            path = np.r_[0.0, p["start_slope"] + path[:-1]].cumsum()
        coefficients = np.concatenate([np.empty(0), *(p[name] for name in self._design.blocks)])
        mean = p["start"] + path + self._design.matrix @ coefficients + self._design.offset
        return {"level": p["start"] + path - self._design.origin @ coefficients, "y": rng.normal(mean, p["sigma_obs"])}
