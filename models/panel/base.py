"""What the models of a table share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import Conditional
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import xr
from shiftzoo.models.core.model import Model, Observed
from shiftzoo.models.core.priors import families
from shiftzoo.models.core.series import show
from shiftzoo.models.core.series.tables import as_table
from shiftzoo.models.core.types import TableLike
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.panel.dates import SHARES, draw_grades
from shiftzoo.models.panel.form import Form, Scales, scales_of, whole_sds
from shiftzoo.models.panel.gibbs import PanelChain

if TYPE_CHECKING:
    import pymc as pm

_CELL = "observed_cell"
# Chains may double in length as often as the table's cells can before they reach this, which bounds the wait.
_CELLS_SWEPT = 20_000
_MOST_DOUBLINGS = 3


class PanelModel(Model):
    """``y`` is a table, with a column for each series."""

    form: Form

    def __init__(self, table: TableLike, scales: Mapping[str, Array] | None, **arguments: object) -> None:
        y, left_out = as_table(table)
        super().__init__(y, scales=scales, **arguments)
        self.scales = scales_of(y) if scales is None else Scales(**{name: np.asarray(x) for name, x in scales.items()})
        if self.scales.centre.shape != y.shape[1:]:
            raise InputError(
                f"scales is for {len(self.scales.centre)} columns, and the table has {y.shape[1]} that vary"
            )
        self.coords["series"] = y.columns.rename("series")
        self.doublings = int(np.clip(np.log2(_CELLS_SWEPT / y.size), 0, _MOST_DOUBLINGS))
        if left_out:
            self.add_caveat(f"These columns are constant or nearly empty, and are left out: {', '.join(left_out)}.")

    def _set_form(self, form: Form) -> None:
        self.form = form
        self.coords["common"] = pd.RangeIndex(1, form.trends + 1, name="common")
        self.variables = dict.fromkeys(["sigma_obs", "sigma_level", "drift"], ("series",))
        self.variables |= {"loading": ("series", "common"), "trend": ("time", "common")}
        self.auxiliary = {"level_shocks": ("time", "series"), "drift_shocks": ("series",)}
        self.auxiliary |= {"loading_shocks": ("series", "common"), "trend_shocks": ("time", "common")}
        if form.common_noises:
            self.coords["noise_factor"] = pd.RangeIndex(1, form.common_noises + 1, name="noise_factor")
            self.variables |= {"noise_loading": ("series", "noise_factor"), "common_noise": ("time", "noise_factor")}
            self.variables |= {"sigma_noise": ("series",), "sigma_wandering": ("series",)}
            self.variables["noise_strength"] = ("noise_factor",)

    @property
    def centred(self) -> Array:
        return np.ascontiguousarray(self.y.to_numpy() - self.scales.centre)

    def to_pymc(self, marginal: bool = False) -> "pm.Model":
        """The model as PyMC declares it.

        Parameters
        ----------
        marginal : bool, default False
            A model of a table has no marginal form.

        Returns
        -------
        pymc.Model
            With the observed cells in ``y``, row after row.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> table = np.random.default_rng(0).normal(size=(20, 3))
        >>> sz.CommonTrends(table).to_pymc().observed_RVs
        [y]
        """
        from shiftzoo.models.core.nesting import empty_model

        if marginal:
            raise InputError(
                f"{type(self).__name__} has no marginal form, as its common paths cannot be integrated out"
            )
        data = Observed(self.observed[self.scored], np.array(np.nonzero(self.scored)), _CELL)
        with empty_model({**self.coords, _CELL: pd.RangeIndex(len(data.values))}) as declared:
            self.declare(data)
        return declared

    def declare(self, data: Observed) -> None:
        from shiftzoo.models.panel.declaration import panel

        panel(data, self.priors, self.form)

    def gibbs_chain(self, number: int, chains: int, rng: Generator) -> PanelChain:
        start = self._start(rng)
        return PanelChain(self.form, self.priors, {name: start[name] for name in self.variables}, rng)

    def _start(self, rng: Generator) -> Draws:
        raise NotImplementedError

    def obstacle(self, capability: type) -> str | None:
        if capability is Conditional:
            for name in sorted({"change_rate", "own_rate"} & set(self.priors)):
                if self.priors[name].family != families.BETA or self.priors[name].support != (0, 1):
                    return f"it needs a Beta prior for {name}"
        return super().obstacle(capability)

    def simulate(self, parameters: Draws, rng: Generator) -> Draws:
        form = self.form
        state = self.complete_parameters({x: parameters[x] for x in self.priors if x in parameters}, rng)
        length, width = form.values.shape
        state["loading"] = rng.normal(0, form.loading_sd(state)[:, None], (width, form.trends))
        state["drift"] = rng.normal(0, form.drift_sd(state["sigma_level"]))
        state["trend"] = np.vstack([np.zeros(form.trends), rng.standard_normal((length - 1, form.trends)).cumsum(0)])
        state |= form.anchored(state)
        if form.common_noises:
            state["noise_loading"] = rng.normal(0, form.noise_loading_sd(state))
            state["common_noise"] = rng.standard_normal((length, form.common_noises))
            state |= whole_sds(state)
        if form.factors.size:
            state["beta"] = rng.normal(state["beta_mean"], state["beta_sd"], (width, form.factors.shape[1]))
        if form.has_jumps:
            state |= draw_jumps(state, np.arange(length) > 0, width, rng)
        signal = form.scales.centre + rng.normal(0, form.step_sds(state)).cumsum(axis=0)
        signal += form.regressors(state) @ form.coefficients(state)
        return state | {"y": rng.normal(signal, state["sigma_obs"])}

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        form = self.form
        rows = []
        for state in each_draw(draws):
            loading = state["loading"] / form.loading_sd(state)[:, None]
            for trend, anchor in enumerate(form.anchors):
                direction = rng.standard_normal(form.trends - trend)
                loading[anchor, trend:] = loading[anchor, trend] * direction / np.linalg.norm(direction)
            row = {
                "level_shocks": np.diff(form.draw_levels(state, rng), axis=0, prepend=0) / form.step_sds(state),
                "drift_shocks": state["drift"] / form.drift_sd(state["sigma_level"]),
                "loading_shocks": loading,
                # The first is not used, and comes from its prior.
                "trend_shocks": np.vstack([rng.standard_normal(form.trends), np.diff(state["trend"], axis=0)]),
            }
            if "beta" in state:
                row["beta_shocks"] = (state["beta"] - state["beta_mean"]) / state["beta_sd"]
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in self.auxiliary}

    def observed_data(self) -> "xr.Dataset":
        labels = {dim: self.coords[dim] for dim in ("time", "series")}
        return xr.Dataset({"y": (tuple(labels), self.observed.copy())}, labels)

    def as_data(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(np.where(self.scored, values, np.nan), self.y.index, self.y.columns)

    def resolved_arguments(self) -> dict[str, object]:
        return super().resolved_arguments() | {"scales": self.scales._asdict()}

    def __repr__(self) -> str:
        size = f"{self.y.shape[1]:,} series of {len(self.y):,} points"
        return f"{type(self).__name__}({size}, {show(self.y.index[0])} to {show(self.y.index[-1])})"


def draw_jumps(rates: Draws, possible: Array, width: int, rng: Generator) -> Draws:
    """Draws the shared dates and each series' jumps from the prior, at the ``possible`` times."""
    is_shared = possible & (rng.random(len(possible)) < rates["change_rate"])
    reach = (is_shared * rng.integers(1, len(SHARES) + 1, len(possible))).astype(np.int8)
    shares = np.r_[rates["own_rate"], SHARES][reach] * possible
    moved = draw_grades(shares[:, None], rng.random((len(possible), width)))
    return {"reach": reach, "moved": moved, "n_changes": np.array(moved.any(axis=1).sum())}


def each_draw(draws: Draws) -> list[Draws]:
    return [{name: values[i] for name, values in draws.items()} for i in range(len(draws["trend"]))]
