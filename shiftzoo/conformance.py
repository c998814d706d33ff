"""What every model must do. The zoo's own pass the same checks."""

import tempfile
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.testing import assert_allclose

from shiftzoo.fitting import fit
from shiftzoo.inference.backends import BACKENDS, backends_for
from shiftzoo.inference.diagnostics.accuracy import grade
from shiftzoo.inference.fitting import as_fittable
from shiftzoo.models.core.capabilities import Likelihood, Marginal, Sequential
from shiftzoo.models.core.errors import quietly
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.target import Target
from shiftzoo.result import Fit, load

if TYPE_CHECKING:
    import pymc as pm


def check_conformance(model: "Model | pm.Model", backends: Sequence[str] | None = None, seed: int = 0) -> None:
    """Check that the parts of a model are one and the same model. The first fault is an ``AssertionError`` that names
    it.

    It checks the shapes from ``simulate``; the likelihood against its gradient, ``one_step`` and the simulations;
    the backends against each other, and so the declaration; and that a fit is reported, saved and loaded.

    Parameters
    ----------
    model : Model
        Built on a short series that suits it.
    backends : list of str, optional
        Those to compare. By default all that are exact in the limit, with ``pymc``, which is slow to compile.
    seed : int, default 0
        Makes the result repeatable.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> from shiftzoo.datasets import coal_disasters
    >>> extend.check_conformance(sz.PoissonSwitchpoint(coal_disasters()), ["exact", "gibbs"])
    """
    model = as_fittable(model)
    rng = np.random.default_rng(seed)
    truth = model.draw_prior(rng)
    truth |= model.simulate(truth, rng)
    for name, dims in (model.variables | {"y": ("time",)}).items():
        shape = tuple(len(model.coords[dim]) for dim in dims)
        _require(name in truth and np.shape(truth[name]) == shape, f"simulate must give {name} the shape {shape}")
    if isinstance(model, Marginal) and not model.obstacle(Marginal):
        _check_likelihood(model, rng)
    names = [name for name in backends_for(model) if not BACKENDS[name].approximate] if backends is None else backends
    with quietly():
        fits = [fit(model, name, draws=500, tune=300, seed=seed + i, progress=False) for i, name in enumerate(names)]
    for reference, other in pairwise(fits):
        problem = grade(other, reference).problem
        _require(not problem, f"{other.backend} and {reference.backend} have different posteriors. {problem}")
    for first in fits[:1]:
        _check_saving(first)


def _likelihood_of(model: Model) -> Likelihood:
    return cast(Marginal, model).likelihood()


def _check_likelihood(model: Model, rng: np.random.Generator) -> None:
    target = Target(_likelihood_of(model), len(model.y))
    z = target.space.unconstrain(target.likelihood.starting_points())[0] + 0.1
    theta = target.space.constrain(z[None])
    steps = 1e-5 * np.eye(len(z))
    slopes = [(target.value_and_gradient(z + h)[0] - target.value_and_gradient(z - h)[0]) / 2e-5 for h in steps]
    assert_allclose(target.value_and_gradient(z)[1], slopes, 1e-4, 1e-4, err_msg="the gradient is not the likelihood's")
    value = target.likelihood.log_likelihood(theta)[0]
    settled = model.resolved_arguments()
    again = _likelihood_of(model.with_data(model.y, **settled)).log_likelihood(theta)[0]
    assert_allclose(again, value, err_msg="arguments and resolved_arguments must rebuild the same model")
    if isinstance(model, Sequential) and not model.obstacle(Sequential):
        total = model.one_step(theta, len(model.y), rng).log_density.sum()
        assert_allclose(total, value, atol=1e-5, err_msg="the one_step densities must multiply to the likelihood")
    # The score has mean zero on the model's own simulations.
    series = (model.as_data(model.simulate(target.space.split(theta[0]), rng)["y"]) for _ in range(200))
    scores = np.array([_likelihood_of(model.with_data(y, **settled)).value_and_gradient(theta[0])[1] for y in series])
    z_scores = np.abs(scores.mean(axis=0)) / (scores.std(axis=0) + 1e-300) * np.sqrt(len(scores))
    _require(z_scores.max() < 5, f"simulate and the likelihood are different models (z = {z_scores.max():.1f})")


def _check_saving(result: Fit) -> None:
    with tempfile.TemporaryDirectory() as folder, quietly():
        result.report(f"{folder}/fit.html")
        result.save(f"{folder}/fit.nc")
        loaded = load(f"{folder}/fit.nc")
    _require(type(loaded.model) is type(result.model), "pass the class to register_model, or its fits lose their model")
    _require(loaded.headline() == result.headline(), "a loaded fit must have the headline that it was saved with")


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)
