"""Changes that several series share, and trends that they have in common."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from shiftzoo.models.core.changes import MinSize, read_min_size
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Option
from shiftzoo.models.core.priors import Overrides, Prior, beta, families, normal, resolve_priors
from shiftzoo.models.core.series.factors import align_factors, carried_caveat, factor_table, refuse_collinear
from shiftzoo.models.core.types import TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.panel.base import PanelModel
from shiftzoo.models.panel.form import Form
from shiftzoo.models.panel.shared_findings import SharedFindings
from shiftzoo.models.panel.trend_findings import CommonFindings

_MOST_COMMON_NOISES = 2
# The median of a series' own wandering, in sds of its noise, is this over the number of points: far too small to show.
_UNSEEN_WANDERING = 0.01
# Wandering as large as the noise is so many prior sds above that, in logs.
_SDS_TO_LARGE = 2.6
# The noise's prior: its median as a share of what the moves imply, and the sd of its log.
_NOISE_PRIOR = (0.5, 1.2)
# Of a series whose moves the common trends may explain nearly in full.
_OWN_TREND_PRIOR = (0.3, 1.5)
# The median absolute value of a standard normal.
_NORMAL_MAD = 0.6745


class SharedShift(PanelModel):
    """Several series whose levels jump on shared dates. Each takes part in a change or not, and may also jump alone.

    Each series may wander too. Noise and wandering that the series have in common are modelled, so that they do not
    pass for shared changes.

    Parameters
    ----------
    table : DataFrame, dict or array
        A column for each series, at most 1,000. Each may have its own units, gaps, and first and last dates.
    min_size : float, str or "auto", default "auto"
        A smaller change is minor: in each series' own units, or such as "5%".
    priors : dict, optional
        Overrides for ``sigma_obs``, ``sigma_level``, ``change_rate``, ``own_rate``, ``trend_strength`` and
        ``noise_strength``.
    scales : dict, optional
        Each column's ``centre``, ``noise`` and ``span``, which size its jumps. By default from the table.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> table = np.random.default_rng(0).normal(size=(60, 4)) + np.outer(np.arange(60) >= 30, [3, -3, 3, 0])
    >>> changes = sz.fit(sz.SharedShift(table), draws=300, seed=1).changes()
    >>> changes["series"].tolist(), changes.index.unique().tolist()
    (['0', '1', '2'], [29])
    """

    cli_options: ClassVar[tuple[Option, ...]] = (Option("min_size", str, "A smaller change is minor, such as 5%."),)
    # The common paths are nuisances, and the data cannot tell one that a single series loads on from that series' own
    # noise or wandering. So the diagnosis judges the wholes, ``sigma_noise`` and ``sigma_wandering``.
    sparse = (
        *("reach", "moved"),
        *("trend", "loading", "trend_strength", "sigma_level"),
        *("common_noise", "noise_loading", "noise_strength", "sigma_obs"),
    )

    def __init__(
        self,
        table: TableLike,
        *,
        min_size: MinSize = "auto",
        priors: Overrides = None,
        scales: Mapping[str, Array] | None = None,
    ) -> None:
        read_min_size(min_size)
        super().__init__(table, scales, min_size=min_size, priors=priors)
        length, width = self.y.shape
        common_noises = min(width // 2, _MOST_COMMON_NOISES)
        self._set_form(Form(self.centred, np.empty((length, 0)), self.scales, [], 1, common_noises, has_jumps=True))
        self.variables = {"n_changes": (), "change_rate": (), "own_rate": ()} | self.variables
        self.variables |= {"reach": ("time",), "moved": ("time", "series"), "trend_strength": ("common",)}
        unseen = _UNSEEN_WANDERING / length
        defaults = {
            "sigma_obs": _log_normals(self.scales.noise, *_NOISE_PRIOR),
            "sigma_level": _log_normals(self.scales.noise, unseen, -np.log(unseen) / _SDS_TO_LARGE),
            # About one shared change is expected, and one in a series alone.
            "change_rate": beta(1.0, float(length)),
            "own_rate": beta(1.0, float(length * width)),
            # A common path that the series do not need fades away.
            "trend_strength": Prior(families.HALF_NORMAL, shape=(1,)),
            "noise_strength": Prior(families.HALF_NORMAL, shape=(common_noises,)),
        }
        self.priors = resolve_priors(defaults, priors)

    def findings(self, draws: Draws, tables: Draws) -> SharedFindings:
        return SharedFindings(self, draws, tables)

    def _start(self, rng: Generator) -> Draws:
        """With no jumps, and as much wandering as the moves over a few steps show."""
        length, width = self.y.shape
        noise = self.scales.noise
        lag = max(min(length // 10, 8), 1)
        growth = (self.y.diff(lag).abs().median().fillna(0).to_numpy() / _NORMAL_MAD) ** 2 - 3 * noise**2
        state = self.simulate(self.draw_prior(rng), rng)
        state["sigma_obs"] = noise * np.exp(rng.normal(0, 0.2, width))
        state["sigma_level"] = np.sqrt(np.maximum(growth / lag, (noise / length) ** 2))
        state["trend_strength"][:] = state["noise_strength"][:] = 1.0
        state["moved"][:] = state["reach"][:] = 0
        return state


class CommonTrends(PanelModel):
    """Several series as a few shared trends, a trend of each one's own, and effects of factors that are pooled.

    Each shared ``trend`` is a random walk with steps of sd one, so a ``loading`` is in its series' units. A factor's
    effects ``beta`` are drawn towards ``beta_mean``, by as much as ``beta_sd`` says that the series are alike.

    Parameters
    ----------
    table : DataFrame, dict or array
        A column for each series, at most 1,000. Pooling makes sense if they are in like units, such as logs of prices.
    trends : int, default 1
        The number of shared trends.
    factors : DataFrame, dict or Series, optional
        Regressors, on any calendar. Their last values are carried forward.
    anchors : list of str, optional
        For each trend, a series that loads on it positively and on no later one. That identifies the loadings. By
        default those that move most with the others.
    priors : dict, optional
        Overrides for ``sigma_obs``, ``sigma_level``, ``beta_mean`` and ``beta_sd``.
    scales : dict, optional
        Each column's ``centre``, ``noise`` and ``span``, which size its loadings. By default from the table.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> rng = np.random.default_rng(0)
    >>> table = np.outer(rng.normal(size=80).cumsum(), [1, 2, -1]) + rng.normal(0, 0.3, (80, 3))
    >>> sz.fit(sz.CommonTrends(table, anchors=["0"]), draws=300, seed=1).loadings()["mean"].round().tolist()
    [1.0, 2.0, -1.0]
    """

    cli_options: ClassVar[tuple[Option, ...]] = (
        Option("trends", int, "The number of shared trends."),
        Option("factors", "table", "A file of regressors, whose effects are pooled."),
    )
    derived = ("loading", "trend")

    def __init__(
        self,
        table: TableLike,
        trends: int = 1,
        factors: TableLike | None = None,
        *,
        anchors: Sequence[str] | None = None,
        priors: Overrides = None,
        scales: Mapping[str, Array] | None = None,
    ) -> None:
        self.given_factors = factor_table(factors)
        given = self.given_factors or None
        super().__init__(
            table, scales, trends=whole_number("trends", trends), factors=given, anchors=anchors, priors=priors
        )
        if trends > self.y.shape[1]:
            raise InputError(f"trends={trends} is more than the table's {self.y.shape[1]} columns")
        self.factors, filled = align_factors(self.given_factors, self.y.count(axis=1).replace(0, np.nan))
        x = self.factors.to_numpy(float) - self.factors.to_numpy(float)[0]
        refuse_collinear(np.diff(x, axis=0), list(self.factors))
        if filled.any():
            self.add_caveat(carried_caveat(filled))
        self._moves = _moves_beyond(self.centred / self.scales.noise, x)
        self._set_form(Form(self.centred, x, self.scales, self._anchor_places(anchors), trends, 0, has_jumps=False))
        defaults = {name: _log_normals(self.scales.noise, *_OWN_TREND_PRIOR) for name in ("sigma_obs", "sigma_level")}
        if x.size:
            self.coords["factor"] = self.factors.columns.rename("factor")
            self.variables = {
                "beta_mean": ("factor",),
                "beta_sd": ("factor",),
                "beta": ("series", "factor"),
            } | self.variables
            self.auxiliary["beta_shocks"] = ("series", "factor")
            # The effect with which a factor's moves would be as large as a usual series' own.
            whole = np.sqrt(2) * np.median(self.scales.noise) / np.sqrt(np.mean(np.diff(x, axis=0) ** 2, axis=0))
            defaults["beta_mean"] = normal(0.0, 2 * whole, whole.shape)
            defaults["beta_sd"] = Prior(families.HALF_NORMAL, scale=whole, shape=whole.shape)
        self.priors = resolve_priors(defaults, priors)

    def findings(self, draws: Draws, tables: Draws) -> CommonFindings:
        return CommonFindings(self, draws, tables)

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"anchors": self.y.columns[self.form.anchors].tolist()}

    def _anchor_places(self, names: Sequence[str] | None) -> list[int]:
        trends = self.arguments["trends"]
        if names is not None:
            places = self.y.columns.get_indexer(pd.Index([str(name) for name in names])).tolist()
            if len(places) != trends or len(set(places) - {-1}) != trends:
                raise InputError(f"anchors must name {trends} different columns of the table, not {names!r:.60}")
            return places
        # Pivoted QR on the principal components picks the series that span them best.
        from scipy.linalg import qr

        _, strengths, directions = np.linalg.svd(self._moves, full_matrices=False)
        return qr(strengths[:trends, None] * directions[:trends], pivoting=True)[2][:trends].tolist()

    def _start(self, rng: Generator) -> Draws:
        """Each trend begins as its anchor's own moves."""
        state = self.simulate(self.draw_prior(rng), rng)
        # With its wild moves, or one series would seem so sure that it took the trend for itself.
        noise = np.array([np.diff(column.dropna()).std() for _, column in self.y.items()]) + self.scales.noise
        state["trend"] = np.vstack([np.zeros(self.form.trends), self._moves[:, self.form.anchors].cumsum(axis=0)])
        for name in ("sigma_obs", "sigma_level"):
            state[name] = noise * np.exp(rng.normal(-1.0, 0.3, len(noise)))
        return state


def _log_normals(noise: Array, share: float, log_sd: float) -> Prior:
    return Prior(families.LOG_NORMAL, float(log_sd), scale=share * noise, shape=noise.shape)


def _moves_beyond(values: Array, factors: Array) -> Array:
    """What the factors' moves leave of each series' own, with an sd of one."""
    moves = np.diff(pd.DataFrame(values).interpolate(limit_direction="both").to_numpy(), axis=0)
    known = np.column_stack([np.ones(len(moves)), np.diff(factors, axis=0)])
    moves -= known @ np.linalg.lstsq(known, moves)[0]
    return moves / np.maximum(moves.std(axis=0), 1e-9)
