"""The monitor, its command, and the online filter of structural models."""

import copy
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import shiftzoo as sz
from benchmarks.studies import monitoring as study
from command import shiftzoo
from shiftzoo import components as c
from shiftzoo import extend
from shiftzoo.analyses.monitoring.state_file import locked
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.monitoring import filters, observing

DAYS = pd.date_range("2023-01-02", periods=400, name="date")
WEEK = np.resize([6, 4, 0, 0, 2, -4, -8], 400)
QUIET = pd.Series(100 + WEEK + np.random.default_rng(0).normal(size=400), DAYS, name="sales")


@cache
def learnt(**settings):
    return sz.Monitor(QUIET[:200], **settings)


def fresh(**settings):
    return copy.deepcopy(learnt(**settings))


def stepped(size, at=230):
    return (QUIET + size * (np.arange(400) >= at))[200:300]


@pytest.mark.parametrize("size", [4, -6, 40, -4000])
def test_a_step_rings_once_and_soon_with_its_date_and_size(size):
    rows = fresh().update(stepped(size))
    [(when, alarm)] = rows[rows["alarm"]].iterrows()
    assert DAYS[231] <= when <= DAYS[233]
    assert alarm["since"] == DAYS[230]
    assert alarm["size"] == pytest.approx(size, abs=2.5)
    assert np.abs(rows["value"] - rows["expected"])[DAYS[240] :].mean() < 1.2


@pytest.mark.parametrize("size", [6, -30, 1e6])
def test_a_lone_spike_is_a_spike_and_leaves_no_trace(size):
    y = QUIET[200:260].copy()
    y.iloc[30] += size
    rows, usual = fresh().update(y), fresh().update(QUIET[200:260])
    assert (rows["alarm"].sum(), rows.index[rows["spike"]].tolist()) == (0, [DAYS[230]])
    np.testing.assert_allclose(rows["expected"], usual["expected"], atol=0.3)


@pytest.mark.parametrize(
    ("settings", "rings"),
    [({"direction": "up"}, [False, True]), ({"min_size": 8}, [True, False]), ({"min_size": "8%"}, [True, False])],
)
def test_a_shift_that_does_not_matter_is_adopted_in_silence(settings, rings):
    for size, expected in zip((-12, 5), rings, strict=True):
        rows = fresh(**settings).update(stepped(size))
        assert rows["alarm"].any() == expected
        assert abs((rows["value"] - rows["expected"])[-40:].mean()) < 0.6


@pytest.mark.parametrize("name", ["white", "autocorrelated", "Student-t", "seasonal", "Poisson"])
@pytest.mark.thorough
def test_false_alarms_keep_their_promise_and_the_range_holds(name):
    y = study.STREAMS[name](np.random.default_rng(5), 20_200)
    rows = sz.Monitor(y[:200], 200).update(y[200:])
    assert 25 < rows["alarm"].sum() < 1.5 * 100 + 2 * 10
    assert 0.98 < rows["value"].between(rows["lower"], rows["upper"]).mean() < 0.998


def test_changes_and_outbreaks_in_the_history_do_not_spoil_it():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(500, 2000, 230)
    rate = 0.004 * np.r_[np.full(60, 3), np.ones(60), np.full(8, 10), np.ones(82), np.full(20, 4)]
    y = rng.poisson(rate * exposure)
    monitor = sz.Monitor(y[:200], exposure=exposure[:200])
    with pytest.raises(sz.InputError, match="needs exposure="):
        monitor.update(y[200:])
    rows = monitor.update(y[200:], exposure=exposure[200:])
    np.testing.assert_allclose(rows["expected"][:10], 0.004 * exposure[200:210], rtol=0.25)
    assert rows["since"].dropna().tolist() == [210]
    assert 1.5 < rows["relative"].max() < 5


def test_a_share_of_trials_and_an_outage_in_logs():
    rng = np.random.default_rng(2)
    y = rng.binomial(400, np.where(np.arange(130) < 120, 0.2, 0.1))
    assert sz.Monitor(y[:100], trials=400).update(y[100:])["since"].dropna().tolist() == [120]
    rows = sz.Monitor(QUIET[:200], log=True).update([*QUIET[200:205], 0, 0, 0])
    assert rows["relative"].dropna().tolist() == pytest.approx([-1], abs=0.01)


def test_the_noise_is_learnt_afresh_as_data_arrive():
    rows = fresh().update(100 + np.resize(WEEK[200:207], 3000) + np.random.default_rng(3).normal(0, 3, 3000))
    assert (rows["upper"] - rows["lower"])[-500:].mean() == pytest.approx(2 * 3 * stats.norm.ppf(0.995), rel=0.15)


@given(st.lists(st.integers(1, 99), max_size=3, unique=True))
def test_batching_and_saving_change_nothing(tmp_path_factory, cuts):
    y, monitor, parts = stepped(5).mask(np.arange(100) % 17 == 0), fresh(), []
    path = tmp_path_factory.mktemp("state") / "state"
    for stop in [*sorted(cuts), 100]:
        parts.append(monitor.update(y[:stop]))
        monitor.save(path)
        monitor = sz.Monitor.load(path)
    pd.testing.assert_frame_equal(pd.concat(parts), fresh().update(y), check_exact=True, check_freq=False)


def test_holidays_shut_days_and_gaps_survive_saving(tmp_path):
    days = pd.date_range("2021-01-01", "2024-01-31")
    y = pd.Series(50 + np.random.default_rng(4).normal(size=len(days)), days)
    y = (y - 20 * ((days.month == 7) & (days.day == 4))) * (days.day_of_week < 6)
    sz.Monitor(y[:"2023-06-01"], holidays="US").save(tmp_path / "state")
    rows = sz.Monitor.load(tmp_path / "state").update(y["2023-07-01":"2023-08-31"])
    assert rows["expected"][["2023-07-02", "2023-07-04", "2023-07-05"]].tolist() == pytest.approx([0, 30, 50], abs=3)
    assert not rows["alarm"].any()


def test_the_state_does_not_grow(tmp_path):
    monitor, sizes = fresh(), []
    for _ in range(2):
        monitor.update(np.resize(QUIET[200:340], 2100))
        monitor.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < sizes[0] + 50


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (QUIET[195:205] + 1, r"the value at 2023-07-16 was \S+, and is now"),
        (pd.Series([1.0], [DAYS[100] + pd.Timedelta(hours=3)]), "out of order"),
        (pd.Series([1.0], [DAYS[0] - pd.Timedelta(days=3)]), "out of order"),
        (QUIET[200:205][::-1], "in order"),
        (pd.Series([1.0], [500]), "pass bare values"),
        ([1.0, np.inf], "finite"),
    ],
)
def test_bad_points_are_refused_and_none_is_taken(new, cause):
    monitor = fresh()
    with pytest.raises(sz.InputError, match=cause):
        monitor.update(new)
    pd.testing.assert_frame_equal(monitor.update(stepped(5)), fresh().update(stepped(5)))


def test_revisions_can_be_ignored_and_a_damaged_state_is_refused(tmp_path):
    assert len(fresh().update(QUIET[195:205] + 1, revised="ignore")) == 5
    fresh().save(path := tmp_path / "state")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(sz.InputError, match="damaged"):
        sz.Monitor.load(path)


def test_the_command_takes_only_new_rows(tmp_path):
    table = pd.DataFrame({"sales": QUIET + 6 * (np.arange(400) >= 210), "calm": QUIET})
    file, state = tmp_path / "data.csv", tmp_path / "state"

    def watch(rows, *words):
        table[:rows].to_csv(file)
        return shiftzoo("watch", file, "--state", state, *words)

    assert "Waiting" in watch(5).err
    assert watch(200)[:2] == (0, "")
    status, out, _ = watch(215, "--json", "--report", tmp_path / "page.html")
    assert (status, json.loads(out)["column"], json.loads(out)["since"][:10]) == (3, "sales", "2023-07-31")
    assert "sales rose by about" in (tmp_path / "page.html").read_text()
    before = state.read_bytes()
    assert (watch(215)[:2], state.read_bytes()) == ((0, ""), before)
    assert "another --direction" in watch(216, "--direction", "up").err
    with locked(state):
        assert "another process" in watch(216).err
    table.iloc[212, 0] += 1
    status, _, error = watch(216)
    assert (status, "sales: the value at 2023-08-02" in error) == (2, True)
    assert [sz.Monitor.load(state, name).recent().index[-1] for name in table] == [DAYS[214], DAYS[215]]


def test_the_database_rings_within_three_points(data_folder):
    cpu = sz.read_series(data_folder / "studies/database_cpu.csv")
    rows = sz.Monitor(cpu[2000:3000]).update(cpu[3000:3150])
    [(when, alarm)] = rows[rows["alarm"]].iterrows()
    assert when <= pd.Timestamp("2014-02-25 07:25")
    assert (alarm["since"], alarm["size"]) == (pd.Timestamp("2014-02-25 07:15"), pytest.approx(8.5, abs=1))


def test_a_steady_filter_is_statsmodels_kalman_filter_across_gaps():
    y = np.random.default_rng(0).normal(size=40).cumsum()
    y[[5, 6, 7, 20]] = np.nan
    peer = UnobservedComponents(y, "local linear trend", autoregressive=1)
    peer.ssm.initialize_known(np.zeros(3), np.eye(3))
    expected = peer.filter([1.0, 0.3, 0.01, 0.5, 0.6]).filtered_state
    bank, last = filters.empty_bank(1), 0
    bank.log_weights[:], bank.parameters[:], bank.covariances[0, :3, :3] = 0, [1.0, 0.3, 0.01, 0.5, 0.6, 1e9], np.eye(3)
    for t in np.flatnonzero(~np.isnan(y)):
        filters.predict(bank, float(t - last))
        variance, last = filters.signal_variance(bank, 0), t
        point = observing.Point(sites.SCALE_MIXTURE, y[t], 1.0, 1e12)
        evidence = observing.observe(point, filters.signal_mean(bank, 0), variance, 1.0, 1e9)
        filters.condition(bank, 0, variance, evidence, np.empty(4))
        np.testing.assert_allclose(bank.means[0, :3], expected[:, t], atol=1e-6)


@pytest.mark.parametrize("y", [0, 3, 12])
def test_a_counts_density_is_near_its_integral(y):
    """It matches two moments, so it is rougher in the tail."""

    def joint(signal):
        return stats.nbinom.pmf(y, 5, 5 / (5 + np.exp(signal))) * stats.loggamma.pdf(signal - 1 + np.log(10), 10)

    evidence = observing.observe(observing.Point(sites.NEGATIVE_BINOMIAL, float(y), 1.0, 1.0), 1.0, 0.1, 0.2, 1.0)
    assert np.exp(evidence.log_density) * evidence.regular == pytest.approx(integrate.quad(joint, -4, 6)[0], rel=0.1)


def test_the_density_of_successes_is_the_beta_binomial():
    evidence = observing.observe(
        observing.Point(sites.BINOMIAL, 7.0, 20.0, 1.0), np.log(3 / 9), 1 / 3 + 1 / 9, 1.0, 1.0
    )
    expected = (1 - observing.SPIKE_RATE) * stats.betabinom.pmf(7, 20, 3, 9)
    assert np.exp(evidence.log_density) * evidence.regular == pytest.approx(expected, rel=1e-4)
    assert evidence.move == pytest.approx(np.log(10 / 22) - np.log(3 / 9))


@pytest.mark.parametrize("rate", [0, 40, 50_000])
def test_counts_that_stop_or_soar_ring_the_alarm(rate):
    y = np.random.default_rng(6).poisson(np.r_[np.full(110, 6), np.full(10, rate)])
    assert sz.Monitor(y[:100]).update(y[100:])["since"].dropna().tolist() == [110]


def test_an_online_filter_goes_on_with_a_structural_models_own_likelihood(tmp_path):
    known = {"sigma_obs": extend.log_normal(0.01, 1e-6), "sigma_level": extend.log_normal(0.002, 1e-6)}
    first = sz.Structural(QUIET[:60], [c.Level(), c.Slope(drifting=False), c.Season(7)], log=True, priors=known)
    online = sz.OnlineFilter(first, particles=20, seed=1)
    for t, value in enumerate(QUIET[60:]):
        online.update(value)
        if t in (100, 255):
            online.save(tmp_path / "filter.npz")
            online = sz.OnlineFilter.load(tmp_path / "filter.npz")
    whole = first.with_data(QUIET, **first.resolved_arguments()).likelihood()
    assert online.log_score == pytest.approx(whole.log_likelihood(np.array([[0.01, 0.002]]))[0], abs=0.01)
    with pytest.raises(sz.InputError, match=r"needs normal noise.*use Monitor"):
        sz.OnlineFilter(sz.Structural(QUIET.round(), noise="poisson"))
