"""Each declaration, with its latents integrated out by quadrature, has the log density of the model's kernels."""

from itertools import combinations_with_replacement, product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import graph_replace, vectorize_graph
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from checks import slow_unless
from shiftzoo.models.core.auxiliary import draw_unstored
from shiftzoo.models.core.capabilities import Marginal
from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines.state_space.mixtures import class_weights
from shiftzoo.models.regimes.model import MarkovSwitching
from shiftzoo.models.segments.base import SegmentModel
from shiftzoo.models.structural import parts, sites
from shiftzoo.models.structural.model import Structural
from shiftzoo.models.volatility.t_process_joint import unroll
from zoo import CORE, NAMES, example

# Nodes along each axis of a product rule, by its dimension. A larger block must be normal, which is checked.
NODES = {1: 121, 2: 41, 3: 21, 4: 9, 5: 7, 6: 5}
# In the log density. It is the error of the coarsest rule, with room to spare.
TOLERANCE = 5e-4


def short(name):
    """A stretch about the example's missing point. A latent path that is not normal must be very short."""
    model = example(name)
    stretch = slice(14, 20) if "log_variance" in model.variables else slice(10, 26)
    if isinstance(model, MarkovSwitching) and model.layout.regimes > 2:
        # Every path is enumerated.
        stretch = slice(13, 23)
    return model.with_data(model.y.iloc[stretch])


def log_prior(priors, values):
    """On the parameters' own scale."""
    space = ParameterSpace({name: priors[name] for name in values})
    terms = space.evaluate(space.unconstrain(space.join(values)))
    return float(np.sum(terms.log_prior - np.log(np.abs(terms.jacobian))))


class Declared:
    """The declaration's log density given some variables, as a function of the others on the unconstrained scale."""

    def __init__(self, model, given, marginal=False):
        self.model, declared = model, model.to_pymc(marginal)
        point, fixed, self.latents, self.log_jacobian = declared.initial_point(), {}, [], 0.0
        for variable in declared.free_RVs:
            name, value = variable.name.removesuffix("_raw"), declared.rvs_to_values[variable]
            if name not in given:
                self.latents.append((value, point[value.name]))
                continue
            own = np.asarray(given[name], variable.dtype)
            if name != variable.name:
                prior = model.priors[name]
                own, step = prior.raw(own), 1e-6 * np.abs(own)
                self.log_jacobian += np.sum(np.log((prior.raw(given[name] + step) - own) / step))
            if transform := declared.rvs_to_transforms[variable]:
                own = transform.forward(pt.as_tensor(own), *variable.owner.inputs)
                self.log_jacobian -= transform.log_jac_det(own, *variable.owner.inputs).sum().eval(mode="FAST_COMPILE")
                own = own.eval(mode="FAST_COMPILE")
            fixed[value] = pt.as_tensor(own)
        self.start = np.concatenate([np.empty(0), *(np.ravel(start) for _, start in self.latents)])
        density = graph_replace(declared.logp(), fixed)
        batches = {value: pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value, _ in self.latents}
        batched = vectorize_graph(density, batches) if batches else density
        # Rewriting would join the products into ones of many factors, which are evaluated an element at a time.
        self._function = pytensor.function(list(batches.values()), batched, mode=pytensor.compile.Mode("py", None))

    def __call__(self, points):
        ends = np.cumsum([start.size for _, start in self.latents])
        columns = zip(np.split(points, ends[:-1].astype(int), axis=1), self.latents, strict=False)
        with np.errstate(all="ignore"):
            values = self._function(*(x.reshape(-1, *start.shape).astype(v.dtype) for x, (v, start) in columns))
        return np.where(np.isnan(values), -np.inf, values) + self.log_jacobian


def derivatives(density, point, axes):
    """The gradient and the Hessian along the columns of ``axes``, by central differences."""
    size = axes.shape[1]
    pairs = np.array(list(combinations_with_replacement(range(size), 2)))
    first, second = axes.T[pairs[:, 0]], axes.T[pairs[:, 1]]
    moves = [first + second, first - second, second - first, -first - second]
    plus, mixed, other, minus = density(point + np.concatenate(moves)).reshape(4, -1)
    hessian = np.zeros((size, size))
    hessian[*pairs.T] = hessian[*pairs.T[::-1]] = (plus - mixed - other + minus) / 4
    return (plus - minus)[pairs[:, 0] == pairs[:, 1]] / 4, hessian


def find_mode(density, point):
    """By Newton's method with a line search. Also gives the root of the inverse curvature there."""
    root, step = np.eye(len(point)), 0.02
    for _ in range(60):
        gradient, hessian = derivatives(density, point, step * root)
        curvatures, directions = np.linalg.eigh(-hessian / step**2)
        rotation = directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-2))
        root, move = root @ rotation, rotation.T @ gradient / step
        trials = point + 0.5 ** np.arange(25)[:, None] * (root @ move)
        point = trials[np.argmax(density(trials))]
        if np.linalg.norm(move) < 1e-2 and np.allclose(curvatures, 1, atol=0.05):
            return point, step * root
    raise AssertionError("no mode was found")


def log_integral(density):
    """Over all the latents. Blocks that are independent of each other are integrated one by one."""
    size = len(density.start)
    if not size:
        return float(density(np.empty((1, 0))))
    if isinstance(density.model, MarkovSwitching):
        return logsumexp(density(np.array(list(product(range(density.model.layout.regimes), repeat=size)))))
    if density.latents[0][0].dtype.startswith("int"):
        return logsumexp(density(np.arange(len(density.model.y) + 2.0)[:, None]))
    mode = find_mode(density, density.start)[0]
    top = density(mode[None])[0]
    hessian = derivatives(density, mode + 0.05 * np.cos(np.arange(size)), 1e-2 * np.eye(size))[1]
    count, owners = connected_components(np.abs(hessian) > 1e-9)
    return top + sum(log_block_integral(density, mode, owners == block) - top for block in range(count))


def log_block_integral(density, mode, block):
    size, axes = block.sum(), np.eye(len(mode))[:, block]
    root = np.linalg.cholesky(np.linalg.inv(-derivatives(density, mode, 1e-3 * axes)[1] / 1e-6))
    axes, log_volume = axes @ root, np.linalg.slogdet(root)[1]
    if size not in NODES:
        gradient, hessian = derivatives(density, mode, axes)
        np.testing.assert_allclose(derivatives(density, mode, 3 * axes)[1], 9 * hessian, atol=1e-5)
        correction = 0.5 * (gradient @ np.linalg.solve(-hessian, gradient) - np.linalg.slogdet(-hessian)[1])
        return density(mode[None])[0] + log_volume + size / 2 * np.log(2 * np.pi) + correction
    if size <= 3:  # The trapezoid rule after a sinh, which reaches far into heavy tails.
        even = np.linspace(-1, 1, NODES[size]) * (4.5 if size == 1 else 3.0)
        nodes, log_weights = np.sinh(even), np.log(np.cosh(even) * (even[1] - even[0]))
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES[size])
        log_weights = np.log(weights) + nodes**2 / 2
    grid = np.array(list(product(range(len(nodes)), repeat=size)))
    return logsumexp(density(mode + nodes[grid] @ axes.T) + log_weights[grid].sum(axis=1)) + log_volume


def typical_parameters(likelihood):
    """Off the starting point, where a term such as the leverage may be zero."""
    space = likelihood.space
    return space.constrain(space.unconstrain(likelihood.starting_points()[:1]) + 0.3)


def gap_given_the_parameters(model):
    likelihood = model.likelihood()
    theta = typical_parameters(likelihood)
    given = likelihood.space.split(theta[0])
    return log_integral(Declared(model, given)) - likelihood.log_likelihood(theta)[0] - log_prior(model.priors, given)


def gap_given_a_segmentation(model):
    """The sum over segmentations is tested against enumeration with the recursions."""
    weights = 0.1 * np.cos(np.arange(len(model.coords.get("harmonic", ()))))
    likelihood = model._given_season(weights)
    theta = typical_parameters(likelihood)
    given = likelihood.space.split(theta[0]) | ({"season_weight": weights} if model.season else {})
    ends = np.isin(np.arange(model.scored.sum()), [6, model.scored.sum() - 1])
    expected = likelihood.given(theta, ends[None])[0] + log_prior(model.priors, given)
    # An indicator that min_length overrules is summed out of the kernel, and here is held at zero.
    least = model.arguments["min_length"]
    overruled = np.r_[: least - 1, 7 : 6 + least, len(ends) - least : len(ends) - 1].astype(int)
    expected += len(overruled) * np.log1p(-given["change_rate"])
    return log_integral(Declared(model, given | {"change": ends[:-1]})) - expected


def gap_given_the_latents(model):
    """The t-process's kernel has the latents in other coordinates, and the returns over their scale."""
    likelihood = model.joint_likelihood()
    theta, count = typical_parameters(likelihood)[0], len(model.priors)
    theta[count:] *= np.cos(np.arange(len(theta) - count))

    def declared_latents(point):
        path, amplitude = unroll(point, *likelihood.constants)[:2]
        named = likelihood.space.split(point)
        return np.r_[amplitude**2 / named["gamma"], named["standard_weights"], path]

    steps = 1e-6 * np.eye(len(theta))[count:]
    jacobian = [(declared_latents(theta + step) - declared_latents(theta - step)) / 2e-6 for step in steps]
    latents = declared_latents(theta)
    given = {name: value for name, value in likelihood.space.split(theta).items() if name in model.priors}
    expected = likelihood.log_likelihood(theta[None])[0] + log_prior(model.priors, given)
    expected += stats.norm.logpdf(theta[count:]).sum() - np.linalg.slogdet(jacobian)[1]
    expected -= model.scored.sum() * np.log(model.scale)
    steps = len(model.y) + 1
    given |= {"process_scale": latents[0], "standard_weights": latents[1:-steps], "v": latents[-steps:]}
    return log_integral(Declared(model, given)) - expected


def gap_given_the_shocks(model):
    """The engine turns the shocks into a signal, and the sites score the series. The presets integrate them out."""
    form, rng = model.estimated_likelihood(), np.random.default_rng(1)
    theta = typical_parameters(form)
    draws = form.space.split(theta) | form.draw_latents(theta, rng)
    given = {name: x[0] for name, x in (draws | draw_unstored(model, draws, rng)).items()}
    expected = log_prior(model.priors, {name: given[name] for name in model.priors})
    expected += sum(stats.norm.logpdf(x).sum() for name, x in given.items() if name.endswith("_shocks"))
    expected += np.nansum(form.design.noise.log_jacobian(model.observed))
    signal, own = parts.signal(form.design, draws), sites.make_sites(form.noise, theta[0])
    for t in np.flatnonzero(model.scored):
        if form.has_counts:
            # What a regular count's site leaves out.
            alone = form.noise._replace(observed=np.arange(len(model.y)) == t)
            observations = sites.observe(alone, theta, form.usual_classes)
            own.corrections[0, t] += sites.log_weights(alone, theta, observations, form.usual_classes, signal)[0]
        expected += class_weights(own, t, signal[0, t], 0.0, np.empty(len(own.multipliers)))
    return log_integral(Declared(model, given)) - expected


def gap_given_the_jumps(model):
    """A draw of the sampler's, whose signal is the kernels' own, and whose classes the sites sum over."""
    design, form, rng = model.design, model.design.jumps, np.random.default_rng(1)
    often = model.with_data(model.y, priors={"jump_rate": pm.Beta.dist(200, 1500)})
    draws = {name: x[-1:] for name, x in often.gibbs_chain(0, 1, rng).advance(3, tuning=False).items()}
    assert draws["n_changes"] > 1
    given = {name: x[0] for name, x in (draws | draw_unstored(model, draws, rng)).items()}
    expected = log_prior(model.priors, {name: given[name] for name in model.priors})
    expected += sum(stats.norm.logpdf(x).sum() for name, x in given.items() if name.endswith("_shocks"))
    expected += np.log(form.probabilities(given["jump_rate"])[given["jump_shape"][design.can_jump]]).sum()
    expected += np.log([0.5, 0.3, 0.15, 0.05])[given["jump_grade"]].sum()
    signal = parts.signal(design, draws)[0]
    if not form.has_spread:
        return (
            log_integral(Declared(model, given)) - expected - np.nansum(stats.poisson.logpmf(model.y, np.exp(signal)))
        )
    expected += stats.bernoulli.logpmf(given["spread_changed"][design.can_jump], given["jump_rate"][-1]).sum()
    own = sites.make_sites(design.noise_form(given["sigma"] / given["sigma_obs"]), design.theta(draws, 1)[0])
    for t in np.flatnonzero(model.scored):
        expected += class_weights(own, t, signal[t], 0.0, np.empty(len(own.multipliers)))
    return log_integral(Declared(model, given)) - expected


def gap(model):
    if type(model) is Structural and model.design.jumps:
        return gap_given_the_jumps(model)
    if type(model) is Structural:
        return gap_given_the_shocks(model)
    if isinstance(model, SegmentModel):
        return gap_given_a_segmentation(model)
    return gap_given_the_parameters(model) if isinstance(model, Marginal) else gap_given_the_latents(model)


@pytest.mark.parametrize("name", NAMES)
def test_the_declaration_and_the_kernels_give_the_same_log_density(name):
    assert abs(gap(short(name))) < TOLERANCE


def integrates_by_quadrature(name):
    model = example(name)
    return isinstance(model, Marginal) and not model.obstacle(Marginal) and not isinstance(model, SegmentModel)


@pytest.mark.parametrize("name", slow_unless(lambda name: name in CORE, filter(integrates_by_quadrature, NAMES)))
def test_the_marginal_declaration_is_the_full_one_with_its_latents_integrated_out(name):
    model = short(name)
    likelihood = model.likelihood()
    given = likelihood.space.split(typical_parameters(likelihood)[0])
    marginal, full = (log_integral(Declared(model, given, marginal)) for marginal in (True, False))
    assert marginal == pytest.approx(full, abs=TOLERANCE)


@pytest.mark.parametrize("name", [name for name in NAMES if name in ("mean-shift", "rate-shift")])
@pytest.mark.thorough
def test_a_segment_models_marginal_declaration_sums_over_every_segmentation(name):
    model = example(name)
    model = model.with_data(model.y.dropna().iloc[:5].reset_index(drop=True))
    given = {key: np.array(0.3) for key in model.likelihood().space.priors}
    changes = (np.array(bits) for bits in product([0, 1], repeat=4))
    full = logsumexp([log_integral(Declared(model, given | {"change": bits})) for bits in changes])
    assert log_integral(Declared(model, given, marginal=True)) == pytest.approx(full, abs=TOLERANCE)


@pytest.mark.parametrize(
    "name",
    [
        "poisson-switchpoint",
        "mean-shift",
        "stochastic-volatility",
        "exponential-trend",
        "structural, student-t with outliers",
    ],
)
def test_a_declaration_that_reads_one_value_a_little_wrong_is_caught(name, monkeypatch):
    model = short(name)
    declare = model.declare
    monkeypatch.setattr(
        model,
        "declare",
        lambda data: declare(data._replace(values=data.values + 0.5 * (data.positions == data.positions[-1]))),
    )
    assert abs(gap(model)) > 10 * TOLERANCE
