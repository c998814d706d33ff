"""The likelihood with the regimes summed out, the peaks of its posterior, and the variables that follow from it."""

from functools import cached_property

import numpy as np

from shiftzoo.models.core.likelihood import CompiledLikelihood
from shiftzoo.models.core.modes import Mode, climb, distinct, unconstrained_starts
from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.core.target import Target
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.regimes import densities, states
from shiftzoo.models.regimes.form import PARTIALS, Form, unpack_each
from shiftzoo.models.regimes.gibbs import learn_peaks
from shiftzoo.models.regimes.layout import Layout, Scale, default_priors
from shiftzoo.models.regimes.peaks import Peaks
from shiftzoo.models.regimes.starts import starting_points

# Regimes whose values are this many standard errors apart keep their order in practically every draw.
_WELL_APART = 4.0
_SEPARATION_DRAWS = 500


class RegimeLikelihood(CompiledLikelihood):
    def __init__(self, priors: dict[str, Prior], y: Array, layout: Layout, scale: Scale, form: Form) -> None:
        super().__init__(ParameterSpace(priors), densities.log_likelihood, y, form)
        self.layout = layout
        self.scale = scale
        self.form = form

    def starting_points(self) -> Array:
        """The likeliest first."""
        points = starting_points(self.layout, self.scale, self.form)
        return points[np.argsort(-self.log_likelihood(points), kind="stable")]

    @cached_property
    def modes(self) -> list[Mode]:
        target = Target(self, len(self.y))
        return distinct(climb(target, start) for start in unconstrained_starts(target))

    @cached_property
    def peaks(self) -> Peaks:
        return learn_peaks(self)

    def rough_mixture(self) -> list[Mode]:
        """For importance sampling, if the modes do not show where the posterior lies. It needs the Gibbs sampler."""
        if not all(prior.compiled for prior in self.space.priors.values()):
            return []
        peaks = self.peaks
        if np.array_equal(peaks.locations, [mode.location for mode in self.modes]):
            return []
        return [Mode(*parts) for parts in zip(peaks.locations, peaks.roots, np.log(peaks.shares), strict=True)]

    def derived(self, theta: Array) -> Draws:
        """Whatever the rows of ``theta`` give that has no prior of its own."""
        layout = self.layout
        table, ar, transition = unpack_each(np.array(theta, float, order="C"), self.form)
        found = {layout.order_by: table[:, layout.switching_rows[layout.order_by]]} if layout.order_by else {}
        for name, values, switch in (("ar", ar, "ar"), ("beta", table[:, PARTIALS + layout.order :], "factors")):
            if values.shape[1]:
                found[name] = values.transpose(0, 2, 1) if layout.switches(switch) else values[:, :, 0]
        if layout.regimes > 1:
            found["transition"] = transition
        return found

    def draw_latents(self, theta: Array, rng: Generator) -> Draws:
        if self.layout.regimes == 1:
            return self.derived(theta)
        return self.derived(theta) | {"state": states.draw_paths(np.array(theta, order="C"), self.y, self.form, rng)}


def with_default_priors(y: Array, layout: Layout, scale: Scale, scored: Array, factors: Array) -> RegimeLikelihood:
    return RegimeLikelihood(default_priors(layout, scale), y, layout, scale, layout.form(scored, factors))


def best_order(unordered: RegimeLikelihood, names: list[str]) -> str:
    """The first of these rows that keeps the regimes well apart, or else the one that does so best.

    Regimes that were ordered by something in which they hardly differ would trade places from draw to draw.
    """
    mode = unordered.modes[0]
    scatter = np.random.default_rng(0).standard_normal((_SEPARATION_DRAWS, unordered.space.size))
    z = np.vstack([mode.location, mode.at(scatter)])
    separations = {}
    for name in names:
        values = z[:, unordered.space.columns[name]]
        gaps = np.diff(values[:, np.argsort(values[0])], axis=1)
        separations[name] = min(float(np.min(gaps[0] / gaps.std(axis=0))), _WELL_APART)
    return max(names, key=lambda name: separations[name])
