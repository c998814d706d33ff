"""The sampler of jumps, against enumeration and against importance sampling from the prior."""

import itertools

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import shiftzoo as sz
from checks import assert_mean
from shiftzoo import components as c
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.approximation import ConditionallyGaussian
from shiftzoo.models.structural.jumps import chain
from shiftzoo.models.structural.jumps.collapsed import whole_start
from shiftzoo.models.structural.jumps.tails import move_tails

pytestmark = pytest.mark.filterwarnings("ignore::shiftzoo.ModelWarning", "ignore::shiftzoo.ReliabilityWarning")

Y = np.array([0.2, -0.4, 2.9, 2.1, 1.4, 3.8])
TIMES = np.arange(len(Y))
SINCE = TIMES[:, None] - TIMES
# What a jump of one at each time (a column) adds at each time.
RESPONSES = {
    "step": [1.0 * (SINCE >= 0)],
    "turn": [np.maximum(SINCE, 0)],
    "ramp": [(SINCE >= 0) * (1 - 0.5 ** ((SINCE + 1) / life)) for life in (2, 8)],
    "burst": [(SINCE >= 0) * 0.5 ** (SINCE / life) for life in (2, 8)],
}
WALK = np.minimum.outer(TIMES, TIMES)
RATE = (2.0, 12.0)


def held(value):
    return pm.Uniform.dist(value * (1 - 1e-6), value * (1 + 1e-6))


def sample(model, draws=4000):
    return sz.fit(model, "gibbs", draws=draws, tune=200, seed=1, check=False).run.draws


def every_kind_in_the_mean():
    sizes = {"step": 2.0, "turn": 0.7, "ramp": 4.0, "burst": 2.5}
    priors = {"sigma_obs": held(0.5), "sigma_level": held(0.3), "jump_rate": pm.Beta.dist(*RATE)}
    priors |= {"start": pm.Normal.dist(0, 1.5), "start_slope": pm.Normal.dist(0, 0.2)}
    jumps = c.Jumps(list(sizes), sizes={kind: (size, size) for kind, size in sizes.items()})
    model = sz.Structural(Y, [c.Level(), c.Slope(drifting=False), jumps], priors=priors)

    shapes = [(kind, size * response) for kind, size in sizes.items() for response in RESPONSES[kind]]
    cases = np.array(list(itertools.product(range(len(shapes) + 1), repeat=len(Y) - 1)))
    added = np.array([np.zeros((6, 6, 6)), *(np.einsum("it,jt->tij", x, x) for _, x in shapes)])
    covariances = 0.25 * np.eye(6) + 0.09 * WALK + 1.5**2 + 0.04 * np.outer(TIMES, TIMES)
    covariances = covariances + added[cases, TIMES[1:]].sum(axis=1)
    log_weights, left = normal_log_densities(Y, covariances), len(Y) - 1
    for kind in sizes:
        count = np.isin(cases, [i + 1 for i, shape in enumerate(shapes) if shape[0] == kind]).sum(axis=1)
        left = left - count
        log_weights += special.betaln(RATE[0] + count, RATE[1] + left) - count * np.log(len(RESPONSES[kind]))
    return model, cases, special.softmax(log_weights)


def normal_log_densities(y, covariances):
    solved = np.linalg.solve(covariances, np.broadcast_to(y[:, None], (len(covariances), len(y), 1)))[..., 0]
    return -0.5 * (np.linalg.slogdet(covariances)[1] + solved @ y)


def assert_matches_enumeration(model, cases, weights):
    drawn = sample(model)["jump_shape"][:, :, 1:]
    for t, shape in itertools.product(range(cases.shape[1]), range(cases.max() + 1)):
        assert_mean(drawn[:, :, t] == shape, weights @ (cases[:, t] == shape), 2e-4)
    assert_mean(np.count_nonzero(drawn, axis=2) == 2, weights @ (np.count_nonzero(cases, axis=1) == 2))


def test_steps_turns_ramps_and_bursts_match_enumeration():
    assert_matches_enumeration(*every_kind_in_the_mean())


def test_enumeration_catches_a_sampler_with_the_wrong_odds(monkeypatch):
    collapse = chain.collapse

    def miscounted(*given):
        right = collapse(*given)
        return right._replace(shares=1.3 * right.shares)

    monkeypatch.setattr(chain, "collapse", miscounted)
    with pytest.raises(AssertionError):
        assert_matches_enumeration(*every_kind_in_the_mean())


def prior_jumps(rng, count, smallest, largest):
    """The sds of one kind's jumps, (count, times), with zero where there is none."""
    sds = rng.choice(np.geomspace(smallest, largest, 4), (count, len(Y)), p=[0.5, 0.3, 0.15, 0.05])
    return sds * (rng.random(sds.shape) < rng.beta(*RATE, (count, 1))) * (TIMES > 0)


def assert_weighted_mean(drawn, values, log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ values
    assert_mean(drawn, mean, np.sqrt(weights**2 @ (values - mean) ** 2))


@pytest.mark.parametrize("noise", ["normal", "student-t"])
@pytest.mark.thorough
def test_steps_spreads_and_variances_match_importance_sampling(noise):
    y, rng, count = np.array([0.1, 0.0, 0.2, 9.0, -1.5, 2.0]), np.random.default_rng(0), 300_000
    priors = {"sigma_obs": pm.LogNormal.dist(-1, 0.7), "sigma_level": pm.LogNormal.dist(-1.5, 1.5)}
    priors |= {"start": pm.Normal.dist(0, 1), "jump_rate": pm.Beta.dist(*RATE)}
    priors |= {"nu": pm.Uniform.dist(1, 6)} if noise == "student-t" else {}
    jumps = c.Jumps(["step", "spread"], sizes={"step": (1, 8)})
    drawn = sample(sz.Structural(y, [c.Level(), jumps], noise, priors=priors))

    steps, changes = prior_jumps(rng, count, 1, 8), prior_jumps(rng, count, 1.2, 1.2) * rng.normal(size=(count, 6))
    sigma = rng.lognormal(-1, 0.7, (count, 1)) * np.exp(changes.cumsum(axis=1))
    level, nu = rng.lognormal(-1.5, 1.5, count), rng.uniform(1, 6, (count, 1))
    variances = sigma**2 * (nu / rng.chisquare(nu, sigma.shape) if noise == "student-t" else 1.0)
    covariances = 1 + level[:, None, None] ** 2 * WALK + (steps**2).cumsum(axis=1)[:, WALK]
    log_weights = normal_log_densities(y, covariances + variances[:, :, None] * np.eye(6))
    for t in range(1, 6):
        assert_weighted_mean(drawn["jump_shape"][:, :, t] > 0, steps[:, t] > 0, log_weights)
        assert_weighted_mean(np.log(drawn["sigma"][:, :, t]), np.log(sigma[:, t]), log_weights)
    assert_weighted_mean(np.log(drawn["sigma_level"]), np.log(level), log_weights)
    assert_weighted_mean(drawn["n_changes"], np.count_nonzero([steps, changes], axis=(0, 2)), log_weights)
    if noise == "student-t":
        assert_weighted_mean(drawn["nu"], nu[:, 0], log_weights)


@pytest.mark.thorough
def test_regimes_that_the_wandering_hides_keep_their_prior_and_mix():
    y = 1e6 * np.random.default_rng(0).normal(size=200).cumsum()
    priors = {"sigma_obs": pm.LogNormal.dist(0, 0.7), "sigma_level": held(1e6), "jump_rate": pm.Beta.dist(8, 792)}
    drawn = sample(sz.Structural(y, [c.Level(), c.Jumps(["step", "spread"])], priors=priors))
    logs = np.log(drawn["sigma"])
    assert_mean(np.count_nonzero(np.diff(logs), axis=2), 199 * 0.01)
    for t in (0, 60, 199):
        assert_mean(logs[:, :, t] ** 2, 0.7**2 + t * 0.01 * 1.2**2)
    assert np.corrcoef(logs[0, :-10, -1], logs[0, 10:, -1])[0, 1] < 0.2


@numba.njit
def move_tails_often(system, noise, priors, position, classes, rng):
    for _ in range(10):
        move_tails(system, np.empty((0, 0)), noise, priors, position, classes, rng)


@pytest.mark.thorough
def test_the_move_of_the_tails_alone_keeps_the_joint_distribution():
    rng, length, count = np.random.default_rng(0), 30, 10_000
    priors = {"sigma_obs": pm.LogNormal.dist(-1, 0.7), "nu": pm.Uniform.dist(1, 8), "sigma_level": held(1.0)}
    model = sz.Structural(
        rng.normal(size=length), [c.Level()], "student-t", priors=priors | {"start": pm.Normal.dist(0, 1)}
    )
    form = ConditionallyGaussian(model.design, model.priors, whole_start(model.design, model.priors))
    noise, before = form.noise, form.space.draw(count, rng)
    after, class_moves = before.copy(), np.empty(count)
    for i, theta in enumerate(form.space.constrain(before)):
        multipliers, log_weights = sites.noise_classes(noise, theta)
        classes = rng.choice(noise.nodes, length, p=special.softmax(log_weights))
        errors = theta[noise.places[sites.SCALE]] * np.sqrt(multipliers[classes]) * rng.normal(size=length)
        noise.points[sites.VALUE] = rng.normal(size=length).cumsum() + errors
        moved = classes.copy()
        move_tails_often(form.system, noise, form.space.rows, after[i], moved, rng)
        class_moves[i] = np.mean(moved - classes)
    assert_mean(class_moves[None], 0.0)
    for place in noise.places[[sites.SCALE, sites.FREEDOM]]:
        assert np.corrcoef(before[:, place], after[:, place])[0, 1] < 0.8
        for power in (1, 2):
            assert_mean((after[:, place] ** power - before[:, place] ** power)[None], 0.0)


def test_a_changing_coefficient_matches_importance_sampling():
    x, rng, count = np.array([1.0, -2.0, 0.5, 2.0, -1.0, 2.5]), np.random.default_rng(0), 200_000
    priors = {"sigma_obs": held(0.5), "start": pm.Normal.dist(0, 1), "beta": pm.Normal.dist(0.3, 0.6)}
    components = [c.Regression({"x": x}), c.Jumps(["coefficient"], sizes={"coefficient": (1, 3)})]
    model = sz.Structural(Y, components, priors=priors | {"jump_rate": pm.Beta.dist(*RATE)})
    drawn = sample(model)

    sds, with_level = prior_jumps(rng, count, 1, 3), rng.random((count, 6)) < 0.5
    standard, moved = (x - x.mean()) / x.std(), x - x[0]
    covariances = 1 + 0.25 * np.eye(6) + 0.36 * np.outer(moved, moved) + (sds**2 * with_level).cumsum(axis=1)[:, WALK]
    covariances += (sds**2).cumsum(axis=1)[:, WALK] * np.outer(standard, standard)
    log_weights = normal_log_densities(Y - 0.3 * moved, covariances)
    for t in range(1, 6):
        assert_weighted_mean(drawn["jump_shape"][:, :, t] == 1, (sds * ~with_level)[:, t] > 0, log_weights)
        assert_weighted_mean(drawn["jump_shape"][:, :, t] == 2, (sds * with_level)[:, t] > 0, log_weights)
    first = (
        0.3 + 0.36 * np.linalg.solve(covariances, np.tile((Y - 0.3 * moved)[:, None], (count, 1, 1)))[..., 0] @ moved
    )
    assert_weighted_mean(drawn["beta"][:, :, 0], first, log_weights)


@pytest.mark.parametrize("noise", ["poisson", "binomial"])
@pytest.mark.thorough
def test_steps_in_rare_counts_match_importance_sampling(noise):
    y, rng, count = np.array([0, 0, 1, 0, 4, 3]), np.random.default_rng(0), 500_000
    priors = {"sigma_level": pm.HalfNormal.dist(0.3), "start": pm.Normal.dist(-1, 1), "jump_rate": pm.Beta.dist(*RATE)}
    priors["beta"], x = pm.Normal.dist(0, 0.5), np.array([0.0, 1, 0, 1, 0, 1])
    components = [c.Level(), c.Regression({"x": x}), c.Jumps(["step"], sizes={"step": (1, 3)})]
    drawn = sample(sz.Structural(y, components, noise, trials=5 if noise == "binomial" else None, priors=priors))

    steps, walk, beta = prior_jumps(rng, count, 1, 3), np.abs(rng.normal(0, 0.3, (count, 1))), rng.normal(0, 0.5, count)
    level = rng.normal(-1, 1, (count, 1)) + (np.hypot(steps, walk) * (TIMES > 0) * rng.normal(size=steps.shape)).cumsum(
        1
    )
    signal = level + beta[:, None] * x
    counted = stats.poisson(np.exp(signal)) if noise == "poisson" else stats.binom(5, special.expit(signal))
    log_weights = counted.logpmf(y).sum(axis=1)
    for t in range(1, 6):
        assert_weighted_mean(drawn["jump_shape"][:, :, t] > 0, steps[:, t] > 0, log_weights)
        assert_weighted_mean(drawn["level"][:, :, t], level[:, t], log_weights)
    assert_weighted_mean(drawn["beta"][:, :, 0], beta, log_weights)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kinds": ["turn"]}, "need a Slope"),
        ({"kinds": ["leap"]}, "each of kinds"),
        ({"kinds": []}, "kinds is empty"),
        ({"min_size": "large"}, "min_size must be"),
        ({"min_size": -1}, "min_size must be"),
        ({"sizes": {"step": (3, 1)}}, "the smaller first"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(sz.InputError, match=message):
        sz.Structural(Y, [c.Level(), c.Jumps(**given)])


def test_the_sampler_refuses_a_rate_whose_prior_it_cannot_use():
    model = sz.Structural(Y, [c.Level(), c.Jumps()], priors={"jump_rate": pm.Uniform.dist(0, 0.1)})
    with pytest.raises(sz.InputError, match="Beta prior for jump_rate"):
        sz.fit(model, "gibbs")
