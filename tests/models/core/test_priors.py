import numpy as np
import pytest
from scipy import stats

import shiftzoo as sz
from shiftzoo.models.core import priors, stacks
from shiftzoo.models.core.priors import ParameterSpace, normal, resolve_priors

pm = stacks.pymc()
CASES = [
    (pm.Normal.dist(1, 2), stats.norm(1, 2)),
    (pm.HalfNormal.dist(3), stats.halfnorm(scale=3)),
    (pm.Exponential.dist(4), stats.expon(scale=0.25)),
    (pm.Gamma.dist(0.5, 4), stats.gamma(0.5, scale=0.25)),
    (pm.InverseGamma.dist(2, 3), stats.invgamma(2, scale=3)),
    (pm.LogNormal.dist(1, 2), stats.lognorm(2, scale=np.e)),
    (pm.Beta.dist(2, 3), stats.beta(2, 3)),
    (pm.Uniform.dist(-1, 2), stats.uniform(-1, 3)),
    (pm.StudentT.dist(4, mu=1, sigma=2), stats.t(4, 1, 2)),
    (pm.Truncated.dist(pm.Exponential.dist(1), lower=2), stats.expon(2)),
    (pm.HalfCauchy.dist(2), stats.halfcauchy(scale=2)),
    (pm.TruncatedNormal.dist(0, 1, lower=-1, upper=2), stats.truncnorm(-1, 2)),
    (pm.TruncatedNormal.dist(0, 1, upper=1), stats.truncnorm(-np.inf, 1)),
]


@pytest.mark.parametrize(("dist", "frozen"), CASES)
@pytest.mark.thorough
def test_an_override_keeps_its_density_and_draws(dist, frozen):
    space = ParameterSpace(resolve_priors({"x": priors.normal(0, 1)}, {"x": dist}))
    x = frozen.ppf([[0.02], [0.4], [0.97]])
    theta, slope, log_prior, _ = space.evaluate(space.unconstrain(x))
    np.testing.assert_allclose(theta, x)
    np.testing.assert_allclose(log_prior - np.log(np.abs(slope)), frozen.logpdf(x), atol=1e-6)
    drawn = space.constrain(space.draw(3000, np.random.default_rng(1)))[:, 0]
    assert stats.kstest(drawn, frozen.cdf).pvalue > 1e-3
    with pm.Model():
        declared = space.priors["x"].declare("x")
    assert stats.kstest(pm.draw(declared, 500, random_seed=1, mode="FAST_COMPILE"), frozen.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("expression", "reference"),
    [
        (lambda pm: 2 * pm.Beta.dist(20, 1.5) - 1, stats.beta(20, 1.5, -1, 2)),
        (lambda pm: 1 - pm.Beta.dist(2, 5) / 2, stats.beta(5, 2, 0.5, 0.5)),
        (lambda pm: pm.math.sqrt(pm.InverseGamma.dist(2.5, 0.025)), stats.gengamma(2.5, -2, scale=0.025**0.5)),
        (lambda pm: 3 / pm.Gamma.dist(2, 4) ** 0.5, stats.gengamma(2, -2, scale=6)),
        (lambda pm: pm.HalfNormal.dist(2) ** 2, stats.chi2(1, scale=4)),
        (lambda pm: pm.math.exp(-pm.Normal.dist(1, 0.5)), stats.lognorm(0.5, scale=np.exp(-1))),
        (lambda pm: 2 + pm.Exponential.dist(0.1), stats.expon(2, 10)),
    ],
)
def test_a_transformed_prior_has_its_density_and_draws(expression, reference):
    prior = resolve_priors({"x": normal(0, 1)}, {"x": expression(stacks.pymc())})["x"]
    theta, jacobian, log_prior, _ = ParameterSpace({"x": prior}).evaluate(np.array([[-0.7], [0.4]]))
    np.testing.assert_allclose(log_prior - np.log(jacobian), reference.logpdf(theta), rtol=1e-6)
    assert stats.kstest(prior.draw(2000, np.random.default_rng(1))[:, 0], reference.cdf).pvalue > 1e-3
    with stacks.pymc().Model():
        drawn = stacks.pymc().draw(prior.declare("x"), 300, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(drawn, reference.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "expression",
    [
        lambda pm: pm.math.sin(pm.Normal.dist()),
        lambda pm: pm.Normal.dist() * pm.Normal.dist(),
        lambda pm: -pm.Gamma.dist(2, 1),
    ],
)
def test_a_transform_that_cannot_be_read_is_refused(expression):
    with pytest.raises(sz.InputError, match="the prior for x"):
        resolve_priors({"x": normal(0, 1)}, {"x": expression(stacks.pymc())})
