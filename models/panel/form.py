"""What both panel models are made of.

    y[t, i] = level[t, i] + drift[i] t + loading[i] · trend[t] + noise_loading[i] · common_noise[t]
              + beta[i] · x[t] + noise

Each level is a random walk of its own, which may jump. Each trend is a standard random walk from zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.series.outliers import robust_sd
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.panel import levels
from shiftzoo.models.panel.levels import Walks

# Where they are tied to it, the prior sds of a series' drift and of its loading, in sds of its own wandering. A series
# that stands still can then not explain a shared step away as a drift or as a common trend.
TIED_DRIFT = 0.5
TIED_LOADING = 2.0
# In sds of the noise: a small jump's sd, and the least that a large one's is.
_SMALL_JUMP = 1.2
_LEAST_LARGE_JUMP = 8.0


class Scales(NamedTuple):
    """Of each series, in its own units."""

    centre: Array  # its first value
    noise: Array  # the sd that its moves would imply if they were all noise
    span: Array


def scales_of(table: pd.DataFrame) -> Scales:
    columns = [column.dropna().to_numpy() for _, column in table.items()]
    spans = np.array([np.ptp(x) for x in columns])
    # Where most moves are ties, or all are alike, a robust sd is zero.
    moves = [robust_sd(np.diff(x) - np.median(np.diff(x))) or np.diff(x).std() for x in columns]
    return Scales(np.array([x[0] for x in columns]), np.maximum(np.array(moves) / np.sqrt(2), 1e-6 * spans), spans)


def jump_sds(noise: Array, span: Array) -> Array:
    """(2, series): of a small jump, and of a large one."""
    return np.array([_SMALL_JUMP * noise, np.maximum(span / 2, _LEAST_LARGE_JUMP * noise)])


def whole_sds(state: Draws) -> Draws:
    """The sds of each series' noise and of its wandering, with what it has in common with the others."""
    return {
        "sigma_noise": np.sqrt(state["sigma_obs"] ** 2 + np.sum(state["noise_loading"] ** 2, axis=1)),
        "sigma_wandering": np.sqrt(state["sigma_level"] ** 2 + np.sum(state["loading"] ** 2, axis=1)),
    }


@dataclass(frozen=True)
class Form:
    values: Array  # (times, series), less each one's centre
    factors: Array  # (times, factors), each from its first value
    scales: Scales
    # Each trend's anchor: the series that loads on it positively, and on no later trend.
    anchors: list[int]
    trends: int
    common_noises: int
    has_jumps: bool

    @property
    def places(self) -> dict[str, slice]:
        """Where each kind of coefficient lies among the regressors."""
        sizes = {"drift": 1, "loading": self.trends, "noise_loading": self.common_noises, "beta": self.factors.shape[1]}
        ends = np.cumsum(list(sizes.values()))
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    @property
    def is_free(self) -> Array:
        """(series, trends): the loadings that the anchors do not hold at zero."""
        free = np.ones((self.values.shape[1], self.trends), bool)
        for trend, anchor in enumerate(self.anchors):
            free[anchor, trend + 1 :] = False
        return free

    @property
    def jump_sds(self) -> Array:
        return jump_sds(self.scales.noise, self.scales.span)

    @property
    def start_sd(self) -> Array:
        return self.scales.span + self.scales.noise

    def drift_sd(self, sigma_level: Array) -> Array:
        return TIED_DRIFT * sigma_level if self.has_jumps else self.scales.span / len(self.values)

    def loading_spreads(self, state: Draws) -> tuple[Array, float]:
        """A loading's prior sd is the first, plus the second times its series' own wandering."""
        if self.has_jumps:
            return np.zeros(len(self.scales.noise)), TIED_LOADING * state["trend_strength"][0]
        return np.sqrt(2) * self.scales.noise, 0.0

    def loading_sd(self, state: Draws) -> Array:
        fixed, tied = self.loading_spreads(state)
        return fixed + tied * state["sigma_level"]

    def noise_loading_sd(self, state: Draws) -> Array:
        """(series, common noises)."""
        return self.scales.noise[:, None] * state.get("noise_strength", np.empty(0))

    def regressors(self, state: Draws) -> Array:
        times = np.arange(len(self.values), dtype=float)[:, None]
        return np.hstack([times, state["trend"], state.get("common_noise", times[:, :0]), self.factors])

    def coefficients(self, state: Draws) -> Array:
        """(regressors, series)."""
        return np.vstack(
            [np.reshape(state[name], (self.values.shape[1], -1)).T for name in self.places if name in state]
        ).copy()

    def walks(self, state: Draws) -> Walks:
        moved = state["moved"] if self.has_jumps else np.zeros(self.values.shape, np.int8)
        noise = np.asarray(state["sigma_obs"], float) ** 2
        wandering = np.asarray(state["sigma_level"], float) ** 2
        return Walks(noise, wandering, self.start_sd**2, self.jump_sds**2, np.ascontiguousarray(moved, np.int8))

    def own_part(self, state: Draws) -> Array:
        """The values less all but each series' own level and noise."""
        return levels.subtract_product(
            self.values, self.regressors(state), self.coefficients(state), np.empty(self.values.shape)
        )

    def log_likelihood(self, state: Draws) -> float:
        """The log likelihood, with each series' own level integrated out."""
        squares, constants = levels.cross_products(self.walks(state), self.own_part(state), self.factors[:, :0].copy())
        return float(constants.sum() - squares.sum() / 2)

    def anchored(self, state: Draws) -> Draws:
        """The trends and the loadings, turned so that each anchor loads positively on its trend and on no later one."""
        if not self.anchors:
            return {}
        rotation, triangle = np.linalg.qr(state["loading"][self.anchors].T)
        rotation *= np.sign(np.diag(triangle))
        return {"loading": np.where(self.is_free, state["loading"] @ rotation, 0.0), "trend": state["trend"] @ rotation}

    def draw_levels(self, state: Draws, rng: Generator) -> Array:
        return levels.draw_levels(self.walks(state), self.own_part(state), rng.standard_normal(self.values.shape))

    def step_sds(self, state: Draws) -> Array:
        """(times, series): of each level's move into each time."""
        walks = self.walks(state)
        variances = walks.wandering + np.choose(walks.moved, [0.0, *walks.jumps])
        variances[0] = walks.start
        return np.sqrt(variances)
