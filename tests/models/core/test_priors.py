import numpy as np
import pytest
from scipy import stats

from shiftzoo.models.core import priors, stacks
from shiftzoo.models.core.priors import ParameterSpace, resolve_priors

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
