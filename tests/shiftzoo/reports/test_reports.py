import csv
import html
import json
import os
import re
import shutil
import subprocess
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import shiftzoo as sz
from checks import counts
from command import shiftzoo
from shiftzoo.datasets import coal_disasters

NAMES = ["<script>alert(1)</script>", "=1+1", "$x$", "$\\frac$", "[red]", "出来高"]


@pytest.fixture
def files(tmp_path):
    dates = pd.bdate_range("2020-01-01", periods=80, name="Date")
    pd.DataFrame({name: counts([5, 20], 40, seed) for seed, name in enumerate(NAMES)}, dates).to_csv(
        tmp_path / "data.csv"
    )
    return tmp_path


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_a_name_stays_text_in_the_page_and_the_plot(files, name):
    fit = sz.fit(sz.PoissonSwitchpoint(sz.read_series(files / "data.csv", name)), seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # A missing glyph is a warning.
        fit.report(files / "page.html")
        fit.plot().savefig(files / "plot.svg")
    page = (files / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert name in html.unescape(page)
    order = [
        page.index(part) for part in ("changed after 2020-02-25", "<picture>", "can be trusted", "<table>", "seed=1")
    ]
    assert order == sorted(order)
    assert "changed after" in fit._repr_html_()


def test_names_stay_text_in_the_terminal_the_workbook_and_the_csv(files):
    for suffix in ("csv", "xlsx", "json"):
        result = shiftzoo(
            "influence", files / "data.csv", files / "data.csv", "--column", 0, "--out", files / f"out.{suffix}"
        )
        assert all(name in result.out for name in NAMES)
    with (files / "out.csv").open(encoding="utf-8-sig") as file:
        assert {row[0] for row in csv.reader(file)} == {"target", "'=1+1", *NAMES} - {"=1+1"}
    cells = [row[0] for row in openpyxl.load_workbook(files / "out.xlsx")["Targets"].iter_rows(min_row=2)]
    assert {(cell.value, cell.data_type) for cell in cells} == {(name, "s") for name in NAMES}
    assert set(json.loads((files / "out.json").read_text(encoding="utf-8"))["targets"]) == set(NAMES)


def test_a_fits_workbook_has_the_probability_of_each_date_and_the_input_is_safe(files):
    command = ["fit", "poisson-switchpoint", files / "data.csv", "--column", 1]
    assert shiftzoo(*command, "--out", files / "fit.xlsx", "--save", files / "fit.nc").status == 0
    by_time = pd.read_excel(files / "fit.xlsx", "By time", index_col=0)
    np.testing.assert_allclose(by_time["change_probability"], sz.load(files / "fit.nc").change_probability, atol=1e-12)
    assert by_time["change_probability"].idxmax() == pd.Timestamp("2020-02-25")
    assert "also an input" in shiftzoo(*command, "--out", files / "data.csv").err


@pytest.mark.thorough
def test_compare_states_its_guess_and_each_command_writes_a_report(files):
    data, page = files / "data.csv", files / "page.html"
    result = shiftzoo("compare", data, "--column", 0, "--seed", 1, "--json", "--report", page).json
    assert "taken as counts" in result["notes"][0]
    rates = {"poisson-switchpoint", "rate-shift", "rate-shift, negative binomial"}
    assert set(result["models"]) == rates | {"mean-shift", "local-level"}
    for command in (["backends", "poisson-switchpoint", data, "--backend", "exact,gibbs"], ["influence", data, data]):
        assert shiftzoo(*command, "--column", 0, "--report", page).status == 0
        assert f"shiftzoo {command[0]}" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("width", [375, 1280])
@pytest.mark.thorough
def test_a_browser_shows_the_report_with_no_request_and_no_sideways_scroll(tmp_path, width):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium")
    sz.fit(sz.PoissonSwitchpoint(coal_disasters()), seed=1).report(tmp_path / "report.html")
    # A frame, since a headless window cannot be as narrow as a phone.
    (tmp_path / "probe.html").write_text(
        f'<iframe src="report.html" width={width} height=900 onload="'
        "const d = contentDocument, root = d.documentElement;"
        "document.title = JSON.stringify([root.scrollWidth <= root.clientWidth, d.images[0].naturalWidth > 0,"
        "contentWindow.performance.getEntriesByType('resource').length, d.querySelector('.finding').innerText])"
        '"></iframe>'
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-sync",
    ]
    flags += ["--disable-component-update", "--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    fits, pictured, requests, finding = json.loads(html.unescape(re.search("<title>(.*)</title>", shown.stdout)[1]))
    assert (fits, pictured, requests) == (True, True, 0)
    assert "1891" in finding
    assert not re.search(r'(src|href|srcset)="(?!data:)', (tmp_path / "report.html").read_text(encoding="utf-8"))
