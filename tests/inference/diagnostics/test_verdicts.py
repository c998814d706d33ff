"""Broken samplers must be caught, and sound ones must pass."""

from dataclasses import replace

import numpy as np
import pytest

import shiftzoo as sz
from checks import counts
from shiftzoo.datasets import coal_disasters
from shiftzoo.inference.backends import BACKENDS, exact
from shiftzoo.inference.diagnostics.table import Scalar, diagnostic_table
from shiftzoo.models.core import stacks

COAL = sz.PoissonSwitchpoint(coal_disasters())


@pytest.fixture
def sabotage(monkeypatch):
    """Puts in place of a backend the exact one, with its run spoiled by ``damage``."""

    def install(damage, name="gibbs"):
        def run(model, job):
            result = exact.run(model, job)
            result.independent = False
            damage(result)
            return result

        monkeypatch.setitem(BACKENDS, name, replace(BACKENDS[name], run=run))

    return install


def add(name, where, amount):
    def damage(run):
        run.draws[name][where] += amount

    return damage


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda run: run.draws["k"].fill(41), "stuck"),
        (lambda run: run.draws["k"][2].fill(41), "stuck"),
        (lambda run: run.draws["rate_after"][0].fill(0.9), "stuck"),
        (add("rate_after", 0, 0.1), "disagree on rate_after"),
        (add("rate_before", np.s_[1, :100], 0.25), "Geweke"),
        (add("k", np.s_[:], 1), "not from its posterior"),
        (add("rate_after", np.s_[0, 0], np.nan), "not finite"),
        (lambda run: run.stats.update(diverging=np.eye(4, 1000, dtype=bool)), "4 of the sampler's steps diverged"),
        (lambda run: run.ess_limits.update(k=50), r"too few effective draws of k \(50,"),
    ],
)
def test_a_broken_sampler_is_named_in_the_verdict_and_a_warning(sabotage, damage, words):
    sabotage(damage)
    with pytest.warns(sz.ReliabilityWarning, match=words):
        fit = sz.fit(COAL, "gibbs", seed=1)
    assert not fit.diagnose().ok


def test_false_alarms_are_rare():
    nearly_certain = sz.PoissonSwitchpoint(counts([2, 14], 40))
    verdicts = [
        sz.fit(model, "gibbs", seed=seed).diagnose().ok for model in (COAL, nearly_certain) for seed in range(30)
    ]
    assert sum(verdicts) >= 59


def test_resampled_draws_claim_no_more_than_their_weights(monkeypatch):
    from shiftzoo.inference.backends import importance, proposal

    monkeypatch.setattr(proposal.Proposal, "draw", lambda self, n, rng: rng.normal(0, 2, (n, 2)))
    monkeypatch.setattr(proposal.Proposal, "log_density", lambda self, z: -(z**2).sum(axis=1) / 8)
    monkeypatch.setattr(importance, "adapt", lambda *_: 1.0)
    monkeypatch.setattr(importance, "_ATTEMPTS", 1)
    fit = sz.fit(COAL, "importance", seed=1)
    supported = fit.run.tables["weights_ess"]
    assert fit.summary()[["ess_bulk", "ess_tail"]].max(axis=None) <= supported < 100
    assert not fit.diagnose().ok


def test_auto_passes_over_a_backend_that_cannot_be_trusted(sabotage, monkeypatch):
    monkeypatch.delitem(BACKENDS, "exact")
    sabotage(lambda run: run.draws["k"].fill(3), "importance")
    fit = sz.fit(COAL, seed=1)
    assert fit.backend == "gibbs"
    assert "importance was tried first" in str(fit.diagnose())


def test_the_comparison_catches_a_bias_that_the_diagnostics_cannot_and_survives_a_crash(sabotage):
    sabotage(add("rate_after", np.s_[:], 0.03))
    sabotage(lambda run: 1 / 0, "nuts")
    table = sz.compare_backends(COAL, ["nuts", "gibbs", "importance", "exact"], seed=1)
    assert list(table)[:8] == [
        "seconds",
        "min_ess",
        "ess_per_second",
        "max_rhat",
        "max_geweke",
        "error",
        "ok",
        "reason",
    ]
    assert table["ok"].to_dict() == {"nuts": False, "gibbs": False, "importance": True, "exact": True}
    assert set(table["reference"]) == {"exact"}
    assert table.at["gibbs", "error"] == pytest.approx(0.03 / 0.117, abs=0.1)
    assert "rate_after" in table.at["gibbs", "reason"]
    assert "ZeroDivisionError" in table.at["nuts", "reason"]
    assert len(sz.plot_backends(table).axes) == 3


def test_without_an_exact_answer_the_reference_is_a_trusted_fit(monkeypatch):
    monkeypatch.delitem(BACKENDS, "exact")
    table = sz.compare_backends(COAL, ["gibbs", "importance"], seed=1)
    assert table["ok"].all()
    assert table.at[table.attrs["reference"], "error"] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"backend": "gibs"}, "no backend named 'gibs'"),
        ({"draws": 0}, "draws"),
        ({"seed": -1}, "seed"),
        ({"backend": "gibbs", "particles": 5}, "no option 'particles'"),
        ({"model": [1, 2]}, "models"),
    ],
)
def test_bad_requests_are_refused(arguments, cause):
    with pytest.raises(sz.InputError, match=cause):
        sz.fit(**{"model": COAL, **arguments})


@pytest.mark.parametrize("shape", [(4, 200), (3, 151), (2, 20)])
@pytest.mark.parametrize("kind", ["sticky", "whole", "uneven"])
def test_the_table_holds_arvizs_own_figures(shape, kind):
    walk = np.random.default_rng(1).normal(size=shape).cumsum(axis=1)
    values = {"sticky": walk, "whole": np.round(walk % 3), "uneven": np.diff(walk, prepend=0)}[kind]
    values[0] *= 3
    row, az = diagnostic_table([Scalar("x", "x", values)], {}).loc["x"], stacks.arviz()
    assert row["ess_bulk"] == pytest.approx(az.ess(values, method="bulk"))
    assert row["ess_tail"] == pytest.approx(az.ess(values, method="tail", prob=(0.05, 0.95)))
    assert row["r_hat"] == pytest.approx(az.rhat(values))
    assert abs(row["geweke"]) == pytest.approx(max(abs(sz.geweke(chain)) for chain in values))


def test_the_summary_agrees_with_the_installed_arvizs():
    fit = sz.fit(sz.PoissonSwitchpoint(counts([2, 6], 30)), "gibbs", seed=1)
    theirs, columns = stacks.arviz().summary(fit.idata, round_to="none"), ["ess_bulk", "ess_tail", "r_hat"]
    for name in ("rate_before", "rate_after"):
        np.testing.assert_allclose(fit.summary().loc[name, columns], theirs.loc[name, columns].astype(float))


def test_a_second_diagnosis_sees_draws_that_were_edited():
    fit = sz.fit(sz.PoissonSwitchpoint(counts([2, 6], 30)), seed=1)
    assert fit.diagnose().ok
    fit.idata.posterior["rate_after"].values[0] += 1
    assert not fit.diagnose().ok


def test_doubled_chains_go_on_from_where_they_were_and_only_while_they_fail():
    size = {"tune": 20, "seed": 1, "check": False}
    long = sz.fit(COAL, "gibbs", draws=120, **size)
    doubled = sz.fit(COAL, "gibbs", draws=60, doublings=1, **size)
    np.testing.assert_array_equal(doubled.run.draws["rate_before"], long.run.draws["rate_before"][:, 1::2])
    assert "2 times as long" in doubled.run.notes[0]
    assert not sz.fit(COAL, "gibbs", doublings=3, **size).run.notes
