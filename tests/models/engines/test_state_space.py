"""The state-space engine, against dense algebra and enumeration."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from shiftzoo.models.engines.state_space.blocks import PlacedBlock, make_structure, step_table
from shiftzoo.models.engines.state_space.few_states import draw_path, has_few_states, lane_log_likelihoods
from shiftzoo.models.engines.state_space.filtering import generalised_least_squares, log_likelihoods
from shiftzoo.models.engines.state_space.mixtures import Sites, redraw_classes
from shiftzoo.models.engines.state_space.prediction import NO_MATCHING, disturbance_smoother, one_step
from shiftzoo.models.engines.state_space.simulation import (
    SHOCKS,
    SIGNAL,
    STATES,
    draw_states,
    normal_count,
    simulate_states,
)
from shiftzoo.models.engines.state_space.system import System

STATE_SIZE = 4
PARAMETER_COUNT = 5


def coupled(parameters, step, transition, root):
    """Nothing in it is symmetric, so that a transposed matrix shows."""
    transition[0, 1] = parameters[0] * step
    transition[1, 0] = -0.2 * parameters[1]
    transition[1, 1] = parameters[1] ** step
    root[0, 0] = parameters[2] * math.sqrt(step)
    root[1, 0] = 0.5 * parameters[0]


def reverting(parameters, step, transition, root):
    kept = parameters[0] ** step
    transition[0, 0] = transition[1, 1] = kept
    root[0, 0] = parameters[1] * math.sqrt(1 - kept**2)
    root[1, 0] = root[1, 1] = 0.6 * root[0, 0]


class Case(NamedTuple):
    system: System
    blocks: list[PlacedBlock]
    theta: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    @property
    def arguments(self):
        return self.system, self.theta, self.values, self.variances


def make_case(seed=0, length=14, batch=3, coefficients=2, missing=(0, 5, 6, 13), steps=(0.0, 1.0, 1.0, 2.5)):
    """A step of zero makes two series of one date. The second block shares a state with the first."""
    rng = np.random.default_rng(seed)
    steps = rng.permutation(np.resize(steps, length - 1))
    blocks = [
        PlacedBlock(coupled, [0, 1, 2], [0, 1], 1, False, steps),
        PlacedBlock(coupled, [2, 1, 0], [0, 1], 1, False, steps * (np.arange(length - 1) % 3 == 0)),
        PlacedBlock(reverting, [3, 4], [3, 2], 2, True, steps),
    ]
    system = System(
        make_structure(blocks, rng.uniform(0.2, 0.9, (2, PARAMETER_COUNT))),
        *step_table(blocks),
        observed=~np.isin(np.arange(length), missing),
        loadings=rng.normal(size=(length, STATE_SIZE)) * (rng.random((length, STATE_SIZE)) < 0.8),
        baseline=rng.normal(size=length),
        regressors=rng.normal(size=(length, coefficients)),
        prior_mean=rng.normal(size=coefficients),
        prior_precision=rng.uniform(0.3, 2.0, coefficients),
        start_mean=rng.normal(size=STATE_SIZE),
        start_sd=rng.uniform(0.5, 2.0, STATE_SIZE),
        start_regressors=rng.normal(size=(coefficients, STATE_SIZE)),
    )
    values = np.where(system.observed, 2 * rng.normal(size=(batch, length)), np.nan)
    theta = rng.uniform(0.2, 0.9, (batch, PARAMETER_COUNT))
    return Case(system, blocks, theta, values, rng.uniform(0.2, 2.0, (batch, length)))


def step_matrices(blocks, theta, t):
    """T and R from time ``t`` to the next."""
    whole, roots = np.eye(STATE_SIZE), []
    for block in blocks:
        transition, root = np.eye(2), np.zeros((2, block.shocks))
        if block.steps[t]:
            block.function(theta[block.parameters], block.steps[t], transition, root)
        whole[np.ix_(block.states, block.states)] += transition - np.eye(2)
        roots.append(np.eye(STATE_SIZE)[:, block.states] @ root)
    return whole, np.hstack(roots)


class Dense:
    """The states and the signal as matrices that multiply (1, the coefficients, the first states' and later shocks)."""

    def __init__(self, case, row):
        system, theta, self.seen = case.system, case.theta[row], case.system.observed
        length, count, shocks = len(self.seen), len(system.prior_mean), system.structure.shock_count
        start = np.diag(system.start_sd)
        for block in case.blocks:
            if block.stationary:
                root = np.zeros((2, 2))
                block.function(theta[block.parameters], math.inf, np.eye(2), root)
                start[np.ix_(block.states, block.states)] += root
        later = np.zeros((STATE_SIZE, (length - 1) * shocks))
        states = [np.column_stack([system.start_mean, system.start_regressors.T, start, later])]
        for t in range(length - 1):
            transition, root = step_matrices(case.blocks, theta, t)
            states.append(transition @ states[-1])
            states[-1][:, 1 + count + STATE_SIZE + t * shocks :][:, :shocks] = root
        self.states = np.array(states)
        self.signal = np.einsum("tm,tmu->tu", system.loadings, self.states)
        self.signal[:, : 1 + count] += np.column_stack([system.baseline, system.regressors])
        rest = self.signal.shape[1] - 1 - count
        self.mean = np.r_[1.0, system.prior_mean, np.zeros(rest)]
        self.covariance = np.diag(np.r_[0.0, 1 / system.prior_precision, np.ones(rest)])
        self.values = np.broadcast_to(case.values, (len(case.theta), length))[row]
        self.variances = np.broadcast_to(case.variances, (len(case.theta), length))[row]

    def _series(self, used):
        """The signal's rows, and the observations' errors and covariance."""
        signal = self.signal[used]
        covariance = signal @ self.covariance @ signal.T + np.diag(self.variances[used])
        return signal, self.values[used] - signal @ self.mean, covariance

    def log_likelihood(self):
        _, errors, covariance = self._series(self.seen)
        return -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + errors @ np.linalg.solve(covariance, errors))

    def given(self, used, weights):
        """The mean and covariance of ``weights`` times that vector, given the observations in ``used``."""
        signal, errors, covariance = self._series(used & self.seen)
        cross = weights @ self.covariance @ signal.T
        gain = np.linalg.solve(covariance, cross.T).T
        return weights @ self.mean + gain @ errors, weights @ self.covariance @ weights.T - gain @ cross.T


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def assert_likelihood(case):
    expected = [Dense(case, row).log_likelihood() for row in range(len(case.theta))]
    assert_close(log_likelihoods(*case.arguments), expected)


def assert_predictions(case):
    length = len(case.system.observed)
    predicted = one_step(*case.arguments, length, NO_MATCHING)
    deleted = disturbance_smoother(*case.arguments)
    for row in range(len(case.theta)):
        dense = Dense(case, row)
        for t in np.flatnonzero(dense.seen):
            [mean], [[variance]] = dense.given(np.arange(length) < t, dense.signal[[t]])
            assert_close([predicted.mean[row, t], predicted.variance[row, t]], [mean, variance])
            [mean], [[variance]] = dense.given(np.arange(length) != t, dense.signal[[t]])
            expected = [dense.values[t] - mean, variance + dense.variances[t]]
            assert_close([deleted.error[row, t], deleted.variance[row, t]], expected)


def flattened(drawn):
    states = drawn.states.transpose(1, 2, 0).reshape(len(drawn.signal), -1)
    return np.hstack([drawn.coefficients, drawn.shocks, states, drawn.signal])


def assert_draws(case):
    """A draw is linear in its normals, so zeros and the unit vectors give its exact mean and covariance."""
    dense, count = Dense(case, 0), normal_count(case.system)
    normals = np.vstack([np.zeros(count), np.eye(count)])
    theta = np.tile(case.theta[0], (len(normals), 1))
    drawn = draw_states(case.system, theta, case.values[:1], case.variances[:1], normals, STATES + SIGNAL + SHOCKS)
    weights = np.vstack([np.eye(len(dense.mean))[1:], np.concatenate(dense.states), dense.signal])
    mean, covariance = dense.given(dense.seen, weights)
    found = flattened(drawn)
    assert_close(found[0], mean)
    assert_close((found[1:] - found[0]).T @ (found[1:] - found[0]), covariance)
    assert_close(drawn.log_likelihood, dense.log_likelihood())


CASES = {
    "plain": {"missing": (), "steps": (1.0,)},
    "gaps and several series": {},
    "no coefficients": {"coefficients": 0},
    "more coefficients than states": {"coefficients": 6},
    "one row": {"batch": 1},
    "a row more than the lanes": {"batch": 9},
    "one date": {"steps": (0.0,)},
}


@pytest.mark.parametrize("check", [assert_likelihood, assert_predictions, assert_draws])
@pytest.mark.parametrize("name", CASES)
def test_the_recursions_match_dense_algebra(name, check):
    check(make_case(**CASES[name]))


@given(
    seed=st.integers(0, 2**32),
    length=st.integers(2, 10),
    batch=st.integers(1, 17),
    coefficients=st.integers(0, 3),
    missing=st.lists(st.integers(1, 9)),
    steps=st.lists(st.sampled_from([0.0, 0.3, 1.0, 4.0]), min_size=1, max_size=4),
)
def test_they_match_for_any_shape(seed, length, batch, coefficients, missing, steps):
    case = make_case(seed, length, batch, coefficients, missing, steps)
    for check in (assert_likelihood, assert_predictions, assert_draws):
        check(case)


def test_one_row_or_column_stands_for_all():
    case = make_case(batch=11)
    case = case._replace(values=case.values[:1], variances=case.variances[:, :1].copy())
    assert_likelihood(case)
    assert_predictions(case)


def test_each_row_of_a_batch_is_drawn_as_it_would_be_alone():
    case, keep = make_case(batch=11), STATES + SIGNAL + SHOCKS
    normals = np.random.default_rng(1).normal(size=(11, normal_count(case.system)))
    together = flattened(draw_states(*case.arguments, normals, keep))
    for row in range(11):
        alone = draw_states(case.system, *(x[row : row + 1] for x in (*case.arguments[1:], normals)), keep)
        assert_close(together[row], flattened(alone)[0])


def test_a_row_that_is_not_finite_has_no_likelihood_and_spoils_no_other():
    case = make_case(batch=5)
    expected = log_likelihoods(*case.arguments)
    case.theta[2, 0], expected[2] = np.nan, -np.inf
    assert_close(log_likelihoods(*case.arguments), expected)


def test_diffuse_coefficients_are_those_of_generalised_least_squares():
    case = make_case(batch=1)
    dense, seen = Dense(case, 0), case.system.observed
    known, x, shocks = np.split(dense.signal[seen], [1, 3], axis=1)
    y, covariance = dense.values[seen] - known[:, 0], shocks @ shocks.T + np.diag(dense.variances[seen])
    information = x.T @ np.linalg.solve(covariance, x)
    estimate = np.linalg.solve(information, x.T @ np.linalg.solve(covariance, y))
    fit = generalised_least_squares(case.system._replace(prior_precision=np.zeros(2)), *case.arguments[1:], True)
    root = np.tril(fit.root[0])
    assert_close(root[:2, :2] @ root[:2, :2].T, information)
    assert_close(linalg.solve_triangular(root[:2, :2].T, root[2, :2]), estimate)
    expected = stats.multivariate_normal.logpdf(y, x @ estimate, covariance) - np.linalg.slogdet(information)[1] / 2
    assert_close(fit.log_likelihood, expected)


def test_a_simulation_follows_the_equations():
    case, rng = make_case(batch=10, coefficients=0), np.random.default_rng(1)
    normals, starts = rng.normal(size=(10, normal_count(case.system))), rng.normal(size=(10, STATE_SIZE))
    drawn = simulate_states(case.system, case.theta, starts, normals, STATES + SIGNAL + SHOCKS)
    assert len(np.unique(drawn.shocks)) == drawn.shocks.size and np.isin(drawn.shocks, normals).all()
    for row in range(10):
        moved = case.system._replace(start_mean=case.system.start_mean + starts[row])
        dense, vector = Dense(case._replace(system=moved), row), np.r_[1.0, drawn.shocks[row]]
        assert_close(drawn.states[:, row].T, dense.states @ vector)
        assert_close(drawn.signal[row], dense.signal @ vector)


def rare_step(parameters, step, transition, root):
    if step == 2:
        transition[0, 1] = parameters[0]
    root[0, 0] = root[1, 1] = parameters[0]


def test_an_entry_that_only_one_of_many_steps_uses_is_kept():
    case = make_case(length=31, batch=1)
    blocks = [PlacedBlock(rare_step, [0], [0, 1], 2, False, np.arange(1.0, 31.0))]
    steps, step_kinds = step_table(blocks)
    system = case.system._replace(structure=make_structure(blocks, case.theta), steps=steps, step_kinds=step_kinds)
    assert_likelihood(case._replace(system=system, blocks=blocks))


class Mixture:
    """Three observed points and a missing one, each in one of three classes."""

    def __init__(self, coefficients):
        self.case = case = make_case(3, length=4, batch=1, coefficients=coefficients, missing=[1], steps=(0, 1.0, 2.5))
        # States that are known well tie the points' classes to each other.
        self.case = case = case._replace(
            system=case.system._replace(loadings=np.tile([1.0, 0.2, 0.1, 0.0], (4, 1))), theta=0.3 * case.theta
        )
        self.sites = Sites(
            case.system.baseline + np.array([1.0, np.nan, -0.5, 2.5]),
            np.array([0.1, 1.0, 0.2, 0.1]),
            np.array([1.0, 6.0, 50.0]),
            np.log([0.6, 0.3, 0.1]),
            np.random.default_rng(0).normal(0, 0.5, (2, 4)),
        )
        self.choices = np.array([(a, 0, b, c) for a, b, c in product(range(3), repeat=3)], np.int16)
        self.posterior = special.softmax([self._log_density(classes) for classes in self.choices])

    def _given(self, classes):
        variances = self.sites.variances * self.sites.multipliers[classes]
        return self.case._replace(values=self.sites.values[None], variances=variances[None])

    def _log_density(self, classes):
        weights = self.sites.log_weights[classes] + self.sites.corrections[np.minimum(classes, 1), np.arange(4)]
        return Dense(self._given(classes), 0).log_likelihood() + weights[self.case.system.observed].sum()

    def moves(self, backward, count, rng):
        """How often a sweep leads from each choice to each, out of ``count`` starts from the posterior."""
        moves, system, theta = np.zeros((27, 27)), self.case.system, self.case.theta[0]
        for start, repeats in enumerate(rng.multinomial(count, self.posterior)):
            root = generalised_least_squares(*self._given(self.choices[start]).arguments, True).root[0]
            for classes in np.tile(self.choices[start], (repeats, 1)):
                redraw_classes(system, theta, root, self.sites, classes, backward, rng)
                moves[start, 9 * classes[0] + 3 * classes[2] + classes[3]] += 1
        return moves


@pytest.mark.parametrize("coefficients", [0, 2])
def test_a_sweep_of_the_classes_keeps_their_posterior_and_is_the_reverse_of_the_other_way(coefficients):
    mixture, rng, count = Mixture(coefficients), np.random.default_rng(1), 15_000
    forward, backward = (mixture.moves(way, count, rng) for way in (False, True))
    for moves in (forward, backward):
        assert stats.chisquare(moves.sum(axis=0), count * mixture.posterior).pvalue > 1e-4
        assert np.trace(moves) < count / 2

    def p_value(first, second):
        common = first + second >= 20
        return stats.chi2_contingency([first[common], second[common]]).pvalue

    assert p_value(forward, backward.T) > 1e-4
    # The order must matter here, or that would show nothing.
    assert p_value(forward, backward) < 1e-4


def fed(parameters, step, transition, root):
    """The second state feeds the first, and they share a shock."""
    transition[0, 0] = parameters[0] ** step
    transition[0, 1] = parameters[1] * step
    transition[1, 1] = parameters[2] ** step
    root[0, 0] = parameters[2] * math.sqrt(step)
    root[1, 0] = 0.5 * parameters[0]


def few_states_case(size, batch):
    rng, case = np.random.default_rng(size), make_case(batch=batch, coefficients=0)
    steps = case.blocks[0].steps
    blocks = [PlacedBlock(fed, [0, 1, 2], [0, 1], 1, False, steps)]
    if size == 3:
        blocks += [PlacedBlock(reverting, [3, 4], [2, state], 2, True, steps) for state in (0, 1)]
    table, kinds = step_table(blocks)
    system = case.system._replace(
        structure=make_structure(blocks, rng.uniform(0.2, 0.9, (2, PARAMETER_COUNT))),
        steps=table,
        step_kinds=kinds,
        loadings=rng.normal(size=(len(kinds), size)),
        start_mean=rng.normal(size=size),
        start_sd=rng.uniform(0.5, 2, size),
        start_regressors=np.empty((0, size)),
    )
    assert has_few_states(system)
    return case._replace(system=system, blocks=blocks)


@pytest.mark.parametrize("size", [2, 3])
def test_few_states_have_the_general_filters_likelihood(size):
    case = few_states_case(size, 8)
    assert np.allclose(lane_log_likelihoods(*case.arguments, np.empty((0, 0))), log_likelihoods(*case.arguments))


@pytest.mark.parametrize("size", [2, 3])
def test_few_states_have_the_general_smoothers_draw(size):
    case = few_states_case(size, 1)
    normals = np.random.default_rng(0).normal(size=(1, normal_count(case.system)))
    states, signal = draw_path(*case.arguments, normals)
    general = draw_states(*case.arguments, normals, SIGNAL + STATES)
    assert np.allclose(states, general.states)
    assert np.allclose(signal, general.signal)
