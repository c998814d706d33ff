"""Holds a season's and a calendar's coefficients fixed between their own updates, where they are many.

Integrating k coefficients out costs k² for each point, at every step of every other update. Those of a pattern that
recurs are known well and depend little on the rest, so that conditioning on them loses next to no mixing.
"""

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.engines.state_space.simulation import STATES, draw_states
from shiftzoo.models.engines.state_space.single import draw_coefficients
from shiftzoo.models.structural.approximation import ConditionallyGaussian
from shiftzoo.models.structural.sites import observe

# With fewer, integrating them out costs less than their own update would.
_FEWEST_HELD = 16


class HeldCoefficients:
    """``system`` is the model given their present ``values``. It may hold none."""

    def __init__(self, form: ConditionallyGaussian) -> None:
        self._form = form
        whole = form.system
        assembly = form.design.assembly
        names = [name for own in assembly.placed.values() if own.component.recurs for name in own.regressors]
        marks = {name: np.ones(assembly.tables[name].shape[1]) for name in names}
        held = assembly.join(marks, 1)[0, form.linear.columns] > 0
        is_worth_it = held.sum() >= _FEWEST_HELD and not form.has_counts
        self._held = held if is_worth_it else np.zeros_like(held)
        self._regressors = np.ascontiguousarray(whole.regressors[:, self._held])
        self.values = np.zeros(self._held.sum())
        free = ~self._held
        self._without = whole._replace(
            regressors=np.ascontiguousarray(whole.regressors[:, free]),
            prior_mean=whole.prior_mean[free],
            prior_precision=whole.prior_precision[free],
            start_regressors=whole.start_regressors[free],
        )
        self.system = self._without

    def redraw(self, theta: Array, classes: Array, rng: Generator) -> None:
        values, variances, _ = observe(self._form.noise, theta, classes)
        drawn = draw_coefficients(self._form.system, theta[0], values[0], variances[0], rng)
        if drawn is not None:
            self.values = drawn[self._held]
        self.system = self._without._replace(baseline=self._without.baseline + self._regressors @ self.values)

    def draw_latents(self, theta: Array, classes: Array | None, held: Array, normals: Array) -> dict[str, Array]:
        """A draw for each row of ``theta`` and of ``held``. Normal noise needs no classes."""
        form = self._form
        if classes is None:
            values = form.noise.points[:1]
            variances = theta[:, :1] ** 2
        else:
            values, variances, _ = observe(form.noise, theta, classes)
        if held.size:
            # Row by row, so that a draw does not depend on how many are made with it.
            values = values - np.array([self._regressors @ row for row in held])
        drawn = draw_states(self._without, theta, values, variances, normals, STATES)
        coefficients = np.empty((len(theta), len(self._held)))
        coefficients[:, self._held] = held
        coefficients[:, ~self._held] = drawn.coefficients
        return form.design.read(drawn.states, form.linear.unknowns(coefficients))
